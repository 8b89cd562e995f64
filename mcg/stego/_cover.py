"""A language model as a channel of bytes, so that no tokeniser has to read the text back.

The next byte's probability adds up every way of splitting the text so far into tokens. To keep
their number bounded, splits that finish a token at the same byte go on as the likeliest of them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcg._errors import McgError
from mcg.codes import FORMAT_VERSION
from mcg.models import Context, Vocabulary, keep_top_k
from mcg.portable import Floats, Ints, normalised, total
from mcg.priors import LanguageModel
from mcg.stego._white_space import FRAGILE, PLAIN_WHITE_SPACE

_MAX_LEAD_BYTES = 16


class _Spellings(NamedTuple):
    """Each token's bytes are `data[starts[token]:stops[token]]`."""

    data: np.ndarray
    starts: Ints
    stops: Ints
    usable: np.ndarray


class _Split(NamedTuple):
    """One way to read the text: whole tokens, then `spelt` bytes of any of `tokens`."""

    context: Context
    spelt: int
    tokens: Ints
    masses: Floats


class Cover:
    """The text so far, and the distribution of its next byte.

    Args:
        model: Its top k are taken from the tokens that are valid UTF-8 and survive an editor.
        contexts: How many of the splits that meet keep their own context. Hiding uses one, and a
            large number gives the model's exact distribution over texts.
        version: The format. From 2 on, a text opens with the white space that the model expects,
            and then with no more. So that carries nothing, and may be trimmed.
    """

    def __init__(
        self, model: LanguageModel, contexts: int = 1, version: int = FORMAT_VERSION
    ) -> None:
        self.text = bytearray()
        self._predictor = model.predictor.fork()  # The same model may be the message's prior.
        self._contexts = contexts
        self._spellings = _spellings(self._predictor.vocabulary, version)
        self._splits = [self._begin_token(self._predictor.start, 1.0)]
        self._needs_first_character = False
        if version >= 2:
            self._append_lead()

    def probabilities(self) -> Floats:
        """Return the next byte's distribution, of shape (256,)."""
        masses = np.zeros(256)
        for split in self._splits:
            masses += np.bincount(self._next_bytes(split), split.masses, 256)
        if self._needs_first_character:
            masses[list(PLAIN_WHITE_SPACE)] = 0.0
            if not masses.any():
                raise McgError("the cover model writes only white space; raise its top-k")
        return normalised(masses)

    def append(self, byte: int) -> None:
        """Add a byte that has probability."""
        self.text.append(byte)
        self._needs_first_character = False
        spellings, evidence = self._spellings, 0.0
        unfinished: list[_Split] = []
        finished: list[tuple[float, Context]] = []
        for split in self._splits:
            matches = self._next_bytes(split) == byte
            tokens, masses, spelt = split.tokens[matches], split.masses[matches], split.spelt + 1
            evidence += total(masses)
            whole = spellings.starts[tokens] + spelt == spellings.stops[tokens]
            for token, mass in zip(tokens[whole].tolist(), masses[whole].tolist(), strict=True):
                finished.append((mass, self._predictor.extend(split.context, token)))
            if not whole.all():
                unfinished.append(_Split(split.context, spelt, tokens[~whole], masses[~whole]))
        splits = unfinished + self._continue(finished)
        scaled = (split._replace(masses=split.masses / evidence) for split in splits)
        self._splits = [split for split in scaled if split.masses.any()]

    def _append_lead(self) -> None:
        while len(self.text) < _MAX_LEAD_BYTES:
            masses = self.probabilities()[list(PLAIN_WHITE_SPACE)]
            if total(masses) <= 0.5:
                break
            self.append(PLAIN_WHITE_SPACE[masses.argmax()])
        self._needs_first_character = True

    def _continue(self, finished: list[tuple[float, Context]]) -> list[_Split]:
        finished.sort(reverse=True)
        masses = np.array([mass for mass, _ in finished])
        if len(finished) > self._contexts:
            masses[0] += total(masses[self._contexts :])
        kept = zip(finished[: self._contexts], masses, strict=False)
        return [self._begin_token(context, mass) for (_, context), mass in kept]

    def _begin_token(self, context: Context, mass: float) -> _Split:
        usable = self._predictor.probabilities(context) * self._spellings.usable
        masses = keep_top_k(usable, self._predictor.top_k)
        tokens = np.flatnonzero(masses)
        if not len(tokens):
            raise McgError("the cover model has no token that is plain text")
        return _Split(context, 0, tokens, normalised(masses[tokens]) * mass)

    def _next_bytes(self, split: _Split) -> np.ndarray:
        return self._spellings.data[self._spellings.starts[split.tokens] + split.spelt]


def writable_tokens(vocabulary: Vocabulary) -> np.ndarray:
    """Say of each token whether a cover may hold it: shape (vocabulary,)."""
    return _spellings(vocabulary, FORMAT_VERSION).usable


@lru_cache(maxsize=2)
def _spellings(vocabulary: Vocabulary, version: int) -> _Spellings:
    pieces = vocabulary.readable if version >= 2 else vocabulary.pieces
    lengths = np.array(list(map(len, pieces)))
    stops = np.cumsum(lengths)
    texts = (piece.decode(errors="replace") for piece in pieces)
    usable = np.array(
        [bool(text) and FRAGILE[version].isdisjoint(map(ord, text)) for text in texts]
    )
    data = np.frombuffer(b"".join(pieces), np.uint8)
    return _Spellings(data, stops - lengths, stops, usable)
