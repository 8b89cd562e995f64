"""A transformer that runs in our own kernels: its weights, its forward pass and its cache.

Every sum runs in a fixed order, so a text's logits have the same bits in every batch. They also
need neither PyTorch's start-up time nor its overhead on each call.
"""

import json
import math
import mmap
import shutil
from abc import abstractmethod
from collections.abc import Callable
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mcg._portable import Floats, Ints
from mcg.priors.models._attention import attend, score_space
from mcg.priors.models._causal_lm import MAX_CONTEXT, Cache, CausalLM, Tokens
from mcg.priors.models._files import Tensors
from mcg.priors.models._int8 import Int8Linear, rounded_embedding, rounded_head
from mcg.priors.models._linear import Linear, Weights
from mcg.priors.models._threads import batched

Projection = Linear | Int8Linear
"""A linear layer in either precision."""
Pack = Callable[[Weights, Weights | None], Projection]
"""Makes one from a weight of shape (rows, columns), and perhaps a bias."""
Norm = tuple[Weights, ...]
"""A gain and perhaps a bias, each of shape (width,)."""

# With fewer weights than this, a pass costs little beside the rest of a step, so none is batched.
_LARGE = 2**22
# At most this many texts share a pass, since more gain little.
_MAX_BATCH_SIZE = 32
# The keys and values of all the texts of a batch may take this much memory.
_CACHE_BYTES = 2**30
# This much more is kept for the prefixes that many texts have in common.
_SHARED_BYTES = 2**27
# An 8-bit head's inputs are measured on this many tokens.
_CALIBRATION_TOKENS = 128
# Their ids are multiples of this prime, which spreads them over the vocabulary.
_CALIBRATION_STRIDE = 7919

# A cache has room for at least this many positions beyond its text, for branches and for growth.
_SPARE_SLOTS = 256
# Stands for the slot before a text's first token.
_ROOT = -1

LAYOUT = 2
"""Belongs in a packed folder's name. It must rise with any change to what is written."""

_ARRAYS = "layers.bin"
_TREE = "layers.json"
# Each array starts on a cache line.
_ALIGNMENT = 64


class Block(NamedTuple):
    """The weights of a pre-norm transformer block.

    Attributes:
        attention_norm: Comes before `qkv`.
        qkv: From the width to the queries, keys and values, side by side.
        output: From the attended values back to the width.
        mlp_norm: Comes before `up`.
        up: From the width to the hidden layer of the MLP.
        down: From that layer's activations back to the width.
    """

    attention_norm: Norm
    qkv: Projection
    output: Projection
    mlp_norm: Norm
    up: Projection
    down: Projection


