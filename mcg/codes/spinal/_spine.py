"""The spine, which is a stored format: the hash chain from which a block's variates come.

A block is enciphered and cut into chunks of 2 bits. The chain starts from the block's size, and
gives each chunk a spine value, which depends on all chunks so far. So blocks whose first chunks are
equal share their first spine values, which after the cipher happens only by chance. The check has a
key of its own, from a hash of the whole block, so that any two blocks have independent checks.

The hash is SipHash-2-4 (Aumasson and Bernstein, 2012), which is quick enough to search with.
"""

import hashlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcg._portable import kernel

MAX_BLOCK_BYTES = 1024
"""The most data that a block holds."""

CHUNK_BITS = 2
"""The bits of a block that each spine value adds to the hash chain."""

_ROUNDS = 12  # Of the Feistel network.

Words = NDArray[np.uint64]
Bytes = NDArray[np.uint8]

_U = np.uint64


class MessageBlock(NamedTuple):
    """What the code encodes: a `kind` from 0 to 3, and up to `MAX_BLOCK_BYTES` of `data`."""

    kind: int
    data: bytes


class Spine:
    """The chain and the check under one set of secrets."""

    def __init__(self, chain_key: Words, check_secret: bytes, cipher_secret: bytes) -> None:
        self._chain_key = chain_key
        self._check_secret = check_secret
        self._cipher_secret = cipher_secret

    def chunks(self, block: MessageBlock) -> Bytes:
        """Encipher a block into its chunks."""
        return to_chunks(block, self._cipher_secret)

    def block(self, chunks: Bytes) -> MessageBlock:
        """Decipher chunks into their block."""
        return from_chunks(chunks, self._cipher_secret)

    def values(self, size: int, chunks: Bytes) -> Words:
        """Return the spine values of a block of `size` bytes, shape (chunks,)."""
        state, states = np.array([size], np.uint64), []
        for chunk in chunks:
            state = self.extend(state, np.array([chunk], np.uint64))
            states.append(state[0])
        return np.array(states)

    def extend(self, states: Words, chunks: Words) -> Words:
        """Return the spine value that follows each of `states`, given its next chunk."""
        return siphash(self._chain_key, states, chunks)

    def check_keys(self, chunks: Bytes) -> Words:
        """Map chunks, shape (blocks, levels), to the keys of their checks, shape (blocks, 2)."""
        hashes = (
            hashlib.blake2b(row.tobytes(), digest_size=16, key=self._check_secret) for row in chunks
        )
        return hash_key(b"".join(each.digest() for each in hashes)).reshape(-1, 2)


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


def hash_key(secret: bytes) -> Words:
    """Turn 16 bytes into a key."""
    return np.frombuffer(secret, "<u8").astype(_U)


@kernel
def siphash(key: Words, states: Words, counters: Words) -> Words:
    """Hash each state's 8 bytes followed by its counter's 7, both little-endian."""
    hashes = np.empty(len(states), _U)
    k0, k1 = key[0], key[1]
    for index in range(len(states)):
        a, b = k0 ^ _U(0x736F6D6570736575), k1 ^ _U(0x646F72616E646F6D)
        c, d = k0 ^ _U(0x6C7967656E657261), k1 ^ _U(0x7465646279746573)
        first, last = states[index], counters[index] | _U(15 << 56)
        a, b, c, d = _two_rounds(a, b, c, d ^ first)
        a, b, c, d = _two_rounds(a ^ first, b, c, d ^ last)
        a, b, c, d = _two_rounds(a ^ last, b, c ^ _U(0xFF), d)
        a, b, c, d = _two_rounds(a, b, c, d)
        hashes[index] = a ^ b ^ c ^ d
    return hashes


def stream_bytes(key: Words, states: np.ndarray | int, indices: np.ndarray) -> Bytes:
    """Return a byte of each state's endless stream. The arguments broadcast together."""
    states, indices = np.broadcast_arrays(np.asarray(states, _U), indices.astype(_U))
    words = siphash(key, states.flatten(), (indices // 8).flatten())
    return (words.reshape(indices.shape) >> 8 * (indices % 8)).astype(np.uint8)


@kernel
def _two_rounds(a: _U, b: _U, c: _U, d: _U) -> tuple[_U, _U, _U, _U]:
    for _ in range(2):
        a, c = a + b, c + d
        b, d = _rotate(b, 13) ^ a, _rotate(d, 16) ^ c
        a, c = _rotate(a, 32) + d, c + b
        b, d = _rotate(b, 17) ^ c, _rotate(d, 21) ^ a
        c = _rotate(c, 32)
    return a, b, c, d


@kernel
def _rotate(word: _U, bits: int) -> _U:
    return word << _U(bits) | word >> _U(64 - bits)
