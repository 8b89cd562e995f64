"""What every way of training starts from, and what it gives back."""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from stable_baselines3.common.logger import Logger

from mcg._utils.errors import McgError
from mcg.agents import Agent, Network, NetworkAgent, make_distribution
from mcg.agents.wrappers import ActionMask, TrainingEnv
from mcg.envs import EpisodeStats
from mcg.train._curves import Rows
from mcg.train._evaluation import Budget, Evaluation, noisy_play, random_play, sampled_play
from mcg.train._fingerprint import check_unchanged, game_fingerprint
from mcg.train._game import TrainingGame
from mcg.train._goal import Goal
from mcg.train._settings import PLACES, Settings
from mcg.train._table import Table, table_of

# How much random play is measured, as the floor of a return.
_RANDOM_PLAY = Budget(episodes=100, max_steps=5000)
# Each purpose plays seeds of its own, far from training's and from those that a user would try.
_FIRST_SEEDS = {"calibration": 1_100_000_000, "report": 1_300_000_000, "random": 1_500_000_000}
_SEEDS_A_RUN = 10_000
_SCHEDULES = ("learning_rate", "clip_range")


@dataclass
class Run:
    """One training run.

    Attributes:
        name: The agent's.
        env: A copy of the game, for measuring.
        is_quiet: Whether to show no progress.
    """

    name: str
    game: TrainingGame
    env: gym.Env[Any, Any]
    settings: Settings
    checkpoint: Path
    logger: Logger
    is_quiet: bool

    @cached_property
    def description(self) -> dict[str, Any]:
        """All that decides the run, as a checkpoint and `agent.json` hold it."""
        return describe(self.game, self.settings)

    @cached_property
    def goal(self) -> Goal:
        """The return that was asked for, or else the one at which the game counts as solved."""
        value = self.settings.min_return
        value = self.game.threshold if value is None else float(value)
        if not self.table:
            return Goal(value, self._random_play.mean)
        uniform = self.table.allowed / self.table.allowed.sum(axis=1, keepdims=True)
        return Goal(value, self.table.evaluate(uniform).mean)

    @cached_property
    def table(self) -> Table | None:
        """The game's transition table, if it has one that is the game as played."""
        return table_of(self.env, self.settings.noise, self.settings.states_only)

    @property
    def reward_scale(self) -> float:
        """The size of random play's reward a step, or 1 if it earns nothing."""
        return float(np.abs(self._random_play.returns()).sum() / self._random_play.steps) or 1.0

    def play(self, agent: Agent, first_seed: int) -> Iterator[EpisodeStats]:
        """Yield an agent's episodes on consecutive seeds, with the bits of the run's channel."""
        if self.settings.noise:
            return noisy_play(agent, self.env, first_seed, self.settings.noise)
        return sampled_play(agent, self.env, first_seed)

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
        best_possible: The best return that planning found.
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
        cells=True,
        squashed=squashed,
    )
    return NetworkAgent(
        name, network, distribution, TrainingEnv(is_masked=isinstance(env, ActionMask))
    )


def describe(game: TrainingGame, settings: Settings) -> dict[str, Any]:
    """Return a game and its settings in JSON's types."""
    chosen = {key: value for key, value in asdict(settings).items() if key not in PLACES}
    for values in (chosen, chosen["algorithm_options"]):
        values.update({it: _schedule(values[it]) for it in _SCHEDULES if callable(values.get(it))})
    described = {"environment": game.environment, "options": game.options, **chosen}
    described |= {"wrapper": list(map(str, game.wrappers)), "game": game_fingerprint(game)}
    return json.loads(json.dumps(described, default=_json_default))


def check_same_run(
    stored: dict[str, Any], planned: dict[str, Any], path: Path, remedy: str
) -> None:
    """Refuse to build on a run with other settings or another game. Both are `describe`d.

    An older run lacks the newer keys, and so had them off.
    """
    # A run that lacks `envpool` has bins of another kind. They play no part in learning.
    apart = ("game", "environment", *([] if "envpool" in stored else ["bins"]))
    for key, value in planned.items():
        if key not in apart and stored.get(key, value and None) != value:
            raise McgError(
                f"{path} was trained with {key} = {stored.get(key)}, not {value}; {remedy}"
            )
    # A function is known by a hash, so its fingerprint says better what has changed.
    name = planned["environment"]
    if stored.get("environment") == name or name.startswith("function-"):
        subject = "game" if name.startswith("function-") else f"game {name}"
        check_unchanged(
            stored.get("game", {}), planned["game"], subject, f"{path} was written", remedy
        )
    if stored.get("environment") != name:
        raise McgError(f"{path} was trained on {stored.get('environment')}, not {name}; {remedy}")


def _schedule(function: Callable[[float], float]) -> str:
    """Describe a schedule by its values, as a name such as "<lambda>" tells none from another."""
    values = (f"{function(left / 10):.6g}" for left in range(10, 0, -1))
    return f"a schedule through {', '.join(values)}"


def _json_default(value: Any) -> Any:
    """Describe an option that JSON cannot hold, such as a class, the same way in every process."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x\w+", "", str(value))
