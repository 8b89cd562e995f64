"""Distributions: of one symbol, and of sequences, seen as nodes of their prefix tree.

`as_distribution` is the one place where a user's probabilities are checked.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mcg._portable import Floats, Ints, inline_kernel, total
from mcg._utils.errors import McgError

Random = Callable[[], float]
"""Returns a uniform number in [0, 1) at each call."""

END: Floats = np.empty(0)
"""The probabilities at the end of a sequence."""


class Source(ABC):
    """What may follow one prefix. A step costs the same however long the prefix is."""

    __slots__ = ()

    @abstractmethod
    def probabilities(self) -> Floats:
        """Return the next symbol's distribution, empty at the end. Do not change the array."""

    @abstractmethod
    def after(self, symbol: int) -> "Source":
        """Return the node one symbol further on."""

    def sparse_probabilities(self) -> tuple[Ints | None, Floats]:
        """Return ascending symbols that hold all the mass, and their probabilities.

        None stands for every symbol. A truncated source can so spare a pass over its zeros.

        :meta private:
        """
        return None, self.probabilities()

    def expecting(self, symbols: Sequence[int]) -> "Source":
        """Return the same distribution, told which path comes next so that it can batch work."""
        return self

    def reweighted(self, masses: Floats) -> "Source":
        """Return this node with another distribution for the next symbol, such as a posterior."""
        return _Reweighted(self, masses)

    def along(self, path: list[int]) -> Iterator[Floats]:
        """Yield each distribution up to the end. The caller adds a symbol to `path` after each.

        :meta private:
        """
        node = self
        while len(masses := node.probabilities()):
            yield masses
            node = node.after(path[-1])


@dataclass(frozen=True, slots=True)
class _Reweighted(Source):
    node: Source
    masses: Floats  # Shape (symbols,).

    def probabilities(self) -> Floats:
        return self.masses

    def after(self, symbol: int) -> Source:
        return self.node.after(symbol)


@dataclass(slots=True, eq=False)
class FactoredSource(Source):
    """Independent symbols, each with its own distribution."""

    components: Sequence[Floats]  # Each has shape (symbols,).
    depth: int = 0  # The index of the next component.

    def probabilities(self) -> Floats:
        return self.components[self.depth] if self.depth < len(self.components) else END

    def after(self, symbol: int) -> Source:
        return FactoredSource(self.components, self.depth + 1)


@dataclass(frozen=True)
class Belief:
    """A distribution over sequences: symbols that are certain, and then whatever `rest` gives."""

    certain: list[int]
    rest: Source

    def log_probability(self, sequence: Sequence[int]) -> float:
        """Return the natural logarithm of a whole sequence's probability, or -inf."""
        if list(sequence[: len(self.certain)]) != list(self.certain):
            return -math.inf
        uncertain = sequence[len(self.certain) :]
        node, result = self.rest.expecting(uncertain), 0.0
        for symbol in uncertain:
            masses = node.probabilities()
            if not allows(masses, symbol):
                return -math.inf
            result += math.log(masses[symbol])
            node = node.after(symbol)
        return -math.inf if len(node.probabilities()) else result

    def majority(self) -> list[int] | None:
        """Return the whole sequence that has more than half of the probability, if one has.

        :meta private:
        """
        node, uncertain, mass = self.rest, [], 1.0
        while len(masses := node.probabilities()):
            uncertain.append(int(masses.argmax()))
            mass *= masses[uncertain[-1]]
            if mass <= 0.5:
                return None
            node = node.after(uncertain[-1])
        return [*self.certain, *uncertain]

    def draw(self, random: Random | None, floor: float = -math.inf) -> tuple[list[int], float]:
        """Return a sequence and its natural log-probability.

        Without `random`, each symbol is the likeliest one. The sequence is cut short where its
        log-probability would fall below `floor`.
        """
        node, sequence, result = self.rest, list(self.certain), 0.0
        while True:
            symbols, masses = node.sparse_probabilities()
            if not len(masses):
                break
            index = pick(masses, random()) if random else int(np.argmax(masses))
            extended = result + math.log(masses[index])
            if extended < floor:
                break
            symbol = index if symbols is None else symbols.item(index)
            sequence.append(symbol)
            node, result = node.after(symbol), extended
        return sequence, result


LIKELIEST = -1.0
"""In place of a uniform number, asks `pick` for the largest mass."""


@inline_kernel
def pick(masses: Floats, uniform: float) -> int:
    """Turn a number in [0, 1) into an index, drawn in proportion to the array `masses`."""
    remaining, chosen = uniform * total(masses), 0
    for index in range(len(masses)):
        if uniform == LIKELIEST:
            chosen = index if masses[index] > masses[chosen] else chosen
        elif masses[index] > 0.0:
            chosen = index
            remaining -= masses[index]
            if remaining < 0.0:
                break
    return chosen


def allows(masses: Floats, symbol: int, noise: float = 0.0) -> bool:
    """Say whether `symbol` can come out: it is in range, and has mass or there is noise."""
    return 0 <= symbol < len(masses) and (noise > 0.0 or masses[symbol] > 0.0)


_FLOAT64 = np.dtype(np.float64)  # Made once, since every step converts a distribution.
_SUM_TOLERANCE = 1e-3  # Wide enough for a float32 softmax over a whole vocabulary.


def as_distribution(values: ArrayLike, name: str) -> Floats:
    """Return a fresh float64 copy of shape (n,) that sums to one, or raise an error on `name`."""
    try:
        masses = np.array(values, _FLOAT64)
    except (TypeError, ValueError) as error:
        raise McgError(f"{name} must be a flat list of probabilities") from error
    if masses.ndim != 1:
        raise McgError(f"{name} must be one-dimensional, but has shape {masses.shape}")
    if not _normalise(masses):
        raise McgError(f"{name} {_describe_problem(masses)}")
    return masses


def renormalised(masses: Floats) -> Floats:
    """Return the same as `as_distribution`, sooner, for an array that is known to be one."""
    copy = masses.copy()
    _normalise(copy)
    return copy


def impossible_symbol(symbol: int) -> McgError:
    """Build the error for an observed symbol that the channel cannot have produced."""
    return McgError(f"symbol {symbol} is impossible: the channel gives it no probability")


class ImpossibleMessageError(McgError):
    """A message lies outside the prior's support."""

    def __str__(self) -> str:
        return "the message is impossible: the prior gives it no probability"


@inline_kernel
def _normalise(masses: Floats) -> bool:
    """Scale masses in place to sum to one. Return False, and leave them, if they are far off."""
    total = 0.0
    for mass in masses:
        if not mass >= 0.0:
            return False
        total += mass
    if not abs(total - 1.0) <= _SUM_TOLERANCE:
        return False
    for index in range(len(masses)):
        masses[index] /= total
    return True


def _describe_problem(masses: Floats) -> str:
    if np.isnan(masses).any():
        return f"holds NaN at index {np.isnan(masses).argmax()}"
    if (masses < 0).any():
        return f"holds a negative mass, {masses.min():g}, at index {masses.argmin()}"
    return f"sums to {masses.sum():g}, not to 1"
