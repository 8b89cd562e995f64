"""The vector coding games beside Gymnasium's plain vector CartPole, and an earlier checkout's.

Only `step` is timed, in CPU time. Each checkout runs in a process of its own, and they take turns.
"""

import argparse
import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from subprocess import PIPE, Popen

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
TURNS = 10
EPISODE = 500  # The agent's steps.


def turns(case: str, copies: int) -> Iterator[tuple[int, float]]:
    """Yield the steps and the seconds of one turn after another."""
    name, options, has_agent, reads_guess = CASES[case]
    if name != "CartPole-v1" and not reads_guess and hasattr(mcg.envs, "VectorCodingGame"):
        options = options | {"guesses": False}  # A checkout without it guesses only if asked.
    agent, rng = mcg.load_agent("CodeCart"), np.random.default_rng(0)
    envs = gym.make_vec(name, copies, **options)
    observations, _ = envs.reset(seed=0)

    def play(steps: int, has_agent: bool) -> tuple[int, float]:
        nonlocal observations
        seconds = 0.0
        for _ in range(steps):
            actions = rng.integers(envs.single_action_space.n, size=copies)
            if has_agent:
                right = [agent.probabilities(state)[1] for state in observations["state"]]
                actions = (rng.random(copies) < right).astype(int)
            start = time.process_time()
            observations, *_, infos = envs.step(actions)
            if reads_guess:
                infos.get("guess")
            seconds += time.process_time() - start
        return copies * steps, seconds

    play(max(30, 2000 // copies), has_agent=False)  # This loads kernels, and spreads episodes out.
    if has_agent:  # Whole episodes are timed, each with the draw of the next message.
        observations, _ = envs.reset()
    steps = (EPISODE // TURNS + 1) * max(64 // copies, 1) if has_agent else max(2000 // copies, 3)
    while True:
        yield play(steps, has_agent)


def serve() -> None:
    """Play a turn of the case on each line of standard input."""
    running: dict[str, Iterator[tuple[int, float]]] = {}
    for line in sys.stdin:
        if line not in running:
            running[line] = turns(*json.loads(line))
        print(json.dumps(next(running[line])), flush=True)


def compare(folders: list[str], case: str, copies: int) -> dict:
    """Time a case in each checkout, and plain CartPole in the first."""
    totals = np.zeros((len(folders) + 1, 2))
    with ExitStack() as stack:
        servers = [
            stack.enter_context(
                Popen(
                    [sys.executable, "-P", __file__, "--serve"],
                    env=os.environ | {"PYTHONPATH": folder},
                    stdin=PIPE,
                    stdout=PIPE,
                    text=True,
                )
            )
            for folder in folders
        ]
        asked = [(servers[0], "plain CartPole"), *((server, case) for server in servers)]
        for _ in range(TURNS):
            for total, (server, name) in zip(totals, asked, strict=True):
                print(json.dumps([name, copies]), file=server.stdin, flush=True)
                total += json.loads(server.stdout.readline())
    plain, ours, *before = totals[:, 0] / totals[:, 1]
    row = {"case": case, "copies": copies, "steps_a_second": ours, "share_of_plain": ours / plain}
    return row | ({"times_before": ours / before[0]} if before else {})


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--before", metavar="CHECKOUT")
parser.add_argument("--copies", type=int, nargs="+", default=[1, 64, 1024])
parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
arguments = parser.parse_args()
if arguments.serve:
    serve()
else:
    from eval.common import save  # An earlier checkout lacks this.

    checkouts = [".", *filter(None, [arguments.before])]
    cases = [(case, copies) for copies in arguments.copies for case in list(CASES)[1:]]
    save("speed/vector-env", [compare(checkouts, *each) for each in cases])
