"""The evidence that labels give the beam search, for every size of block and every window."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcg._portable import Floats, Ints, kernel
from mcg.codes.spinal._beam_search import SAFETY_BITS
from mcg.codes.spinal._labelled_code import (
    MAX_LABELLED_BYTES,
    LabelledCode,
    levels_of,
)
from mcg.codes.spinal._significance import NullDistribution
from mcg.codes.spinal._spine import CHUNK_BITS, Bytes, Words, chunk_count, siphash

VARIATE_BINS = 2**12
"""A density has so many bins, by a variate's highest bits."""

_BIN_SHIFT = np.uint64(52)  # Leaves a variate's bin.
_MAX_BITS_A_LABEL = 2.5  # A block that would need more evidence than this is not looked for.


class Window(NamedTuple):
    """A run of consecutive labels that may hold a block, with the log2 probability that it does."""

    start: int
    stop: int
    log_prior: float


class Observations(NamedTuple):
    """What a receiver saw, in order. No label may come twice, or its variate would count twice.

    Attributes:
        labels: Shape (labels,).
        rows: For each label, the row of `scores` that its variate follows, shape (labels,).
        scores: The log2 of densities that have a mean of one, shape (densities, VARIATE_BINS).
    """

    labels: Words
    rows: Ints
    scores: Floats

    def evidence(self, variates: Words, chosen: Ints | slice = slice(None)) -> Floats:
        """Return the log2 likelihood ratio of each of the `chosen` labels' variates."""
        return self.scores[self.rows[chosen], variates >> _BIN_SHIFT]


class WindowSearch:
    """The `Evidence` of labels, with a root for each size and window."""

    lost_bits = 26.0  # More only slows the search of a text that holds nothing.
    finalists = 8192  # In little text, the check must often choose among many.

    def __init__(self, code: LabelledCode, seen: Observations, windows: list[Window]) -> None:
        self._code, self._seen, self.spine = code, seen, code.spine
        self._null = NullDistribution(seen.scores)
        count, every_size = len(seen.labels), np.arange(MAX_LABELLED_BYTES + 1)
        table = np.array(windows, float).reshape(-1, 3)
        starts, stops, log_priors = table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2]
        needed = CHUNK_BITS * np.array(list(map(chunk_count, every_size.tolist()))) + SAFETY_BITS
        self.sizes, chosen = np.nonzero(needed[:, None] <= _MAX_BITS_A_LABEL * (stops - starts))
        self.origins = self.sizes.astype(np.uint64)
        self._starts, self._stops = starts[chosen], stops[chosen]
        # Every size deals the labels to its own levels. Sorted by size, level and place, the labels
        # of one root at one level are a single run.
        levels = np.array([levels_of(seen.labels, size) for size in every_size.tolist()])
        keys = self._key(every_size[:, None], levels, np.arange(count)).ravel()
        order = np.argsort(keys)
        self._keys, self._places = keys[order], order % max(count, 1)
        size_odds = 1 / (every_size + 8)  # Short messages are the commoner.
        self.log_priors = log_priors[chosen] + np.log2(size_odds / size_odds.sum())[self.sizes]
        for size in np.unique(self.sizes).tolist():
            pilots, roots = np.flatnonzero(levels[size] < 0), self.sizes == size
            scores = np.zeros(count + 1)
            scores[pilots + 1] = seen.evidence(code.pilots(size, seen.labels[pilots]), pilots)
            sums = scores.cumsum()
            self.log_priors[roots] += sums[self._stops[roots]] - sums[self._starts[roots]]

    def add_scores(
        self, totals: Floats, level: int, states: Words, roots: Ints, bounds: Ints
    ) -> None:
        """See `Evidence`."""
        firsts, lasts = self._runs(roots, level)
        key = self._code.variate_key
        _add_scores(totals, key, states, bounds, firsts, lasts, self._places, *self._seen)

    def passing(self, chunks: Bytes, root: int, bits: Floats) -> Iterator[int]:
        """See `Evidence`."""
        places = self._places[slice(*self._runs(root, chunks.shape[1]))]
        variates = self._code.checks(chunks, self._seen.labels[places])
        return self._null.rare_sums(self._seen.rows[places], variates >> _BIN_SHIFT, bits)

    def _runs(self, roots: Ints | int, level: int) -> Ints:
        """Return where the labels of roots at a level begin and end in `_places`."""
        edges = np.array([self._starts[roots], self._stops[roots]])
        return np.searchsorted(self._keys, self._key(self.sizes[roots], level, edges))

    @staticmethod
    def _key(sizes: Ints, levels: Ints | int, places: Ints) -> Ints:
        """Pack the three into one number that sorts as they do. Each is less than 2**20."""
        return (sizes << 40) + ((levels + 1) << 20) + places


@kernel
def _add_scores(
    totals: Floats,
    key: Words,
    states: Words,
    bounds: Ints,
    firsts: Ints,
    lasts: Ints,
    places: Ints,
    labels: Words,
    rows: Ints,
    scores: Floats,
) -> None:
    """The paths from `bounds[i]` to `bounds[i + 1]` saw `places[firsts[i]:lasts[i]]`."""
    for run in range(len(firsts)):
        paths, sums = states[bounds[run] : bounds[run + 1]], totals[bounds[run] : bounds[run + 1]]
        for place in places[firsts[run] : lasts[run]]:
            variates = siphash(key, paths, np.full(len(paths), labels[place], np.uint64))
            density = scores[rows[place]]
            for path in range(len(paths)):
                sums[path] += density[variates[path] >> _BIN_SHIFT]
