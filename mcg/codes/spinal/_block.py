"""A message block, and the keyed permutation that turns it into chunks. Both are stored formats.

Blocks whose first chunks are equal share their first spine values. After the permutation, that
happens only by chance, and reveals nothing about the messages.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from mcg.codes.spinal._siphash import Bytes

MAX_BLOCK_BYTES = 1024
"""The most data that a block holds."""

CHUNK_BITS = 2
"""The bits of a block that each spine value adds to the hash chain."""

_ROUNDS = 12  # Of the Feistel network.


class MessageBlock(NamedTuple):
    """What the code encodes: a `kind` from 0 to 3, and up to `MAX_BLOCK_BYTES` of `data`."""

    kind: int
    data: bytes


def chunk_count(size: int) -> int:
    """Return how many chunks a block of `size` bytes has."""
    return 1 + size * 8 // CHUNK_BITS


def to_chunks(block: MessageBlock, secret: bytes) -> Bytes:
    """Encipher a block with a Feistel network of exactly its own width."""
    bits = np.unpackbits(np.frombuffer(bytes([block.kind]) + block.data, np.uint8))
    high, low = _feistel(bits[8 - CHUNK_BITS :], secret, range(_ROUNDS)).reshape(-1, CHUNK_BITS).T
    return 2 * high + low


def from_chunks(chunks: Bytes, secret: bytes) -> MessageBlock:
    """Undo `to_chunks`."""
    bits = _feistel(np.column_stack(np.divmod(chunks, 2)).ravel(), secret, range(_ROUNDS)[::-1])
    whole = np.packbits(np.pad(bits, (8 - CHUNK_BITS, 0))).tobytes()
    return MessageBlock(whole[0], whole[1:])


def _feistel(bits: Bytes, secret: bytes, rounds: range) -> Bytes:
    """Mask each half in turn with a hash of the other. The rounds in reverse decipher."""
    halves = bits.reshape(2, -1).copy()
    for index in rounds:
        other = halves[1 - index % 2]
        mask = hashlib.shake_256(secret + bytes([index]) + other.tobytes()).digest(len(other))
        halves[index % 2] ^= np.frombuffer(mask, np.uint8) & 1
    return halves.ravel()
