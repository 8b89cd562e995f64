"""A spinal code for a channel that has no positions, which is a stored format.

Edited text has no clock, since words come and go. So a variate is not found by its position, but by
a label: any number that both sides can compute from what lies near it. The label picks a spine
value, and is hashed with it to give the variate. Nothing needs aligning, and an edit spoils only
the labels that it touches.
"""

import numpy as np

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

PILOT_SLOTS = 1
"""The slots whose variates depend on the size alone. They help a reader to choose among roots."""

CHECK_SLOTS = 22
"""The slots whose variates come from a hash of the whole block, and verify it."""

_LABEL_SHIFT = np.uint64(8)  # A label has 56 bits, as the counter of `siphash` does.


def slot_count(size: int) -> int:
    """Return the slots of a block of `size` bytes: the pilot's, one a chunk, and the check's."""
    return PILOT_SLOTS + chunk_count(size) + CHECK_SLOTS


def levels_of(labels: Words, size: int) -> Ints:
    """Return each label's level in the spine. The pilot's is -1, and the check's comes last."""
    slots = (labels % np.uint64(slot_count(size))).astype(np.int64)
    return (slots - PILOT_SLOTS).clip(-1, chunk_count(size))


class LabelledCode:
    """The code under one secret. A variate is a uniform word of 64 bits."""

    def __init__(self, secret: bytes) -> None:
        keys = Keystream(secret, "labelled 1").read(112)
        chain_key, self.variate_key, self._pilot_key, self._label_key = (
            hash_key(keys[start : start + 16]) for start in range(0, 64, 16)
        )
        self.spine = Spine(chain_key, check_secret=keys[64:80], cipher_secret=keys[80:])

    def labels(self, contexts: Words, symbols: Words) -> Words:
        """Hash pairs of a context of 64 bits and a symbol of 56. All have shape (labels,)."""
        return siphash(self._label_key, contexts, symbols) >> _LABEL_SHIFT

    def pilots(self, size: int, labels: Words) -> Words:
        """Return the variates of labels in the pilot's slots."""
        return siphash(self._pilot_key, np.full(len(labels), size, np.uint64), labels)

    def checks(self, chunks: Bytes, labels: Words) -> Words:
        """Return the variates of labels in the check's slots, shape (blocks, labels).

        `chunks` has shape (blocks, levels).
        """
        return _hash_under_each(self.spine.check_keys(chunks), labels)


class LabelledEncoder:
    """The variates of one block under a `code`. Its data has `size` bytes."""

    def __init__(self, code: LabelledCode, block: MessageBlock) -> None:
        self.code, self.size = code, len(block.data)
        self._chunks = code.spine.chunks(block)
        self._states = code.spine.values(self.size, self._chunks)

    def variates(self, labels: Words) -> Words:
        """Return a variate for each label, shape (labels,)."""
        levels = levels_of(labels, self.size)
        is_pilot, is_check = levels < 0, levels == len(self._states)
        variates = siphash(self.code.variate_key, self._states.take(levels, mode="clip"), labels)
        variates[is_pilot] = self.code.pilots(self.size, labels[is_pilot])
        variates[is_check] = self.code.checks(self._chunks[None], labels[is_check])[0]
        return variates


@kernel
def _hash_under_each(keys: Words, labels: Words) -> Words:
    hashes, zeros = np.empty((len(keys), len(labels)), np.uint64), np.zeros(len(labels), np.uint64)
    for row in range(len(keys)):
        words = siphash(keys[row], zeros, labels)
        for column in range(len(labels)):
            hashes[row, column] = words[column]
    return hashes
