"""The predictor: next-token probabilities for texts of any length, cached and batched."""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from lru import LRU

from mcg._portable import Floats, Ints, normalised
from mcg._utils.errors import McgError
from mcg.priors.models._causal_lm import Cache, Tokens
from mcg.priors.models._checkpoint import Checkpoint
from mcg.priors.models._probabilities import (
    SnappedRow,
    keep_top_k,
    keep_top_p,
    snap,
    softmax,
    top_k_of,
)
from mcg.priors.models._threads import PerThread

# A known text is scored this many tokens at a time.
_BATCH = 32
# A thread's cache of predictions takes about the memory of this many float64 numbers.
_CACHED_NUMBERS = 2**22

TopRow = tuple[Ints, Floats]
"""The k tokens that are kept, in ascending order, and their probabilities. Both have shape (k,)."""


class Context(NamedTuple):
    """What the model sees when it predicts the next token.

    Attributes:
        tokens: The prompt and the latest tokens. When the window is full, the older half is cut.
        expected: From `position` on, the tokens that probably come next.
        position: How many of them have come.
    """

    tokens: Tokens
    expected: Sequence[int] = ()
    position: int = 0

    def expecting(self, tokens: Sequence[int]) -> "Context":
        return Context(self.tokens, tokens)


class Predictor:
    """A checkpoint with a prompt, a temperature, a top k and a top p. Each thread has a cache.

    Attributes:
        checkpoint: The network and its tokenizer.
        vocabulary: The checkpoint's.
        size: The number of tokens.
        prompt: The text before the first token.
        temperature: Divides the logits.
        top_k: How many tokens `top` keeps. None keeps all.
        top_p: The share of those tokens' mass that `top` keeps. None keeps all.
        branching: The most tokens that `top` can give.
        start: The context before the first token.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        prompt: str,
        temperature: float,
        top_k: int | None,
        top_p: float | None = None,
    ) -> None:
        self.checkpoint, self.vocabulary = checkpoint, checkpoint.vocabulary
        self.prompt, self.temperature = prompt, temperature
        self.top_k, self.top_p = top_k, top_p
        self.size = checkpoint.network.size
        self.branching = min(top_k or self.size, self.size)
        self._network = checkpoint.network.fork()
        self._prefix = (checkpoint.start, *checkpoint.vocabulary.prompt(prompt))
        self._kept = (self._network.context_length - len(self._prefix)) // 2
        if self._kept < 1:
            raise McgError(
                f"the prompt has {len(self._prefix) - 1} tokens, which leaves no room in the "
                f"model's context of {self._network.context_length}"
            )
        if max(self._prefix) >= self.size:
            raise McgError("the tokenizer has tokens that the model lacks")
        self.start = Context(self._prefix)
        self._rows = PerThread(partial(_recent, self.size // 4 + self._network.context_length))
        self._top_rows = PerThread(
            partial(_recent, 2 * self.branching + self._network.context_length)
        )

    def fork(self) -> "Predictor":
        """Return the same predictor with a cache of its own, for a second text."""
        return Predictor(self.checkpoint, self.prompt, self.temperature, self.top_k, self.top_p)

    def batch_size(self, length: int) -> int:
        """Return how many texts of `length` tokens after the prompt should share a pass."""
        return self._network.batch_size(len(self._prefix) + length)

    def extend(self, context: Context, token: int) -> Context:
        """Return the context after one more token."""
        window, expected, position = (*context.tokens, token), context.expected, context.position
        if len(window) > self._network.context_length:
            window = self._prefix + window[-self._kept :]
        on_course = position < len(expected) and expected[position] == token
        return Context(window, expected, position + 1) if on_course else Context(window)

    def probabilities(self, context: Context) -> Floats:
        """Return the next token's distribution, of shape (vocabulary,)."""
        return softmax(self.snapped(context))

    def snapped(self, context: Context) -> SnappedRow:
        """Return the same in a compact form. The expected tokens are scored in the same pass."""
        window, expected, position = context
        cache = self._rows.value
        if window not in cache:
            room = min(_BATCH - 1, self._network.context_length - len(window))
            ahead = map(int, expected[position : position + room])
            tokens = (*window, *takewhile(lambda token: 0 <= token < self.size, ahead))
            rows = self._network.logits(tokens, len(tokens) - len(window) + 1)
            for length, logits in enumerate(rows, len(window)):
                cache[tokens[:length]] = snap(logits, self.temperature)
        return cache[window]

    def has_cached(self, context: Context) -> bool:
        """Say whether `snapped` needs no forward pass for this context."""
        return context.tokens in self._rows.value

    def prefetch(self, needed: Context, guess: Context) -> None:
        """Cache one prediction, and in the same pass another, if that costs little more."""
        rows = self._network.logits_with_guess(needed.tokens, guess.tokens)
        for context, logits in zip((needed, guess), rows, strict=False):
            self._rows.value[context.tokens] = snap(logits, self.temperature)

    def top(self, context: Context) -> Floats:
        """Return `probabilities` cut to the top k and top p, of shape (vocabulary,)."""
        tokens, kept = self.top_row(context)
        masses = np.zeros(self.size)
        masses[tokens] = kept
        return masses

    def top_row(self, context: Context) -> TopRow:
        """Return the same without its zeros. Far more of these fit in the cache."""
        cache = self._top_rows.value
        if context.tokens not in cache:
            cache[context.tokens] = self._cut(self.snapped(context))
            del self._rows.value[context.tokens]
        return cache[context.tokens]

    def truncated(self, masses: Floats) -> Floats:
        """Return a copy of masses, of shape (vocabulary,), with zeros outside the top k and top p.

        As in transformers, the top p is a share of what the top k leaves.
        """
        masses = keep_top_k(masses, self.top_k)
        return masses if self.top_p is None else keep_top_p(masses, self.top_p)

    def _cut(self, row: SnappedRow) -> TopRow:
        if self.top_p is None:
            return top_k_of(row, self.branching)
        masses = self.truncated(softmax(row))
        tokens = (masses > 0).nonzero()[0]
        return tokens, normalised(masses[tokens])


