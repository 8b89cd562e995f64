"""Reading a labelled block of unknown size and nonce, which may fill only a part of what was seen.

First the pilots are scored under every nonce, and the best few thousand nonces are kept. Then the
beam search starts from a root for each nonce, size and window. A window is a run of consecutive
labels: those that carry no block count against every candidate, so a block is lost among many of
them unless they are left out. The roots share a beam, in which the wrong ones soon die out.

All roots of all searches also share one risk, so a wrong block passes with a probability of 2**-32
at most. Trying many nonces does not raise that, since each has a check of its own, and no check is
looked at until the finalists have been chosen.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcg._portable import Floats, Ints, kernel
from mcg.codes.spinal._beam_search import SAFETY_BITS, verified_block
from mcg.codes.spinal._labelled_code import (
    MAX_LABELLED_BYTES,
    NONCE_BITS,
    PILOT,
    LabelledCode,
    LabelledEncoder,
    origins_of,
)
from mcg.codes.spinal._spine import CHUNK_BITS, Bytes, MessageBlock, Words, chunk_count, siphash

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
_MAX_BITS_A_LABEL = 2.5  # A block that would need more evidence than this is not looked for.
_SIZE_BITS = 6  # About what it takes to tell the size.
_PILOT_BITS = 16  # About what it takes to put the nonce among the first few hundred.

_KEPT_NONCES = 4096
_NONCES_AT_ONCE = 2**16  # Their scores fit in the processor's cache.
# While all nonces are tried, a density is a staircase over a variate's highest byte, and is counted
# in whole ticks. That needs no table and only 16 bits, so it vectorises.
_STAIRS = (0, 96, 176, 224, 246, 254)
_TICKS_A_BIT = 4  # Rounding the scores so finely costs almost no evidence.
_TILTS = np.linspace(0.2, 1.6, 8) / _TICKS_A_BIT  # At which the Chernoff bound is tried.
_CHERNOFF_SLACK = 10.0  # In bits. The bound is hardly ever further than this from the truth.

_Ticks = NDArray[np.int16]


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

    def evidence(self, variates: Words, chosen: Ints | slice | int = slice(None)) -> Floats:
        """Return the log2 likelihood ratio of each of the `chosen` labels' variates."""
        return self.scores[self.rows[chosen], variates >> _BIN_SHIFT]


class Windows(NamedTuple):
    """Runs of labels that may hold a block, each with the log2 probability that it does."""

    starts: Ints
    stops: Ints
    log_priors: Floats


class Roots(NamedTuple):
    """Where the beam search starts. Each array has shape (roots,)."""

    nonces: Ints
    sizes: Ints
    windows: Ints  # Their indices.
    log_priors: Floats  # With the pilots' evidence.


class Segment:
    """Labels that are few enough for one search, and the roots that their pilots favour."""

    def __init__(self, code: LabelledCode, seen: Observations) -> None:
        self.code, self.seen = code, seen

    def roots(self, windows: Windows, size_priors: Floats, width: int) -> Roots:
        """Return at most `width` roots.

        `size_priors` has the log2 probability of each size in each window, shape (sizes, windows).
        """
        places, nonces, sums = self._pilots
        firsts, lasts = np.searchsorted(places, [windows.starts, windows.stops])
        scores = sums[lasts] - sums[firsts] + windows.log_priors[:, None]
        pairs = _largest(scores.ravel(), min(width, _KEPT_NONCES))
        window, nonce = np.divmod(pairs, len(nonces))
        totals = (size_priors[:, window] + scores[window, nonce]).ravel()
        kept = _largest(totals, min(width, np.isfinite(totals).sum()))
        sizes, pair = np.divmod(kept, len(pairs))
        return Roots(nonces[nonce[pair]], sizes, window[pair], totals[kept] - totals.max())

    @cached_property
    def _pilots(self) -> tuple[Ints, Ints, Floats]:
        """The pilots' places, the likeliest nonces, and the evidence up to each pilot under each.

        The last has shape (pilots + 1, nonces).
        """
        labels, rows, scores = self.seen
        places = np.flatnonzero(self.code.levels(labels, 0) == PILOT)
        nonces = _likeliest_nonces(self.code, Observations(labels[places], rows[places], scores))
        words = nonces.astype(np.uint64)
        evidence = [
            self.seen.evidence(self.code.pilots(words, np.full_like(words, labels[place])), place)
            for place in places.tolist()
        ]
        return places, nonces, np.cumsum([np.zeros(len(nonces)), *evidence], axis=0)


Searches = Iterator[MessageBlock | None]
"""The outcome of one search after another, each of which is run when it is asked for."""


