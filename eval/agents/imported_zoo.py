"""Import the agents of DLR-RM/rl-trained-agents, and measure them on fresh seeds.

For the stock model's return this script unpickles the checkout's files, and needs sb3-contrib.
"""

import argparse
import random
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import sb3_contrib
import stable_baselines3
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

import mcg
from eval.common import SENTENCES, update
from mcg.eval import estimate
from mcg.importing import import_agent
from mcg.train import play

FIRST_SEED = 70_000  # An import's own games start at 1,000,000.


def runs_of(checkout: Path, game: str, algorithms: list[str] | None) -> list[Path]:
    """Return the run folders for any version of a game, if their model is in the checkout."""
    models = sorted(checkout.glob(f"*/{game.rpartition('-v')[0]}-v*/*-v*.zip"))
    wanted = [path for path in models if not algorithms or path.parts[-3] in algorithms]
    return [path.parent for path in wanted if zipfile.is_zipfile(path)]


def stock_returns(run: Path, game: str, games: int) -> np.ndarray:
    """Play the model as the zoo does: with Stable-Baselines3 itself, and deterministically."""
    for module in ("", ".spaces", ".spaces.box", ".spaces.discrete"):  # The pickles name Gym.
        sys.modules.setdefault(f"gym{module}", sys.modules[f"gymnasium{module}"])
    [settings] = run.glob("*/config.yml")
    wrap = TimeFeatureWrapper if "TimeFeature" in settings.read_text() else gym.Wrapper
    env: VecEnv = DummyVecEnv([lambda: wrap(gym.make(game))] * games)
    statistics = settings.with_name("vecnormalize.pkl")
    if statistics.exists():
        env = VecNormalize.load(str(statistics), env)
        env.training = env.norm_reward = False
    name = run.parent.name.upper()
    algorithm = getattr(stable_baselines3, name, None) or getattr(sb3_contrib, name)
    unused = {"learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0, "buffer_size": 1}
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    with warnings.catch_warnings(action="ignore"):
        path = run / f"{settings.parent.name}.zip"
        model = algorithm.load(path, device="cpu", custom_objects=unused | spaces)
    env.seed(FIRST_SEED)
    observations, returns, playing = env.reset(), np.zeros(games), np.ones(games, bool)
    while playing.any():
        observations, rewards, ends, _ = env.step(
            model.predict(observations, deterministic=True)[0]
        )
        returns += rewards * playing
        playing &= ~ends
    return returns


def random_return(game: str, games: int) -> float:
    """Return the mean return of actions drawn from the action space."""
    env, total = gym.make(game), 0.0
    env.action_space.seed(FIRST_SEED)
    for seed in range(FIRST_SEED, FIRST_SEED + games):
        env.reset(seed=seed)
        over = False
        while not over:
            _, reward, terminated, truncated, _ = env.step(env.action_space.sample())
            total, over = total + float(reward), terminated or truncated
    return total / games


def measure(run: Path, game: str, floor: float, given: argparse.Namespace) -> dict[str, Any]:
    """Import one run, then play it and send through it on seeds that the import never used."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        import_agent(game, run, folder, progress=False)
        seconds, agent = time.process_time() - start, mcg.load_agent(folder)
    env, stock = gym.make(game), stock_returns(run, game, given.games)
    episodes = [play(agent, env, FIRST_SEED + index) for index in range(given.games)]
    returns = np.array([episode.total_reward for episode in episodes])
    sender, sending, delivered = mcg.load(game, agent=agent), [], 0
    for seed in range(FIRST_SEED, FIRST_SEED + given.messages):
        rng = random.Random(seed)
        message = rng.randbytes(given.bytes) if given.bytes else rng.choice(SENTENCES)
        trajectory = sender.send(message, seed=seed)
        delivered += mcg.receive(trajectory, agent=agent).message == message
        sending += trajectory.returns
    return {
        **{"game": game, "agent": run.parent.name, "games": given.games, "random_return": floor},
        **estimate("stock_return", stock),
        **estimate("return", returns),
        **estimate("kept", 1 - (stock - returns) / (stock.mean() - floor)),
        **estimate("bits_a_step", [episode.bits / episode.steps for episode in episodes]),
        **{"messages": given.messages, "bytes": given.bytes, "delivered": delivered},
        **{"sending_return": float(np.mean(sending)), "import_seconds": seconds},
    }


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("checkout", type=Path)
options.add_argument("ids", nargs="*", default=["CartPole-v1", "Acrobot-v1", "Pendulum-v1"])
options.add_argument("--algorithms", nargs="+", help="the zoo's folders, such as ppo and sac")
options.add_argument("--games", type=int, default=100)
options.add_argument("--messages", type=int, default=20)
options.add_argument("--bytes", type=int, help="send random bytes, in place of sentences")
given = options.parse_args()
for game in given.ids:
    runs = runs_of(given.checkout, game, given.algorithms)
    if not runs:
        options.error(f"{given.checkout} holds no model for {game}")
    floor = random_return(game, given.games)
    for run in runs:
        update("agents/imported-zoo", [measure(run, game, floor, given)], "game", "agent")
