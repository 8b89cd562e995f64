"""Import MuJoCo Playground's ONNX policies, then walk and send with them on fresh seeds."""

import argparse
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import mcg
from eval.common import update
from eval.robots.playground import ROBOTS, Joystick, policy_path, stock_policy
from mcg.eval import estimate
from mcg.importing import import_agent
from mcg.train import play

FIRST_SEED = 70_000  # An import's own games start at 1,000,000.


def episode_return(env: gym.Env, policy: Callable[[np.ndarray], np.ndarray], seed: int) -> float:
    """Play one episode without mcg."""
    (observation, _), total, over = env.reset(seed=seed), 0.0, False
    while not over:
        observation, reward, terminated, truncated, _ = env.step(policy(observation))
        total, over = total + float(reward), terminated or truncated
    return total


def measure(robot: str, given: argparse.Namespace) -> dict[str, Any]:
    """Compare the imported agent with ONNX Runtime's play of the same file, seed by seed."""
    game = f"playground/{robot}-v0"
    gym.register(game, Joystick, kwargs={"checkout": given.checkout, "robot": robot})
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        import_agent(game, policy_path(given.checkout, robot), folder)
        seconds, agent = time.process_time() - start, mcg.load_agent(folder)

    env, seeds = gym.make(game), range(FIRST_SEED, FIRST_SEED + given.games)
    env.action_space.seed(FIRST_SEED)
    stock, floor = (
        np.array([episode_return(env, policy, seed) for seed in seeds])
        for policy in (stock_policy(given.checkout, robot), lambda _: env.action_space.sample())
    )
    episodes = [play(agent, env, seed) for seed in seeds]
    returns = np.array([episode.total_reward for episode in episodes])

    message = random.Random(FIRST_SEED).randbytes(given.bytes)
    trajectory = mcg.load(game, agent=agent).send(message, seed=FIRST_SEED)
    return {
        **{"robot": robot, "games": given.games, "import_seconds": seconds},
        **{"stock_return": stock.mean(), "random_return": floor.mean()},
        **estimate("return", returns),
        **estimate("kept", 1 - (stock - returns) / (stock.mean() - floor.mean())),
        **estimate("bits_a_step", [episode.bits / episode.steps for episode in episodes]),
        **{"bytes": given.bytes, "sending_steps": len(trajectory)},
        "sending_return": float(np.mean(trajectory.returns)),
        "delivered": mcg.receive(trajectory, agent=agent).message == message,
    }


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("checkout", type=Path, help="of google-deepmind/mujoco_playground")
options.add_argument("--robots", nargs="+", default=list(ROBOTS), choices=ROBOTS)
options.add_argument("--games", type=int, default=30)
options.add_argument("--bytes", type=int, default=10_000, help="of the random message")
given = options.parse_args()
for robot in given.robots:
    update("robots/imported-policies", [measure(robot, given)], "robot")
