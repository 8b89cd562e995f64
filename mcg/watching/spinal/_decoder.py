"""Gathering evidence from any amount of footage, until a packet passes its check."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcg.portable import Floats, Ints
from mcg.watching.spinal._alignment import Alignment, align
from mcg.watching.spinal._packet import CHUNK_BITS, Packet, chunk_count
from mcg.watching.spinal._schedule import (
    CHECK_LINKS,
    PERIOD,
    SIZES_BY_STRIDE,
    Schedule,
    is_marker,
    stride_of,
)
from mcg.watching.spinal._search import Search

SAFETY_BITS = 32
_BITS_A_LINK = 2.8  # With this much evidence the search nearly always succeeds.
_PILOT_BITS = 50  # And with this much in the pilots, so does the alignment.
_FOUND_BITS = 16.0
_DOUBT = 0.01  # No single step can rule a number out.
_SIZE_ODDS_BITS = 12.0
_SIZE_BATCHES = 16  # Weighing all sizes at once would take much memory.
_SEARCHES = ((256, 8), (4096, 2), (65536, 1))  # A beam's width, and how many sizes get it.
_MAX_BEAM_CELLS = 2**24
_RETRY_GROWTH = 1.1

BITS_TO_FIND = _PILOT_BITS * max(SIZES_BY_STRIDE)
"""About how many readable bits it takes for any broadcast to show."""


def bits_needed(size: int) -> float:
    """Return the readable bits that it takes to read a packet of `size` bytes, with its pilots."""
    stride, links = stride_of(size), chunk_count(size) + CHECK_LINKS
    return max(_BITS_A_LINK * links / (1 - 1 / stride), _PILOT_BITS * stride)


class Shortfall(NamedTuple):
    """A broadcast that was found but not read.

    Attributes:
        size: The packet's likeliest size in bytes.
        sure: Whether enough was seen to rule other sizes out.
        steps: How many of its steps were seen.
        more_steps: About how many more it takes.
    """

    size: int
    sure: bool
    steps: int
    more_steps: int


class _Guess(NamedTuple):
    log_odds: float
    size: int
    bits: float  # Readable, in all that was seen.


class Decoder:
    """Holds one density for each position of the cycle, so its memory has a bound."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._densities: dict[int, np.ndarray] = {}
        self._bits = {stride: np.zeros(PERIOD) for stride in SIZES_BY_STRIDE}
        self._shown = {stride: np.zeros(PERIOD) for stride in SIZES_BY_STRIDE}  # From 0 to 1.
        self._found = False
        self._searches = 0
        self._bits_tried = 0.0

    def add(self, readings: Iterable[tuple[np.ndarray, Floats]]) -> None:
        """Take in one stretch of footage, by the first of its readings in which markers show.

        A reading is each step's densities, shape (steps, dimensions, bins), and the chance of each
        slip after it, shape (steps, SLIPS).
        """
        trials = []
        for densities, slips in readings:
            ratios = ((1 - _DOUBT) * densities + _DOUBT).astype(np.float32)
            if alignment := align(self._schedule, ratios, slips):
                trials.append((alignment, ratios))
                if alignment.evidence >= _FOUND_BITS:
                    self._found = True
                    break
        if trials:
            self._store(*max(trials, key=lambda trial: trial[0].evidence))

    def read(self, *, last: bool) -> Packet | None:
        """Return the packet once it is verified. Unless this is the `last` call, it may wait."""
        bits = sum(float(each.sum()) for each in self._bits.values())
        if bits <= self._bits_tried * (1 if last else _RETRY_GROWTH):
            return None
        self._bits_tried = bits
        guesses = [guess for guess in self._guesses() if _is_enough(guess)]
        for width, sizes in _SEARCHES:
            for _, size, _ in guesses[:sizes]:
                stride = stride_of(size)
                positions = self._seen(stride, pilots=False)
                search = Search(self._schedule, size, positions, self._densities[stride][positions])
                # The n-th search gets 1 / (n (n + 1)) of the risk, so all of them together get one.
                self._searches += 1
                safety = SAFETY_BITS + math.log2(self._searches * (self._searches + 1))
                beam = min(width, _MAX_BEAM_CELLS // chunk_count(size))
                if packet := search.verified(beam, safety):
                    return packet
        return None

    def shortfall(self) -> Shortfall | None:
        """Say what is missing, or return None if there is no sign of a broadcast."""
        if not self._found:
            return None
        guesses = self._guesses()
        odds = np.exp2([guess.log_odds - guesses[0].log_odds for guess in guesses])
        _, size, bits = guesses[0]
        steps = round(self._shown[stride_of(size)].sum())
        # If there should have been enough, the footage is worse than the watcher believes.
        more = steps * max(bits_needed(size) / bits - 1, 0.25)
        return Shortfall(size, bool(odds.sum() < 1.1), steps, math.ceil(more))

    def tally(self, packet: Packet) -> tuple[int, float]:
        """Return how many steps of a packet's broadcast were seen, and their readable bits."""
        stride = stride_of(len(packet.data))
        positions = np.flatnonzero(self._bits[stride])
        numbers = self._schedule.numbers(packet)[positions]
        return round(self._shown[stride].sum()), float(self._evidence(stride, positions, numbers))

    def _store(self, alignment: Alignment, ratios: np.ndarray) -> None:
        positions, rows = np.unique(alignment.positions, return_inverse=True)
        mixed = np.zeros((len(positions), *ratios.shape[1:]), np.float32)
        for start in range(0, len(rows), len(ratios)):
            part = slice(start, start + len(ratios))
            shares = alignment.weights[part, None, None] * ratios[alignment.frames[part]]
            np.add.at(mixed, rows[part], shares)
        # What no frame accounts for is uniform.
        mixed += np.maximum(1 - mixed.mean(axis=2, keepdims=True), 0)
        mixed /= mixed.mean(axis=2, keepdims=True)
        bits = (mixed * np.log2(mixed)).mean(axis=2).sum(axis=1)
        stride = alignment.stride
        if stride not in self._densities:
            self._densities[stride] = np.zeros((PERIOD, *ratios.shape[1:]), np.float32)
        # A looped clip shows the same steps again, and must not count twice.
        better = bits > self._bits[stride][positions] + 1e-4
        self._densities[stride][positions[better]] = mixed[better]
        self._bits[stride][positions[better]] = bits[better]
        shown = np.bincount(rows, alignment.weights).clip(max=1)
        self._shown[stride][positions[better]] = shown[better]

    def _seen(self, stride: int, *, pilots: bool) -> Ints:
        positions = np.flatnonzero(self._bits[stride])
        return positions[(positions % stride == 0) == pilots]

    def _guesses(self) -> list[_Guess]:
        """Return the sizes that the pilots allow, from the likeliest down."""
        guesses: list[_Guess] = []
        for stride in self._densities:
            pilots, bits = self._seen(stride, pilots=True), float(self._bits[stride].sum())
            marked, others = pilots[is_marker(pilots, stride)], pilots[~is_marker(pilots, stride)]
            shared = self._evidence(stride, marked, self._schedule.markers(stride, marked))
            for sizes in np.array_split(np.array(SIZES_BY_STRIDE[stride]), _SIZE_BATCHES):
                own = self._evidence(stride, others, self._schedule.size_pilots(sizes, others))
                odds = shared + own - np.log2(sizes + 8)  # Short messages are the commoner.
                guesses += map(_Guess, odds.tolist(), sizes.tolist(), [bits] * len(sizes))
        guesses.sort(reverse=True)
        return [each for each in guesses if each.log_odds > guesses[0].log_odds - _SIZE_ODDS_BITS]

    def _evidence(self, stride: int, positions: Ints, numbers: np.ndarray) -> np.ndarray:
        """Return the log2 likelihood ratio of numbers of shape (..., positions, dimensions)."""
        _, dimensions, bins = (densities := self._densities[stride]).shape
        seen = densities[positions[:, None], np.arange(dimensions), numbers // (256 // bins)]
        return np.log2(seen).sum(axis=(-2, -1), dtype=np.float64)


def _is_enough(guess: _Guess) -> bool:
    """With less evidence than the packet and its check have bits, a search is wasted."""
    return guess.bits >= CHUNK_BITS * chunk_count(guess.size) + SAFETY_BITS
