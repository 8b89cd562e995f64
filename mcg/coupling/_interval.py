"""The interval coupler: arithmetic coding on one side, and the interval algorithm on the other.

A message owns an interval of [0, 1) under the prior, and a sequence of symbols owns one under the
channel. The sender draws a point in the message's interval, subtracts a shared offset modulo one,
and sends the symbols whose interval holds the result. The offset is uniform, so the symbols follow
the channel for every single message. Its words are drawn only as the units shrink to need them.
A seed of None means no offset.

Reading symbols off a point is the interval algorithm of Han and Hoshi (1997). It wastes only a few
bits a message, where iterative coupling wastes some at every step, but it needs the exact symbols.

All arithmetic is in integers. A width is counted in units of 2**(-64 * words), and whenever it runs
low the unit shrinks by one word, so the numbers stay the same size however long the sequence is.
"""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mcg._portable import Floats, Ints, Keystream, kernel
from mcg.coupling._likelihoods import Seen
from mcg.coupling._protocols import TrackedDecoder, TrackedEncoder
from mcg.coupling._queries import Coupling, Scored
from mcg.coupling._sources import (
    END,
    Belief,
    ImpossibleMessageError,
    Random,
    Source,
    allows,
    as_distribution,
    impossible_symbol,
)

WORD = 64  # In bits.
MESSAGE_WORDS = 2  # A message's interval is kept at least this many words wide.
CHANNEL_WORDS = 4  # More, so that a channel interval inside a message's never has coarser units.

CDF_BITS = 62  # Probabilities are rounded to this many bits, so that their sums fit an int64.
_WHOLE = 1 << CDF_BITS  # The count that stands for a probability of one.
_MIN_CHANNEL_WIDTH = 1 << WORD * CHANNEL_WORDS  # Below this width, the units shrink by a word.


class IntervalCoupling(Coupling):
    """Couples X and Y through one point that lies in the intervals of both.

    Args:
        mu: Any marginal.
        nu: Any marginal.
        seed: Chooses the coupling, so the two sides must share it, and fixes the sampling
            queries. None gives the coupling of seed 0, with fresh samples.
    """

    def __init__(self, mu: Any, nu: Any, seed: int | None = None) -> None:
        super().__init__(mu, nu, seed)
        self._seed = seed or 0

    def estimate_y_given_x(self, x: Sequence[int]) -> Scored:
        """Return the y that takes the likeliest symbol at each step, and log p(y | x)."""
        return self._y_given(x).draw(None)

    def _encoder(self, x: Sequence[int]) -> TrackedEncoder:
        return IntervalEncoder(self._prior(), x, self._seed, self._random)

    def _decoder(self) -> TrackedDecoder:
        return IntervalDecoder(self._prior(), self._seed)

    def _log_y_given_x(self, y: Sequence[int], x: Sequence[int]) -> float:
        return self._y_given(x).log_probability(y)

    def _y_given(self, x: Sequence[int]) -> Belief:
        return _channel_given_message(self._prior(), self._channel(), x, self._seed)