def labelled_searches(
    code: LabelledCode, seen: Observations, risk: float = 1.0, segment_type: type[Segment] = Segment
) -> Searches:
    """Search ever harder. A wrong block passes with a probability of `risk * 2**-32` at most."""
    if len(np.unique(seen.labels)) < len(seen.labels):
        raise ValueError("a label comes twice")
    stride = _SEGMENT_LABELS // 2
    starts = range(0, max(len(seen.labels) - stride, 1), stride)
    for start in starts:
        part = slice(start, start + _SEGMENT_LABELS)
        segment = segment_type(code, Observations(seen.labels[part], seen.rows[part], seen.scores))
        count = len(segment.seen.labels)
        for in_windows, width, share in _SEARCHES:
            windows = _windows(count) if in_windows else _table([(0, count, 0.0)])
            size_priors = _size_priors(windows)
            if np.isfinite(size_priors).any():
                beam = min(width, _PATHS_A_LABEL * count) if in_windows else width
                evidence = _Evidence(segment, windows, segment.roots(windows, size_priors, beam))
                bits = SAFETY_BITS + math.log2(len(starts) / (risk * share))
                yield verified_block(evidence, beam, bits)


def first_block(readings: Iterable[Searches]) -> MessageBlock | None:
    """Return the first block that is verified. The readings take turns, so easy ones come first."""
    waiting = deque(readings)
    while waiting:
        searches = waiting.popleft()
        for block in islice(searches, 1):  # One that is exhausted leaves the queue.
            if block:
                return block
            waiting.append(searches)
    return None


def safety_factor(encoder: LabelledEncoder, seen: Observations) -> float:
    """Return the evidence for a known block, over the least that a reader needs.

    The pilots, the chunks and the check must each have enough, so it is the least of three ratios.
    """
    levels, chunks = encoder.code.levels(seen.labels, encoder.size), chunk_count(encoder.size)
    parts = (levels != PILOT).astype(int) + (levels == chunks)
    found = np.bincount(parts, seen.evidence(encoder.variates(seen.labels)), minlength=3)
    return float(min(found / [_PILOT_BITS, CHUNK_BITS * chunks + _SIZE_BITS, SAFETY_BITS]))


