"""A coupler, ours by name or a user's, with the settings that its two ends share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from mcg._utils.errors import McgError
from mcg._utils.plugins import load_object
from mcg.coupling._custom import CustomDecoder, CustomEncoder, checked_coupler
from mcg.coupling._factored import FactoredPartitions
from mcg.coupling._imec import SequenceIMEC, SequencePartitions, checked_noise
from mcg.coupling._interval import NO_NOISE, IntervalDecoder, IntervalEncoder
from mcg.coupling._marginals import Marginal, branching_of, components_of, source_of
from mcg.coupling._midpoint import MidpointDecoder, MidpointEncoder
from mcg.coupling._prefix_tree import PrefixTreeIMEC
from mcg.coupling._protocols import Coupler, Setup
from mcg.coupling._shuffled import ShuffledPartitions
from mcg.coupling._source import Random, Source
from mcg.coupling._sparse_factored import MIN_VALUES, SparseFactoredPartitions
from mcg.coupling._tracking import TrackedDecoder, TrackedEncoder

COUPLERS = ("arimec", "arimec-exact", "fimec", "interval", "midpoint", "fimec-shuffled")
"""The names of the built-in couplers."""

# A user's own coupler may have had a later name first, and its trajectories must still decode.
_RESERVED = COUPLERS[:4]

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
    """

    source: Source
    branching: int
    factored: Callable[[], SequencePartitions] | None = None
    max_candidates: int | None = None
    sparse: Callable[[], SequencePartitions] | None = None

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

    Attributes:
        name: The coupler's.
        custom: The coupler, if it is a user's.
    """

    def __init__(
        self, coupler: CouplerLike, seed: int = 0, noise: float = 0.0, merge: bool = True
    ) -> None:
        self.seed, self.noise, self.merge = seed, checked_noise(noise), merge
        if isinstance(coupler, str) and ":" in coupler:
            coupler = load_object(coupler, "coupler")
        self.custom = None if isinstance(coupler, str) else checked_coupler(coupler)
        self.name = self.custom.name if self.custom else str(coupler)
        if self.custom and self.name in _RESERVED:
            raise McgError(f"{self.name!r} is a built-in coupler's name; give yours another")
        if not self.custom and self.name not in COUPLERS:
            raise McgError(
                f"unknown coupler {self.name!r}; choose from {', '.join(COUPLERS)}, or give your "
                "own as FILE.py:NAME"
            )
        if self.noise and not self.custom and self.name in ("interval", "midpoint"):
            raise McgError(NO_NOISE.format(self.name))
        if self.noise and self.custom and not getattr(self.custom, "handles_noise", False):
            raise McgError(f"the coupler {self.name} does not set `handles_noise`")

    @property
    def is_factored(self) -> bool:
        """Whether it is a form of FIMEC, which needs independent components."""
        return not self.custom and self.name in ("fimec", "fimec-shuffled")

    def seeded(self, seed: int) -> "CouplerConfig":
        """Return the same settings with another seed."""
        return CouplerConfig(self.custom or self.name, seed, self.noise, self.merge)

    def for_steganography(self) -> "CouplerConfig":
        """Return these settings, unless their symbols would depart from a cover model's."""
        if self.name == "midpoint" and not self.custom:
            raise McgError(
                "the midpoint coupler follows the cover model only approximately, so its texts "
                "could be told from the model's own; use interval or arimec"
            )
        return self

    def encoder(
        self, space: MessageSpace, message: Sequence[int], random: Random
    ) -> TrackedEncoder:
        if self.custom:
            setup = self._setup(space)
            return CustomEncoder(self.custom, setup, message, random, space.max_candidates)
        if self.name == "interval":
            return IntervalEncoder(space.source, message, self.seed, random)
        if self.name == "midpoint":
            return MidpointEncoder(space.source, message, random)
        return self._imec(space, message, random=random, max_candidates=space.max_candidates)

    def decoder(self, space: MessageSpace) -> TrackedDecoder:
        if self.custom:
            return CustomDecoder(self.custom, self._setup(space))
        if self.name == "interval":
            return IntervalDecoder(space.source, self.seed)
        if self.name == "midpoint":
            return MidpointDecoder(space.source)
        return self._imec(space, None)

    def _setup(self, space: MessageSpace) -> Setup:
        return Setup(space.source, space.branching, self.seed, self.noise)

    def _imec(
        self, space: MessageSpace, message: Sequence[int] | None, **options: Any
    ) -> SequenceIMEC:
        options |= {"merge": self.merge, "noise": self.noise}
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
        return PrefixTreeIMEC(root, space.branching, is_exact, message, **options)
