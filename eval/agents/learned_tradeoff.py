"""CodeGrid's trade-off, learnt from play with its transition table hidden, beside the exact one.

The exact figure is the most bits a step of any policy that meets the goal. It is computed here,
with none of the package's own value iteration.
"""

import argparse
import tempfile

import gymnasium as gym
import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from eval.common import save
from mcg.eval import tradeoff

HORIZON = 8
_, SUCCESSORS, REWARDS, ENDED = np.array(gym.make("mcg/Grid-v0").unwrapped.P)[:, :, 0].T.swapaxes(
    1, 2
)
SUCCESSORS = SUCCESSORS.astype(int)  # (states, actions), as are the other two.


class Hidden(gym.Env):
    """CodeGrid, with nothing to read but its steps."""

    def __init__(self) -> None:
        env = gym.make("mcg/Grid-v0")
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.reset, self.step = env.reset, env.step


def optimum(weight: float, cost: float) -> tuple[float, float]:
    """Maximise `weight` x return + entropy - `cost` x steps. Return the return and nats a step."""
    value, totals = np.zeros(len(REWARDS)), np.zeros((3, len(REWARDS)))
    for _ in range(HORIZON):
        logits = weight * REWARDS - cost + (1 - ENDED) * value[SUCCESSORS]
        value = logsumexp(logits, axis=1)
        log_policy = logits - value[:, None]
        gains = np.stack([REWARDS, -log_policy, np.ones_like(REWARDS)])
        totals = (np.exp(log_policy) * (gains + (1 - ENDED) * totals[:, SUCCESSORS])).sum(axis=2)
    mean_return, nats, steps = totals[:, 0]
    return mean_return, nats / steps


def most_bits_a_step(goal: float) -> float:
    """Maximise the ratio by Dinkelbach's method: each step costs the best ratio so far."""
    ratio = 0.0
    for _ in range(20):
        weight = brentq(lambda weight, cost=ratio: optimum(weight, cost)[0] - goal, 0, 100)
        ratio = optimum(weight, ratio)[1]
    return ratio / np.log(2)


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--goals", type=float, nargs="+", default=[0.5, 0.75, 0.95])
options.add_argument("--seeds", type=int, default=1)
given = options.parse_args()
with tempfile.TemporaryDirectory() as folder:
    rows = tradeoff(
        Hidden, folder, min_return=given.goals, seeds=given.seeds, seed=20, progress=True
    )
for row in rows:
    row["exact_bits_a_step"] = most_bits_a_step(row["min_return"])
    row["runs"] = [
        {key: run[key] for key in ("seed", "steps", "return", "bits_a_step")} for run in row["runs"]
    ]
save("agents/learned-tradeoff", rows)
