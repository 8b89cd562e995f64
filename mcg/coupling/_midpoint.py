"""The midpoint coupler: the interval coupler with no randomness, as in Shannon-Fano-Elias codes.

A message's point is the middle of its interval. Equally likely messages are then evenly spaced, so
two never share a sequence of symbols that is less likely than they are. The price is that the
symbols follow the channel only approximately, even on average over the prior.
"""

import math
from collections.abc import Sequence
from functools import partial

from numpy.typing import ArrayLike

from mcg.coupling._interval import WORD, IntervalDecoder, IntervalEncoder, slot_at, slot_range
from mcg.coupling._sources import Random, Source, as_distribution, pick

_NEGLIGIBLE_BITS = 24  # A posterior may misplace 2**-24 of its mass at each end of its window.


class MidpointEncoder(IntervalEncoder):
    """Follows the midpoint until the symbols' interval is inside the message's, then samples."""

    def __init__(self, prior: Source, message: Sequence[int], random: Random) -> None:
        one_half = partial(next, iter([0.5]), 0.0)  # As a first digit, and then only zeros.
        super().__init__(prior, message, None, one_half)
        self._sampling = random  # For the symbols after delivery.
        self._log_likelihood = 0.0

    def send(self, channel: ArrayLike) -> int:
        if not self.delivered():
            return super().send(channel)
        masses = as_distribution(channel, "channel")
        symbol = pick(masses, self._sampling())
        self._log_likelihood += math.log(masses[symbol])
        return symbol

    def log_likelihood(self) -> float:
        return self._log_likelihood


class MidpointDecoder(IntervalDecoder):
    """Its posterior is the prior, given that a message's midpoint is in the symbols' interval."""

    def __init__(self, prior: Source) -> None:
        super().__init__(prior, None)

    def _window(self) -> tuple[int, int]:
        window = super()._window()
        start, stop = window if self._layout is None else map(self._nearest_edge, window)
        # Another kind of sender may choose symbols that hold no midpoint.
        return (start, stop) if start < stop else window

    def _nearest_edge(self, point: int) -> int:
        """Move a point to the nearer end of the message that holds it. A midpoint moves down."""
        node, layout, start = self._message, self._layout, 0
        shift = WORD * (self._words - node.words)
        while layout is not None:
            if not start < point < start + (node.width << shift):
                return point
            edges, rotation = layout
            slot = slot_at(node.width, edges, (point - start) >> shift)
            low, width = slot_range(node.width, edges, slot)
            if width << shift < self._width >> _NEGLIGIBLE_BITS:
                return point
            start += low << shift
            node = node.child((slot + rotation) % (len(edges) - 1), width)
            layout, shift = node.layout(), WORD * (self._words - node.words)
        is_past_middle = point > start + (node.width // 2 << shift)
        return start + (node.width << shift) if is_past_middle else start