class IntervalEncoder:
    """Scores the whole message once, and then reads symbols off its point."""

    def __init__(
        self, prior: Source, message: Sequence[int], seed: int | None, random: Random
    ) -> None:
        self._start, self._message = _message_interval(prior, message, seed)
        self._offset = _offset(seed)
        self._random = random
        # How far the point is into the message's interval, in the finer of the two units.
        self._into_message = self._message.width * self._random_words(2) >> 2 * WORD
        self._point = _words_of(self._start + self._into_message, self._message.words)
        self._words = 0  # Sets the units of the channel's interval.
        self._width = 1  # Of the channel's interval.
        self._into_channel = 0  # How far the shifted point is into that interval.
        while self._width < _MIN_CHANNEL_WIDTH:
            self._refine()
        self._into_channel %= self._width

    def send(self, channel: ArrayLike) -> int:
        return self.narrow(quantised_cdf(as_distribution(channel, "channel"), 0))

    def narrow(self, edges: Ints) -> int:
        """Send a symbol of the channel that `quantised_cdf` gave `edges` for."""
        symbol = slot_at(self._width, edges, self._into_channel)
        start, self._width = slot_range(self._width, edges, symbol)
        self._into_channel -= start
        if self._width < _MIN_CHANNEL_WIDTH:
            self._refine()
        return symbol

    def observe(self, channel: ArrayLike, seen: Seen) -> None:
        raise NotImplementedError  # `CouplerConfig` lets it send exact symbols only.

    def delivered(self) -> bool:
        if self._words < self._message.words:
            return False
        start = self._into_message - self._into_channel
        width = self._message.width << WORD * (self._words - self._message.words)
        return start >= 0 and start + self._width <= width

    def log_likelihood(self) -> float:
        words = max(self._words, self._message.words)
        into_channel = self._into_channel
        if words > self._words:
            missing = range(self._words, words)
            into_channel <<= WORD * len(missing)
            into_channel += _join(self._point[self._words :]) - _offset_words(self._offset, missing)
        channel = self._width << WORD * (words - self._words)
        message = self._message.width << WORD * (words - self._message.words)
        pieces = wrapped(self._into_message - into_channel, channel, words)
        overlap = sum(max(min(stop, message) - max(start, 0), 0) for start, stop in pieces)
        return _log_ratio(overlap, message)

    def _refine(self) -> None:
        """Shrink the channel's units by a word, and so take in the next word of the point."""
        if self._words < len(self._point):
            word = self._point[self._words]
        else:
            word = self._random_words(1)
            self._into_message = (self._into_message << WORD) + word
        self._into_channel = (self._into_channel << WORD) + word - self._offset(self._words)
        self._width <<= WORD
        self._words += 1

    def _random_words(self, count: int) -> int:
        value = 0
        for _ in range(2 * count):
            value = value << 32 | int(self._random() * 2**32)
        return value


class IntervalDecoder(TrackedDecoder):
    """Accepts a symbol of the message once the channel's interval lies inside that symbol's."""

    def __init__(self, prior: Source, seed: int | None) -> None:
        self._offset = _offset(seed)
        self._certain: list[int] = []
        self._message = _whole(prior, seed)
        self._layout = self._message.layout()
        self._words = CHANNEL_WORDS
        self._width = _MIN_CHANNEL_WIDTH
        # Where the channel's interval starts, from the start of the message's.
        self._start = _offset_words(self._offset, range(CHANNEL_WORDS))

    def observe(self, channel: ArrayLike, seen: Seen) -> None:
        masses, symbol = as_distribution(channel, "channel"), int(seen)
        if not allows(masses, symbol):
            raise impossible_symbol(symbol)
        if self._layout is not None:
            self.narrow(quantised_cdf(masses, 0), symbol)

    def narrow(self, edges: Ints, symbol: int) -> None:
        """Observe a symbol of the channel that `quantised_cdf` gave `edges` for."""
        start, self._width = slot_range(self._width, edges, symbol)
        self._start += start
        if self._width < _MIN_CHANNEL_WIDTH:
            self._start = (self._start << WORD) + self._offset(self._words)
            self._width <<= WORD
            self._words += 1
        if not self._certain:
            self._start %= 1 << WORD * self._words
        self._accept_symbols()

    def belief(self) -> Belief:
        start, stop = self._window()
        pieces = [(start, stop)] if self._certain else wrapped(start, stop - start, self._words)
        return Belief(self.certain(), Conditioned(self._message, pieces, self._words))

    def certain(self) -> list[int]:
        return list(self._certain)

    def candidate(self) -> int | None:
        return 0 if self._layout is None else None

    def mark(self) -> tuple[Any, ...]:
        """Return a small record of the present state, for `rewind`."""
        return len(self._certain), self._message, self._words, self._width, self._start

    def rewind(self, mark: tuple[Any, ...]) -> None:
        """Forget every symbol that was observed after `mark` was taken."""
        certain, message, self._words, self._width, self._start = mark
        del self._certain[certain:]
        if message is not self._message:
            self._message, self._layout = message, message.layout()

    def _window(self) -> tuple[int, int]:
        """Return the range of the prior's interval that the posterior is restricted to."""
        return self._start, self._start + self._width

    def _accept_symbols(self) -> None:
        """Descend the prior's tree for as long as one child holds the whole channel interval."""
        while self._layout is not None:
            edges, rotation = self._layout
            shift = WORD * (self._words - self._message.words)
            slot = slot_at(self._message.width, edges, self._start >> shift)
            start, width = slot_range(self._message.width, edges, slot)
            if self._start + self._width > start + width << shift:
                return
            symbol = (slot + rotation) % (len(edges) - 1)
            self._certain.append(symbol)
            self._start -= start << shift
            self._message = self._message.child(symbol, width)
            self._layout = self._message.layout()


