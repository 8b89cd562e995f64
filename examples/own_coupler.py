"""Your own coupler: settle the message one symbol at a time, and plot that beside ARIMEC."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mcg.coupling import Belief, Setup, check_coupler, greedy_mec, pick
from mcg.eval import plot, sweep


class End:
    """Either end. It couples the first uncertain symbol's posterior with the channel."""

    def __init__(self, setup: Setup, message: Sequence[int] = (), random: Callable | None = None):
        self.message, self.random = message, random
        self.certain, self.node, self.posterior = [], setup.prior, setup.prior.probabilities()

    def send(self, channel: np.ndarray) -> int:
        """Draw from the message's row of the coupling or, once all is said, from the channel."""
        row = channel
        if len(self.posterior):
            row = greedy_mec(self.posterior, channel)[self.message[len(self.certain)]]
        symbol = pick(row, self.random())
        self.observe(channel, symbol)
        return symbol

    def observe(self, channel: np.ndarray, symbol: int) -> None:
        """Update by Bayes' rule, and move past every symbol that is now certain."""
        if len(self.posterior):
            column = greedy_mec(self.posterior, channel)[:, symbol]
            self.posterior = column / math.fsum(column[column > 0])
        while np.count_nonzero(self.posterior) == 1:
            self.certain.append(int(self.posterior.argmax()))
            self.node = self.node.after(self.certain[-1])
            self.posterior = self.node.probabilities()

    def belief(self) -> Belief:
        """Return the certain symbols, the next one's posterior, and the prior beyond it."""
        return Belief(self.certain, self.node.reweighted(self.posterior))


class OneByOne:
    """The coupler: a name, and a way to make each end."""

    name, encoder, decoder = "one-by-one", End, End


if __name__ == "__main__":
    check_coupler(OneByOne(), samples=1000)
    rows = sweep("CodeCart", tokens=[40, 70, 100], games=4, couplers=[OneByOne(), "arimec"])
    plot(rows, "couplers.png")
    for row in rows:
        print(f"{row['coupler']} at {row['tokens']} tokens: error rate {row['error_rate']:.1f}")
