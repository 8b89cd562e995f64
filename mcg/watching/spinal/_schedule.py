"""The stored format: which number a packet puts at each position of an endless cycle.

A packet becomes chunks of 2 bits, and a keyed hash chain gives each chunk a link, which depends
on all chunks so far. The links take turns to give a number. That is a spinal code (Perry et al.,
SIGCOMM 2012). More links follow, from a hash of the whole packet, and they are its check.
Between these numbers stand pilots, which tell a reader the position and the packet's size.
"""

import hashlib

import numpy as np

from mcg.portable import Ints, Keystream
from mcg.watching.spinal._packet import (
    MAX_PACKET_BYTES,
    Packet,
    chunk_count,
    from_chunks,
    to_chunks,
)
from mcg.watching.spinal._siphash import Bytes, Words, hash_key, siphash, stream_bytes

PERIOD = 2**16
CHECK_LINKS = 24

SIZES_BY_STRIDE = {4: range(24), 8: range(24, MAX_PACKET_BYTES + 1)}
"""A pilot comes every so many steps. A short packet is read from little, so it has more of them."""

_SIZE_PILOT_EVERY = 4
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


def stride_of(size: int) -> int:
    """Return the distance between the pilots of a packet of `size` bytes."""
    return next(stride for stride, sizes in SIZES_BY_STRIDE.items() if size in sizes)


def is_marker(positions: Ints, stride: int) -> np.ndarray:
    """Say which positions hold a pilot that is the same for every size."""
    return (positions % stride == 0) & (positions % (stride * _SIZE_PILOT_EVERY) != 0)


class Schedule:
    """The numbers of one secret. A number is a byte, and a position has `dimensions` of them."""

    def __init__(self, secret: bytes, dimensions: int) -> None:
        self.dimensions = dimensions
        keys = Keystream(secret, "broadcast 1").read(112)
        self._chain_key, self.link_key, self._marker_key, self._size_key = (
            hash_key(keys[start : start + 16]) for start in range(0, 64, 16)
        )
        self._check_secret, self._cipher_secret = keys[64:80], keys[80:]

    def numbers(self, packet: Packet) -> Bytes:
        """Return a packet's whole cycle, shape (PERIOD, dimensions)."""
        size, positions = len(packet.data), np.arange(PERIOD)
        stride = stride_of(size)
        is_pilot = positions % stride == 0
        chunks, state, states = to_chunks(packet, self._cipher_secret), self.root(size), []
        for chunk in chunks:
            state = self.extend(state, np.array([chunk], np.uint64))
            states.append(state[0])
        links, turns = self.turns(size, positions[~is_pilot])
        in_chain = links < len(states)
        body = np.empty(links.shape, np.uint8)
        chained = np.array(states)[links[in_chain]]
        body[in_chain] = stream_bytes(self.link_key, chained, turns[in_chain])
        body[~in_chain] = self.check(chunks, links[~in_chain], turns[~in_chain])
        numbers = np.empty((PERIOD, self.dimensions), np.uint8)
        numbers[~is_pilot] = body
        numbers[is_pilot] = self.size_pilots(np.array([size]), positions[is_pilot])[0]
        marked = positions[is_marker(positions, stride)]
        numbers[marked] = self.markers(stride, marked)
        return numbers

    def packet(self, chunks: Bytes) -> Packet:
        """Return the packet whose chain has these chunks."""
        return from_chunks(chunks, self._cipher_secret)

    def markers(self, stride: int, positions: Ints) -> Bytes:
        """Return the pilots that all sizes of a stride share, shape (positions, dimensions)."""
        return stream_bytes(self._marker_key, stride, self._places(positions))

    def size_pilots(self, sizes: Ints, positions: Ints) -> Bytes:
        """Return the other pilots, shape (sizes, positions, dimensions)."""
        return stream_bytes(self._size_key, sizes[:, None, None], self._places(positions))

    def turns(self, size: int, positions: Ints) -> tuple[Ints, Ints]:
        """Return which link speaks at positions without a pilot, and for the how-manieth time.

        Both have shape (positions, dimensions). Neighbours in the chain speak far apart, so that a
        stretch of bad footage never silences a stretch of the chain.
        """
        count = chunk_count(size) + CHECK_LINKS
        order = np.argsort(np.arange(count, dtype=np.uint64) * _GOLDEN_RATIO)
        turns, places = np.divmod(self._places(positions - positions // stride_of(size) - 1), count)
        return order[places], turns

    def root(self, size: int) -> Words:
        """Return the chain's state before the first chunk, shape (1,)."""
        return np.array([size], np.uint64)

    def extend(self, states: Words, chunks: Words) -> Words:
        """Return each state after one more chunk."""
        return siphash(self._chain_key, states, chunks)

    def check(self, chunks: Bytes, links: Ints, turns: Ints) -> Bytes:
        """Return the numbers of links beyond the chain."""
        digest = hashlib.blake2b(chunks.tobytes(), digest_size=16, key=self._check_secret).digest()
        return stream_bytes(hash_key(digest), links, turns)

    def _places(self, steps: Ints) -> Ints:
        return steps[:, None] * self.dimensions + np.arange(self.dimensions)
