"""The benchmarks' marginals. They cost almost nothing, so a benchmark times the coupler.

Each row of `data/top50.npy` is a sorted top-50 next-token distribution of SmolLM2-135M-Instruct.
"""

import math
import zlib
from pathlib import Path

import gymnasium as gym
import numpy as np

import mcg

# Shape (rows, 50).
_ROWS = np.load(Path(__file__).parent / "data" / "top50.npy").astype(np.float64)
_ROWS /= _ROWS.sum(axis=1, keepdims=True)
_REMEMBERED = 100  # Symbols. A checksum of more would make the prior's own cost grow.


class Sequences:
    """Sequences of one length, as a marginal that this package and `ssokota/mec` both accept."""

    def __init__(self, length: int, branching_factor: int) -> None:
        self.length = length
        self.branching_factor = branching_factor
        self.calls = 0
        self._rng = np.random.default_rng(0)

    def conditional(self, prefix: list[int]) -> np.ndarray:
        """Return the next symbol's distribution."""
        raise NotImplementedError

    def is_terminal(self, prefix: list[int]) -> bool:
        """Say whether the prefix has the full length."""
        return len(prefix) == self.length

    def evaluate(self, z: list[int]) -> float:
        """Return the natural log-probability."""
        masses = [self.conditional(z[:depth])[symbol] for depth, symbol in enumerate(z)]
        return sum(map(math.log, masses)) if all(masses) else -math.inf

    def sample(self) -> tuple[list[int], float]:
        """Return a sequence and its natural log-probability."""
        z: list[int] = []
        likelihood = 0.0
        while not self.is_terminal(z):
            masses = self.conditional(z)
            z.append(int(self._rng.choice(len(masses), p=masses)))
            likelihood += math.log(masses[z[-1]])
        return z, likelihood


class Text(Sequences):
    """Tokens whose distribution is the row that a checksum of the prefix picks."""

    def __init__(self, length: int) -> None:
        super().__init__(length, _ROWS.shape[1])

    def conditional(self, prefix: list[int]) -> np.ndarray:
        """Return the next token's distribution."""
        self.calls += 1
        return _ROWS[zlib.crc32(bytes(prefix[-_REMEMBERED:]), len(prefix)) % len(_ROWS)]


class Steps(Sequences):
    """Independent symbols, with one row of `table` a step."""

    def __init__(self, table: np.ndarray) -> None:
        super().__init__(*table.shape)
        self.component_distributions = list(table)

    def conditional(self, prefix: list[int]) -> np.ndarray:
        """Return this step's distribution."""
        return self.component_distributions[len(prefix)]


class FreshText(Text):
    """`Text`, computing a new array at each call, as a user's model does."""

    def conditional(self, prefix: list[int]) -> np.ndarray:
        """Return the next token's distribution."""
        row = super().conditional(prefix)
        return row / row.sum()


class FreshSteps(Steps):
    """`Steps`, returning a new array at each call."""

    def conditional(self, prefix: list[int]) -> np.ndarray:
        """Return this step's distribution."""
        return super().conditional(prefix).copy()


def cartpole_channel(seed: int) -> Steps:
    """Record the default agent's probabilities over one CartPole episode."""
    agent, env = mcg.load_agent("CodeCart"), gym.make("CartPole-v1")
    rng = np.random.default_rng(seed)
    observation, _ = env.reset(seed=seed)
    table, over = [], False
    while not over:
        table.append(agent.probabilities(observation))
        observation, _, terminated, truncated, _ = env.step(rng.choice(2, p=table[-1]))
        over = terminated or truncated
    return Steps(np.array(table))