class Layers(NamedTuple):
    """The weights of a whole model.

    Attributes:
        embedding: Has a column for each token.
        positions: Learned embeddings, of shape (positions, width). A Llama's has no rows.
        blocks: In order.
        final_norm: Comes before the head.
        head: From the width to the logits. None stands for the embedding, to which it is tied.
        digests: The SHA-256 of each distinct tensor that these were made from, in hexadecimal.
    """

    embedding: Projection
    positions: Weights
    blocks: tuple[Block, ...]
    final_norm: Norm
    head: Projection | None
    digests: tuple[str, ...]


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
    def standardised(config: dict[str, Any]) -> dict[str, Any]:
        """Return a config.json's settings with transformers' defaults and rules of precedence."""

    @abstractmethod
    def misfit(self, config: dict[str, Any]) -> str | None:
        """Return the name of a setting that these weights contradict, if there is one."""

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

    def with_rounded_head(self) -> Layers:
        """Return the layers, whose blocks are rounded already, with the rest in 8 bits too.

        The head's inputs are measured on fixed token ids, so no text or tokenizer takes part.
        """
        count = min(_CALIBRATION_TOKENS, self.context_length)
        tokens = tuple(index * _CALIBRATION_STRIDE % self.size for index in range(count))
        tree = _KeyValueCache(*self._slot_shape, self._slot_dtype)
        tree.move_to(tokens, 0)
        # A text's first position has activations unlike any other's.
        inputs = self._head_inputs([_Request(tree.stored, tree.path, tokens, 0, max(count - 1, 1))])
        return self.layers._replace(
            embedding=rounded_embedding(self.layers.embedding),
            head=rounded_head(self.layers.head or self.layers.embedding, inputs),
        )

    def batch_size(self, length: int) -> int:
        width, blocks = self.layers.embedding.rows, len(self.layers.blocks)
        if width * (self.size + 12 * width * blocks) < _LARGE:
            return 1
        slots = _slots_for(min(length, self.context_length))
        return max(min(_CACHE_BYTES // (slots * self._slot_bytes), _MAX_BATCH_SIZE), 1)

    def shared_batch_size(self, length: int) -> int:
        return max(_CACHE_BYTES // (2 * length * self._slot_bytes), 1)

    def next_logits(self, texts: list[Tokens], cache: Cache) -> Floats:
        tree = cache.state or _KeyValueCache(*self._slot_shape, self._slot_dtype)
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
        tree = cache.state or _KeyValueCache(*self._slot_shape, self._slot_dtype)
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


def _slots_for(length: int) -> int:
    """Return the size of a cache for texts of up to `length` tokens.

    A sender returns to the start of its message, and branches off about once a token. With room for
    that, the rest of the message is not evicted.
    """
    return min(2 * length, MAX_CONTEXT) + _SPARE_SLOTS


class _KeyValueCache:
    """The keys and values of the latest text, and of the branches that it has left.

    A coupler keeps returning to prefixes that it has seen, and each is computed only once. So the
    cache is a prefix tree, and a text is a path through its slots.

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
        if len(self._slots) + sum(map(len, texts)) <= self.stored.shape[1]:
            return True
        needed = sum(len(text) + 1 - len(self._find(text, 0)) for text in texts)
        return len(self._slots) + needed <= self.stored.shape[1]

    def reserve(self, texts: list[Tokens], spare: int) -> None:
        """Make sure that these texts fit. If they do not, start again with `spare` more slots."""
        if not self.has_room(texts):
            needed, self._slots = 2 * sum(map(len, texts)), {}
            if self.stored.shape[1] < max(needed, spare):  # Fresh memory is slow to touch.
                self.stored = self._empty(needed + spare)

    def move_to(self, tokens: Tokens, shared: int) -> int:
        """Give slots to a text that starts with `shared` tokens of the latest.

        Return how many of them are filled already. The caller must fill the others.
        """
        path = self._find(tokens, shared)
        filled = len(path) - 1
        self._longest = max(self._longest, len(tokens))
        needed, kept = len(self._slots) + len(tokens) - filled, self.stored
        if kept.shape[1] < needed <= _slots_for(self._longest):
            self.stored = self._empty(_slots_for(self._longest))
            self.stored[:, : len(self._slots)] = kept[:, : len(self._slots)]
        elif kept.shape[1] < needed:  # Keep only this text's.
            self.stored = self._empty(_slots_for(self._longest))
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
            if (slot := self._slots.get((path[-1], token))) is None:
                break
            path.append(slot)
        return path


# The named tuples of a tree, by name.
_NODES: dict[str, Any] = {node.__name__: node for node in (Layers, Block, Linear, Int8Linear)}


def save_layers(layers: Layers, folder: Path) -> None:
    """Write layers into a folder: the arrays end to end, and their tree in JSON."""
    with (folder / _ARRAYS).open("wb") as file:
        tree = _written(layers, file)
    (folder / _TREE).write_text(json.dumps(tree))


def has_layers(folder: Path) -> bool:
    """Say whether `save_layers` wrote into this folder."""
    return (folder / _TREE).is_file()


def map_layers(folder: Path) -> Layers:
    """Map what `save_layers` wrote. That costs almost nothing, and processes share its pages."""
    with (folder / _ARRAYS).open("rb") as file:
        # Numba would compile each kernel again for read-only arrays. Nothing writes to these.
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    return _mapped(json.loads((folder / _TREE).read_bytes()), memory)


def _written(node: Any, file: BinaryIO) -> Any:
    if isinstance(node, np.ndarray):
        if shutil.disk_usage(file.name).free < file.tell() + 2 * node.nbytes:
            raise OSError("it would take over half of the disk's free space")
        file.write(bytes(-file.tell() % _ALIGNMENT))
        place = {"shape": node.shape, "dtype": node.dtype.str, "offset": file.tell()}
        file.write(np.ascontiguousarray(node).data)
        return place
    if isinstance(node, tuple):
        return [type(node).__name__, *(_written(child, file) for child in node)]
    return node


def _mapped(node: Any, memory: mmap.mmap) -> Any:
    if isinstance(node, dict):
        return np.ndarray(buffer=memory, **node)
    if isinstance(node, list):
        name, *children = node
        fields = tuple(_mapped(child, memory) for child in children)
        return _NODES[name](*fields) if name in _NODES else fields
    return node
