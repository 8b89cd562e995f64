"""Iterative minimum-entropy coupling (IMEC), as in Algorithm 3 of Sokota et al. (2024).

There are too many messages to couple them all with a channel. So each step partitions them into a
few blocks, couples the blocks' posterior greedily with the next symbol's distribution, and updates
that posterior on the symbol. The sender draws the symbol from the row of its message's block. Only
the choice of partitions differs between TIMEC, FIMEC and ARIMEC.

Where the receiver cannot see the symbol, both ends update on what it can see, which gives each
symbol a likelihood. That is posterior matching, and its rate is the mutual information.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.coupling._likelihoods import Seen, checked_likelihoods, checked_noise, noisy
from mcg.coupling._marginals import uniform_numbers
from mcg.coupling._protocols import Delivery, TrackedDecoder
from mcg.coupling._round import (
    MAX_SYMBOLS,
    MIN_BLOCKS,
    NO_WEIGHTS,
    SOFT,
    UNKNOWN,
    couple_round,
    couple_tied_round,
)
from mcg.coupling._sources import (
    LIKELIEST,
    Belief,
    ImpossibleMessageError,
    Random,
    allows,
    as_distribution,
    impossible_symbol,
    renormalised,
)


class PartitionSet(Protocol):
    """A posterior over messages that can be seen through any of several partitions."""

    def select(self) -> Floats:
        """Choose a partition, ideally of maximum entropy, and return its blocks' posterior.

        The shape is (blocks,). The choice must depend on the posterior alone, never on the message.
        """

    def block_of(self, message: Any) -> int:
        """Return the index of the chosen partition's block that holds `message`."""

    def update(self, posterior: Floats) -> None:
        """Give the chosen partition's blocks new masses, keeping the proportions within each."""


class SequencePartitions(PartitionSet, Protocol):
    """A partition set over sequences that can also answer a `TrackedDecoder`'s questions."""

    def belief(self) -> Belief: ...

    def candidate(self) -> int | None: ...


_Partitions = TypeVar("_Partitions", bound=PartitionSet)


