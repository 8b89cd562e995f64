"""SipHash-2-4 (Aumasson and Bernstein, 2012), a keyed hash that is quick enough to search with."""

import numpy as np
from numpy.typing import NDArray

from mcg._portable import kernel

Words = NDArray[np.uint64]
Bytes = NDArray[np.uint8]

_U = np.uint64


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
