"""Uniform symbols whose first few say how many there are: a ciphertext, or whitened bytes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcg._portable import Floats
from mcg.coupling import END, FactoredPartitions, Source

_SETTLED_BITS = 2.0**-32  # The length counts as known once no header symbol has this much entropy.


@dataclass(frozen=True)
class LengthPrefixed:
    """A distribution over length-prefixed sequences of uniform symbols.

    Attributes:
        alphabet: How many values a symbol takes.
        header_length: How many symbols the header has.
        body_length: Gives the number of symbols after a header.
    """

    alphabet: int
    header_length: int
    body_length: Callable[[Sequence[int]], int]

    @cached_property
    def uniform(self) -> Floats:
        """One symbol's distribution, of shape (alphabet,)."""
        return np.full(self.alphabet, 1 / self.alphabet)

    def source(self) -> Source:
        return _Header(self, ())


@dataclass(slots=True, eq=False)
class _Header(Source):
    prior: LengthPrefixed
    symbols: tuple[int, ...]

    def probabilities(self) -> Floats:
        return self.prior.uniform

    def after(self, symbol: int) -> Source:
        prior, symbols = self.prior, (*self.symbols, symbol)
        if len(symbols) < prior.header_length:
            return _Header(prior, symbols)
        return UniformSource(prior.uniform, prior.body_length(symbols))


@dataclass(slots=True, eq=False)
class UniformSource(Source):
    """A given number of symbols from one distribution."""

    masses: Floats  # Shape (alphabet,).
    remaining: int

    def probabilities(self) -> Floats:
        return self.masses if self.remaining else END

    def after(self, symbol: int) -> Source:
        return UniformSource(self.masses, self.remaining - 1)


class LengthPrefixedPartitions(FactoredPartitions):
    """FIMEC's partitions. They cover only the header until the length is certain."""

    def __init__(self, prior: LengthPrefixed) -> None:
        super().__init__([prior.uniform] * prior.header_length)
        self._prior = prior
        self._has_body = False

    def update(self, posterior: Floats) -> None:
        super().update(posterior)
        most_entropy = -self._heap[0][0]
        if not self._has_body and most_entropy < _SETTLED_BITS:
            self._has_body = True
            self._extend([self._prior.uniform] * self._prior.body_length(self._modes))

    def candidate(self) -> int | None:
        return super().candidate() if self._has_body else None