def _likeliest_nonces(code: LabelledCode, pilots: Observations) -> Ints:
    """Return the nonces under which some run of consecutive pilots has the most evidence."""
    edges = np.array(_STAIRS) * (VARIATE_BINS // 256)
    masses = np.add.reduceat(np.exp2(pilots.scores), edges, axis=1)
    densities = masses / np.diff(edges, append=VARIATE_BINS)
    stairs = np.rint(_TICKS_A_BIT * np.log2(densities)).astype(np.int16)[pilots.rows]
    streams = [code.pilot_stream(label) for label in pilots.labels.tolist()]
    zeros, buffer = bytes(_NONCES_AT_ONCE), bytearray(_NONCES_AT_ONCE + 16)  # AES wants a margin.
    highest = np.frombuffer(buffer, np.uint8, _NONCES_AT_ONCE)
    nonces, scores, floor = np.empty(0, np.int64), np.empty(0, np.int16), -1
    for first in range(0, 2**NONCE_BITS, _NONCES_AT_ONCE):
        latest, best = np.zeros((2, _NONCES_AT_ONCE), np.int16)
        for stream, heights in zip(streams, stairs, strict=True):
            stream.update_into(zeros, buffer)
            _extend_runs(latest, best, highest, heights)
        better = np.flatnonzero(best > floor)
        nonces, scores = np.append(nonces, first + better), np.append(scores, best[better])
        kept = _largest(scores, _KEPT_NONCES)
        nonces, scores, floor = nonces[kept], scores[kept], scores[kept].min()
    return nonces


@kernel
def _extend_runs(latest: _Ticks, best: _Ticks, highest: Bytes, heights: _Ticks) -> None:
    """Take a step of Kadane's algorithm for each nonce, whose pilot has that `highest` byte."""
    h0, h1, h2, h3, h4, h5 = heights[0], heights[1], heights[2], heights[3], heights[4], heights[5]
    for nonce in range(len(highest)):
        byte = highest[nonce]
        ticks = h1 if byte >= _STAIRS[1] else h0
        ticks = h2 if byte >= _STAIRS[2] else ticks
        ticks = h3 if byte >= _STAIRS[3] else ticks
        ticks = h4 if byte >= _STAIRS[4] else ticks
        ticks = h5 if byte >= _STAIRS[5] else ticks
        run = max(np.int16(latest[nonce] + ticks), np.int16(0))
        latest[nonce], best[nonce] = run, max(best[nonce], run)


def _largest(values: np.ndarray, count: int) -> Ints:
    """Return the ascending indices of at most `count` of the largest values."""
    count = min(count, len(values))
    return np.sort(np.argpartition(values, -count)[-count:])


def _windows(count: int) -> Windows:
    """Return windows of every length that is less than `count`. All lengths are equally likely."""
    lengths, exact = [], float(_SHORTEST_WINDOW)
    while exact < count:
        lengths.append(int(exact))
        exact *= _WINDOW_GROWTH
    rows = []
    for length in lengths:
        places = math.ceil((count / length - 1) / _WINDOW_STRIDE) + 1
        starts = np.linspace(0, count - length, places).astype(int).tolist()
        rows += [(start, start + length, -math.log2(len(lengths) * places)) for start in starts]
    return _table(rows)


def _table(rows: list[tuple[int, int, float]]) -> Windows:
    starts, stops, log_priors = np.array(rows, float).reshape(-1, 3).T
    return Windows(starts.astype(int), stops.astype(int), log_priors)


def _size_priors(windows: Windows) -> Floats:
    """Return the log2 probability of each size, or -inf where the window is too short for it."""
    sizes = np.arange(MAX_LABELLED_BYTES + 1)
    needed = CHUNK_BITS * np.array(list(map(chunk_count, sizes.tolist()))) + SAFETY_BITS
    fits = needed[:, None] <= _MAX_BITS_A_LABEL * (windows.stops - windows.starts)
    odds = 1 / (sizes + 8)  # Short messages are the commoner.
    return np.where(fits, np.log2(odds / odds.sum())[:, None], -np.inf)


class _Evidence:
    """The beam search's `Evidence`, from the labels in each root's window."""

    lost_bits = 26.0  # More only slows the search of a text that holds nothing.
    finalists = 8192  # In little text, the check must often choose among many.

    def __init__(self, segment: Segment, windows: Windows, roots: Roots) -> None:
        self._code, self._seen, self.spine = segment.code, segment.seen, segment.code.spine
        self._nonces, self.sizes, chosen, self.log_priors = roots
        self.origins = origins_of(self._nonces, self.sizes)
        self._starts, self._stops = windows.starts[chosen], windows.stops[chosen]
        self._null = _NullDistribution(self._seen.scores)
        # Every size deals the labels to its own levels. Sorted by size, level and place, the labels
        # of one root at one level are a single run.
        labels, sizes = self._seen.labels, np.unique(self.sizes)
        levels = np.array([self._code.levels(labels, size) for size in sizes.tolist()])
        keys = self._key(sizes[:, None], levels, np.arange(len(labels))).ravel()
        order = np.argsort(keys)
        self._keys, self._places = keys[order], order % len(labels)

    def add_scores(
        self, totals: Floats, level: int, states: Words, roots: Ints, bounds: Ints
    ) -> None:
        firsts, lasts = self._runs(roots, level)
        key = self._code.variate_key
        _add_scores(totals, key, states, bounds, firsts, lasts, self._places, *self._seen)

    def passing(self, chunks: Bytes, root: int, bits: Floats) -> Iterator[int]:
        places = self._places[slice(*self._runs(root, chunks.shape[1]))]
        variates = self._code.checks(self._nonces.item(root), chunks, self._seen.labels[places])
        return self._null.rare_sums(self._seen.rows[places], variates >> _BIN_SHIFT, bits)

    def _runs(self, roots: Ints | int, level: int) -> Ints:
        """Return where the labels of roots at a level begin and end in `_places`."""
        edges = np.array([self._starts[roots], self._stops[roots]])
        return np.searchsorted(self._keys, self._key(self.sizes[roots], level, edges))

    @staticmethod
    def _key(sizes: Ints, levels: Ints | int, places: Ints) -> Ints:
        """Pack the three into one number that sorts as they do. Each is less than 2**20."""
        return (sizes << 40) + ((levels - PILOT) << 20) + places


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


class _NullDistribution:
    """How unlikely a sum of scores is when its variates are random, as a wrong block's are.

    A likelihood ratio of 2**b bounds that chance by 2**-b, but loosely: by several bits, and by
    more where the densities fit badly, as they do in edited text. Rounded to whole ticks, the
    scores have a sum whose distribution is a convolution, which gives the chance exactly.

    Args:
        scores: In bits, for each density and each equally likely bin, shape (densities, bins).
    """

    def __init__(self, scores: Floats) -> None:
        self._ticks = np.rint(scores * _TICKS_A_BIT).astype(np.int64)
        self._lowest = self._ticks.min(axis=1)
        self._masses = [np.bincount(row - row.min()) / len(row) for row in self._ticks]
        # The log2 of each density's moment-generating function, shape (densities, tilts).
        self._log_moments = np.log2(np.exp2(self._ticks[..., None] * _TILTS).mean(axis=1))

    def rare_sums(self, rows: Ints, bins: np.ndarray, bits: Floats) -> Iterator[int]:
        """Yield each i for which chance reaches the sum of `scores[rows, bins[i]]` only rarely.

        That is, with a probability of `2 ** -bits[i]` at most. `rows` has shape (terms,), and
        `bins` has shape (sums, terms).
        """
        totals = self._ticks[rows, bins].sum(axis=1)
        chernoff = (totals[:, None] * _TILTS - self._log_moments[rows].sum(axis=0)).max(axis=1)
        for index in np.flatnonzero(chernoff >= bits - _CHERNOFF_SLACK).tolist():
            if (
                chernoff[index] >= bits[index]
                or self._tail(rows, totals[index]) <= 2 ** -bits[index]
            ):
                yield index

    def _tail(self, rows: Ints, total: int) -> float:
        """Return the probability of `total` ticks or more."""
        masses = np.ones(1)
        for row in rows:
            masses = np.convolve(masses, self._masses[row])
        return float(masses[total - self._lowest[rows].sum() :].sum())
