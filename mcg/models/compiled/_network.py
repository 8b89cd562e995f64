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

from mcg.models._causal_lm import Cache, CausalLM, Tokens
from mcg.models._lockstep import batched
from mcg.models.compiled._attention import SPARE_SLOTS, KeyValueCache, attend
from mcg.models.compiled._linear import Linear, Weights
from mcg.portable import Floats, Ints

# With fewer weights than this, a pass costs little beside the rest of a step, so none is batched.
_LARGE = 2**22
# At most this many texts share a pass, since more gain little.
_MAX_BATCH_SIZE = 32
# The keys and values of all the texts of a batch may take this much memory.
_CACHE_BYTES = 2**30
# This much more is kept for the prefixes that many texts have in common.
_SHARED_BYTES = 2**27


class Block(NamedTuple):
    """The weights of a pre-norm transformer block.

    Attributes:
        attention_norm: A gain and perhaps a bias, each of shape (width,).
        qkv: From the width to the queries, keys and values, side by side.
        output: From the attended values back to the width.
        mlp_norm: Like `attention_norm`.
        up: From the width to the hidden layer of the MLP.
        down: From that layer's activations back to the width.
    """

    attention_norm: tuple[Weights, ...]
    qkv: Linear
    output: Linear
    mlp_norm: tuple[Weights, ...]
    up: Linear
    down: Linear


class _Request(NamedTuple):
    """A text whose positions from `start` on are computed.

    Attributes:
        stored: The text's key-value cache, of shape (blocks, slots, keys and values).
        path: The slot of each position, of shape (tokens,).
        tokens: The whole text.
        start: The first position that the cache lacks.
        wanted: How many of the last positions give logits.
    """

    stored: Floats
    path: Ints
    tokens: Tokens
    start: int
    wanted: int


class CompiledLM(CausalLM):
    """Under `in_lockstep`, several texts share each pass over the weights.

    Args:
        embedding: Of shape (width, vocabulary).
        positions: The longest context that the model's files allow.
        key_width: The number of keys that a block keeps for a position.
    """

    _blocks: list[Block]
    _final_norm: tuple[Weights, ...]
    _head: Linear
    _heads: int

    def __init__(self, embedding: Linear, positions: int, key_width: int) -> None:
        super().__init__(embedding.shape[1], positions)
        self._embedding = embedding
        self._original = self  # Forks keep this, so that their texts share a pass.
        self._slot_shape = len(self._blocks), 2 * key_width
        self._slot_bytes = 8 * len(self._blocks) * 2 * key_width

    def batch_size(self, length: int) -> int:
        (width, size), blocks = self._embedding.shape, len(self._blocks)
        if width * (size + 12 * width * blocks) < _LARGE:
            return 1
        slots = min(length, self.context_length) + SPARE_SLOTS
        return max(min(_CACHE_BYTES // (slots * self._slot_bytes), _MAX_BATCH_SIZE), 1)

    def shared_batch_size(self, length: int) -> int:
        return max(_CACHE_BYTES // (2 * length * self._slot_bytes), 1)

    def next_logits(self, texts: list[Tokens], cache: Cache) -> Floats:
        tree = cache.state or KeyValueCache(*self._slot_shape)
        cache.state, requests = None, []
        tree.reserve(texts, _SHARED_BYTES // self._slot_bytes)
        for tokens in texts:  # Attention goes in this order, so a text can use an earlier one's.
            start = min(tree.move_to(tokens, 0), len(tokens) - 1)
            requests.append(_Request(tree.stored, tree.path, tokens, start, 1))
        logits = np.concatenate(self._run(requests))
        cache.state = tree
        return logits

    def _forward(self, cache: Cache, tokens: Tokens, reusable: int, count: int) -> Floats:
        tree = cache.state or KeyValueCache(*self._slot_shape)
        cache.state = None  # An interrupted pass leaves slots unfilled.
        start = min(tree.move_to(tokens, reusable), len(tokens) - count)
        request = _Request(tree.stored, tree.path, tokens, start, count)
        logits = batched(self._original._run, request)  # noqa: SLF001
        cache.state = tree
        return logits

    def _run(self, texts: list[_Request]) -> list[Floats]:
        """Each new position of each text is one row. Only attention tells the texts apart."""
        parts = list(zip(texts, _spans([len(t.tokens) - t.start for t in texts]), strict=True))
        tokens = [token for text in texts for token in text.tokens[text.start :]]
        positions = [at for text in texts for at in range(text.start, len(text.tokens))]
        hidden = self._embed(tokens, positions)
        scores = np.empty(max(positions) + 4)
        for depth, block in enumerate(self._blocks):
            qkv = block.qkv(self._norm(hidden, block.attention_norm))
            self._rotate(qkv, positions)
            attended = np.zeros((len(qkv), block.output.shape[0]))
            for text, rows in parts:
                stored = text.stored[depth]
                attend(qkv[rows], stored, text.path, self._heads, scores, attended[rows])
            hidden += block.output(attended)
            hidden += block.down(self._activate(block.up(self._norm(hidden, block.mlp_norm))))
        wanted = [row for text, rows in parts for row in range(rows.stop - text.wanted, rows.stop)]
        logits = self._head(self._norm(hidden[wanted], self._final_norm))
        return [logits[rows] for rows in _spans([text.wanted for text in texts])]

    def _embed(self, tokens: list[int], positions: list[int]) -> Floats:
        return self._embedding.columns(tokens).astype(np.float64, order="C")

    def _rotate(self, qkv: Floats, positions: list[int]) -> None:
        """Apply rotary position embeddings in place, if the architecture has them."""

    @abstractmethod
    def _norm(self, hidden: Floats, weights: tuple[Weights, ...]) -> Floats: ...

    @abstractmethod
    def _activate(self, wide: Floats) -> Floats: ...


def tensor_dtypes(weights: Path) -> set[str]:
    """Return the types of a safetensors file's tensors, such as "F32"."""
    with safe_open(weights, "numpy") as file:
        return {file.get_slice(name).get_dtype() for name in file.keys()}  # noqa: SIM118


def _spans(lengths: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
