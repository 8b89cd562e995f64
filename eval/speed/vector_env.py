"""A coding game's vector entry point beside Gymnasium's sync mode. Use an idle machine.

Both take the same random actions from the same seeds, in turns, and must give the same results.
"""

import argparse
import time

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from eval.common import save

# The copies of the game in each vector.
ENVIRONMENTS = 64
# The two modes take turns of this many steps, so that drift falls on both.
STEPS_A_TURN = 25


def play(envs: gym.vector.VectorEnv, actions: np.ndarray, reads_guess: bool) -> tuple[float, list]:
    """Return the seconds that some steps take, and their results."""
    results, start = [], time.perf_counter()
    for row in actions:
        *result, infos = envs.step(row)
        results.append([*result, infos.get("correct"), reads_guess and infos.get("guess")])
    return time.perf_counter() - start, results


def compare(reads_guess: bool, turns: int) -> dict:
    """Time both modes. The first turn loads the kernels, and is not counted."""
    modes = [
        gym.make_vec("mcg:mcg/CodeCart-v0", ENVIRONMENTS, vectorization_mode=mode)
        for mode in ("sync", "vector_entry_point")
    ]
    for envs in modes:
        envs.reset(seed=0)
    seconds = []
    for actions in np.random.default_rng(0).integers(
        2, size=(turns + 1, STEPS_A_TURN, ENVIRONMENTS)
    ):
        times, results = zip(*(play(envs, actions, reads_guess) for envs in modes), strict=True)
        if not data_equivalence(*results, exact=True):
            raise RuntimeError("the two modes differ")
        seconds.append(times)
    sync, vector = ENVIRONMENTS * STEPS_A_TURN / np.mean(seconds[1:], axis=0)
    speeds = {"sync_steps_a_second": sync, "vector_steps_a_second": vector}
    return {"reads_guess": reads_guess, **speeds, "ratio": vector / sync}


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--turns", type=int, default=16, help=f"each of {STEPS_A_TURN} steps")
turns = options.parse_args().turns
save("speed/vector-env", [compare(reads_guess, turns) for reads_guess in (False, True)])
