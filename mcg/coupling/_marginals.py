"""Users' duck-typed marginals, turned into sources."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from random import Random as Generator
from typing import Any

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.coupling._sources import END, Belief, FactoredSource, Random, Source, as_distribution


class Marginal(ABC):
    """The base of our own marginals, which are sources underneath."""

    branching_factor: int

    def __init__(self, seed: int | None) -> None:
        self._random = uniform_numbers(seed)

    @abstractmethod
    def source(self, prefix: Sequence[int] = ()) -> Source:
        """Return the node of the prefix tree that `prefix` leads to.

        :meta private:
        """

    def assumed_components(self) -> list[Floats] | None:
        """Return the independent components that FIMEC works with, if there are any.

        :meta private:
        """
        return components_of(self, "prior")

    def conditional(self, prefix: Sequence[int]) -> Floats:
        """Return the distribution of the symbol after `prefix`, of shape (symbols,)."""
        return self.source(prefix).probabilities().copy()

    def is_terminal(self, prefix: Sequence[int]) -> bool:
        """Say whether `prefix` is a whole sequence."""
        return len(self.conditional(prefix)) == 0

    def evaluate(self, z: Sequence[int]) -> float:
        """Return the natural log-probability of `z`, or -inf."""
        return Belief([], self.source()).log_probability(z)

    def sample(self) -> tuple[list[int], float]:
        """Return a random sequence and its natural log-probability."""
        return Belief([], self.source()).draw(self._random)


def uniform_numbers(seed: int | None) -> Random:
    """Make a private generator. Python keeps this sequence the same from version to version."""
    return Generator(None if seed is None else int(seed)).random


def components_of(marginal: Any, name: str) -> list[Floats] | None:
    """Return the checked components of a factored or tabular marginal, and None for any other."""
    if hasattr(marginal, "component_distributions"):
        return [
            as_distribution(component, f"{name}.component_distributions[{index}]")
            for index, component in enumerate(marginal.component_distributions)
        ]
    if hasattr(marginal, "distribution"):
        return [as_distribution(marginal.distribution, f"{name}.distribution")]
    return None


def source_of(marginal: Any, name: str) -> Source:
    """Return the root of any marginal's prefix tree."""
    if isinstance(marginal, Marginal):
        return marginal.source()
    if hasattr(marginal, "conditional") and hasattr(marginal, "is_terminal"):
        return _UserSource(_PrefixCursor(marginal, f"{name}.conditional(prefix)"), None, 0, 0)
    components = components_of(marginal, name)
    if components is None:
        raise TypeError(
            f"{name} is not a marginal: it needs `distribution`, `component_distributions`, "
            "or `conditional` and `is_terminal`"
        )
    return FactoredSource(components)


def branching_of(marginal: Any, name: str) -> int:
    """Return the most symbols that can follow any prefix."""
    if hasattr(marginal, "branching_factor"):
        return int(marginal.branching_factor)
    components = components_of(marginal, name)
    if components is None:
        raise TypeError(f"{name} needs a `branching_factor`")
    return max(map(len, components), default=1)


class _PrefixCursor:
    """Asks a user's marginal about nodes, with one prefix list that it edits as it moves.

    Building a new list for each call would take time in proportion to the prefix's length.
    """

    def __init__(self, marginal: Any, name: str) -> None:
        self._marginal = marginal
        self._name = name
        self._prefix: list[int] = []
        self._nodes: list[_UserSource] = []

    def probabilities(self, node: "_UserSource") -> Floats:
        prefix, nodes = self._prefix, self._nodes
        if nodes and node.parent is nodes[-1]:  # The usual move is one step down.
            nodes.append(node)
            prefix.append(node.symbol)
            return self.conditional(prefix)
        missing = []
        while node.parent and not (node.depth <= len(nodes) and nodes[node.depth - 1] is node):
            missing.append(node)
            node = node.parent
        del prefix[node.depth :], nodes[node.depth :]
        while missing:
            nodes.append(missing.pop())
            prefix.append(nodes[-1].symbol)
        return self.conditional(prefix)

    def conditional(self, prefix: list[int]) -> Floats:
        masses, length = END, len(prefix)
        if not self._marginal.is_terminal(prefix):
            masses = as_distribution(self._marginal.conditional(prefix), self._name)
        if len(prefix) != length:
            raise McgError(f"{self._name} changed its argument; copy the list first")
        return masses


@dataclass(slots=True, eq=False, repr=False)
class _UserSource(Source):
    cursor: _PrefixCursor
    parent: "_UserSource | None"
    symbol: int
    depth: int

    def probabilities(self) -> Floats:
        return self.cursor.probabilities(self)

    def after(self, symbol: int) -> Source:
        return _UserSource(self.cursor, self, symbol, self.depth + 1)

    def along(self, path: list[int]) -> Iterator[Floats]:
        if self.depth or path:
            yield from super().along(path)
        else:  # The path is itself the prefix, so no nodes are needed.
            while len(masses := self.cursor.conditional(path)):
                yield masses
