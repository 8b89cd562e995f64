"""The spine, which is a stored format: the hash chain from which a block's variates come.

A block is enciphered and cut into chunks of 2 bits. The chain starts from the block's size, and
gives each chunk a spine value, which depends on all chunks so far. The check has a key of its own,
from a hash of the whole block, so that any two blocks have independent checks.
"""

import hashlib

import numpy as np

from mcg.codes.spinal._block import MessageBlock, from_chunks, to_chunks
from mcg.codes.spinal._siphash import Bytes, Words, hash_key, siphash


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
