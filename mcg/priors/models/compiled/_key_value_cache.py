"""The key-value cache of a tree of texts.

A coupler moves back and forth between prefixes that branch from each other. So the cache is a
prefix tree, and a text is a path through its slots.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mcg._portable import Ints
from mcg.priors.models._causal_lm import MAX_CONTEXT, Tokens

# A cache has room for at least this many positions beyond its text, for branches and for growth.
_SPARE_SLOTS = 256
# Stands for the slot before a text's first token.
_ROOT = -1


def slots_for(length: int) -> int:
    """Return the size of a cache for texts of up to `length` tokens.

    A sender returns to the start of its message, and branches off about once a token. With room for
    that, the rest of the message is not evicted.
    """
    return min(2 * length, MAX_CONTEXT) + _SPARE_SLOTS


class KeyValueCache:
    """The keys and values of the latest text, and of the branches that it has left.

    A coupler keeps returning to prefixes that it has seen, and each is computed only once.

    Attributes:
        stored: Shape (blocks, slots, size). A slot holds one position's keys, and then its values.
        path: The slot of each position of the latest text, of shape (tokens,).
    """

    def __init__(self, blocks: int, size: int, dtype: DTypeLike) -> None:
        self.stored = np.empty((blocks, 0, size), dtype)
        self.path: Ints = np.zeros(0, np.int64)
        self._slots: dict[tuple[int, int], int] = {}  # By the parent's slot and the token.
        self._longest = 0  # The tokens of the longest text so far.

    def has_room(self, texts: list[Tokens]) -> bool:
        """Say whether these texts fit beside all that is stored."""
        needed = sum(len(text) + 1 - len(self._find(text, 0)) for text in texts)
        return len(self._slots) + needed <= self.stored.shape[1]

    def reserve(self, texts: list[Tokens], spare: int) -> None:
        """Make sure that these texts fit. If they do not, start again with `spare` more slots."""
        if not self.has_room(texts):
            self.stored = self._empty(2 * sum(map(len, texts)) + spare)
            self._slots = {}

    def move_to(self, tokens: Tokens, shared: int) -> int:
        """Give slots to a text that starts with `shared` tokens of the latest.

        Return how many of them are filled already. The caller must fill the others.
        """
        path = self._find(tokens, shared)
        filled = len(path) - 1
        self._longest = max(self._longest, len(tokens))
        needed, kept = len(self._slots) + len(tokens) - filled, self.stored
        if kept.shape[1] < needed <= slots_for(self._longest):
            self.stored = self._empty(slots_for(self._longest))
            self.stored[:, : len(self._slots)] = kept[:, : len(self._slots)]
        elif kept.shape[1] < needed:  # Keep only this text's.
            self.stored = self._empty(slots_for(self._longest))
            self.stored[:, :filled] = kept[:, path[1:]]
            path, self._slots = [_ROOT], {}
        for token in tokens[len(path) - 1 :]:
            path.append(self._slots.setdefault((path[-1], token), len(self._slots)))
        self.path = np.array(path[1:], np.int64)
        return filled

    def _empty(self, slots: int) -> NDArray[Any]:
        blocks, _, size = self.stored.shape
        return np.empty((blocks, slots, size), self.stored.dtype)

    def _find(self, tokens: Tokens, shared: int) -> list[int]:
        """Return the root, and then the slots of as much of a text as has any."""
        path = [_ROOT, *self.path[:shared].tolist()]
        for token in tokens[shared:]:
            if (path[-1], token) not in self._slots:
                break
            path.append(self._slots[path[-1], token])
        return path
