"""FIMEC's partition set for components with many values, such as tokens.

Without noise, each step rules out about half of a component's values. Those are dropped from its
partition, so that a step costs as much as what is left. A block without mass never takes part in a
coupling, and the others keep their order, so all symbols and posteriors keep their bits.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcg.coupling._factored import FactoredPartitions
from mcg.coupling._source import Belief, FactoredSource
from mcg.portable import Floats, Ints

MIN_VALUES = 1024
"""With fewer values than this in every component, dropping some saves no time."""


class SparseFactoredPartitions(FactoredPartitions):
    """A reduced partition has a block for each value that is left, and one for all others."""

    def __init__(self, components: Sequence[Floats]) -> None:
        super().__init__(components)
        self._sizes = list(map(len, components))
        # For each reduced component, the values that are left, in ascending order.
        self._values: dict[int, Ints] = {}

    def block_of(self, message: Ints) -> int:
        index = self._heap[0][1]
        value = message.item(index)
        # A value that does not exist stays out of range, for the caller to refuse.
        if index not in self._values or not 0 <= value < self._sizes[index]:
            return value
        return _place_of(value, self._values[index])

    def update(self, posterior: Floats) -> None:
        index = self._heap[0][1]
        kept = np.flatnonzero(posterior > 0.0)
        if len(kept) < len(posterior) - 1:
            self._values[index] = self._values[index][kept] if index in self._values else kept
            self._modes[index] = _place_of(self._modes[index], kept)
            posterior = np.append(posterior[kept], 0.0)
        super().update(posterior)

    def belief(self) -> Belief:
        return Belief([], FactoredSource(_Expanded(self._components, self._values, self._sizes)))


def _place_of(item: int, ascending: Ints) -> int:
    """Return an item's index, or the length if it is absent."""
    place = int(ascending.searchsorted(item))
    return place if place < len(ascending) and ascending[place] == item else len(ascending)


class _Expanded(Sequence[Floats]):
    """The components with all their values again. Each is expanded only when it is read."""

    def __init__(self, components: list[Floats], values: dict[int, Ints], sizes: list[int]) -> None:
        self._components, self._values, self._sizes = components, values, sizes

    def __len__(self) -> int:
        return len(self._sizes)

    def __getitem__(self, index: Any) -> Any:
        if index not in self._values:
            return self._components[index]
        masses = np.zeros(self._sizes[index])
        masses[self._values[index]] = self._components[index][:-1]
        return masses
