"""The rollout loop, which everything that plays a game goes through, and play with no message."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._portable import Floats, Ints, entropy, kernel
from mcg.agents import Agent

EXECUTED = "executed_action"
"""The key in a step's `info` for the action that was executed, if it may not be the chosen one."""


class Transition(NamedTuple):
    """One step of a rollout. `action` is the executed one, and was chosen on `observation`."""

    observation: Any
    action: Any
    reward: float
    next_observation: Any
    episode_start: bool
    terminated: bool
    truncated: bool
    info: dict[str, Any]

    @property
    def episode_end(self) -> bool:
        """Whether this is an episode's last step."""
        return self.terminated or self.truncated


def snapshot(value: Any) -> Any:
    """Return a deep copy of an observation or an action. Numbers and arrays are quick."""
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.copy("K")
    return value if isinstance(value, int | float | np.number) else copy.deepcopy(value)


def rollout(env: gym.Env, act: Callable[[Any, bool], Any], seed: int) -> Iterator[Transition]:
    """Play episode after episode, for as long as the caller takes steps.

    `act` maps an observation, and whether it starts an episode, to an action. `seed` goes to the
    first reset. No reset happens until the step after it is asked for.
    """
    observation, start = env.reset(seed=seed)[0], True
    while True:
        action = act(observation, start)
        # The environment may change an action in place.
        outcome = env.step(action.copy() if isinstance(action, np.ndarray) else action)
        next_observation, reward, terminated, truncated, info = outcome
        executed = info.get(EXECUTED, action)
        ending = bool(terminated), bool(truncated)
        yield Transition(
            observation, executed, float(reward), next_observation, start, *ending, info
        )
        start = any(ending)
        observation = env.reset()[0] if start else next_observation


@dataclass(frozen=True)
class EpisodeStats:
    """One game's return, its length, and the policy's entropy summed over its steps, in bits."""

    total_reward: float
    steps: int
    bits: float


def play(
    agent: Agent,
    env: gym.Env[Any, Any],
    seed: int,
    *,
    stray: float = 0.0,
    noise: float = 0.0,
    max_steps: int = 30_000,
) -> EpisodeStats:
    """Play one episode.

    Args:
        agent: The policy to sample.
        env: A base environment.
        seed: Seeds both the environment and the sampling.
        stray: Epsilon-exploration: the share of steps that pick uniformly among the actions that
            the policy allows, as a sender with an unusual message might.
        noise: The share of steps that pick uniformly among all actions.
        max_steps: Where to stop an episode that has not ended.
    """
    agent = agent.for_env(env)
    agent.check_noise(noise)
    sampler = _Sampler(agent, seed, stray, noise)
    total_reward, steps = 0.0, 0
    for step in islice(rollout(agent.wrap(env), sampler, seed), max_steps):
        total_reward += step.reward
        steps += 1
        if step.episode_end:
            break
    return EpisodeStats(total_reward, steps, sampler.bits)


class _Sampler:
    """Draws actions from an agent's policy, and adds up its entropy in `bits`."""

    def __init__(self, agent: Agent, seed: int, epsilon: float = 0.0, noise: float = 0.0) -> None:
        self._agent = agent
        self._counts = np.array(agent.symbol_counts(), np.int64)
        self._rng = np.random.default_rng([seed, 1])  # Not Gymnasium's stream for this seed.
        self._mixture = float(epsilon), float(noise)
        self._state: Any = None
        self.bits = 0.0

    def __call__(self, observation: Any, episode_start: bool) -> Any:
        policy, self._state = self._agent.policy_at(
            observation, None if episode_start else self._state
        )
        rows = np.array(policy.probabilities, np.float64, order="C", ndmin=2)
        uniforms = self._rng.random(len(rows))
        symbols, self.bits = _draw(rows, self._counts, *self._mixture, uniforms, self.bits)
        return policy.to_action(symbols.tolist(), self._rng)


@kernel
def _draw(
    policy: Floats, counts: Ints, epsilon: float, noise: float, uniforms: Floats, bits: float
) -> tuple[Ints, float]:
    """Return a symbol for each dimension of the action, and `bits` plus the policy's entropy.

    Args:
        policy: Shape (dimensions, values).
        counts: Each row's length without its padding, or empty if no row has any.
        epsilon: The share of a uniform choice among the allowed values.
        noise: The share of a uniform choice among all values.
        uniforms: Shape (dimensions,), each in [0, 1).
        bits: The entropy of the earlier steps.
    """
    symbols = np.empty(len(policy), np.int64)
    for row in range(len(policy)):
        masses = policy[row, : counts[row]] if len(counts) else policy[row]
        bits += entropy(masses)
        allowed = 0
        for mass in masses:
            allowed += mass > 0
        cumulative, so_far = np.empty(len(masses)), 0.0
        for symbol, mass in enumerate(masses):
            mixed = (1 - epsilon) * mass + epsilon * (mass > 0) / allowed
            so_far += (1 - noise) * mixed + noise / len(masses)
            cumulative[symbol] = so_far
        symbols[row] = np.searchsorted(cumulative, uniforms[row] * so_far, side="right")
    return symbols, bits


def collect_observations(
    agent: Agent, env: gym.Env[Any, Any], steps: int, seed: int
) -> list[tuple[Any, bool]]:
    """Return the observations of an agent's first `steps`, and whether each starts an episode."""
    seen: list[tuple[Any, bool]] = []

    def act(observation: Any, episode_start: bool) -> Any:
        seen.append((snapshot(observation), episode_start))
        return sampler(observation, episode_start)

    while len(seen) < steps:
        sampler = _Sampler(agent, seed + len(seen))
        for step in rollout(agent.wrap(env), act, seed + len(seen)):
            if step.episode_end or len(seen) == steps:
                break
    return seen
