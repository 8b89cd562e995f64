"""A coupler, ours by name or a user's, with the settings that its two ends share."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mcg._portable import Floats
from mcg._utils.errors import McgError, first_line
from mcg._utils.plugins import load_object
from mcg.coupling._arimec import ARIMECSide
from mcg.coupling._fimec import (
    MIN_VALUES,
    FactoredPartitions,
    ShuffledPartitions,
    SparseFactoredPartitions,
)
from mcg.coupling._imec import SequenceIMEC, SequencePartitions
from mcg.coupling._interval import IntervalDecoder, IntervalEncoder
from mcg.coupling._likelihoods import (
    Seen,
    checked_likelihoods,
    checked_noise,
    evidence,
    information,
)
from mcg.coupling._marginals import Marginal, branching_of, components_of, source_of
from mcg.coupling._midpoint import MidpointDecoder, MidpointEncoder
from mcg.coupling._protocols import Coupler, Delivery, Setup, TrackedDecoder, TrackedEncoder
from mcg.coupling._sources import (
    Belief,
    ImpossibleMessageError,
    Random,
    Source,
    allows,
    as_distribution,
    impossible_symbol,
)

COUPLERS = ("arimec", "arimec-exact", "fimec", "interval", "midpoint", "fimec-shuffled")
"""The names of the built-in couplers."""

# A user's own coupler may have had a later name first, and its trajectories must still decode.
_RESERVED = COUPLERS[:4]
# A message that has not arrived in this many times its own information never will.
_MAX_OVERHEAD = 50
_GRACE_NATS = 2000  # Added to that limit, so that a very short message is not given up too soon.

CouplerLike = str | Coupler | type[Coupler]


@dataclass(frozen=True)
class MessageSpace:
    """A prior, in each of the forms that the couplers need.

    Attributes:
        source: The root of its prefix tree.
        branching: The most children that a node has.
        factored: Makes FIMEC's view of it, if it has one.
        max_candidates: How many whole messages a receiver tests, if the message must arrive.
        sparse: Makes a faster view that gives the same symbols, unless its blocks are shuffled.
        padding: How many symbols at the end of every message say nothing.
    """

    source: Source
    branching: int
    factored: Callable[[], SequencePartitions] | None = None
    max_candidates: int | None = None
    sparse: Callable[[], SequencePartitions] | None = None
    padding: int = 0

    @classmethod
    def of(cls, marginal: Any) -> "MessageSpace":
        """View any marginal. FIMEC needs one with components."""
        ours = isinstance(marginal, Marginal)
        components = marginal.assumed_components() if ours else components_of(marginal, "prior")
        factored = partial(FactoredPartitions, components) if components else None
        sparse = None
        if components and max(map(len, components)) >= MIN_VALUES:
            sparse = partial(SparseFactoredPartitions, components)
        source, branching = source_of(marginal, "prior"), branching_of(marginal, "prior")
        return cls(source, branching, factored, sparse=sparse)


class CouplerConfig:
    """A coupler, with the settings that its two ends share.

    Args:
        coupler: One of `COUPLERS`, a user's `Coupler`, or `FILE.py:NAME` or `module:NAME` for one.
        seed: For shared randomness, such as the interval coupler's offset.
        noise: The chance that a symbol is replaced by a uniform one.
        merge: Whether the IMEC couplers merge.
        soft: Whether each step shows a likelihood for each symbol, with any noise in it.

    Attributes:
        name: The coupler's.
        custom: The coupler, if it is a user's.
    """

    def __init__(
        self,
        coupler: CouplerLike,
        seed: int = 0,
        noise: float = 0.0,
        merge: bool = True,
        soft: bool = False,
    ) -> None:
        self.seed, self.noise, self.merge, self.soft = seed, checked_noise(noise), merge, soft
        if isinstance(coupler, str) and ":" in coupler:
            coupler = _loaded_coupler(coupler)
        self.custom = None if isinstance(coupler, str) else _checked_coupler(coupler)
        self.name = self.custom.name if self.custom else str(coupler)
        if self.custom and self.name in _RESERVED:
            raise McgError(f"{self.name!r} is a built-in coupler's name; give yours another")
        if not self.custom and self.name not in COUPLERS:
            raise McgError(
                f"unknown coupler {self.name!r}; choose from {', '.join(COUPLERS)}, or give your "
                "own as FILE.py:NAME"
            )
        if self.custom:
            needed = "handles_likelihoods" if soft else "handles_noise" if noise else None
            if needed and not getattr(self.custom, needed, False):
                raise McgError(f"the coupler {self.name} does not set `{needed}`")
        elif (noise or soft) and self.name in ("interval", "midpoint"):
            cause = "from states alone" if soft else "under noise"
            raise McgError(f"the {self.name} coupler cannot update {cause}; use arimec or fimec")

    @property
    def is_factored(self) -> bool:
        """Whether it is a form of FIMEC, which needs independent components."""
        return not self.custom and self.name in ("fimec", "fimec-shuffled")

    @property
    def needs_whitening(self) -> bool:
        """Whether it follows the channel only on average over the prior."""
        if self.custom:
            return getattr(self.custom, "needs_whitening", True)
        return self.name != "interval"

    def seeded(self, seed: int) -> "CouplerConfig":
        """Return the same settings with another seed."""
        return CouplerConfig(self.custom or self.name, seed, self.noise, self.merge, self.soft)

    def for_steganography(self) -> "CouplerConfig":
        """Return these settings, unless their symbols could be told from the channel's own."""
        if self.name == "midpoint" and not self.custom:
            raise McgError(
                "the midpoint coupler follows the cover model or the policy only approximately, so "
                "what it sends could be told from their own output; use interval or arimec"
            )
        return self

    def encoder(
        self, space: MessageSpace, message: Sequence[int], random: Random
    ) -> TrackedEncoder:
        if self.custom:
            setup = self._setup(space)
            return _CustomEncoder(self.custom, setup, message, random, space.max_candidates)
        if self.name == "interval":
            return IntervalEncoder(space.source, message, self.seed, random)
        if self.name == "midpoint":
            return MidpointEncoder(space.source, message, random)
        return self._imec(space, message, random=random, max_candidates=space.max_candidates)

    def decoder(self, space: MessageSpace) -> TrackedDecoder:
        if self.custom:
            return _CustomDecoder(self.custom, self._setup(space))
        if self.name == "interval":
            return IntervalDecoder(space.source, self.seed)
        if self.name == "midpoint":
            return MidpointDecoder(space.source)
        return self._imec(space, None)

    def _setup(self, space: MessageSpace) -> Setup:
        return Setup(space.source, space.branching, self.seed, self.noise, self.soft)

    def _imec(
        self, space: MessageSpace, message: Sequence[int] | None, **options: Any
    ) -> SequenceIMEC:
        options |= {"merge": self.merge, "noise": self.noise, "soft": self.soft}
        if self.is_factored:
            if space.factored is None:
                raise McgError(f"{self.name} needs a prior with `component_distributions`")
            if self.name == "fimec-shuffled":
                partitions: SequencePartitions = ShuffledPartitions(space.factored(), self.seed)
            else:
                partitions = (space.sparse or space.factored)()
            return SequenceIMEC(partitions, message, **options)
        root = space.source.expecting(() if message is None else message)
        is_exact = self.name == "arimec-exact"
        return ARIMECSide(root, space.branching, is_exact, message, space.padding, **options)


