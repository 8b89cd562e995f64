"""Causal attention over a tree of texts, with every sum in a fixed order."""

import numpy as np

from mcg.models._causal_lm import Tokens
from mcg.portable import Floats, Ints, exp, kernel, total

SPARE_SLOTS = 256
_ROOT = -1


class KeyValueCache:
    """The keys and values of the latest text, and of the branches that it has left.

    A coupler keeps returning to prefixes that it has seen, and each is computed only once.

    Attributes:
        stored: Shape (blocks, slots, size). A slot holds one position's keys, and then its values.
        path: The slot of each position of the latest text.
    """

    def __init__(self, blocks: int, size: int) -> None:
        self.stored = np.empty((blocks, 0, size))
        self.path: Ints = np.zeros(0, np.int64)
        self._slots: dict[tuple[int, int], int] = {}  # By the parent's slot and the token.

    def move_to(self, tokens: Tokens, shared: int) -> int:
        """Give slots to a text that starts with `shared` tokens of the latest.

        Return how many of them are filled already. The caller must fill the others.
        """
        path = [_ROOT, *self.path[:shared].tolist()]
        for token in tokens[shared:]:
            if (path[-1], token) not in self._slots:
                break
            path.append(self._slots[path[-1], token])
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


@kernel
def attend(projected: Floats, stored: Floats, path: Ints, heads: int) -> Floats:
    """Store the keys and values of a path's last positions, and let each attend to its past.

    A row of `projected` holds queries, keys and values. Neighbouring heads may share the last two.
    """
    width = projected.shape[1] - stored.shape[1]
    head_width, key_width = width // heads, stored.shape[1] // 2
    starts = np.arange(heads) // (width // key_width) * head_width
    outputs = np.zeros((len(projected), heads, head_width))
    for new, row in enumerate(projected):
        seen = path[: len(path) - len(projected) + new + 1]
        for i in range(2 * key_width):
            stored[seen[-1], i] = row[width + i]
        weights = _softmax(row[:width] * (1.0 / np.sqrt(head_width)), stored, seen, starts)
        for past, slot in enumerate(seen):
            for head, start in enumerate(starts):
                weight, output = weights[head, past], outputs[new, head]
                value = stored[slot, key_width + start :]
                for i in range(head_width):
                    output[i] += weight * value[i]
    return outputs.reshape(len(projected), width)


@kernel
def _softmax(queries: Floats, stored: Floats, seen: Ints, starts: Ints) -> Floats:
    """Return each head's softmax over the slots `seen`, in the first columns of a matrix."""
    head_width, last = len(queries) // len(starts), len(seen) - 1
    scores = np.empty((len(starts), len(seen) + 3))
    for past in range(0, len(seen), 4):  # Four sums side by side, as each waits for its last term.
        for head, start in enumerate(starts):
            query = queries[head * head_width :]
            k0, k1 = stored[seen[past], start:], stored[seen[min(past + 1, last)], start:]
            k2 = stored[seen[min(past + 2, last)], start:]
            k3 = stored[seen[min(past + 3, last)], start:]
            s0 = s1 = s2 = s3 = 0.0
            for i in range(head_width):
                s0 += query[i] * k0[i]
                s1 += query[i] * k1[i]
                s2 += query[i] * k2[i]
                s3 += query[i] * k3[i]
            for lane, score in enumerate((s0, s1, s2, s3)):
                scores[head, past + lane] = score
    for head in range(len(starts)):
        row = scores[head, : len(seen)]
        top = row.max()
        for past in range(len(row)):
            row[past] = exp(row[past] - top)
        mass = total(row)
        for past in range(len(row)):
            row[past] /= mass
    return scores