class SharedPredictor(Predictor):
    """Gives a `Predictor`'s top-k distributions from one cache, so no text repeats another's work.

    It is for one thread.
    """

    def __init__(self, predictor: Predictor) -> None:
        super().__init__(
            predictor.checkpoint,
            predictor.prompt,
            predictor.temperature,
            predictor.top_k,
            predictor.top_p,
        )
        self._keys_and_values = Cache()
        self._shared_rows = self._top_rows.value

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle starts with empty caches."""
        return SharedPredictor, (self.fork(),)

    def batch_size(self, length: int) -> int:
        """Return how many texts of `length` tokens are worth predicting at once."""
        window = min(len(self.start.tokens) + length, self._network.context_length)
        cached_texts = self._shared_rows.get_size() // (2 * length)
        return max(min(self._network.shared_batch_size(window), cached_texts), 1)

    def window_after(self, tokens: Sequence[int]) -> Tokens:
        """Return what the model sees after the prompt and some tokens."""
        window = (*self._prefix, *tokens)
        fits = len(window) <= self._network.context_length
        return window if fits else reduce(self.extend, tokens, self.start).tokens

    def top_row(self, context: Context) -> TopRow:
        if context.tokens in self._shared_rows:
            return self._shared_rows[context.tokens]
        return self.top_rows([context.tokens])[0]

    def top_rows(self, windows: Sequence[Tokens]) -> list[TopRow]:
        """Return `top_row` for the tokens of each of several contexts, in one forward pass."""
        cache = self._shared_rows
        rows = {window: cache[window] for window in windows if window in cache}
        missing = [window for window in dict.fromkeys(windows) if window not in rows]
        if missing:
            logits = self._network.next_logits(missing, self._keys_and_values)
            for window, row in zip(missing, logits, strict=True):
                rows[window] = cache[window] = self._cut(snap(row, self.temperature))
        return [rows[window] for window in windows]


def _recent(numbers: int) -> "LRU[Tokens, Any]":
    """Return a cache for the most recently used entries, each of about `numbers` numbers."""
    return LRU(max(_CACHED_NUMBERS // numbers, 2 * _BATCH))
