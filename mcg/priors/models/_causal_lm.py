"""A causal language model's forward pass, with a key-value cache for each thread."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mcg._portable import Floats
from mcg.priors.models._threads import PerThread

Tokens = tuple[int, ...]

MAX_CONTEXT = 1024
"""Longer contexts are not used, so that the cost of a token stays bounded."""

# Logits agree if their relative difference is below this. Rounding in float64 gives about 1e-13,
# and a single operation in float32 about 1e-7.
_TOLERANCE = 1e-10


@dataclass
class Cache:
    """The tokens of a thread's latest call, and the `state` that the network keeps for them."""

    tokens: Tokens = ()
    state: Any = None


class CausalLM(ABC):
    """Gives float64 logits. A call computes only what differs from the thread's previous call.

    A coupler moves between neighbouring prefixes, so the tree shares the cache along its paths.

    Attributes:
        size: The number of logits.
        context_length: The most tokens that one call may pass.
        stated_length: What the model's files give for that. Fingerprints hold this one.
        is_causal: False if later tokens change earlier logits, as in BERT.
        is_int8: Whether the weights were rounded to 8 bits.
    """

    is_causal = True
    is_int8 = False

    def __init__(self, size: int, positions: int) -> None:
        self.size = size
        self.context_length = self.stated_length = min(positions, MAX_CONTEXT)
        self._cache = PerThread(Cache)

    def logits(self, tokens: Tokens, count: int = 1) -> Floats:
        """Return the logits after each of the last `count` tokens, of shape (count, size)."""
        cache = self._cache.value
        reusable = min(len(cache.tokens), len(tokens) - count)
        if tokens[:reusable] != cache.tokens[:reusable]:
            reusable = next(i for i in range(reusable) if tokens[i] != cache.tokens[i])
        cache.tokens = ()  # An interrupted pass leaves the state half written.
        logits = self._forward(cache, tokens, reusable, count)
        cache.tokens = tokens
        return logits

    def logits_with_guess(self, tokens: Tokens, guess: Tokens) -> Floats:
        """Return the logits after `tokens`, and those after `guess` if they cost little more.

        The shape is (1, size) or (2, size).
        """
        return self.logits(tokens)

    def fork(self) -> Self:
        """Share the weights but not the cache, so that two texts do not evict each other."""
        other = copy.copy(self)
        other._cache = PerThread(Cache)  # noqa: SLF001
        return other

    def batch_size(self, length: int) -> int:
        """Return how many texts of `length` tokens are worth batching with `in_lockstep`."""
        return 1

    def shared_batch_size(self, length: int) -> int:
        """Return how many texts of `length` tokens are worth giving to `next_logits` at once."""
        return 1

    def next_logits(self, texts: list[Tokens], cache: Cache) -> Floats:
        """Return the logits after each text, of shape (texts, size). All texts share `cache`."""
        return np.concatenate([self.logits(tokens) for tokens in texts])

    def weight_digests(self) -> list[bytes]:
        """Return the distinct hashes of the tensors that were loaded, sorted."""
        return []

    @abstractmethod
    def _forward(self, cache: Cache, tokens: Tokens, reusable: int, count: int) -> Floats: ...


def agree(found: Floats, expected: Floats) -> bool:
    """Say whether logits differ by float64's rounding at most."""
    tolerance = _TOLERANCE * np.abs(expected[np.isfinite(expected)]).max(initial=1)
    return np.allclose(found, expected, rtol=0, atol=tolerance, equal_nan=True)
