"""Priors that are written out as probabilities."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.coupling import FactoredSource, Marginal, Source, as_distribution


class Factored(Marginal):
    """Sequences of independent symbols.

    Args:
        component_distributions: One distribution of shape (symbols,) for each position.
        seed: Fixes `sample`.
    """

    def __init__(
        self, component_distributions: Iterable[ArrayLike], *, seed: int | None = None
    ) -> None:
        super().__init__(seed)
        self.component_distributions = [
            as_distribution(component, f"component_distributions[{place}]")
            for place, component in enumerate(component_distributions)
        ]
        if not self.component_distributions:
            raise McgError("a prior needs at least one component")
        self.branching_factor = max(map(len, self.component_distributions))

    def source(self, prefix: Sequence[int] = ()) -> Source:
        """:meta private:"""
        return FactoredSource(self.component_distributions, len(prefix))


class Tabular(Factored):
    """One choice from a table. A message is `[index]`.

    Args:
        distribution: Shape (messages,).
        seed: Fixes `sample`.
    """

    def __init__(self, distribution: ArrayLike, *, seed: int | None = None) -> None:
        self.distribution: Floats = as_distribution(distribution, "distribution")
        super().__init__([self.distribution], seed=seed)


class UniformBytes(Factored):
    """Strings of `length` uniform bytes, such as ciphertexts. `seed` fixes `sample`."""

    def __init__(self, length: int, *, seed: int | None = None) -> None:
        super().__init__([np.full(256, 1 / 256)][:length], seed=seed)
        self.component_distributions *= length
