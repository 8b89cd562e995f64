"""FIMEC's partition set for components with many values, such as tokens.

Without noise, each step rules out about half of a component's values. Those are dropped from its
partition, so that a step costs as much as what is left. A block without mass never takes part in a
coupling, and the others keep their order, so all symbols and posteriors keep their bits.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcg._portable import Floats, Ints, kernel
from mcg.coupling._factored import FactoredPartitions
from mcg.coupling._source import Belief, FactoredSource

MIN_VALUES = 1024
"""With fewer values than this in every component, dropping some saves no time."""

# A partition with fewer blocks than this is left as it is.
_MIN_BLOCKS_TO_REDUCE = 64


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
        if len(posterior) >= _MIN_BLOCKS_TO_REDUCE:
            values = self._values.get(index)
            values = np.arange(len(posterior), dtype=np.int32) if values is None else values
            mode = self._modes[index]
            mode = values.item(mode) if mode < len(values) else -1
            self._values[index], posterior = _without_zeros(values, posterior)
            self._modes[index] = _place_of(mode, self._values[index])
        super().update(posterior)

    def belief(self) -> Belief:
        return Belief([], FactoredSource(_Expanded(self._components, self._values, self._sizes)))


@kernel
def _without_zeros(values: Ints, masses: Floats) -> tuple[Ints, Floats]:
    """Return the values that have mass, and their masses with one zero after them."""
    count = np.count_nonzero(masses)
    kept_values, kept_masses = np.empty(count + 1, values.dtype), np.empty(count + 1)
    kept = np.uint64(0)
    for index in range(len(values)):  # Each is written, since a branch would be mispredicted.
        kept_values[kept], kept_masses[kept] = values[index], masses[index]
        kept += np.uint64(masses[index] != 0.0)
    kept_masses[count] = 0.0
    return kept_values[:count], kept_masses


def _place_of(item: int, ascending: Ints) -> int:
    """Return an item's index, or the length if it is absent."""
    place = int(ascending.searchsorted(ascending.dtype.type(item)))  # Or NumPy widens them all.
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
