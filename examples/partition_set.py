"""Your own partition set: a number below 1,001, seen through its remainders."""

import numpy as np

from mcg.coupling import IMEC

NUMBERS = np.arange(1001)


class Remainders:
    """One partition for each modulus. Its blocks are the numbers with one remainder."""

    def __init__(self) -> None:
        self.posterior = np.full(len(NUMBERS), 1 / len(NUMBERS))
        self.modulus = 7

    def select(self) -> np.ndarray:
        """Choose the modulus whose remainder is hardest to guess."""
        self.modulus = min((7, 11, 13), key=lambda modulus: self._blocks(modulus).max())
        return self._blocks(self.modulus)

    def block_of(self, message: int) -> int:
        """Return the message's block."""
        return message % self.modulus

    def update(self, posterior: np.ndarray) -> None:
        """Scale each block to its new mass."""
        before = self._blocks(self.modulus)
        factors = np.divide(posterior, before, out=np.zeros_like(before), where=before > 0)
        self.posterior *= factors[NUMBERS % self.modulus]

    def _blocks(self, modulus: int) -> np.ndarray:
        return np.bincount(NUMBERS % modulus, self.posterior)


sender, receiver = IMEC(Remainders(), message=437, seed=0), IMEC(Remainders())
for _ in range(20):
    channel = [0.5, 0.3, 0.2]
    receiver.observe(channel, sender.send(channel))
print(f"The number is {receiver.partitions.posterior.argmax()}.")