def _loaded_coupler(reference: str) -> CouplerLike:
    """A reference to the wrong object is a bad value, which a command reports in one line."""
    coupler = load_object(reference, "coupler")
    try:
        return coupler if isinstance(coupler, str) else _checked_coupler(coupler)
    except TypeError as error:
        raise McgError(f"cannot use {reference} as a coupler: {first_line(error)}") from error


def _checked_coupler(coupler: Any) -> Coupler:
    """Return an object with a `Coupler`'s members. A class stands for its default instance."""
    for method in ("encoder", "decoder"):
        if not hasattr(coupler, method):
            raise TypeError(f"a coupler is a name or a `Coupler`, and {coupler!r} has no {method}")
    coupler = coupler() if isinstance(coupler, type) else coupler
    name = getattr(coupler, "name", None)
    if not (isinstance(name, str) and name):
        raise TypeError(f"{type(coupler).__name__} needs a `name`, for trajectories to record")
    return coupler


class _CustomDecoder(TrackedDecoder):
    """Adds `certain` and `candidate` to a user's decoder."""

    def __init__(self, coupler: Coupler, setup: Setup) -> None:
        self._name, self._setup = coupler.name, setup
        self._decoder = coupler.decoder(replace(setup, prior=_CopyingSource(setup.prior)))

    def observe(self, channel: Floats, seen: Seen) -> None:
        self._decoder.observe(*_checked_step(channel, seen, self._setup))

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


