"""The decoder: gathering evidence from any amount of footage, until a block passes its check.

Each segment is aligned with the cycle, and its densities are stored by position, so that segments
may come in any order. Once they hold enough information, the size pilots shortlist the block's
size, and beam searches of growing width look for it. Every search spends a part of one fixed risk
of a wrong block, so neither trying again nor trying another nonce makes a wrong message likelier
than 2**-32.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mcg._portable import Floats, Ints, kernel
from mcg.codes.spinal._alignment import Alignment, SoftDecisions, align
from mcg.codes.spinal._beam_search import SAFETY_BITS, verified_block
from mcg.codes.spinal._encoder import (
    CARRIED_BYTES,
    CHECK_SPINES,
    NONCE_SPACING,
    PERIOD,
    SEARCHED_BITS,
    SpinalCode,
    is_sync_pilot,
)
from mcg.codes.spinal._nonce import NonceSearch
from mcg.codes.spinal._spine import CHUNK_BITS, Bytes, MessageBlock, Words, chunk_count, siphash

_BITS_PER_SPINE = 2.8  # With this evidence per spine value, the search nearly always succeeds.
_PILOT_BITS = 50  # With this evidence in the pilots, the alignment nearly always does.
_NONCE_PILOT_BITS = 70  # With this, so does the search for a nonce.
_FOUND_BITS = 16.0  # With this evidence in the pilots, a broadcast counts as found.
_MIN_EVIDENCE_RATIO = 0.7  # Of the pilots' evidence to what is expected, for a right clock.
_ODDS_BITS = 12.0  # A size this much less likely than the best is not tried.
_SIZE_BATCHES = 16  # Weighing all sizes at once would take much memory.
_SEARCHES = ((256, 8), (4096, 2), (65536, 1))  # A beam's width, and how many sizes get it.
_MAX_BEAM_CELLS = 2**24  # A beam's width times its depth, which bounds its memory.
_RETRY_GROWTH = 1.1  # The evidence must grow by this factor before the next search.
# Plain play often matches the pilots a little, by chance, and each search over such segments takes
# longer than the last. The faintest broadcast needs no more than these, which span a whole cycle.
_MAX_UNFOUND_SEGMENTS = 4
_MAX_CODES = 4  # Evidence is kept for so many, since each nonce in the footage has its own.

BITS_TO_FIND = _PILOT_BITS * max(SpinalCode(b"", 1).sizes_by_spacing)
"""About how many readable bits it takes for any broadcast to show."""


def bits_needed(size: int, has_nonce: bool = False) -> float:
    """Return the readable bits that it takes to read a block of `size` bytes, with its pilots."""
    if has_nonce:
        size, spacing, pilot_bits = size + CARRIED_BYTES, NONCE_SPACING, _NONCE_PILOT_BITS
    else:
        spacing, pilot_bits = SpinalCode(b"", 1).spacing_of(size), _PILOT_BITS
    spines = chunk_count(size) + CHECK_SPINES
    return max(_BITS_PER_SPINE * spines / (1 - 1 / spacing), pilot_bits * spacing)


class Shortfall(NamedTuple):
    """A broadcast that was found but not read.

    Attributes:
        size: The block's likeliest size in bytes.
        sure: Whether enough was seen to rule other sizes out.
        steps: How many of its steps were seen.
        more_steps: About how many more it takes.
    """

    size: int
    sure: bool
    steps: int
    more_steps: int


class _Trial(NamedTuple):
    """An alignment, with its evidence less the bits that it took to find its code."""

    code: SpinalCode
    alignment: Alignment
    evidence: float

    @property
    def is_found(self) -> bool:
        return self.evidence >= _FOUND_BITS


class _SizeEstimate(NamedTuple):
    log_odds: float
    size: int
    bits: float  # Readable, in all that was seen.


class SpinalDecoder:
    """Accumulates footage. It keeps one density for each position, which bounds its memory.

    Args:
        code: That of format 1 under the reader's key.
        share: This decoder's part of the risk, 2**-32, that a wrong block passes. The shares of
            all decoders that read one piece of footage must sum to at most one.
        nonces: Finds the codes of format 2 under that key, if there is one.
    """

    def __init__(
        self, code: SpinalCode, share: float = 1.0, nonces: NonceSearch | None = None
    ) -> None:
        self._code, self._nonces = code, nonces
        self._receptions: dict[SpinalCode, _Reception] = {}
        self._segments = 0
        self._read: tuple[_Reception, MessageBlock]
        # The n-th search gets 1 / (n (n + 1)) of the risk, so all of them together get one.
        self._safeties = (SAFETY_BITS + math.log2(n * (n + 1) / share) for n in itertools.count(1))

    @property
    def found(self) -> bool:
        """Whether the pilots of a broadcast were seen."""
        return any(each.found for each in self._receptions.values())

    def add(self, candidates: Iterable[SoftDecisions]) -> None:
        """Add a segment of footage, by its first candidate that fits, or else by the best."""
        best: _Trial | None = None
        for decisions in candidates:
            # Other candidates show the same broadcast, if this segment is known to have one.
            codes = [best.code] if best and best.is_found else self._codes(decisions)
            trial = self._aligned(decisions, codes)
            if trial and (not best or trial.evidence > best.evidence):
                best = trial
            if trial and trial.is_found and _fits_throughout(trial.alignment):
                break
        if not best:
            return
        self._segments += 1
        if best.code not in self._receptions:
            if len(self._receptions) == _MAX_CODES:
                del self._receptions[self._ranked()[-1].code]
            self._receptions[best.code] = _Reception(best.code)
        self._receptions[best.code].store(best)

    def read(self, *, last: bool) -> MessageBlock | None:
        """Return the block if it is verified. Before the `last` call, it may skip the search."""
        for reception in self._ranked():
            if reception.found or (not self.found and self._segments <= _MAX_UNFOUND_SEGMENTS):
                sent = reception.read(self._safeties, last)
                if sent:
                    self._read = reception, sent
                    return sent._replace(data=sent.data[reception.code.carried_bytes :])
        return None

    def shortfall(self) -> Shortfall | None:
        """Say what is missing, or return None if there is no sign of a broadcast."""
        return self._ranked()[0].shortfall() if self.found else None

    def evidence(self) -> tuple[int, float]:
        """Return how many steps were seen of the block that was read, and their readable bits."""
        reception, sent = self._read
        return reception.evidence_for(sent)

    def _ranked(self) -> list["_Reception"]:
        """Return the receptions, from the most evident down."""
        return sorted(self._receptions.values(), key=lambda each: -each.pilot_bits)

    def _codes(self, decisions: SoftDecisions) -> Iterator[SpinalCode]:
        """Yield the codes to try, the cheapest to come by first."""
        known = [each.code for each in self._ranked() if each.found]
        yield from dict.fromkeys([*known, self._code])
        if self._nonces:
            yield from (code for code in self._nonces.codes(decisions) if code not in known)

    def _aligned(self, decisions: SoftDecisions, codes: Iterable[SpinalCode]) -> _Trial | None:
        """Align with the first code that is found, or else with the best that beats chance."""
        trials = []
        for code in codes:
            alignment = align(code, decisions)
            is_known = code in self._receptions and self._receptions[code].found
            cost = 0 if is_known or code.searched is None else SEARCHED_BITS
            if alignment and alignment.evidence > cost:
                trials.append(_Trial(code, alignment, alignment.evidence - cost))
                if trials[-1].is_found:
                    break
        return max(trials, key=lambda trial: trial.evidence, default=None)


class _Reception:
    """What was seen under one code. Its sizes and blocks include a nonce's carried bytes.

    Attributes:
        pilot_bits: The most evidence that any segment gave for the code.
    """

    def __init__(self, code: SpinalCode) -> None:
        self.code, self.pilot_bits = code, 0.0
        # By pilot spacing: each position's densities, shape (PERIOD, dimensions, bins), their
        # information in bits, and the probability that the position was seen, shape (PERIOD,).
        self._table: dict[int, np.ndarray] = {}
        self._bits = {spacing: np.zeros(PERIOD) for spacing in code.sizes_by_spacing}
        self._shown = {spacing: np.zeros(PERIOD) for spacing in code.sizes_by_spacing}
        self._bits_tried = 0.0

    @property
    def found(self) -> bool:
        return self.pilot_bits >= _FOUND_BITS

    def store(self, trial: _Trial) -> None:
        self.pilot_bits = max(self.pilot_bits, trial.evidence)
        positions, mixed, shown = trial.alignment.by_position()
        bits = (mixed * np.log2(mixed)).mean(axis=2).sum(axis=1)
        spacing = trial.alignment.spacing
        if spacing not in self._table:
            self._table[spacing] = np.zeros((PERIOD, *mixed.shape[1:]), np.float32)
        # A looped clip shows the same steps again, and must not count twice.
        better = bits > self._bits[spacing][positions] + 1e-4
        self._table[spacing][positions[better]] = mixed[better]
        self._bits[spacing][positions[better]] = bits[better]
        self._shown[spacing][positions[better]] = shown[better]

    def read(self, safeties: Iterator[float], last: bool) -> MessageBlock | None:
        """Search, if there is more evidence than last time. Each search takes the next safety."""
        bits = sum(float(each.sum()) for each in self._bits.values())
        if bits <= self._bits_tried * (1 if last else _RETRY_GROWTH):
            return None
        self._bits_tried = bits
        estimates = [estimate for estimate in self._size_estimates() if _is_enough(estimate)]
        for width, sizes in _SEARCHES:
            for _, size, _ in estimates[:sizes]:
                spacing = self.code.spacing_of(size)
                positions = self._seen(spacing, pilots=False)
                search = CycleSearch(self.code, size, positions, self._table[spacing][positions])
                beam = min(width, _MAX_BEAM_CELLS // chunk_count(size))
                block = search.verified(beam, next(safeties))
                if block:
                    return block
        return None

    def shortfall(self) -> Shortfall:
        estimates = self._size_estimates()
        odds = np.exp2([estimate.log_odds - estimates[0].log_odds for estimate in estimates])
        _, size, bits = estimates[0]
        steps = round(self._shown[self.code.spacing_of(size)].sum())
        size -= self.code.carried_bytes
        # If there should have been enough, the footage is worse than the watcher believes.
        more = steps * max(bits_needed(size, self.code.searched is not None) / bits - 1, 0.25)
        return Shortfall(size, bool(odds.sum() < 1.1), steps, math.ceil(more))

    def evidence_for(self, block: MessageBlock) -> tuple[int, float]:
        spacing = self.code.spacing_of(len(block.data))
        positions = np.flatnonzero(self._bits[spacing])
        bits = self._evidence(spacing, positions, self.code.variates(block)[positions])
        return round(self._shown[spacing].sum()), float(bits)

    def _seen(self, spacing: int, *, pilots: bool) -> Ints:
        positions = np.flatnonzero(self._bits[spacing])
        return positions[(positions % spacing == 0) == pilots]

    def _size_estimates(self) -> list[_SizeEstimate]:
        """Return the sizes that the pilots allow, from the likeliest down."""
        estimates: list[_SizeEstimate] = []
        for spacing in self._table:
            pilots, bits = self._seen(spacing, pilots=True), float(self._bits[spacing].sum())
            is_sync = is_sync_pilot(pilots, spacing)
            sync, others = pilots[is_sync], pilots[~is_sync]
            shared = self._evidence(spacing, sync, self.code.sync_pilots(spacing)[sync])
            for sizes in np.array_split(
                np.array(self.code.sizes_by_spacing[spacing]), _SIZE_BATCHES
            ):
                own = self._evidence(spacing, others, self.code.size_pilots(sizes, others))
                odds = shared + own - np.log2(sizes + 8)  # Short messages are the commoner.
                estimates += map(_SizeEstimate, odds.tolist(), sizes.tolist(), [bits] * len(sizes))
        estimates.sort(reverse=True)
        return [each for each in estimates if estimates[0].log_odds - each.log_odds < _ODDS_BITS]

    def _evidence(self, spacing: int, positions: Ints, variates: np.ndarray) -> np.ndarray:
        """Return the log2 likelihood ratio of variates of shape (..., positions, dimensions)."""
        densities = self._table[spacing]
        _, dimensions, bins = densities.shape
        seen = densities[positions[:, None], np.arange(dimensions), variates // (256 // bins)]
        return np.log2(seen).sum(axis=(-2, -1), dtype=np.float64)


def _fits_throughout(alignment: Alignment) -> bool:
    """A slightly wrong clock shows the pilots too, but with less evidence than expected."""
    expected = (alignment.ratios * np.log2(alignment.ratios)).mean(axis=2).sum()
    expected *= is_sync_pilot(np.arange(PERIOD), alignment.spacing).mean()
    return alignment.evidence >= _MIN_EVIDENCE_RATIO * expected - math.log2(PERIOD)


def _is_enough(estimate: _SizeEstimate) -> bool:
    """With less evidence than the block and its check have bits, a search is wasted."""
    return estimate.bits >= CHUNK_BITS * chunk_count(estimate.size) + SAFETY_BITS


class CycleSearch:
    """Looks for a block of one size, which is the search's only root.

    Args:
        code: The code.
        size: The block's bytes.
        positions: The positions that were seen, in order, without those of pilots.
        densities: Of the variates there, shape (positions, dimensions, bins), with a mean of one.
    """

    lost_bits = 48.0
    finalists = 2048

    def __init__(self, code: SpinalCode, size: int, positions: Ints, densities: np.ndarray) -> None:
        self._code, self.spine = code, code.spine
        self.sizes, self.log_priors = np.array([size]), np.zeros(1)
        self.origins = self.sizes.astype(np.uint64)
        spines, passes = (array.ravel() for array in code.schedule(size, positions))
        order = np.argsort(spines, kind="stable")
        self._spines, self._passes = spines[order], passes[order]
        self._scores = np.log2(densities.reshape(len(spines), -1)[order])
        self._starts = np.searchsorted(self._spines, np.arange(chunk_count(size) + 1))
        # The bound on a wrong block needs these to have a mean of exactly one.
        self._check_scores = self._scores[self._starts[-1] :].astype(np.float64)
        self._check_scores -= np.log2(np.exp2(self._check_scores).mean(axis=1, keepdims=True))

    def verified(self, width: int, bits: float) -> MessageBlock | None:
        """Return a block that passes its check. A wrong one does with probability 2**-bits."""
        return verified_block(self, width, bits)

    def likeliest_block(self, known: MessageBlock) -> MessageBlock:
        """Return a block that is known but for its carried bytes, with the likeliest of those."""
        carried = chunk_count(CARRIED_BYTES) - chunk_count(0)
        chunks = self.spine.chunks(known)
        states, totals = self.origins, np.zeros(1)
        paths = np.zeros((1, 0), np.uint8)
        for level, chunk in enumerate(chunks):
            choices = np.arange(1 << CHUNK_BITS, dtype=np.uint8) if level < carried else chunk[None]
            parents, picks = np.divmod(np.arange(len(states) * len(choices)), len(choices))
            states = self.spine.extend(states[parents], choices[picks].astype(np.uint64))
            paths, totals = paths[parents], totals[parents]
            if level < carried:
                paths = np.column_stack([paths, choices[picks]])
            self.add_scores(totals, level, states, np.zeros(1, int), np.array([0, len(states)]))
            kept = totals > totals.max() - SAFETY_BITS
            states, totals, paths = states[kept], totals[kept], paths[kept]
        return self.spine.block(np.append(paths[totals.argmax()], chunks[carried:]))

    def add_scores(
        self, totals: Floats, level: int, states: Words, roots: Ints, bounds: Ints
    ) -> None:
        """See `Evidence`."""
        seen = slice(self._starts[level], self._starts[level + 1])
        _add_scores(totals, self._code.variate_key, states, self._passes[seen], self._scores[seen])

    def passing(self, chunks: Bytes, root: int, bits: Floats) -> Iterator[int]:
        """A random check's likelihood ratio has a mean of one, so Markov's inequality holds."""
        check, scores = slice(self._starts[-1], None), self._check_scores
        for row, path in enumerate(chunks):
            variates = self._code.check(path, self._spines[check], self._passes[check])
            bins = variates // (256 // scores.shape[1])
            if scores[np.arange(len(scores)), bins].sum() >= bits[row]:
                yield row


@kernel
def _add_scores(sums: Floats, key: Words, states: Words, passes: Ints, scores: np.ndarray) -> None:
    """Add the log-likelihood ratio of each candidate spine value. A hash serves eight passes."""
    words, counter = states, -1
    by_byte = np.empty(256)
    for row in range(len(passes)):
        if passes[row] // 8 != counter:
            counter = passes[row] // 8
            words = siphash(key, states, np.full(len(states), counter, np.uint64))
        for byte in range(256):
            by_byte[byte] = scores[row, byte * scores.shape[1] >> 8]
        shift = np.uint64(8 * (passes[row] % 8))
        for index in range(len(states)):
            sums[index] += by_byte[words[index] >> shift & np.uint64(255)]
