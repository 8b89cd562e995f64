"""CodeCart's ceiling: log2 of the number of 500-step action sequences that keep the pole up.

Sequential Monte Carlo counts them. Each step tries both actions on every particle, multiplies the
count by the survivors a particle, and draws the next particles from those survivors.
"""

import gymnasium as gym
import numpy as np

from eval.common import save
from mcg.eval import estimate

# The size of each population in sequential Monte Carlo.
PARTICLES = 50_000
# The count is repeated from this many starting states.
STARTS = 10
# The length of a perfect game.
STEPS = 500


def bits_from(seed: int) -> float:
    """Estimate the ceiling from one seed's first state."""
    carts, rng = gym.make_vec("CartPole-v1", 2 * PARTICLES), np.random.default_rng(seed)
    carts.reset(seed=seed)
    particles, bits = carts.state[:, [0] * PARTICLES], 0.0
    for _ in range(STEPS):
        carts.state, carts.prev_done[:] = np.tile(particles, 2), False
        _, _, fallen, _, _ = carts.step(np.repeat([0, 1], PARTICLES))
        survivors = np.flatnonzero(~fallen)
        bits += np.log2(len(survivors) / PARTICLES)
        particles = carts.state[:, rng.choice(survivors, PARTICLES, replace=False)]
    return bits


counts = [bits_from(seed) for seed in range(STARTS)]
save(
    "agents/cartpole-ceiling",
    {**estimate("bits", counts), "least": min(counts), "most": max(counts)},
)
