"""A spinal code for a channel that has no positions, which is a stored format.

Edited text has no clock, since words come and go. So a variate is not found by its position, but by
a label: any number that both sides can compute from what lies near it. The label picks a spine
value, and is hashed with it to give the variate. Nothing needs aligning, and an edit spoils only
the labels that it touches.

Every variate also depends on a random nonce, so two encodings of one block are independent. No part
of the code can tell a reader the nonce, since that part would then be the same each time. The
reader tries them all. To make that quick, some labels are pilots, whose variates depend on the
nonce alone, and one stream of AES holds a pilot's highest byte under every nonce.
"""

import secrets

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes

from mcg._portable import Ints, Keystream, kernel
from mcg.codes.spinal._spine import (
    Bytes,
    MessageBlock,
    Spine,
    Words,
    chunk_count,
    hash_key,
    siphash,
)

MAX_LABELLED_BYTES = 64
"""The most data that a block holds. A reader has to try every size."""

NONCE_BITS = 24
"""Each further bit would double the time that a reader takes to try every nonce."""

CHECK_SLOTS = 22
"""The slots whose variates come from a hash of the whole block, and verify it."""

PILOT = -1
"""The level of a pilot."""

_LABELS_A_PILOT = 5  # For every size of block, so that one search for the nonce serves them all.
_AES_BYTES = 16  # In one of its blocks.
_BYTE = np.uint64(8)


class LabelledCode:
    """The code under one secret. A variate is a uniform word of 64 bits."""

    _stream_name = "labelled 2"

    def __init__(self, secret: bytes) -> None:
        keys = Keystream(secret, self._stream_name).read(128)
        chain_key, self.variate_key, self._pilot_key, self._label_key = (
            hash_key(keys[start : start + 16]) for start in range(0, 64, 16)
        )
        self.spine = Spine(chain_key, check_secret=keys[64:80], cipher_secret=keys[80:112])
        self._aes = algorithms.AES(keys[112:])

    def labels(self, contexts: Words, symbols: Words) -> Words:
        """Hash pairs of a context of 64 bits and a symbol of 56. All have shape (labels,)."""
        return siphash(self._label_key, contexts, symbols) >> _BYTE  # A counter has 56 bits.

    def levels(self, labels: Words, size: int) -> Ints:
        """Return each label's level: `PILOT`, a chunk's, or the check's, which comes last."""
        rest, turn = np.divmod(labels.astype(np.int64), _LABELS_A_PILOT)
        chunks = chunk_count(size)
        return np.where(turn == 0, PILOT, np.minimum(rest % (chunks + CHECK_SLOTS), chunks))

    def pilots(self, nonces: Words, labels: Words) -> Words:
        """Return the variate of each pilot under its nonce. All have shape (pilots,)."""
        counters, places = np.divmod(nonces, np.uint64(_AES_BYTES))
        blocks = np.column_stack([labels, counters]).astype(">u8").tobytes()
        streams = np.frombuffer(Cipher(self._aes, modes.ECB()).encryptor().update(blocks), np.uint8)
        highest = streams.reshape(-1, _AES_BYTES)[np.arange(len(labels)), places].astype(np.uint64)
        return highest << np.uint64(56) | siphash(self._pilot_key, nonces, labels) >> _BYTE

    def pilot_stream(self, label: int) -> CipherContext:
        """Return a cipher that turns zeros into a pilot's highest byte under each nonce in turn."""
        return Cipher(self._aes, modes.CTR((label << 64).to_bytes(_AES_BYTES))).encryptor()

    def checks(self, nonce: int, chunks: Bytes, labels: Words) -> Words:
        """Return the variates of labels in the check's slots, shape (blocks, labels).

        `chunks` has shape (blocks, levels).
        """
        return _hash_under_each(self._check_keys(nonce, chunks), labels)

    def _check_keys(self, nonce: int, chunks: Bytes) -> Words:
        head = np.frombuffer(nonce.to_bytes(NONCE_BITS // 8, "little"), np.uint8)
        return self.spine.check_keys(np.hstack([np.tile(head, (len(chunks), 1)), chunks]))


class LabelledEncoder:
    """The variates of one block under a `code` and a fresh `nonce`. Its data has `size` bytes."""

    def __init__(self, code: LabelledCode, block: MessageBlock) -> None:
        self.code, self.size = code, len(block.data)
        self.nonce = int.from_bytes(secrets.token_bytes(NONCE_BITS // 8))
        self._chunks = code.spine.chunks(block)
        self._states = code.spine.values(int(origins_of(self.nonce, self.size)), self._chunks)

    def variates(self, labels: Words) -> Words:
        """Return a variate for each label, shape (labels,)."""
        levels = self.code.levels(labels, self.size)
        is_pilot, is_check = levels == PILOT, levels == len(self._states)
        variates = siphash(self.code.variate_key, self._states.take(levels, mode="clip"), labels)
        nonces = np.full(is_pilot.sum(), self.nonce, np.uint64)
        variates[is_pilot] = self.code.pilots(nonces, labels[is_pilot])
        variates[is_check] = self.code.checks(self.nonce, self._chunks[None], labels[is_check])[0]
        return variates


def origins_of(nonces: Ints | int, sizes: Ints | int) -> Words:
    """Return the value from which each spine starts."""
    return np.asarray(256 * nonces + sizes, np.uint64)


@kernel
def _hash_under_each(keys: Words, labels: Words) -> Words:
    hashes, zeros = np.empty((len(keys), len(labels)), np.uint64), np.zeros(len(labels), np.uint64)
    for row in range(len(keys)):
        words = siphash(keys[row], zeros, labels)
        for column in range(len(labels)):
            hashes[row, column] = words[column]
    return hashes
