"""What every way of training starts from, and what it gives back."""

import json
import re
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from stable_baselines3.common.logger import Logger

from mcg.agents import Network, NetworkAgent, make_distribution
from mcg.envs import GameSpec
from mcg.train._curves import Rows
from mcg.train._evaluation import Budget, Evaluation, random_play
from mcg.train._goal import Goal
from mcg.train._settings import PLACES, Settings

# How much random play is measured, as the floor of a return.
_RANDOM_PLAY = Budget(episodes=100, max_steps=5000)
# Each purpose plays seeds of its own, far from training's and from those that a user would try.
_FIRST_SEEDS = {"calibration": 1_100_000_000, "report": 1_300_000_000, "random": 1_500_000_000}
_SEEDS_A_RUN = 10_000


@dataclass
class Run:
    """One training run.

    Attributes:
        name: The agent's.
        env: A copy of the game, for measuring.
        is_quiet: Whether to show no progress.
    """

    name: str
    game: GameSpec
    env: gym.Env[Any, Any]
    settings: Settings
    checkpoint: Path
    logger: Logger
    is_quiet: bool

    @property
    def description(self) -> dict[str, Any]:
        """All that decides the run, as a checkpoint and `agent.json` hold it."""
        return describe(self.game, self.settings)

    @cached_property
    def goal(self) -> Goal:
        """The return that was asked for, or else the one at which the game counts as solved."""
        value = self.settings.min_return
        if value is None:
            value = getattr(self.env.unwrapped.spec, "reward_threshold", None)
        return Goal(None if value is None else float(value), self._random_play.mean)

    @property
    def reward_scale(self) -> float:
        """The size of random play's reward a step, or 1 if it earns nothing."""
        return float(np.abs(self._random_play.returns()).sum() / self._random_play.steps) or 1.0

    def first_seed(self, purpose: Literal["calibration", "report", "random"]) -> int:
        """Return where a range of fresh seeds starts."""
        return _FIRST_SEEDS[purpose] + self.settings.seed % _SEEDS_A_RUN * _SEEDS_A_RUN

    @cached_property
    def _random_play(self) -> Evaluation:
        return Evaluation(random_play(self.env, self.first_seed("random"))).spend(_RANDOM_PLAY)


@dataclass
class Result:
    """A trained agent.

    Attributes:
        steps: The environment steps that it was trained for. Value iteration takes none.
        best_possible: The optimal policy's return, if it is known.
    """

    agent: NetworkAgent
    curves: Rows
    steps: int | None
    warnings: list[str] = field(default_factory=list)
    best_possible: float | None = None


def assemble_agent(
    name: str, network: Network, env: gym.Env, settings: Settings, squashed: bool = False
) -> NetworkAgent:
    """Give a network its action distribution, with the settings that apply at play time."""
    distribution = make_distribution(
        env.action_space,
        min_probability=settings.min_probability,
        joint=settings.has_joint_actions,
        bins=settings.bins,
        squashed=squashed,
    )
    return NetworkAgent(name, network, distribution)


def describe(game: GameSpec, settings: Settings) -> dict[str, Any]:
    """Return a game and its settings in JSON's types."""
    chosen = {key: value for key, value in asdict(settings).items() if key not in PLACES}
    described = {"environment": game.environment, "options": game.options, **chosen}
    return json.loads(json.dumps(described, default=_json_default))


def _json_default(value: Any) -> Any:
    """Describe an option that JSON cannot hold, such as a class, the same way in every process."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x\w+", "", str(value))
