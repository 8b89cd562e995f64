"""Watching games that have no bundled watcher: python -m eval.watching.other_games ZOO [PART ...]

ZOO is a checkout of DLR-RM/rl-trained-agents. LunarLander needs `gymnasium[box2d]`. HalfCheetah
needs `gymnasium[mujoco]`, and MUJOCO_GL=egl where there is no screen.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import gymnasium as gym

import mcg
from eval.common import update
from mcg.eval import watch_sweep
from mcg.watching import train_watcher

# The game, the zoo's run or else a uniform policy, the steps to train on, and the games to read.
PARTS = {
    "invaders": ("ALE/SpaceInvaders-v5", None, 25_000, 20),
    "lander": ("LunarLander-v3", "ppo/LunarLander-v2_1", 25_000, 20),
    "acrobot": ("Acrobot-v1", "dqn/Acrobot-v1_1", 25_000, 5),
    "cheetah": ("plain/HalfCheetah-v5", "sac/HalfCheetah-v3_1", 15_000, 5),
}
MAX_STEPS = 10_000  # Footage is not played if the watcher would need more of it.
NEEDED_BITS = 210  # For 8 bytes.


def plain_cheetah(render_mode: str | None = None) -> gym.Env[Any, Any]:
    """Make a small picture without shadows or reflections, which a CPU draws far sooner."""
    env: Any = gym.make("HalfCheetah-v5", render_mode=render_mode, width=256, height=256).unwrapped
    env.model.vis.quality.shadowsize = env.model.vis.quality.offsamples = 0
    env.model.mat_reflectance[:] = 0
    return env


def uniform(observation: Any) -> list[float]:
    """Choose among the six actions of Space Invaders."""
    return [1 / 6] * 6


def measure(zoo: Path, game: str, run: str | None, steps: int, games: int) -> dict[str, Any]:
    """Train a watcher on pixels, and read undistorted footage of fresh games with it."""
    agent: Any = uniform
    if run:
        with tempfile.TemporaryDirectory() as folder:
            agent = mcg.import_agent(game.removeprefix("plain/"), zoo / run, folder, progress=False)
    start = time.process_time()
    watcher = train_watcher(game, view="video", agent=agent, steps=steps, progress=True)
    row = {"game": game, "training_steps": steps, "training_seconds": time.process_time() - start}
    row["bits_a_step"] = watcher.bits
    if watcher.bits * MAX_STEPS < NEEDED_BITS:
        return row
    return row | watch_sweep(game, "video", games=games, agent=agent, watcher=watcher)[0]


gym.register("plain/HalfCheetah-v5", plain_cheetah, max_episode_steps=1000)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("zoo", type=Path)
parser.add_argument("parts", nargs="*", default=list(PARTS))
given = parser.parse_args()
for part in given.parts:
    update("watching/other-games", [measure(given.zoo, *PARTS[part])], "game")
