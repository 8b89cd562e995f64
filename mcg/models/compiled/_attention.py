"""Causal attention (Vaswani et al., 2017) over a tree of texts, with every sum in a fixed order.

A coupler moves back and forth between prefixes that branch from each other. So the key-value cache
is a prefix tree, and a text is a path through its slots.
"""

import numpy as np

from mcg.models._causal_lm import Tokens
from mcg.portable import Floats, Ints, exp, inline_kernel

# A cache has room for this many positions beyond its text, for branches and for growth.
SPARE_SLOTS = 256
# Stands for the slot before a text's first token.
_ROOT = -1


class KeyValueCache:
    """The keys and values of the latest text, and of the branches that it has left.

    A coupler keeps returning to prefixes that it has seen, and each is computed only once.

    Attributes:
        stored: Shape (blocks, slots, size). A slot holds one position's keys, and then its values.
        path: The slot of each position of the latest text, of shape (tokens,).
    """

    def __init__(self, blocks: int, size: int) -> None:
        self.stored = np.empty((blocks, 0, size))
        self.path: Ints = np.zeros(0, np.int64)
        self._slots: dict[tuple[int, int], int] = {}  # By the parent's slot and the token.

    def reserve(self, texts: list[Tokens], spare: int) -> None:
        """Make sure that these texts fit. If they do not, start again with `spare` more slots."""
        blocks, room, size = self.stored.shape
        needed = sum(len(text) + 1 - len(self._find(text, 0)) for text in texts)
        if len(self._slots) + needed > room:
            self.stored = np.empty((blocks, 2 * sum(map(len, texts)) + spare, size))
            self._slots = {}

    def move_to(self, tokens: Tokens, shared: int) -> int:
        """Give slots to a text that starts with `shared` tokens of the latest.

        Return how many of them are filled already. The caller must fill the others.
        """
        path = self._find(tokens, shared)
        filled = len(path) - 1
        blocks, room, size = self.stored.shape
        if len(self._slots) + len(tokens) - filled > room:  # Keep only this text's.
            kept, self.stored = self.stored, np.empty((blocks, len(tokens) + SPARE_SLOTS, size))
            self.stored[:, :filled] = kept[:, path[1:]]
            path, self._slots = [_ROOT], {}
        for token in tokens[len(path) - 1 :]:
            path.append(self._slots.setdefault((path[-1], token), len(self._slots)))
        self.path = np.array(path[1:], np.int64)
        return filled

    def _find(self, tokens: Tokens, shared: int) -> list[int]:
        """Return the root, and then the slots of as much of a text as has any."""
        path = [_ROOT, *self.path[:shared].tolist()]
        for token in tokens[shared:]:
            if (path[-1], token) not in self._slots:
                break
            path.append(self._slots[path[-1], token])
        return path


@inline_kernel
def attend(
    qkv: Floats, stored: Floats, path: Ints, heads: int, scores: Floats, outputs: Floats
) -> None:
    """Store the keys and values of a path's last positions, and let each attend to its past.

    Args:
        qkv: A row of queries, keys and values for each of those positions. Neighbouring heads may
            share keys and values.
        stored: Shape (slots, keys and values).
        path: The slot of each position.
        heads: How many there are.
        scores: Scratch space for `len(path) + 3` numbers.
        outputs: Shape (positions, queries). It must start as zeros.
    """
    width, key_width = outputs.shape[1], stored.shape[1] // 2
    head_width, group = width // heads, width // key_width
    scale = 1.0 / np.sqrt(head_width)
    # Inner loops have unsigned indices, since a test for negative ones stops vectorisation.
    for new in range(len(qkv)):
        length = len(path) - len(qkv) + new + 1
        for i in range(np.uint64(2 * key_width)):
            stored[path[length - 1], i] = qkv[new, np.uint64(width) + i]
        for head in range(heads):
            query, key = np.uint64(head * head_width), np.uint64(head // group * head_width)
            for past in range(0, length, 4):  # Four sums at once, as each waits for its last term.
                a, b = path[past], path[min(past + 1, length - 1)]
                c, d = path[min(past + 2, length - 1)], path[min(past + 3, length - 1)]
                s0 = s1 = s2 = s3 = 0.0
                for i in range(np.uint64(head_width)):
                    scaled, column = qkv[new, query + i] * scale, key + i
                    s0 += scaled * stored[a, column]
                    s1 += scaled * stored[b, column]
                    s2 += scaled * stored[c, column]
                    s3 += scaled * stored[d, column]
                scores[past], scores[past + 1], scores[past + 2], scores[past + 3] = s0, s1, s2, s3
            _softmax(scores, length)
            value = key + np.uint64(key_width)
            for past in range(length):
                weight, slot = scores[past], path[past]
                for i in range(np.uint64(head_width)):
                    outputs[new, query + i] += weight * stored[slot, value + i]


@inline_kernel
def _softmax(scores: Floats, length: int) -> None:
    top, whole = scores[0], 0.0
    for i in range(length):
        top = scores[i] if scores[i] > top else top
    for i in range(np.uint64(length)):
        scores[i] = exp(scores[i] - top)
    for i in range(length):
        whole += scores[i]
    for i in range(np.uint64(length)):
        scores[i] /= whole
