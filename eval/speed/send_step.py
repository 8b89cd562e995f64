"""What a step of `send` costs beside a step of bare play, on CodeCart. Use an idle machine.

Bare play is the least that an agent needs: its probabilities, one random number and the step.
"""

import random
import statistics
import time
from collections.abc import Callable

import gymnasium as gym

import mcg
from eval.common import save

# The size of the message.
MESSAGE_BYTES = 10_000
# Sending and bare play are each timed this often.
REPEATS = 5

game, env, rng = mcg.load("CodeCart", prior="bytes"), gym.make("CartPole-v1"), random.Random(0)


def send() -> int:
    """Send random bytes with ARIMEC, and return the number of steps."""
    return len(game.send(rng.randbytes(MESSAGE_BYTES), seed=0))


def play_bare(steps: int = 90_000) -> int:
    """Play about as long with no message, and return the number of steps."""
    observation, _ = env.reset(seed=0)
    for _ in range(steps):
        action = int(rng.random() > game.agent.probabilities(observation)[0])
        observation, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            observation, _ = env.reset()
    return steps


def step_microseconds(work: Callable[[], int]) -> float:
    """Time one run."""
    start = time.perf_counter()
    steps = work()
    return 1e6 * (time.perf_counter() - start) / steps


game.send(b"Load the kernels.")
pairs = [(step_microseconds(send), step_microseconds(play_bare)) for _ in range(REPEATS)]
sending, bare = map(statistics.median, zip(*pairs, strict=True))
save("speed/send-step", {"send_us": sending, "bare_us": bare, "ratio": sending / bare})
