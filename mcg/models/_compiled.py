"""The base of the architectures that run in our own kernels.

Every sum runs in a fixed order, so a text's logits have the same bits in every batch. They also
need neither PyTorch's start-up time nor its overhead on each call.
"""

from abc import abstractmethod
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors import safe_open

from mcg.models._attention import SPARE_SLOTS, KeyValueCache, attend
from mcg.models._causal_lm import Cache, CausalLM, Tokens
from mcg.models._linear import Linear
from mcg.models._lockstep import batched
from mcg.portable import Floats

_LARGE = 2**22  # Weights. With fewer, a pass costs little beside the rest of a step.
_MAX_BATCH_SIZE = 16  # More gain little.
_CACHE_BYTES = 2**30  # For all the texts of a batch.


class _Request(NamedTuple):
    """A text whose positions from `start` on are computed. The last `wanted` give logits."""

    cache: KeyValueCache
    tokens: Tokens
    start: int
    wanted: int


class Batch:
    """The new positions of several texts, one row each. Only attention tells the texts apart.

    Attributes:
        tokens: Each row's token.
        positions: Its place in its text.
        wanted: The rows that give logits.
    """

    def __init__(self, texts: list[_Request]) -> None:
        spans = _spans([len(text.tokens) - text.start for text in texts])
        self._parts = list(zip(texts, spans, strict=True))
        self.tokens = [token for text in texts for token in text.tokens[text.start :]]
        self.positions = [at for text in texts for at in range(text.start, len(text.tokens))]
        self.wanted = [
            row for text, span in self._parts for row in range(span.stop - text.wanted, span.stop)
        ]

    def attend(self, projected: Floats, depth: int, heads: int) -> Floats:
        """Run the attention of block number `depth` on rows of queries, keys and values."""
        parts = [
            attend(projected[span], text.cache.stored[depth], text.cache.path, heads)
            for text, span in self._parts
        ]
        return np.concatenate(parts)


class CompiledLM(CausalLM):
    """Under `in_lockstep`, several texts share each pass over the weights.

    Args:
        embedding: Of shape (width, vocabulary).
        positions: The longest context that the model's files allow.
        blocks: How many it has.
        key_width: The number of keys that a block keeps for a position.
    """

    def __init__(self, embedding: Linear, positions: int, blocks: int, key_width: int) -> None:
        super().__init__(embedding.shape[1], positions)
        self._embedding = embedding
        self._slot_shape = blocks, 2 * key_width

    def batch_size(self, length: int) -> int:
        (width, size), (blocks, numbers) = self._embedding.shape, self._slot_shape
        if width * (size + 12 * width * blocks) < _LARGE:
            return 1
        slots = min(length, self.context_length) + SPARE_SLOTS
        return max(min(_CACHE_BYTES // (8 * slots * blocks * numbers), _MAX_BATCH_SIZE), 1)

    def _forward(self, cache: Cache, tokens: Tokens, reusable: int, count: int) -> Floats:
        tree = cache.state or KeyValueCache(*self._slot_shape)
        cache.state = None  # An interrupted pass leaves slots unfilled.
        start = min(tree.move_to(tokens, reusable), len(tokens) - count)
        logits = batched(self._run, _Request(tree, tokens, start, count))
        cache.state = tree
        return logits

    def _run(self, texts: list[_Request]) -> list[Floats]:
        batch = Batch(texts)
        hidden = self._embedding.columns(batch.tokens).astype(np.float64, order="C")
        logits = self._transform(hidden, batch)
        return [logits[span] for span in _spans([text.wanted for text in texts])]

    @abstractmethod
    def _transform(self, hidden: Floats, batch: Batch) -> Floats:
        """Turn the embeddings of a batch's rows into the logits of its wanted ones."""


def tensor_dtypes(weights: Path) -> set[str]:
    """Return the types of a safetensors file's tensors, such as "F32"."""
    with safe_open(weights, "numpy") as file:
        return {file.get_slice(name).get_dtype() for name in file.keys()}  # noqa: SIM118


def _spans(lengths: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