class IMEC(Generic[_Partitions]):
    """One side of an iterative minimum-entropy coupling over any partition set.

    Sender and receiver each need their own partition set, and the same `merge`, `noise` and `soft`.

    Args:
        partitions: Holds the prior at first, and the posterior from then on.
        message: What a sender sends, in the form that `partitions.block_of` takes.
        merge: Couple again within each group of symbols that give the same posterior.
        noise: The chance that a symbol is replaced by a uniform one. Noise turns merging off,
            since no single partition could then hold the exact posterior.
        soft: Each step shows a likelihood for each symbol. That turns merging off too.
        seed: Fixes the sender's own randomness, which the receiver does not need.
    """

    def __init__(
        self,
        partitions: _Partitions,
        message: Any = None,
        *,
        merge: bool = True,
        noise: float = 0.0,
        soft: bool = False,
        seed: int | None = None,
    ) -> None:
        self.partitions = partitions
        self._message = message
        self._noise = checked_noise(noise)
        if noise and soft:
            raise McgError("with soft, the likelihoods say all; put the noise into them")
        self._is_soft = soft
        self._is_exact = not (noise or soft)
        self._merge = bool(merge) and self._is_exact
        self._random: Random | None = uniform_numbers(seed)
        self._log_likelihood = 0.0
        self._sent: tuple[Any, Floats] | None = None  # A channel as given and as checked.

    def send(self, channel: ArrayLike) -> int:
        """Choose the next symbol, whose distribution is `channel`, of shape (symbols,).

        The posterior is updated too. With `noise` or `soft` it is not: `observe` what was seen.
        """
        if self._message is None:
            raise McgError("only a side that was given the message can send")
        masses, asked = self._checked(channel), UNKNOWN
        if not self._is_exact:
            self._sent, asked = (channel, masses), SOFT
        finished = False
        while not finished:
            uniform = self._random() if self._random else LIKELIEST
            symbol, likelihood, finished = self._couple(
                masses, asked, uniform, self._merge, 0.0, NO_WEIGHTS
            )
            self._log_likelihood += math.log(likelihood)
        return symbol

    def observe(self, channel: ArrayLike, symbol: Seen | ArrayLike) -> None:
        """Update on a step whose distribution was `channel`, of shape (symbols,).

        `symbol` is the one that came out or, with `soft`, each one's likelihood, shape (symbols,).
        """
        floor, weights = 0.0, NO_WEIGHTS
        if self._sent and self._sent[0] is channel:
            masses, self._sent = self._sent[1], None
        else:
            masses = self._checked(channel)
        if self._is_soft:
            seen, weights = SOFT, checked_likelihoods(symbol, masses)
        elif not allows(masses, seen := operator.index(symbol), self._noise):  # type: ignore[arg-type]
            raise impossible_symbol(seen)
        elif self._noise:
            seen, (floor, weights) = SOFT, noisy(len(masses), seen, self._noise)
        finished = False
        while not finished:
            _, likelihood, finished = self._couple(
                masses, seen, LIKELIEST, self._merge, floor, weights
            )
            self._log_likelihood += math.log(likelihood) if likelihood else -math.inf

    def log_likelihood(self) -> float:
        """Return the natural log-probability of the symbols so far, given the message."""
        return self._log_likelihood

    @staticmethod
    def _checked(channel: Any) -> Floats:
        return as_distribution(channel, "channel")

    def _couple(
        self,
        channel: Floats,
        symbol: int,
        uniform: float,
        merge: bool,
        floor: float,
        weights: Floats,
    ) -> tuple[int, float, bool]:
        """Do one round. The arguments and results are those of `couple_round`."""
        blocks, block = self._select(self._message)
        outcome = UNKNOWN, 0.0, True
        if len(blocks) >= MIN_BLOCKS and len(channel) <= MAX_SYMBOLS and symbol != SOFT:
            outcome = *couple_tied_round(blocks, channel, block, symbol, uniform), True
        if outcome[0] == UNKNOWN:
            outcome = couple_round(blocks, channel, block, symbol, uniform, merge, floor, weights)
        if outcome[0] == UNKNOWN:
            raise ImpossibleMessageError
        if symbol != SOFT or len(weights):
            self.partitions.update(blocks)
        return outcome

    def _select(self, message: Any) -> tuple[Floats, int]:
        """Return a copy of the chosen partition's posterior, and the message's block in it."""
        blocks = as_distribution(self.partitions.select(), "partitions.select()")
        if message is None:
            return blocks, UNKNOWN
        block = int(self.partitions.block_of(message))
        if not 0 <= block < len(blocks):
            raise McgError(f"partitions.block_of() gave {block}, with {len(blocks)} blocks")
        return blocks, block


class SequenceIMEC(IMEC[SequencePartitions], TrackedDecoder):
    """IMEC over our own partition sets, as both a `TrackedEncoder` and a `TrackedDecoder`.

    Without `random`, a sender takes the likeliest outcome of each round. A channel must be a
    float64 array that has been checked. It is only normalised again, as the arithmetic requires.
    """

    _checked = staticmethod(renormalised)  # type: ignore[assignment]

    def __init__(
        self,
        partitions: SequencePartitions,
        message: Sequence[int] | None = None,
        *,
        merge: bool = True,
        noise: float = 0.0,
        soft: bool = False,
        random: Random | None = None,
        max_candidates: int | None = None,
    ) -> None:
        symbols = None if message is None else np.array(message, dtype=np.int64)
        super().__init__(partitions, symbols, merge=merge, noise=noise, soft=soft, seed=0)
        self._random = random
        self._delivery = Delivery([] if symbols is None else symbols.tolist(), max_candidates)

    def belief(self) -> Belief:
        return self.partitions.belief()

    def certain(self) -> list[int]:
        return self.belief().certain

    def candidate(self) -> int | None:
        return self.partitions.candidate()

    def delivered(self) -> bool:
        return self._delivery.arrived(self)

    def _select(self, message: Any) -> tuple[Floats, int]:
        blocks = self.partitions.select().copy()
        if message is None:
            return blocks, UNKNOWN
        block = self.partitions.block_of(message)
        if not 0 <= block < len(blocks):
            raise ImpossibleMessageError
        return blocks, block
