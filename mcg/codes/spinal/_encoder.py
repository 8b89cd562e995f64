"""The encoder, which is a stored format: the variates of a block at each position of a cycle.

In each pass, every spine value yields one pseudorandom variate. The check is 24 further spine
values, from a hash of the whole block. Pilots are interleaved with these variates: sync pilots tell
a reader the position, and size pilots tell it the block's size.

Format 2 adds a nonce, so that the cycles of one secret are unrelated. A reader must know the pilots
before it can read anything, so the nonce has two parts. The *searched* part chooses all of the
code's keys, and a reader tries each value. The *carried* part is the first chunks of the chain, and
is decoded with the block. Two cycles with one searched part then share only their pilots.
"""

from typing import NamedTuple

import numpy as np

from mcg._portable import Ints, Keystream
from mcg.codes.spinal._spine import (
    CHUNK_BITS,
    MAX_BLOCK_BYTES,
    Bytes,
    MessageBlock,
    Spine,
    chunk_count,
    hash_key,
    siphash,
    stream_bytes,
)

PERIOD = 2**16
"""The positions in a cycle, after which the variates repeat."""

CHECK_SPINES = 24
"""The spine values that come from a hash of the whole block, and verify it."""

SEARCHED_BITS = 10
"""Of a nonce. Each one more would double the time that it takes to find a broadcast."""

CARRIED_BYTES = 2
"""Of a nonce. A detector has to try every value of them."""

NONCE_SPACING = 4
"""The distance between the pilots of format 2. With fewer, the search would take more footage."""

PILOT_GROUP = 4
"""The first pilot of so many tells the size, and the others the position."""

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # Its multiples spread evenly, to interleave.
_CHUNK_SHIFTS = np.arange(8 - CHUNK_BITS, -1, -CHUNK_BITS, dtype=np.uint8)  # Within a byte.


class Nonce(NamedTuple):
    """A number of `SEARCHED_BITS`, and `CARRIED_BYTES` that go before a block's data."""

    searched: int
    carried: bytes


def is_sync_pilot(positions: Ints, spacing: int) -> np.ndarray:
    """Say which positions hold a sync pilot, which depends on the code and the spacing alone."""
    return (positions % spacing == 0) & (positions % (spacing * PILOT_GROUP) != 0)


def cycle_of(secret: bytes, dimensions: int, block: MessageBlock, nonce: Nonce | None) -> Bytes:
    """Return a block's variates, shape (PERIOD, dimensions). With a nonce, they are format 2."""
    if nonce is None:
        return SpinalCode(secret, dimensions).variates(block)
    sent = block._replace(data=nonce.carried + block.data)
    return SpinalCode(secret, dimensions, nonce.searched).variates(sent)


