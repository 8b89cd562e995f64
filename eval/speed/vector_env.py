"""The vector coding games beside Gymnasium's plain vector CartPole, and an earlier checkout's.

Only `step` is timed, in CPU time. Each checkout runs in a process of its own, and they take turns.
"""

import argparse
import json
import os
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np

import mcg

# Each case's id, its options, whether the bundled agent plays, and whether every guess is read.
CASES = {
    "plain CartPole": ("CartPole-v1", {}, False, False),
    "CodeCart, 16 messages": ("mcg/CodeCart-v0", {"prior": 16}, False, True),
    "CodeGrid": ("mcg/CodeGrid-v0", {}, False, True),
    "CodeCart, English": ("mcg/CodeCart-v0", {}, False, True),
    "CodeCart, English, no guesses": ("mcg/CodeCart-v0", {}, False, False),
    "CodeCart, English, the agent's actions": ("mcg/CodeCart-v0", {}, True, True),
    "CodeCart, English, the agent's actions, no guesses": ("mcg/CodeCart-v0", {}, True, False),
}
EPISODE = 501  # The agent's steps, and the one that resets.


def speed(case: str, copies: int) -> float:
    """Return the steps a second, after as long a warm-up as random play needs to spread out."""
    name, options, has_agent, reads_guess = CASES[case]
    if name != "CartPole-v1" and not reads_guess and hasattr(mcg.envs, "VectorCodingGame"):
        options = options | {"guesses": False}  # Before, a guess was worked out when it was read.
    envs, rng = gym.make_vec(name, copies, **options), np.random.default_rng(0)
    observations, _ = envs.reset(seed=0)
    agent = mcg.load_agent("CodeCart")
    if has_agent:
        warm_up, steps = 0, EPISODE * max(8 // copies, 1)
    else:
        warm_up, steps = 40, max(min(12_000 // copies, 3000), 25)
    if has_agent:  # Load the kernels.
        other = gym.make_vec(name, 1, episode_steps=1, **options)
        other.reset(seed=0)
        other.step(np.zeros(1, int))[4].get("guess")
    seconds = 0.0
    for step in range(-warm_up, steps):
        actions = rng.integers(envs.single_action_space.n, size=copies)
        if has_agent:
            right = [agent.probabilities(state)[1] for state in observations["state"]]
            actions = (rng.random(copies) < right).astype(int)
        start = time.process_time()
        observations, *_, infos = envs.step(actions)
        if reads_guess:
            infos.get("guess")
        seconds += (time.process_time() - start) * (step >= 0)
    return copies * steps / seconds


def in_checkout(folder: str, copies: int) -> dict[str, float]:
    """Time every case with another checkout's package."""
    command = [sys.executable, "-P", __file__, "--copies", str(copies), "--child"]
    variables = os.environ | {"PYTHONPATH": folder}
    return json.loads(subprocess.run(command, env=variables, check=True, stdout=-1).stdout)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--before", metavar="CHECKOUT")
parser.add_argument("--copies", type=int, nargs="+", default=[1, 64, 1024])
parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
arguments = parser.parse_args()
if arguments.child:
    print(json.dumps({case: speed(case, arguments.copies[0]) for case in CASES}))
else:
    from eval.common import save

    rows = []
    for copies in arguments.copies:
        now = in_checkout(".", copies)
        before = in_checkout(arguments.before, copies) if arguments.before else {}
        for case, steps in now.items():
            row = {"case": case, "copies": copies, "steps_a_second": steps}
            row["share_of_plain"] = steps / now["plain CartPole"]
            rows.append(row | ({"times_before": steps / before[case]} if before else {}))
    save("speed/vector-env", rows)
