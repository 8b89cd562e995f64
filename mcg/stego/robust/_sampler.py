"""Sampling a model's next token so that it shows a variate, and still follows the model.

This is the Gumbel-max watermark of Aaronson (2022), seen as a race. Each candidate has
a uniform variate u, and so an exponential distance -log(u), which it runs at the speed of its
probability. The first to arrive is an exact sample. The slower it was, the nearer its u is to one.

When a context comes again, the same distances would favour the same token. So the race goes on from
where it stopped. An exponential has no memory, so what the losers have left is as good as new, and
the winner is given a private distance. The whole text thus has exactly the model's distribution.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcg._portable import Floats, Ints
from mcg.codes.spinal import LabelledEncoder, Words
from mcg.priors.models import Vocabulary
from mcg.stego.robust._format import CONTEXT_BYTES, as_words, folded, symbols_of

_UNIFORM_BITS = 52  # Of a variate. With half a step added, they still fit in a float64.
_MIN_PROBABILITY = 2.0**-15  # Rarer groups are sampled plainly, which bounds a race's memory.
_NO_RACE = np.empty(0, np.int64), np.empty(0)


class _Groups(NamedTuple):
    """Tokens that fold to the same bytes race as one group, as a reader cannot tell them apart."""

    pieces: list[bytes]  # Each token's folded bytes.
    of_tokens: Ints  # Shape (vocabulary,). Group 0 folds to nothing.
    symbols: Words  # Shape (groups,).


class Sampler:
    """Chooses the tokens of one text.

    Args:
        encoder: Gives the message's variates.
        vocabulary: The model's.
        random: Gives uniform numbers in [0, 1), for the choices that carry nothing.
    """

    def __init__(
        self, encoder: LabelledEncoder, vocabulary: Vocabulary, random: Callable[[], float]
    ) -> None:
        self._encoder, self._random = encoder, random
        self._groups = _groups_of(vocabulary)
        self._context = b""
        # By context: the groups that have raced there, and the distance that each has left.
        self._races: dict[bytes, tuple[Ints, Floats]] = {}

    def sample(self, masses: Floats) -> int:
        """Write a token, whose distribution is proportional to `masses`, shape (vocabulary,)."""
        tokens = np.flatnonzero(masses > 0)
        groups, masses = self._groups.of_tokens[tokens], masses[tokens]
        speeds = np.bincount(groups, masses) / masses.sum()
        speeds[0] = 0.0  # A reader does not see white space.
        is_racing = speeds >= _MIN_PROBABILITY
        # A plain sample decides whether there is a race, so that those outside it keep their odds.
        chosen = self._draw(masses)
        if is_racing[groups[chosen]] and len(self._context) == CONTEXT_BYTES:
            runners = np.flatnonzero(is_racing)
            chosen = self._draw(masses * (groups == self._race(runners, speeds[runners])))
        token = int(tokens[chosen])
        self._context = (self._context + self._groups.pieces[token])[-CONTEXT_BYTES:]
        return token

    def _race(self, runners: Ints, speeds: Floats) -> int:
        """Return the group that arrives first, and note how far the others still have to go."""
        earlier, left = self._races.get(self._context, _NO_RACE)
        everyone = np.union1d(earlier, runners)
        distances = self._distances(everyone)
        distances[np.searchsorted(everyone, earlier)] = left
        running = np.searchsorted(everyone, runners)
        times = distances[running] / speeds
        winner = times.argmin()
        distances[running] = (times - times[winner]) * speeds
        distances[running[winner]] = -math.log1p(-self._random())
        self._races[self._context] = everyone, distances
        return int(runners[winner])

    def _distances(self, groups: Ints) -> Floats:
        contexts = as_words([self._context]).repeat(len(groups))
        labels = self._encoder.code.labels(contexts, self._groups.symbols[groups])
        steps = self._encoder.variates(labels) >> np.uint64(64 - _UNIFORM_BITS)
        return -np.log((steps + 0.5) * 2.0**-_UNIFORM_BITS)

    def _draw(self, masses: Floats) -> int:
        """Sample an index plainly. One of no mass is never drawn."""
        sums = np.cumsum(masses)
        return int(np.searchsorted(sums / sums[-1], self._random(), side="right"))


@lru_cache(maxsize=2)
def _groups_of(vocabulary: Vocabulary) -> _Groups:
    pieces = list(map(folded, vocabulary.readable))
    numbers = {piece: group for group, piece in enumerate(dict.fromkeys([b"", *pieces]))}
    return _Groups(pieces, np.array([numbers[piece] for piece in pieces]), symbols_of(numbers))
