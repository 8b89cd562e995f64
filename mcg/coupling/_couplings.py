"""Couplings of two whole sequences, and their eight queries, on top of the stepwise couplers.

The names are those of Sokota et al. (2024): X is the message and has the marginal `mu`, and Y is
the channel's sequence and has `nu`. No joint table is ever built. Each query runs a new encoder or
decoder along the sequence that it is given.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from mcg._utils.errors import McgError
from mcg.coupling._distribution import ImpossibleMessageError
from mcg.coupling._factored import FactoredPartitions
from mcg.coupling._imec import SequenceIMEC
from mcg.coupling._interval import IntervalDecoder, IntervalEncoder, channel_given_message
from mcg.coupling._marginals import branching_of, components_of, source_of, uniform_numbers
from mcg.coupling._prefix_tree import PrefixTreeIMEC
from mcg.coupling._source import END, Belief, Random, Source, allows
from mcg.coupling._tracking import TrackedDecoder, TrackedEncoder

Scored = tuple[list[int], float]
"""A sequence and its natural log-probability."""

_IMPOSSIBLE_X = "x is impossible: mu gives it no probability"


class _Coupling(ABC):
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


class _IterativeCoupling(_Coupling):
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
            raise McgError(_IMPOSSIBLE_X)
        return x


class FIMEC(_IterativeCoupling):
    """Factored IMEC: each step couples the component of X with the most posterior entropy.

    Args:
        mu: A marginal with `component_distributions`, or with `distribution`.
        nu: Any marginal.
        merge: Couple again within each group of symbols that give the same posterior.
        seed: Fixes the sampling queries. The two sides need not share it.
    """

    def _check_mu(self) -> None:
        if not components_of(self.mu, "mu"):
            raise TypeError("mu needs `component_distributions`; ARIMEC takes any marginal")

    def _side(self, x: Sequence[int] | None, random: Random | None = None) -> SequenceIMEC:
        partitions = FactoredPartitions(components_of(self.mu, "mu") or [])
        return SequenceIMEC(partitions, x, merge=self.merge, random=random)


class TIMEC(FIMEC):
    """Tabular IMEC: each step couples the whole posterior. A state x is [index].

    Args:
        mu: A marginal with `distribution`.
        nu: Any marginal.
        merge: Couple again within each group of symbols that give the same posterior.
        seed: Fixes the sampling queries. The two sides need not share it.
    """

    def _check_mu(self) -> None:
        if not hasattr(self.mu, "distribution"):
            raise TypeError("mu needs `distribution`; ARIMEC takes any marginal")


class ARIMEC(_IterativeCoupling):
    """Autoregressive IMEC: each step searches the prefix tree for a partition of high entropy.

    Args:
        mu: Any marginal.
        nu: Any marginal.
        merge: Couple again within each group of symbols that give the same posterior.
        seed: Fixes the sampling queries. The two sides need not share it.
        exact_search: Search the whole tree, as the paper does. By default `mu` is asked only
            about prefixes with half of the posterior, which takes far fewer calls.
    """

    def __init__(
        self,
        mu: Any,
        nu: Any,
        merge: bool = True,
        seed: int | None = None,
        *,
        exact_search: bool = False,
    ) -> None:
        super().__init__(mu, nu, merge, seed)
        self._exact_search = exact_search

    def sample_y_given_x(self, x: Sequence[int]) -> Scored:
        """Return a random y and log p(y | x)."""
        # Sending explores x, so checking it afterwards spares a call to `mu` for each symbol.
        sender = self._side(x, self._random)
        with suppress(ImpossibleMessageError):
            scored = self._transmit(sender)
            if sender.belief().log_probability(x) > -math.inf:
                return scored
        raise McgError(_IMPOSSIBLE_X)

    def _check_mu(self) -> None:
        branching_of(self.mu, "mu")

    def _side(self, x: Sequence[int] | None, random: Random | None = None) -> SequenceIMEC:
        root, branching = self._prior(), branching_of(self.mu, "mu")
        return PrefixTreeIMEC(
            root, branching, self._exact_search, x, merge=self.merge, random=random
        )


class IntervalCoupling(_Coupling):
    """Couples X and Y through one point that lies in the intervals of both.

    Args:
        mu: Any marginal.
        nu: Any marginal.
        seed: Chooses the coupling, so the two sides must share it, and fixes the sampling
            queries. None gives the coupling of seed 0, with fresh samples.
    """

    def __init__(self, mu: Any, nu: Any, seed: int | None = None) -> None:
        super().__init__(mu, nu, seed)
        self._seed = seed or 0

    def estimate_y_given_x(self, x: Sequence[int]) -> Scored:
        """Return the y that takes the likeliest symbol at each step, and log p(y | x)."""
        return self._y_given(x).draw(None)

    def _encoder(self, x: Sequence[int]) -> TrackedEncoder:
        return IntervalEncoder(self._prior(), x, self._seed, self._random)

    def _decoder(self) -> TrackedDecoder:
        return IntervalDecoder(self._prior(), self._seed)

    def _log_y_given_x(self, y: Sequence[int], x: Sequence[int]) -> float:
        return self._y_given(x).log_probability(y)

    def _y_given(self, x: Sequence[int]) -> Belief:
        return channel_given_message(self._prior(), self._channel(), x, self._seed)