def _channel_given_message(
    prior: Source, channel: Source, message: Sequence[int], seed: int
) -> Belief:
    """Return the distribution of the channel's whole sequence, given the message."""
    start, interval = _message_interval(prior, message, seed)
    words = interval.words + CHANNEL_WORDS
    finer = WORD * CHANNEL_WORDS
    start = (start << finer) - _offset_words(_offset(seed), range(words))
    pieces = wrapped(start, interval.width << finer, words)
    return Belief([], Conditioned(Subinterval.whole(channel, None, CHANNEL_WORDS), pieces, words))


def _message_interval(
    prior: Source, message: Sequence[int], seed: int | None
) -> tuple[int, "Subinterval"]:
    """Return where the message's interval starts, in its own units, and the interval."""
    interval = _whole(prior.expecting(message), seed)
    # Summed word by word and carried once at the end, which keeps the time linear.
    sums = [0] * interval.words
    for symbol in message:
        layout = interval.layout()
        if layout is None or not 0 <= symbol < len(layout[0]) - 1:
            raise ImpossibleMessageError
        edges, rotation = layout
        start, width = slot_range(interval.width, edges, (symbol - rotation) % (len(edges) - 1))
        if not width:
            raise ImpossibleMessageError
        sums[-1] += start
        interval = interval.child(symbol, width)
        if interval.words > len(sums):
            sums.append(0)
    if interval.layout() is not None:
        raise ImpossibleMessageError
    for index in range(len(sums) - 1, 0, -1):
        carry, sums[index] = divmod(sums[index], 1 << WORD)
        sums[index - 1] += carry
    return _join(sums), interval


def _join(words: Sequence[int]) -> int:
    """Return the number that has these 64-bit words, the most significant first."""
    return int.from_bytes(struct.pack(f">{len(words)}Q", *words))


def _words_of(value: int, count: int) -> list[int]:
    return list(struct.unpack(f">{count}Q", value.to_bytes(8 * count)))


def _whole(prior: Source, seed: int | None) -> "Subinterval":
    return Subinterval.whole(prior, Keystream(seed or 0, "turns"), MESSAGE_WORDS)


def _offset(seed: int | None) -> Callable[[int], int]:
    """Return a function that gives each word of the offset."""
    return _zero if seed is None else Keystream(seed, "offset").word


def _zero(_index: int) -> int:
    return 0


def _offset_words(offset: Callable[[int], int], indices: range) -> int:
    return _join(list(map(offset, indices)))


def _log_ratio(part: int, whole: int) -> float:
    """Return log(part / whole), accurately even for integers far beyond a float's range."""
    gap = whole.bit_length() - part.bit_length()
    return math.log((part << gap) / whole) - gap * math.log(2)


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
    for later in range(widest + 1, len(edges)):  # The widest slot absorbs the rounding.
        edges[np.uint64(later)] += _WHOLE - edge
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
