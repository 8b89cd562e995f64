"""Factored and tabular IMEC (FIMEC and TIMEC): Algorithms 2 and 1 of Sokota et al. (2024).

A message is a list of independent components, such as a ciphertext's bytes. Each component gives
one partition, and each step couples the one with the most posterior entropy. An update touches only
that component, so the posterior stays factored. TIMEC is the case of one component.
"""

import heapq
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mcg._portable import Floats, Ints, Keystream, entropy, kernel, log2
from mcg.coupling._imec import SequenceIMEC, SequencePartitions
from mcg.coupling._marginals import components_of
from mcg.coupling._queries import IterativeCoupling
from mcg.coupling._sources import Belief, FactoredSource, Random


class FIMEC(IterativeCoupling):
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


class FactoredPartitions:
    """Keeps the components in a heap by entropy, so that a step barely feels their number."""

    def __init__(self, components: Iterable[Floats]) -> None:
        self._components: list[Floats] = []  # Each one's posterior, of shape (values,).
        self._modes: list[int] = []  # Each one's likeliest value.
        self._surprisals: list[float] = []  # Of those values, in bits.
        self._heap: list[tuple[float, int]] = []  # Minus each one's entropy, and its index.
        self._total_surprisal = 0.0  # Of the likeliest message, in bits.
        self._mode_changes = 0  # It serves as the likeliest message's id.
        self._extend(components)

    def select(self) -> Floats:
        return self._components[self._heap[0][1]]

    def block_of(self, message: Ints) -> int:
        return message.item(self._heap[0][1])

    def update(self, posterior: Floats) -> None:
        index = self._heap[0][1]
        bits, mode, surprisal = _summarise(posterior)
        heapq.heapreplace(self._heap, (-bits, index))
        self._total_surprisal += surprisal - self._surprisals[index]
        self._mode_changes += mode != self._modes[index]
        self._components[index] = posterior
        self._modes[index] = mode
        self._surprisals[index] = surprisal

    def belief(self) -> Belief:
        return Belief([], FactoredSource(self._components))

    def candidate(self) -> int | None:
        return self._mode_changes if self._total_surprisal < 1.0 else None

    def _extend(self, components: Iterable[Floats]) -> None:
        previous = None
        for component in components:
            if component is not previous:  # A uniform prior repeats one array.
                bits, mode, surprisal = _summarise(component)
            previous = component
            heapq.heappush(self._heap, (-bits, len(self._components)))
            self._total_surprisal += surprisal
            self._components.append(component)
            self._modes.append(mode)
            self._surprisals.append(surprisal)


@kernel
def _summarise(masses: Floats) -> tuple[float, int, float]:
    """Return the entropy, the likeliest index and its information, in bits."""
    mode = int(masses.argmax())
    return entropy(masses), mode, -log2(masses[mode])


MIN_VALUES = 1024
"""With fewer values than this in every component, dropping some saves no time."""

# A partition with fewer blocks than this is left as it is.
_MIN_BLOCKS_TO_REDUCE = 64


class SparseFactoredPartitions(FactoredPartitions):
    """For components with many values, such as tokens. It gives the same bits, sooner.

    An exact step rules out about half of a component's values. Its partition then has a block for
    each value that is left, and one for all others. A block without mass never takes part in a
    coupling, and the others keep their order.
    """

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


class ShuffledPartitions:
    """Presents the blocks of `partitions` in an order that the shared `seed` fixes.

    The greedy coupling breaks ties towards the lower index, so under a uniform prior it keeps
    neighbouring blocks together. A tokenizer gives its commonest tokens the lowest ids, and FIMEC
    therefore learns little about which of those was sent. Shuffling parts them, while the guess
    still breaks ties towards the commoner token. This gives the paper's baseline.
    """

    def __init__(self, partitions: SequencePartitions, seed: int) -> None:
        self._partitions = partitions
        self._keystream = Keystream(seed, "shuffle")
        self._permutations: dict[int, tuple[Ints, Ints]] = {}

    def select(self) -> Floats:
        blocks, _ = self._permutation()
        return self._partitions.select()[blocks]

    def block_of(self, message: Ints) -> int:
        _, places = self._permutation()
        block = self._partitions.block_of(message)
        # A block that does not exist stays out of range, for the caller to refuse.
        return places.item(block) if 0 <= block < len(places) else block

    def update(self, posterior: Floats) -> None:
        _, places = self._permutation()
        self._partitions.update(posterior[places])

    def belief(self) -> Belief:
        return self._partitions.belief()

    def candidate(self) -> int | None:
        return self._partitions.candidate()

    def _permutation(self) -> tuple[Ints, Ints]:
        """Return the chosen partition's block at each place, and the place of each block."""
        size = len(self._partitions.select())
        if size not in self._permutations:
            keys = np.frombuffer(self._keystream.read(8 * size), ">u8")
            blocks = np.argsort(keys, kind="stable")
            self._permutations[size] = blocks, np.argsort(blocks)
        return self._permutations[size]
