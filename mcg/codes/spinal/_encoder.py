"""The encoder, which is a stored format: the variates of a block at each position of a cycle.

In each pass, every spine value yields one pseudorandom variate. The check is 24 further spine
values, from a hash of the whole block. Pilots are interleaved with these variates: sync pilots tell
a reader the position, and size pilots tell it the block's size.
"""

import numpy as np

from mcg._portable import Ints, Keystream
from mcg.codes.spinal._spine import (
    MAX_BLOCK_BYTES,
    Bytes,
    MessageBlock,
    Spine,
    chunk_count,
    hash_key,
    stream_bytes,
)

PERIOD = 2**16
"""The positions in a cycle, after which the variates repeat."""

CHECK_SPINES = 24
"""The spine values that come from a hash of the whole block, and verify it."""

SIZES_BY_SPACING = {4: range(24), 8: range(24, MAX_BLOCK_BYTES + 1)}
"""The block sizes of each pilot spacing. Short blocks must be found in little footage."""

_SIZE_PILOT_EVERY = 4  # One pilot in so many tells the size, and the others the position.
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # Its multiples spread evenly, to interleave.


def spacing_of(size: int) -> int:
    """Return the distance between the pilots of a block of `size` bytes."""
    return next(spacing for spacing, sizes in SIZES_BY_SPACING.items() if size in sizes)


def is_sync_pilot(positions: Ints, spacing: int) -> np.ndarray:
    """Say which positions hold a sync pilot, which depends on the key and the spacing alone."""
    return (positions % spacing == 0) & (positions % (spacing * _SIZE_PILOT_EVERY) != 0)


class SpinalCode:
    """The code under one secret. A position has `dimensions` variates, each of one byte."""

    def __init__(self, secret: bytes, dimensions: int) -> None:
        self.dimensions = dimensions
        keys = Keystream(secret, "broadcast 1").read(112)
        chain_key, self.variate_key, self._sync_key, self._size_key = (
            hash_key(keys[start : start + 16]) for start in range(0, 64, 16)
        )
        self.spine = Spine(chain_key, check_secret=keys[64:80], cipher_secret=keys[80:])

    def variates(self, block: MessageBlock) -> Bytes:
        """Return a block's whole cycle, shape (PERIOD, dimensions)."""
        size, positions = len(block.data), np.arange(PERIOD)
        spacing = spacing_of(size)
        is_pilot = positions % spacing == 0
        chunks = self.spine.chunks(block)
        states = self.spine.values(size, chunks)
        spines, passes = self.schedule(size, positions[~is_pilot])
        in_chain = spines < len(states)
        body = np.empty(spines.shape, np.uint8)
        chained = states[spines[in_chain]]
        body[in_chain] = stream_bytes(self.variate_key, chained, passes[in_chain])
        body[~in_chain] = self.check(chunks, spines[~in_chain], passes[~in_chain])
        variates = np.empty((PERIOD, self.dimensions), np.uint8)
        variates[~is_pilot] = body
        variates[is_pilot] = self.size_pilots(np.array([size]), positions[is_pilot])[0]
        sync = positions[is_sync_pilot(positions, spacing)]
        variates[sync] = self.sync_pilots(spacing, sync)
        return variates

    def sync_pilots(self, spacing: int, positions: Ints) -> Bytes:
        """Return the sync pilots' variates, shape (positions, dimensions)."""
        return stream_bytes(self._sync_key, spacing, self._stream_indices(positions))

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
            self._stream_indices(positions - positions // spacing_of(size) - 1), count
        )
        return order[turns], passes

    def check(self, chunks: Bytes, spines: Ints, passes: Ints) -> Bytes:
        """Return the check's variates, at spine indices past the last chunk."""
        return stream_bytes(self.spine.check_keys(chunks[None])[0], spines, passes)

    def _stream_indices(self, steps: Ints) -> Ints:
        return steps[:, None] * self.dimensions + np.arange(self.dimensions)
