"""Steps a second on CartPole, of `mcg train` and of Stable-Baselines3's PPO, by CPU time."""

import tempfile
import time
import warnings
from collections.abc import Callable

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from eval.common import save
from mcg.train import train


def speed(learn: Callable[[int], object], steps: int) -> float:
    """Return steps a second, after a short run has paid for the imports."""
    learn(2048)
    start = time.process_time()
    learn(steps)
    return steps / (time.process_time() - start)


def ours(steps: int) -> None:
    """The whole command counts: its checks, its confirmation and its report."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        train("CartPole-v1", folder, steps=steps, progress=False)


def defaults(steps: int) -> None:
    """Stable-Baselines3's PPO as it comes, with one copy of the game."""
    PPO("MlpPolicy", "CartPole-v1", device="cpu").learn(steps)


def alike(steps: int) -> None:
    """The same, with our numbers of copies, epochs and minibatches."""
    games = make_vec_env("CartPole-v1", 64)
    PPO("MlpPolicy", games, n_steps=128, batch_size=1024, n_epochs=4, device="cpu").learn(steps)


torch.set_num_threads(1)
runs = {"mcg": (ours, 2**20), "ppo_defaults": (defaults, 2**13), "ppo_alike": (alike, 2**17)}
save("agents/training-speed", {name: speed(*run) for name, run in runs.items()})
