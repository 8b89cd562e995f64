"""Comparing agents on the same seeds, with no more games than the question needs."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import Floats
from mcg.agents import Agent
from mcg.agents.wrappers import random_action
from mcg.envs import EpisodeStats, play

_FEWEST_GAMES = 8  # An evaluation starts with so many games, and grows by at least as many.
_MAX_EPISODE_STEPS = 10_000  # For environments whose episodes never end.


@dataclass(frozen=True)
class Budget:
    """So many games, or else so many steps. It counts no seconds, so that a seed repeats."""

    games: int
    steps: int


class Evaluation:
    """One agent's episodes on consecutive seeds, each played when it is first needed."""

    def __init__(self, agent: Agent, env: gym.Env[Any, Any], first_seed: int) -> None:
        self.agent = agent
        self._env = env
        self._first_seed = first_seed
        self.episodes: list[EpisodeStats] = []

    def of(self, agent: Agent) -> "Evaluation":
        """Return another agent's games on the same seeds."""
        return Evaluation(agent, self._env, self._first_seed)

    def returns(self, count: int | None = None) -> Floats:
        """Return the returns of the first `count` games, or else of all so far: shape (games,)."""
        while len(self.episodes) < (count or 0):
            seed = self._first_seed + len(self.episodes)
            self.episodes.append(play(self.agent, self._env, seed, max_steps=_MAX_EPISODE_STEPS))
        return np.array([episode.total_reward for episode in self.episodes[:count]])

    def growing(self, budget: Budget) -> Iterator[Floats]:
        """Yield the returns of more and more games, until the budget is spent."""
        count = _FEWEST_GAMES
        while True:
            yield self.returns(count)
            if self.spends(budget, count):
                return
            count = min(count + max(_FEWEST_GAMES, count // 4), budget.games)

    def spends(self, budget: Budget, count: int) -> bool:
        """Say whether the first `count` games use up a budget."""
        steps = sum(episode.steps for episode in self.episodes[:count])
        return count >= budget.games or steps >= budget.steps

    def all_within(self, budget: Budget) -> Floats:
        """Spend the whole budget, and return the returns: shape (games,)."""
        return list(self.growing(budget))[-1]


def mean_and_error(samples: Floats) -> tuple[float, float]:
    """Return a mean and its standard error."""
    return float(samples.mean()), float(samples.std(ddof=1) / np.sqrt(len(samples)))


class RandomPlay(Agent):
    """Draws from the action space, inside the wrappers of `agent` and within its masks."""

    name = fingerprint = "random"

    def __init__(self, agent: Agent, env: gym.Env[Any, Any], seed: int) -> None:
        self.wrap = agent.wrap  # type: ignore[method-assign]
        self._actions = copy.deepcopy(agent.wrap(env).action_space)
        self._actions.seed(seed)
        self._is_masked = agent.training_env.is_masked

    def probabilities(self, observation: Any) -> Floats:
        return np.ones(1)  # One symbol stands for any action.

    def to_action(self, observation: Any, symbols: list[int], rng: np.random.Generator) -> Any:
        return random_action(self._actions, observation if self._is_masked else None)

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        """It was made from the environment's own space."""
