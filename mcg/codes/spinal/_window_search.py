"""Reading a labelled block of unknown size, which may fill only a part of what was seen.

Labels that carry no block count against every candidate, so a block is lost among many of them
unless they are left out. The search therefore has a root for each size and each window, which is a
run of consecutive labels. The roots share a beam, in which the wrong ones soon die out. All roots
of all searches also share one risk, so a wrong block passes with a probability of 2**-32 at most.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mcg.codes.spinal._beam_search import SAFETY_BITS, verified_block
from mcg.codes.spinal._block import CHUNK_BITS, MessageBlock, chunk_count
from mcg.codes.spinal._labelled_code import (
    MAX_LABELLED_BYTES,
    LabelledCode,
    LabelledEncoder,
    levels_of,
)
from mcg.codes.spinal._significance import NullDistribution
from mcg.codes.spinal._siphash import Bytes, Words, siphash
from mcg.portable import Floats, Ints, kernel

VARIATE_BINS = 2**12
"""A density has so many bins, by a variate's highest bits."""

_BIN_SHIFT = np.uint64(52)  # Leaves a variate's bin.
# Each search in turn: whether it tries windows, its beam's width, and its share of the risk.
_SEARCHES = ((False, 512, 1 / 32), (False, 65536, 27 / 32), (True, 65536, 4 / 32))
_PATHS_A_LABEL = 48  # Few labels make few windows, whose beam need be no wider than this.
_SEGMENT_LABELS = 4096  # More labels than this are searched in overlapping segments.
_SHORTEST_WINDOW = 64  # In labels.
_WINDOW_GROWTH = 2**0.5  # The ratio of one length of window to the next.
_WINDOW_STRIDE = 1 / 6  # Windows of one length start this share of it apart.
_ROOT_BITS = 6  # About what it takes to tell the size.
_MAX_BITS_A_LABEL = 2.5  # A block that would need more evidence than this is not looked for.

_Window = tuple[int, int, float]  # Its start, its stop and its log2 prior probability.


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


def read_labelled(code: LabelledCode, seen: Observations) -> MessageBlock | None:
    """Return the first block that is verified, if any is."""
    if len(np.unique(seen.labels)) < len(seen.labels):
        raise ValueError("a label comes twice")
    stride = _SEGMENT_LABELS // 2
    starts = range(0, max(len(seen.labels) - stride, 1), stride)
    for in_windows, width, share in _SEARCHES:
        bits = SAFETY_BITS + math.log2(len(starts) / share)
        for start in starts:
            part = slice(start, start + _SEGMENT_LABELS)
            segment = Observations(seen.labels[part], seen.rows[part], seen.scores)
            count = len(segment.labels)
            search = WindowSearch(code, segment, _windows(count) if in_windows else [(0, count, 0)])
            if not len(search.sizes):
                continue
            beam = min(width, _PATHS_A_LABEL * count) if in_windows else width
            block = verified_block(search, beam, bits)
            if block:
                return block
    return None


def safety_factor(encoder: LabelledEncoder, seen: Observations) -> float:
    """Return the evidence for a known block, over the least that a reader needs.

    The chunks and the check must each have enough, so it is the smaller of their two ratios.
    """
    evidence, chunks = seen.evidence(encoder.variates(seen.labels)), chunk_count(encoder.size)
    is_check = levels_of(seen.labels, encoder.size) == chunks
    found = evidence[~is_check].sum() / (CHUNK_BITS * chunks + _ROOT_BITS)
    return float(min(found, evidence[is_check].sum() / SAFETY_BITS))


class WindowSearch:
    """The `Evidence` of labels, with a root for each size and window."""

    lost_bits = 26.0
    finalists = 8192

    def __init__(self, code: LabelledCode, seen: Observations, windows: Iterable[_Window]) -> None:
        self._code, self._seen, self.spine = code, seen, code.spine
        self._null = NullDistribution(seen.scores)
        count, every_size = len(seen.labels), np.arange(MAX_LABELLED_BYTES + 1)
        table = np.array(list(windows), float).reshape(-1, 3)
        starts, stops, log_priors = table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2]
        needed = CHUNK_BITS * np.array(list(map(chunk_count, every_size.tolist()))) + SAFETY_BITS
        self.sizes, chosen = np.nonzero(needed[:, None] <= _MAX_BITS_A_LABEL * (stops - starts))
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
        return (sizes << 40) + ((levels + 1) << 20) + places


def _windows(count: int) -> Iterator[_Window]:
    """Yield windows of every length that is less than `count`."""
    lengths, length = [], float(_SHORTEST_WINDOW)
    while length < count:
        lengths.append(int(length))
        length *= _WINDOW_GROWTH
    for length in lengths:
        starts = np.linspace(
            0, count - length, math.ceil((count / length - 1) / _WINDOW_STRIDE) + 1
        )
        for start in starts.astype(int).tolist():
            yield start, start + length, math.log2(1 / (len(lengths) * len(starts)))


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
