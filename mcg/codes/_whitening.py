"""Whitening: turning any one message into a sample from a known prior. This is a stored format.

IMEC follows the policy on average over its prior, and a typed message is no sample from that. So
the interval coupler first compresses the message under the prior, and shifts it by the shared
seed's offset. Over the seed, the symbols that come out are independent draws from `SYMBOLS`,
whatever the message. IMEC is then run on those. This is not encryption.

The message's end must not show in the tree that is coupled, or the last actions would be biased. So
padding follows it, and the tree ends only once what came before the padding is all but certain.
The language model is therefore asked about settled symbols alone, which is once a token.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcg._portable import Floats, Keystream, normalised
from mcg.codes._code import MAX_CANDIDATES, Code, Message, Payload
from mcg.coupling import (
    END,
    IntervalDecoder,
    IntervalEncoder,
    MessageSpace,
    Random,
    Source,
    quantised_cdf,
)

SYMBOLS = normalised(1.0 / np.arange(16, 16 + 128) ** 2)
"""The distribution of a whitened symbol.

Equal masses would soon leave a few large blocks, which fit a policy badly and waste 6% of its
entropy. A long tail of small ones fills the gaps, and wastes under 2%.
"""

_EDGES = quantised_cdf(SYMBOLS, 0)
_PADDING = 8  # In symbols, of about 6 bits each.
_REWINDABLE = 64  # A reader that must take back more symbols than this starts again.


class WhitenedCode(Code):
    """Another code's symbols, whitened.

    Args:
        inner: Gives a message's symbols, and their prior.
        seed: The shared one.
        random: The sender's own randomness.
    """

    def __init__(self, inner: Code, seed: int, random: Random) -> None:
        self._inner, self._random = inner, random
        self._seed = Keystream(seed, "whitened").word(0)  # The coupler may use `seed` itself.
        self._reader = _Reader(inner.space().source, self._seed)

    def space(self) -> MessageSpace:
        root = _Node(self._reader, None, 0, 0)
        return MessageSpace(root, len(SYMBOLS), max_candidates=MAX_CANDIDATES, padding=_PADDING)

    def encode(self, payload: Payload) -> list[int]:
        message = self._inner.encode(payload)
        encoder = IntervalEncoder(self._inner.space().source, message, self._seed, self._random)
        symbols = []
        while not encoder.delivered():
            symbols.append(encoder.narrow(_EDGES))
        self._reader.assume_whole(symbols)
        return symbols + [encoder.narrow(_EDGES) for _ in range(_PADDING)]

    def decode(self, symbols: Sequence[int]) -> tuple[Payload, bool]:
        return self._inner.decode(self._reader.read(symbols).certain())

    def message(self, symbols: Sequence[int]) -> Message:
        return self._inner.message(self._reader.read(symbols).certain())

    def is_whole(self, prefix: Sequence[int]) -> bool:
        return self._reader.read(prefix).candidate() is not None


@dataclass(slots=True, eq=False, repr=False)
class _Node(Source):
    """A prefix of whitened symbols."""

    reader: "_Reader"
    parent: "_Node | None"
    symbol: int
    depth: int

    def probabilities(self) -> Floats:
        settled = self
        for _ in range(_PADDING):
            settled = settled.parent or settled
        return END if self.reader.is_whole_at(settled) else SYMBOLS

    def after(self, symbol: int) -> Source:
        return _Node(self.reader, self, symbol, self.depth + 1)


class _Reader:
    """Undoes the whitening along one path, which it changes as little as each question allows."""

    def __init__(self, prior: Source, seed: int) -> None:
        self._prior, self._seed = prior, seed
        self._path: list[int] = []  # It stops where it holds a whole message.
        self._nodes: list[_Node | None] = []  # For each symbol of the path, a node that ends there.
        self._is_whole = False
        self._decoder: IntervalDecoder | None = None  # At the path's end.
        self._marks: deque[Any] = deque(maxlen=_REWINDABLE)  # From before its last symbols.

    def assume_whole(self, symbols: list[int]) -> None:
        """Take a sender's word for its own symbols, so that they need not be decoded."""
        self._path, self._nodes = list(symbols), [None] * len(symbols)
        self._is_whole, self._decoder = True, None

    def is_whole_at(self, last: _Node) -> bool:
        """Say whether the symbols up to a node hold a whole message."""
        path, nodes, unknown, node = self._path, self._nodes, [], last
        while node.parent and not (node.depth <= len(nodes) and nodes[node.depth - 1] is node):
            unknown.append(node)
            node = node.parent
        for node in reversed(unknown):
            index = node.depth - 1
            if index == len(path) and self._is_whole:
                break
            if index == len(path) or path[index] != node.symbol:
                self._extend(index, [node.symbol])
            nodes[index] = node
        return self._is_whole and len(path) <= last.depth

    def read(self, symbols: Sequence[int]) -> IntervalDecoder:
        """Return the decoder after `symbols`."""
        shared = min(len(symbols), len(self._path))
        differing = np.flatnonzero(np.not_equal(symbols[:shared], self._path[:shared]))
        shared = differing.item(0) if len(differing) else shared
        return self._extend(shared, symbols[shared:])

    def _extend(self, kept: int, symbols: Sequence[int]) -> IntervalDecoder:
        """Keep so much of the path, and then follow `symbols` until they hold a whole message."""
        path, marks, decoder = self._path, self._marks, self._decoder
        if decoder is None or len(path) - kept > len(marks):
            decoder = self._decoder = IntervalDecoder(self._prior, self._seed)
            marks.clear()
            for symbol in path[:kept]:
                marks.append(decoder.mark())
                decoder.narrow(_EDGES, symbol)
        elif kept < len(path):
            decoder.rewind([marks.pop() for _ in path[kept:]][-1])
        del path[kept:], self._nodes[kept:]
        for symbol in symbols:
            if decoder.candidate() is not None:
                break
            marks.append(decoder.mark())
            decoder.narrow(_EDGES, symbol)
            path.append(symbol)
            self._nodes.append(None)
        self._is_whole = decoder.candidate() is not None
        return decoder