class SpinalCode:
    """The code under one secret. A position has `dimensions` variates, each of one byte.

    Given the `searched` part of a nonce it is format 2, and otherwise format 1.

    Attributes:
        carried_bytes: So many of a block's first bytes are the nonce's, and count in its size.
        sizes_by_spacing: The sizes of the blocks that have each distance between their pilots.
    """

    def __init__(self, secret: bytes, dimensions: int, searched: int | None = None) -> None:
        self.dimensions, self.searched = dimensions, searched
        if searched is None:
            stream, spine, self.carried_bytes = Keystream(secret, "broadcast 1"), Spine, 0
            # Short blocks must be found in little footage.
            self.sizes_by_spacing = {4: range(24), 8: range(24, MAX_BLOCK_BYTES + 1)}
        else:
            stream = Keystream(secret + searched.to_bytes(2), "broadcast 2")
            spine, self.carried_bytes = _CarryingSpine, CARRIED_BYTES
            sizes = range(CARRIED_BYTES, CARRIED_BYTES + MAX_BLOCK_BYTES + 1)
            self.sizes_by_spacing = {NONCE_SPACING: sizes}
        keys = stream.read(112)
        chain_key, self.variate_key, self._sync_key, self._size_key = (
            hash_key(keys[start : start + 16]) for start in range(0, 64, 16)
        )
        self.spine = spine(chain_key, check_secret=keys[64:80], cipher_secret=keys[80:])

    def spacing_of(self, size: int) -> int:
        """Return the distance between the pilots of a block of `size` bytes."""
        return next(spacing for spacing, sizes in self.sizes_by_spacing.items() if size in sizes)

    def variates(self, block: MessageBlock) -> Bytes:
        """Return a block's whole cycle, shape (PERIOD, dimensions)."""
        size, positions = len(block.data), np.arange(PERIOD)
        spacing = self.spacing_of(size)
        is_pilot = positions % spacing == 0
        chunks = self.spine.chunks(block)
        states = self.spine.values(size, chunks)
        spines, passes = self.schedule(size, positions[~is_pilot])
        in_chain = spines < len(states)
        body = np.empty(spines.shape, np.uint8)
        chained = states[spines[in_chain]]
        body[in_chain] = stream_bytes(self.variate_key, chained, passes[in_chain])
        body[~in_chain] = self.check(chunks, spines[~in_chain], passes[~in_chain])
        variates = self.sync_pilots(spacing)
        variates[~is_pilot] = body
        others = positions[is_pilot & ~is_sync_pilot(positions, spacing)]
        variates[others] = self.size_pilots(np.array([size]), others)[0]
        return variates

    def sync_pilots(self, spacing: int) -> Bytes:
        """Return the variates of a sync pilot at each position, shape (PERIOD, dimensions)."""
        counters = np.arange(PERIOD * self.dimensions // 8, dtype=np.uint64)
        words = siphash(self._sync_key, np.full_like(counters, spacing), counters)
        return words.astype("<u8", copy=False).view(np.uint8).reshape(PERIOD, -1)

    def size_pilots(self, sizes: Ints, positions: Ints) -> Bytes:
        """Return the size pilots' variates, shape (sizes, positions, dimensions)."""
        return stream_bytes(self._size_key, sizes[:, None, None], self._stream_indices(positions))

    def schedule(self, size: int, positions: Ints) -> tuple[Ints, Ints]:
        """Return the spine index and the pass at positions that hold no pilot.

        Both have shape (positions, dimensions). The spine is interleaved, so that a burst of bad
        footage does not erase consecutive spine values.
        """
        count = chunk_count(size) + CHECK_SPINES
        order = np.argsort(np.arange(count, dtype=np.uint64) * _GOLDEN_RATIO)
        passes, turns = divmod(
            self._stream_indices(positions - positions // self.spacing_of(size) - 1), count
        )
        return order[turns], passes

    def check(self, chunks: Bytes, spines: Ints, passes: Ints) -> Bytes:
        """Return the check's variates, at spine indices past the last chunk."""
        return stream_bytes(self.spine.check_keys(chunks[None])[0], spines, passes)

    def _stream_indices(self, steps: Ints) -> Ints:
        return steps[:, None] * self.dimensions + np.arange(self.dimensions)


class _CarryingSpine(Spine):
    """The carried bytes bypass the cipher, so a known message's chunks do not depend on them."""

    def chunks(self, block: MessageBlock) -> Bytes:
        carried = np.frombuffer(block.data[:CARRIED_BYTES], np.uint8)[:, None] >> _CHUNK_SHIFTS
        own = super().chunks(block._replace(data=block.data[CARRIED_BYTES:]))
        return np.append(carried % (1 << CHUNK_BITS), own)

    def block(self, chunks: Bytes) -> MessageBlock:
        carried, own = np.split(chunks, [CARRIED_BYTES * len(_CHUNK_SHIFTS)])
        data = (carried.reshape(CARRIED_BYTES, -1) << _CHUNK_SHIFTS).sum(axis=1, dtype=np.uint8)
        block = super().block(own)
        return block._replace(data=data.tobytes() + block.data)
