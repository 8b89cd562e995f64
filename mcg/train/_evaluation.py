"""Evaluating a policy, and finding the hottest one that keeps a return.

Training, importing and sweeps all measure with this. It needs no PyTorch.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import Any, Self, TypeVar

import gymnasium as gym
import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.agents import Agent
from mcg.agents.wrappers import random_action, without_mask
from mcg.envs import EpisodeStats, Transition, play, rollout
from mcg.train._information import information, noise_channel

MAX_EPISODE_STEPS = 30_000
"""Where an episode that has not ended is stopped."""

_FEWEST_EPISODES = 8  # A growing evaluation starts with so many, and grows by at least as many.

_Policy = TypeVar("_Policy")


@dataclass(frozen=True)
class Budget:
    """How much to play. It counts no seconds, so that a seed repeats.

    Attributes:
        episodes: Play so many...
        max_steps: ...but start no third one after so many steps.
        min_steps: If they are short, play on for so many steps...
        max_episodes: ...or until there are so many.
    """

    episodes: int
    max_steps: int
    min_steps: int = 0
    max_episodes: int = 0

    def episodes_of(self, length: float) -> int:
        """Return how many episodes of a mean `length` it pays for."""
        wanted = max(self.episodes, min(self.min_steps / length, self.max_episodes))
        return math.ceil(max(2, min(wanted, self.max_steps / length)))


class Evaluation:
    """A policy's episodes, each played when it is first needed, and their statistics so far."""

    def __init__(self, episodes: Iterator[EpisodeStats]) -> None:
        self._unplayed = episodes
        self.episodes: list[EpisodeStats] = []
        self._steps = [0]  # Of the first n episodes.

    def returns(self, games: int | None = None) -> Floats:
        """Return the returns of the first `games` episodes, or else of all so far: (games,)."""
        self._play(games or 0)
        return np.array([episode.total_reward for episode in self.episodes[:games]])

    def spend(self, budget: Budget) -> Self:
        """Play until the budget is spent."""
        while not self.spends(budget):
            self._play(self.games + 1)
        return self

    def growing(self, budget: Budget) -> Iterator[Floats]:
        """Yield the returns of more and more episodes, until the budget is spent."""
        games, most = _FEWEST_EPISODES, max(budget.episodes, budget.max_episodes)
        while True:
            yield self.returns(games)
            if self.spends(budget, games):
                return
            games = min(games + max(_FEWEST_EPISODES, games // 4), most)

    def spends(self, budget: Budget, games: int | None = None) -> bool:
        """Say whether the first `games` episodes, or else all so far, use up a budget."""
        games = games or self.games
        return games > 0 and games >= budget.episodes_of(self._steps[games] / games)

    @property
    def games(self) -> int:
        """The number of episodes."""
        return len(self.episodes)

    @property
    def steps(self) -> int:
        """The steps of all episodes."""
        return self._steps[-1]

    @property
    def bits(self) -> float:
        """The policy's entropy, summed over all steps."""
        return sum(episode.bits for episode in self.episodes)

    @property
    def bits_a_step(self) -> float:
        """The policy's mean entropy."""
        return self.bits / self.steps

    @property
    def mean(self) -> float:
        """The mean return."""
        return float(self.returns().mean())

    @property
    def std(self) -> float:
        """The standard deviation of one episode's return."""
        return float(self.returns().std(ddof=1))

    @property
    def error(self) -> float:
        """The mean's standard error."""
        return self.std / math.sqrt(self.games)

    def _play(self, games: int) -> None:
        for episode in islice(self._unplayed, max(games - self.games, 0)):
            if not math.isfinite(episode.total_reward):
                raise McgError("the game gave a reward that is NaN or infinite")
            self.episodes.append(episode)
            self._steps.append(self.steps + episode.steps)


def sampled_play(
    agent: Agent, env: gym.Env[Any, Any], first_seed: int, max_steps: int = MAX_EPISODE_STEPS
) -> Iterator[EpisodeStats]:
    """Yield an agent's episodes on consecutive seeds."""
    return (play(agent, env, seed, max_steps=max_steps) for seed in count(first_seed))


def noisy_play(
    agent: Agent, env: gym.Env[Any, Any], first_seed: int, noise: float
) -> Iterator[EpisodeStats]:
    """Do as `sampled_play` does in a game that has actuator `noise`, and count information."""

    def act(observation: Any, _: bool) -> Any:
        policy = agent.policy_at(observation)[0]
        policies.append(policy.probabilities)
        gumbel = policy.probabilities / rng.standard_exponential(len(policy.probabilities))
        return policy.to_action([int(gumbel.argmax())], rng)

    for seed in count(first_seed):
        policies: list[Floats] = []
        rng = np.random.default_rng([seed, 1])
        total = _episode(rollout(env, act, seed), MAX_EPISODE_STEPS).total_reward
        nats = information(np.array(policies), noise_channel(len(policies[0]), noise)).sum()
        yield EpisodeStats(total, len(policies), float(nats) / math.log(2))


def random_play(
    env: gym.Env[Any, Any], first_seed: int, max_steps: int = MAX_EPISODE_STEPS
) -> Iterator[EpisodeStats]:
    """Yield episodes of `random_steps` on consecutive seeds. Their bits are not counted."""
    for seed in count(first_seed):
        # With the game's own seed the actions would repeat its draws, and so foresee them.
        action_seed = np.random.SeedSequence([seed, 1]).generate_state(1).item()
        yield _episode(random_steps(env, seed, action_seed), max_steps)


def _episode(steps: Iterator[Transition], max_steps: int) -> EpisodeStats:
    rewards = []
    for step in islice(steps, max_steps):
        rewards.append(step.reward)
        if step.episode_end:
            break
    return EpisodeStats(sum(rewards), len(rewards), 0.0)


def random_steps(
    env: gym.Env[Any, Any], seed: int, action_seed: int | None = None
) -> Iterator[Transition]:
    """Play uniformly random actions for ever, within the masks of an `ActionMask`."""
    actions = copy.deepcopy(env.action_space)
    actions.seed(seed if action_seed is None else action_seed)
    is_masked = has_masks(env)
    return rollout(env, lambda seen, _: random_action(actions, seen if is_masked else None), seed)


def has_masks(env: gym.Env[Any, Any]) -> bool:
    """Say whether a game's observations are an `ActionMask`'s."""
    return without_mask(env.observation_space) is not env.observation_space


def hottest(
    policies: Sequence[_Policy], passes: Callable[[_Policy], bool], start: int | None = None
) -> int:
    """Bisect for the last of some policies that passes, and return its index, or else -1.

    Args:
        policies: From the coldest to the hottest. Past some point, none passes.
        passes: Says whether one keeps the return.
        start: A good guess. The search then moves out from it, in strides that double.
    """
    low, high, stride = -1, len(policies), 1
    place = (low + high) // 2 if start is None else start
    while high - low > 1:
        if passes(policies[place]):
            low = place
        else:
            high = place
        place = (low + high) // 2
        if start is not None:
            place = min(place, low + stride) if low >= start else max(place, high - stride)
            stride *= 2
    return low
