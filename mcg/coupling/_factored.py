"""The partition set of factored IMEC (FIMEC), as in Sokota et al. (2024).

A message is a list of independent components, such as a ciphertext's bytes. Each component gives
one partition, and each step couples the one with the most posterior entropy. An update touches only
that component, so the posterior stays factored. Tabular IMEC (TIMEC) is the case of one component.
"""

import heapq
from collections.abc import Iterable

from mcg._portable import Floats, Ints, entropy, kernel, log2
from mcg.coupling._source import Belief, FactoredSource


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
