"""The base of the architectures that run in our own kernels.

Every sum runs in a fixed order, so a text's logits have the same bits in every batch. They also
need neither PyTorch's start-up time nor its overhead on each call.
"""

import math
from abc import abstractmethod
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from mcg._portable import Floats, Ints
from mcg.priors.models._causal_lm import Cache, CausalLM, Tokens
from mcg.priors.models._lockstep import batched
from mcg.priors.models._tensors import Tensors
from mcg.priors.models.compiled._attention import attend, score_space
from mcg.priors.models.compiled._int8_linear import Int8Linear
from mcg.priors.models.compiled._key_value_cache import KeyValueCache, slots_for
from mcg.priors.models.compiled._layers import Layers, Norm, Pack

# With fewer weights than this, a pass costs little beside the rest of a step, so none is batched.
_LARGE = 2**22
# At most this many texts share a pass, since more gain little.
_MAX_BATCH_SIZE = 32
# The keys and values of all the texts of a batch may take this much memory.
_CACHE_BYTES = 2**30
# This much more is kept for the prefixes that many texts have in common.
_SHARED_BYTES = 2**27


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

    An architecture is made from its layers and the content of its config.json. The layers decide
    the precision. With 8-bit weights, keys and values are kept in float32, and else in float64.

    Attributes:
        layers: The weights.
    """

    _heads: int

    def __init__(self, layers: Layers, config: dict[str, Any]) -> None:
        super().__init__(layers.embedding.columns, self._positions(layers, config))
        self.layers = layers
        # During calibration only the blocks are rounded, and a model may have no blocks.
        projections = [layers.embedding, *(block.qkv for block in layers.blocks)]
        self.is_int8 = any(isinstance(each, Int8Linear) for each in projections)
        self._original = self  # Forks keep this, so that their texts share a pass.
        keys_and_values = [block.qkv.columns - block.output.rows for block in layers.blocks]
        self._slot_shape = len(layers.blocks), max(keys_and_values, default=0)
        self._slot_dtype = np.dtype(np.float32 if self.is_int8 else np.float64)
        self._slot_bytes = self._slot_dtype.itemsize * math.prod(self._slot_shape)

    @staticmethod
    @abstractmethod
    def unsupported(config: dict[str, Any]) -> str | None:
        """Return the name of a setting whose value is not implemented, if there is one."""

    @staticmethod
    @abstractmethod
    def read_layers(tensors: Tensors, config: dict[str, Any], pack: Pack) -> Layers:
        """Read the weights. `pack` makes the blocks' linear layers, and the others stay exact."""

    def weight_digests(self) -> list[bytes]:
        return list(map(bytes.fromhex, self.layers.digests))

    def head_inputs(self, tokens: Tokens, count: int) -> Floats:
        """Return the head's inputs at the last `count` tokens, of shape (count, width)."""
        tree = KeyValueCache(*self._slot_shape, self._slot_dtype)
        tree.move_to(tokens, 0)
        return self._head_inputs([_Request(tree.stored, tree.path, tokens, 0, count)])

    def batch_size(self, length: int) -> int:
        width, blocks = self.layers.embedding.rows, len(self.layers.blocks)
        if width * (self.size + 12 * width * blocks) < _LARGE:
            return 1
        slots = slots_for(min(length, self.context_length))
        return max(min(_CACHE_BYTES // (slots * self._slot_bytes), _MAX_BATCH_SIZE), 1)

    def shared_batch_size(self, length: int) -> int:
        return max(_CACHE_BYTES // (2 * length * self._slot_bytes), 1)

    def next_logits(self, texts: list[Tokens], cache: Cache) -> Floats:
        tree = cache.state or KeyValueCache(*self._slot_shape, self._slot_dtype)
        cache.state, requests = None, []
        tree.reserve(texts, _SHARED_BYTES // self._slot_bytes)
        for tokens in texts:  # Attention goes in this order, so a text can use an earlier one's.
            start = min(tree.move_to(tokens, 0), len(tokens) - 1)
            requests.append(_Request(tree.stored, tree.path, tokens, start, 1))
        logits = np.concatenate(self._run(requests))
        cache.state = tree
        return logits

    def logits_with_guess(self, tokens: Tokens, guess: Tokens) -> Floats:
        cache, texts = self._cache.value, [tokens, guess]
        if self.batch_size(1) == 1 or cache.state is None or not cache.state.has_room(texts):
            return self.logits(tokens)
        cache.tokens = ()  # The tree's latest text will be the guess.
        return self.next_logits(texts, cache)

    def _forward(self, cache: Cache, tokens: Tokens, reusable: int, count: int) -> Floats:
        tree = cache.state or KeyValueCache(*self._slot_shape, self._slot_dtype)
        cache.state = None  # An interrupted pass leaves slots unfilled.
        start = min(tree.move_to(tokens, reusable), len(tokens) - count)
        request = _Request(tree.stored, tree.path, tokens, start, count)
        logits = batched(self._original._run, request)  # noqa: SLF001
        cache.state = tree
        return logits

    def _run(self, texts: list[_Request]) -> list[Floats]:
        logits = (self.layers.head or self.layers.embedding)(self._head_inputs(texts))
        return [logits[rows] for rows in _spans([text.wanted for text in texts])]

    def _head_inputs(self, texts: list[_Request]) -> Floats:
        """Each new position of each text is one row. Only attention tells the texts apart."""
        parts = list(zip(texts, _spans([len(t.tokens) - t.start for t in texts]), strict=True))
        tokens = [token for text in texts for token in text.tokens[text.start :]]
        positions = [at for text in texts for at in range(text.start, len(text.tokens))]
        hidden = self._embed(tokens, positions)
        scores = score_space(self._heads, max(positions) + 1)
        for depth, block in enumerate(self.layers.blocks):
            qkv = np.ascontiguousarray(block.qkv(self._norm(hidden, block.attention_norm)))
            self._rotate(qkv, positions)
            attended = np.zeros((len(qkv), block.output.rows))
            for text, rows in parts:
                stored = text.stored[depth]
                attend(qkv[rows], stored, text.path, scores, attended[rows])
            hidden += block.output(attended)
            hidden += block.down(self._activate(block.up(self._norm(hidden, block.mlp_norm))))
        wanted = [row for text, rows in parts for row in range(rows.stop - text.wanted, rows.stop)]
        return self._norm(hidden[wanted], self.layers.final_norm)

    def _embed(self, tokens: list[int], positions: list[int]) -> Floats:
        return self.layers.embedding.lookup(tokens).astype(np.float64, order="C")

    def _rotate(self, qkv: Floats, positions: list[int]) -> None:
        """Apply rotary position embeddings in place, if the architecture has them."""

    @staticmethod
    @abstractmethod
    def _positions(layers: Layers, config: dict[str, Any]) -> int:
        """Return the longest context that the model's files allow."""

    @abstractmethod
    def _norm(self, hidden: Floats, weights: Norm) -> Floats: ...

    @abstractmethod
    def _activate(self, wide: Floats) -> Floats: ...


def changed_setting(config: dict[str, Any], defaults: dict[str, Any]) -> str | None:
    """Return the name of the first setting that differs from its default, if one does."""
    return next((key for key, usual in defaults.items() if config.get(key, usual) != usual), None)


def _spans(lengths: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
