"""Randomness that two sides share, and that no library upgrade can change.

NumPy does not promise that a seed gives the same numbers in its next version, and a stored
trajectory must decode for ever. So the stream is SHAKE-256 (FIPS 202) in counter mode: each block
is the hash of its own index, a purpose and the seed.
"""

import hashlib
import operator
import struct

from mcg._utils.errors import McgError

_BLOCK_WORDS = 128  # The 64-bit words from one hash. Stored files rest on this.
_BLOCK_BYTES = 8 * _BLOCK_WORDS


def checked_seed(seed: int) -> int:
    """Return a seed as an `int`, or refuse one that Gymnasium or NumPy would."""
    if not 0 <= operator.index(seed) < 2**63:
        raise McgError(f"seed must be at least 0 and below 2**63, not {seed}")
    return int(seed)


class Keystream:
    """An endless, seekable stream of SHAKE-256 output. Each `purpose` gives an independent one."""

    def __init__(self, seed: int | bytes, purpose: str) -> None:
        material = seed if isinstance(seed, bytes) else str(int(seed)).encode()
        self._key = purpose.encode() + b"\0" + material
        self._block_index = -1
        self._words: tuple[int, ...] = ()
        self._draws = 0

    def read(self, count: int) -> bytes:
        """Return the first `count` bytes."""
        blocks = range(-(-count // _BLOCK_BYTES))
        return b"".join(map(self._make_block, blocks))[:count]

    def word(self, index: int) -> int:
        """Return the 64-bit word at `index`."""
        block_index, offset = divmod(index, _BLOCK_WORDS)
        if block_index != self._block_index:
            self._words = struct.unpack(f">{_BLOCK_WORDS}Q", self._make_block(block_index))
            self._block_index = block_index
        return self._words[offset]

    def random(self) -> float:
        """Return the next of a sequence of uniform numbers in [0, 1)."""
        self._draws += 1
        return (self.word(self._draws) >> 11) * 2.0**-53  # The 53 bits that a float64 holds.

    def _make_block(self, index: int) -> bytes:
        return hashlib.shake_256(index.to_bytes(8) + self._key).digest(_BLOCK_BYTES)
