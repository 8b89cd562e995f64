"""A partition set whose blocks are coupled in a pseudo-random order.

The greedy coupling breaks ties towards the lower index, so under a uniform prior it keeps
neighbouring blocks together. A tokenizer gives its commonest tokens the lowest ids, and FIMEC over
uniform tokens therefore learns little about which of those was sent. Shuffling parts them. The
receiver's guess still breaks ties towards the lower id, which is the commoner token. This gives the
token error rates that Sokota et al. (2024) report for their baseline.
"""

import numpy as np

from mcg._portable import Floats, Ints, Keystream
from mcg.coupling._imec import SequencePartitions
from mcg.coupling._source import Belief


class ShuffledPartitions:
    """Presents the blocks of `partitions` in an order that the shared `seed` fixes."""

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
