"""Adapters that check a user's coupler, and add what games need beyond its protocol."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.coupling._distribution import ImpossibleMessageError, as_distribution, impossible_symbol
from mcg.coupling._protocols import Coupler, Setup
from mcg.coupling._source import Belief, Random, Source, allows
from mcg.coupling._tracking import Delivery

# A message that has not arrived in this many times its own information never will.
_MAX_OVERHEAD = 50
_GRACE_NATS = 2000  # Added to that limit, so that a very short message is not given up too soon.


def checked_coupler(coupler: Any) -> Coupler:
    """Return an object with a `Coupler`'s members. A class stands for its default instance."""
    for method in ("encoder", "decoder"):
        if not hasattr(coupler, method):
            raise TypeError(f"a coupler is a name or a `Coupler`, and {coupler!r} has no {method}")
    coupler = coupler() if isinstance(coupler, type) else coupler
    name = getattr(coupler, "name", None)
    if not (isinstance(name, str) and name):
        raise TypeError(f"{type(coupler).__name__} needs a `name`, for trajectories to record")
    return coupler


class CustomDecoder:
    """Adds `certain` and `candidate` to a user's decoder."""

    def __init__(self, coupler: Coupler, setup: Setup) -> None:
        self._name, self._noise = coupler.name, setup.noise
        self._decoder = coupler.decoder(replace(setup, prior=_CopyingSource(setup.prior)))

    def observe(self, channel: Floats, symbol: int) -> None:
        masses = as_distribution(channel, "channel")
        if not allows(masses, symbol, self._noise):
            raise impossible_symbol(symbol)
        self._decoder.observe(masses, int(symbol))

    def belief(self) -> Belief:
        belief = self._decoder.belief()
        if not isinstance(belief, Belief):
            raise McgError(f"the decoder of {self._name} must give a Belief, not {belief!r:.40}")
        return belief

    def certain(self) -> list[int]:
        return self.belief().certain

    def candidate(self) -> int | None:
        message = self.belief().majority()
        return None if message is None else hash(tuple(message))


class CustomEncoder:
    """Runs a user's decoder beside their encoder, so that only what arrives counts as delivered."""

    def __init__(
        self,
        coupler: Coupler,
        setup: Setup,
        message: Sequence[int],
        random: Random,
        max_candidates: int | None,
    ) -> None:
        self._name, self._noise = coupler.name, setup.noise
        self._message = list(map(int, message))
        self._message_nats = -Belief([], setup.prior).log_probability(self._message)
        if self._message_nats == math.inf:
            raise ImpossibleMessageError
        guarded = replace(setup, prior=_CopyingSource(setup.prior.expecting(self._message)))
        self._encoder: Any = coupler.encoder(guarded, list(self._message), random)
        self._decoder = CustomDecoder(coupler, setup)
        self._delivery = Delivery(self._message, max_candidates)
        self._must_arrive = max_candidates is not None
        self._channel_nats = 0.0

    def send(self, channel: Floats) -> int:
        masses = as_distribution(channel, "channel")
        symbol = self._encoder.send(masses.copy())
        if not (hasattr(symbol, "__index__") and allows(masses, operator.index(symbol))):
            raise McgError(f"{self._name} sent {symbol!r}, which the channel gives no probability")
        if not self._noise:
            self._advance(channel, symbol)
        return int(symbol)

    def observe(self, channel: Floats, symbol: int) -> None:
        self._encoder.observe(as_distribution(channel, "channel"), int(symbol))
        self._advance(channel, symbol)

    def delivered(self) -> bool:
        arrived = self._delivery.arrived(self._decoder)
        overdue = self._channel_nats > _MAX_OVERHEAD * self._message_nats + _GRACE_NATS
        if self._must_arrive and overdue and not arrived:
            raise McgError(
                f"{self._name} has not delivered the message in {_MAX_OVERHEAD} times its "
                "information; try it with mcg.coupling.check_coupler"
            )
        return arrived

    def log_likelihood(self) -> float:
        posterior = self._decoder.belief().log_probability(self._message)
        return posterior - self._channel_nats + self._message_nats  # Bayes' rule.

    def _advance(self, channel: Floats, symbol: int) -> None:
        self._decoder.observe(channel, symbol)
        noise = self._noise
        self._channel_nats -= math.log((1 - noise) * channel[symbol] + noise / len(channel))


@dataclass(frozen=True, slots=True)
class _CopyingSource(Source):
    """Our sources share their arrays, which a user's code may well update in place."""

    node: Source

    def probabilities(self) -> Floats:
        return self.node.probabilities().copy()

    def after(self, symbol: int) -> Source:
        return _CopyingSource(self.node.after(int(symbol)))

    def expecting(self, symbols: Sequence[int]) -> Source:
        return _CopyingSource(self.node.expecting(symbols))
