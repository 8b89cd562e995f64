"""Measuring a policy's return and bits on sampled episodes."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.special import stdtrit

from mcg.agents import Agent
from mcg.envs import EpisodeStats, play, rollout

MAX_EPISODE_STEPS = 30_000
"""Where an episode that has not ended is stopped."""


@dataclass(frozen=True)
class Budget:
    """How much to play. It counts no seconds, so that a seed repeats.

    Attributes:
        episodes: Play at least so many...
        min_steps: ...and more of them if they are short...
        max_episodes: ...up to so many.
        max_steps: Whatever the others say, start no third episode after so many steps.
    """

    episodes: int
    min_steps: int
    max_episodes: int
    max_steps: int

    def episodes_of(self, length: float) -> int:
        """Return how many episodes of a mean `length` it pays for."""
        wanted = min(max(self.episodes, self.min_steps / length), self.max_episodes)
        return math.ceil(max(2, min(wanted, self.max_steps / length)))


class Measurement:
    """Statistics of the episodes that have been added."""

    def __init__(self) -> None:
        self.returns: list[float] = []
        self.steps, self.bits = 0, 0.0

    def add(self, episode: EpisodeStats) -> None:
        self.returns.append(episode.total_reward)
        self.steps += episode.steps
        self.bits += episode.bits

    def spends(self, budget: Budget) -> bool:
        """Say whether the episodes so far use up a budget."""
        return bool(self.steps) and self.games >= budget.episodes_of(self.steps / self.games)

    @property
    def games(self) -> int:
        return len(self.returns)

    @property
    def mean(self) -> float:
        return float(np.mean(self.returns))

    @property
    def std(self) -> float:
        return float(np.std(self.returns, ddof=1))

    @property
    def error(self) -> float:
        """The mean's standard error."""
        return self.std / math.sqrt(self.games)

    @property
    def interval(self) -> tuple[float, float]:
        """Student's 95% interval for the mean return."""
        radius = float(stdtrit(self.games - 1, 0.975)) * self.error
        return self.mean - radius, self.mean + radius

    @property
    def bits_a_step(self) -> float:
        return self.bits / self.steps


def measure(episodes: Iterator[EpisodeStats], budget: Budget) -> Measurement:
    """Take episodes until the budget is spent."""
    measurement = Measurement()
    while not measurement.spends(budget):
        measurement.add(next(episodes))
    return measurement


def sampled_play(agent: Agent, env: gym.Env[Any, Any], first_seed: int) -> Iterator[EpisodeStats]:
    """Yield an agent's episodes on consecutive seeds."""
    return (play(agent, env, seed, max_steps=MAX_EPISODE_STEPS) for seed in count(first_seed))


def random_play(env: gym.Env[Any, Any], first_seed: int) -> Iterator[EpisodeStats]:
    """Yield episodes of actions drawn from the action space. Their bits are not counted."""
    actions = copy.deepcopy(env.action_space)
    actions.seed(first_seed)
    for seed in count(first_seed):
        rewards = []
        for step in islice(rollout(env, lambda *_: actions.sample(), seed), MAX_EPISODE_STEPS):
            rewards.append(step.reward)
            if step.episode_end:
                break
        yield EpisodeStats(sum(rewards), len(rewards), 0.0)
