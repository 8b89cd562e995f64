"""Nested intervals in integer arithmetic, as in an arithmetic coder.

A width is counted in units of 2**(-64 * words). Whenever the width runs low, the unit shrinks by
one 64-bit word, so the numbers stay the same size however long the sequence is.
"""

from typing import NamedTuple

import numpy as np

from mcg._portable import Floats, Ints, Keystream, kernel
from mcg.coupling._source import END, Source

WORD = 64  # In bits.
MESSAGE_WORDS = 2  # A message's interval is kept at least this many words wide.
CHANNEL_WORDS = 4  # More, so that a channel interval inside a message's never has coarser units.

CDF_BITS = 62  # Probabilities are rounded to this many bits, so that their sums fit an int64.
_WHOLE = 1 << CDF_BITS  # The count that stands for a probability of one.


@kernel
def quantised_cdf(masses: Floats, rotation: int) -> Ints:
    """Return cumulative counts that add up to 2**62, of shape (symbols + 1,).

    Slot i belongs to symbol (i + rotation) % symbols. Every positive mass gets at least one unit.
    """
    edges = np.empty(len(masses) + 1, np.int64)
    edges[0] = 0
    slot, edge, widest, widest_count = 0, 0, 0, 0
    for part in (masses[rotation:], masses[:rotation]):
        for mass in part:
            if mass > 0.0:
                count = max(int(mass * _WHOLE), 1)
                edge += count
                if count > widest_count:
                    widest, widest_count = slot, count
            slot += 1
            edges[np.uint64(slot)] = edge
    edges[widest + 1 :] += _WHOLE - edges[-1]  # The widest slot absorbs the rounding.
    return edges


def slot_range(width: int, edges: Ints, slot: int) -> tuple[int, int]:
    """Return the start and width of one slot's part of `width`."""
    start = width * edges.item(slot) >> CDF_BITS
    return start, (width * edges.item(slot + 1) >> CDF_BITS) - start


def slot_at(width: int, edges: Ints, offset: int) -> int:
    """Return the slot whose part of `width` holds `offset`."""
    return int(edges.searchsorted((((offset + 1) << CDF_BITS) - 1) // width, "right")) - 1


class Subinterval(NamedTuple):
    """The interval of one prefix of a source.

    Attributes:
        source: What follows the prefix.
        rotations: Rotates each step's symbols, so that no message stays at an interval's edge.
        precision: The width is kept at 2**(64 * precision) or more.
        width: In the current units.
        words: Sets the units.
        depth: The prefix's length.
    """

    source: Source
    rotations: Keystream | None
    precision: int
    width: int
    words: int
    depth: int

    @classmethod
    def whole(cls, source: Source, rotations: Keystream | None, precision: int) -> "Subinterval":
        return cls(source, rotations, precision, 1 << WORD * precision, precision, 0)

    def layout(self) -> tuple[Ints, int] | None:
        """Ask the source, and return the children's edges and rotation, or None at the end."""
        masses = self.source.probabilities()
        if not len(masses):
            return None
        rotation = self.rotations.word(self.depth) % len(masses) if self.rotations else 0
        return quantised_cdf(masses, rotation), rotation

    def child(self, symbol: int, width: int) -> "Subinterval":
        """Return the interval after one more symbol, whose `width` is in this one's units."""
        source, rotations, precision, _, words, depth = self
        if not width >> WORD * precision:
            width, words = width << WORD, words + 1
        return Subinterval(source.after(symbol), rotations, precision, width, words, depth + 1)


class Conditioned(Source):
    """A source, conditioned on its point lying in a window.

    The window is a list of (start, stop) pieces, from the interval's start, in units of `words`.
    """

    def __init__(self, interval: Subinterval, pieces: list[tuple[int, int]], words: int) -> None:
        finer = WORD * max(interval.words - words, 0)
        self.interval = interval
        self._words = max(words, interval.words)
        self._shift = WORD * (self._words - interval.words)
        self._layout: tuple[Ints, int] | None = None
        limit = interval.width << self._shift
        clipped = [(max(start << finer, 0), min(stop << finer, limit)) for start, stop in pieces]
        self._pieces = [(start, stop) for start, stop in clipped if start < stop]
        self.rules_out_nothing = self._pieces == [(0, limit)]

    def probabilities(self) -> Floats:
        self._layout = self._layout or self.interval.layout()
        if self._layout is None:
            return END
        edges, rotation = self._layout
        width, shift = self.interval.width, self._shift
        whole = sum(stop - start for start, stop in self._pieces)
        masses = np.zeros(len(edges) - 1)
        for start, stop in self._pieces:
            first = slot_at(width, edges, start >> shift)
            last = slot_at(width, edges, (stop - 1) >> shift)
            if last - first > 1:
                unit = (width << shift) / (whole << CDF_BITS)
                masses[first + 1 : last] += np.diff(edges[first + 1 : last + 1]) * unit
            for slot in {first, last}:
                low, part = slot_range(width, edges, slot)
                masses[slot] += (min(stop, low + part << shift) - max(start, low << shift)) / whole
        return np.roll(masses, rotation)

    def after(self, symbol: int) -> Source:
        assert self._layout, "a symbol is chosen from the probabilities"
        edges, rotation = self._layout
        low, part = slot_range(self.interval.width, edges, (symbol - rotation) % (len(edges) - 1))
        low <<= self._shift
        pieces = [(start - low, stop - low) for start, stop in self._pieces]
        child = Conditioned(self.interval.child(symbol, part), pieces, self._words)
        return child.interval.source if child.rules_out_nothing else child


def wrapped(start: int, width: int, words: int) -> list[tuple[int, int]]:
    """Return the pieces of an interval that may wrap around at one."""
    circle = 1 << WORD * words
    start %= circle
    return [(start, start + width), (start - circle, start + width - circle)]