class _CustomEncoder:
    """Runs a user's decoder beside their encoder, so that only what arrives counts as delivered."""

    def __init__(
        self,
        coupler: Coupler,
        setup: Setup,
        message: Sequence[int],
        random: Random,
        max_candidates: int | None,
    ) -> None:
        self._name, self._setup = coupler.name, setup
        self._message = list(map(int, message))
        self._message_nats = -Belief([], setup.prior).log_probability(self._message)
        if self._message_nats == math.inf:
            raise ImpossibleMessageError
        guarded = replace(setup, prior=_CopyingSource(setup.prior.expecting(self._message)))
        self._encoder: Any = coupler.encoder(guarded, list(self._message), random)
        self._decoder = _CustomDecoder(coupler, setup)
        self._delivery = Delivery(self._message, max_candidates)
        self._must_arrive = max_candidates is not None
        self._channel_nats = 0.0  # The surprisal of what was seen.
        self._information = 0.0  # What that told of the symbols, in nats.

    def send(self, channel: Floats) -> int:
        masses = as_distribution(channel, "channel")
        symbol = self._encoder.send(masses.copy())
        if not (hasattr(symbol, "__index__") and allows(masses, operator.index(symbol))):
            raise McgError(f"{self._name} sent {symbol!r}, which the channel gives no probability")
        if not (self._setup.noise or self._setup.soft):
            self._advance(channel, symbol)
        return int(symbol)

    def observe(self, channel: Floats, seen: Seen) -> None:
        self._encoder.observe(*_checked_step(channel, seen, self._setup))
        self._advance(channel, seen)

    def delivered(self) -> bool:
        arrived = self._delivery.arrived(self._decoder)
        overdue = self._information > _MAX_OVERHEAD * self._message_nats + _GRACE_NATS
        if self._must_arrive and overdue and not arrived:
            raise McgError(
                f"{self._name} has not delivered the message in {_MAX_OVERHEAD} times its "
                "information; try it with mcg.coupling.check_coupler"
            )
        return arrived

    def log_likelihood(self) -> float:
        posterior = self._decoder.belief().log_probability(self._message)
        return posterior - self._channel_nats + self._message_nats  # Bayes' rule.

    def _advance(self, channel: Floats, seen: Seen) -> None:
        self._decoder.observe(channel, seen)
        self._channel_nats -= math.log(evidence(channel, seen, self._setup.noise))
        self._information += information(channel, seen, self._setup.noise) * math.log(2)


def _checked_step(channel: Floats, seen: Seen, setup: Setup) -> tuple[Floats, Seen]:
    """Return copies of a step's distribution and of what it showed, which must be possible."""
    masses = as_distribution(channel, "channel")
    if setup.soft:
        return masses, checked_likelihoods(seen, masses).copy()
    if not allows(masses, int(seen), setup.noise):
        raise impossible_symbol(int(seen))
    return masses, int(seen)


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
