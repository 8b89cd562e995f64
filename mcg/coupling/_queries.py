"""Couplings of two whole sequences, and their eight queries, on top of the stepwise couplers.

The names are those of Sokota et al. (2024): X is the message and has the marginal `mu`, and Y is
the channel's sequence and has `nu`. No joint table is ever built. Each query runs a new encoder or
decoder along the sequence that it is given.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from mcg._utils.errors import McgError
from mcg.coupling._imec import SequenceIMEC
from mcg.coupling._marginals import source_of, uniform_numbers
from mcg.coupling._protocols import TrackedDecoder, TrackedEncoder
from mcg.coupling._sources import END, Belief, Random, Source, allows

Scored = tuple[list[int], float]
"""A sequence and its natural log-probability."""

IMPOSSIBLE_X = "x is impossible: mu gives it no probability"


class Coupling(ABC):
    """A joint distribution of X ~ mu and Y ~ nu. States are lists of ints; logs are natural."""

    def __init__(self, mu: Any, nu: Any, seed: int | None) -> None:
        self.mu = mu
        self.nu = nu
        self._random = uniform_numbers(seed)
        # Refuse what is not a marginal now, and not at the first query.
        self._prior()
        self._channel()

    def evaluate(self, x: Sequence[int], y: Sequence[int]) -> float:
        """Return log p(x, y), or -inf for an impossible pair."""
        prior = Belief([], self._prior()).log_probability(x)
        return prior if prior == -math.inf else prior + self._log_y_given_x(y, x)

    def evaluate_y_given_x(self, y: Sequence[int], x: Sequence[int]) -> float:
        """Return log p(y | x), or -inf for an impossible pair."""
        prior = Belief([], self._prior()).log_probability(x)
        return prior if prior == -math.inf else self._log_y_given_x(y, x)

    def evaluate_x_given_y(self, x: Sequence[int], y: Sequence[int]) -> float:
        """Return log p(x | y), or -inf for an impossible pair."""
        decoder = self._decoder()
        return decoder.belief().log_probability(x) if self._replay(y, decoder) else -math.inf

    def sample(self) -> tuple[tuple[list[int], list[int]], float]:
        """Return a random (x, y) and log p(x, y)."""
        x, prior = Belief([], self._prior()).draw(self._random)
        y, conditional = self.sample_y_given_x(x)
        return (x, y), prior + conditional

    def sample_y_given_x(self, x: Sequence[int]) -> Scored:
        """Return a random y and log p(y | x)."""
        return self._transmit(self._encoder(x))

    def sample_x_given_y(self, y: Sequence[int]) -> Scored:
        """Return a random x and log p(x | y)."""
        return self._posterior(y).draw(self._random)

    @abstractmethod
    def estimate_y_given_x(self, x: Sequence[int]) -> Scored:
        """Return the y that takes the likeliest choice at each step, and log p(y | x)."""

    def estimate_x_given_y(self, y: Sequence[int]) -> Scored:
        """Return the x that takes the likeliest symbol at each step, and log p(x | y)."""
        return self._posterior(y).draw(None)

    @abstractmethod
    def _encoder(self, x: Sequence[int]) -> TrackedEncoder: ...

    @abstractmethod
    def _decoder(self) -> TrackedDecoder: ...

    @abstractmethod
    def _log_y_given_x(self, y: Sequence[int], x: Sequence[int]) -> float: ...

    def _prior(self) -> Source:
        return source_of(self.mu, "mu")

    def _channel(self) -> Source:
        return source_of(self.nu, "nu")

    def _transmit(self, encoder: TrackedEncoder) -> Scored:
        y: list[int] = []
        for masses in self._channel().along(y):
            y.append(encoder.send(masses))
        return y, encoder.log_likelihood()

    def _replay(
        self, y: Sequence[int], side: TrackedDecoder, possible: Callable[[], bool] = lambda: True
    ) -> bool:
        """Show `y` to one side, and say whether it stayed possible to its end."""
        shown: list[int] = []
        channels = self._channel().along(shown)
        for symbol in y:
            masses = next(channels, END)
            if not (allows(masses, symbol) and possible()):
                return False
            side.observe(masses, symbol)
            shown.append(symbol)
        return next(channels, None) is None

    def _posterior(self, y: Sequence[int]) -> Belief:
        decoder = self._decoder()
        if not self._replay(y, decoder):
            raise McgError("y is impossible: nu gives it no probability")
        return decoder.belief()


class IterativeCoupling(Coupling):
    def __init__(self, mu: Any, nu: Any, merge: bool = True, seed: int | None = None) -> None:
        super().__init__(mu, nu, seed)
        self.merge = merge
        self._check_mu()

    def estimate_y_given_x(self, x: Sequence[int]) -> Scored:
        """Return the y that takes the likeliest choice at each step, and log p(y | x)."""
        return self._transmit(self._side(self._possible(x)))

    @abstractmethod
    def _check_mu(self) -> None: ...

    @abstractmethod
    def _side(self, x: Sequence[int] | None, random: Random | None = None) -> SequenceIMEC:
        """Return a new sender of `x`, or with None a new receiver."""

    def _encoder(self, x: Sequence[int]) -> TrackedEncoder:
        return self._side(self._possible(x), self._random)

    def _decoder(self) -> TrackedDecoder:
        return self._side(None)

    def _log_y_given_x(self, y: Sequence[int], x: Sequence[int]) -> float:
        side = self._side(x)
        whole = self._replay(y, side, lambda: side.log_likelihood() > -math.inf)
        return side.log_likelihood() if whole else -math.inf

    def _possible(self, x: Sequence[int]) -> Sequence[int]:
        if Belief([], self._prior()).log_probability(x) == -math.inf:
            raise McgError(IMPOSSIBLE_X)
        return x
