"""The interval coupler: arithmetic coding on one side, and the interval algorithm on the other.

A message owns an interval of [0, 1) under the prior, and a sequence of symbols owns one under the
channel. The sender draws a point in the message's interval, subtracts a shared offset modulo one,
and sends the symbols whose interval holds the result. The offset is uniform, so the symbols follow
the channel for every single message. Its words are drawn only as the units shrink to need them.
A seed of None means no offset.

Reading symbols off a point is the interval algorithm of Han and Hoshi (1997). It wastes only a few
bits a message, where iterative coupling wastes some at every step, but it cannot cope with noise.
"""

import math
import struct
from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from mcg._portable import Keystream
from mcg._utils.errors import McgError
from mcg.coupling._distribution import ImpossibleMessageError, as_distribution, impossible_symbol
from mcg.coupling._source import Belief, Random, Source, allows
from mcg.coupling._subintervals import (
    CHANNEL_WORDS,
    MESSAGE_WORDS,
    WORD,
    Conditioned,
    Subinterval,
    quantised_cdf,
    slot_at,
    slot_range,
    wrapped,
)

NO_NOISE = "the {} coupler cannot update under noise; use arimec or fimec"
_MIN_CHANNEL_WIDTH = 1 << WORD * CHANNEL_WORDS  # Below this width, the units shrink by a word.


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
        edges = quantised_cdf(as_distribution(channel, "channel"), 0)
        symbol = slot_at(self._width, edges, self._into_channel)
        start, self._width = slot_range(self._width, edges, symbol)
        self._into_channel -= start
        if self._width < _MIN_CHANNEL_WIDTH:
            self._refine()
        return symbol

    def observe(self, channel: ArrayLike, symbol: int) -> None:
        raise McgError(NO_NOISE.format("interval"))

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


class IntervalDecoder:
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

    def observe(self, channel: ArrayLike, symbol: int) -> None:
        masses = as_distribution(channel, "channel")
        if not allows(masses, symbol):
            raise impossible_symbol(symbol)
        if self._layout is None:
            return
        start, self._width = slot_range(self._width, quantised_cdf(masses, 0), symbol)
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


def channel_given_message(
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
) -> tuple[int, Subinterval]:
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


def _whole(prior: Source, seed: int | None) -> Subinterval:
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
