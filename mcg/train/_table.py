"""A game's transition table, as Gymnasium's toy-text games publish it in `env.P`."""

import math
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.train._evaluation import MAX_EPISODE_STEPS, random_steps

_CHECK_STEPS = 2000  # Of random play, which must all be in the table for it to be trusted.
_START_SAMPLES = 1000  # Resets that stand in for a start distribution that is not published.
_NEGLIGIBLE = 1e-9  # A share of episodes that may be left unfinished.


class Expectations(NamedTuple):
    """What a policy gets in an episode, exactly. `std` is that of one episode's return."""

    mean: float
    std: float
    steps: float
    bits: float


class Table:
    """All outcomes of `env.unwrapped.P[state][action]`, as parallel arrays.

    Attributes:
        shape: The numbers of states and actions.
        pairs: Each outcome's `state * actions + action`, shape (outcomes,), as are the next four.
        chances: Its probability, given the pair.
        successors: The next state.
        rewards: The game's own.
        ended: Whether it terminates the episode.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        table = getattr(env.unwrapped, "P", None)
        if table is None or not isinstance(env.observation_space, gym.spaces.Discrete):
            raise McgError(
                "value-iteration needs discrete observations and a transition table, env.P"
            )
        if not isinstance(env.action_space, gym.spaces.Discrete):
            raise McgError("value-iteration needs Discrete actions, as the keys of env.P[state]")
        self.shape, first = (len(table), len(table[0])), int(env.action_space.start)
        outcomes = [
            (pair, *outcome)
            for pair, (state, action) in enumerate(np.ndindex(self.shape))
            for outcome in table[state][first + action]
        ]
        columns = map(np.array, zip(*outcomes, strict=True))
        self.pairs, self.chances, self.successors, self.rewards, self.ended = columns
        self._env = env
        self._starts: Floats | None = None

    def evaluate(self, policy: Floats) -> Expectations:
        """Follow a policy of shape (states, actions) to the game's time limit."""
        states, sources = self.shape[0], self.pairs // self.shape[1]
        weights = policy.ravel()[self.pairs] * self.chances
        entropy = -(policy * np.log2(np.where(policy > 0, policy, 1.0))).sum(axis=1)
        # For each state: its probability, and that times the mean return so far.
        mass, so_far = self._start_distribution(), np.zeros(states)
        mean = square = steps = bits = 0.0
        for _ in range(_time_limit(self._env)):
            steps += mass.sum()
            bits += mass @ entropy
            flow, earned = weights * mass[sources], weights * so_far[sources]
            gain = self.rewards * flow
            mean += gain.sum()
            square += self.rewards @ (2 * earned + gain)
            mass, so_far = (
                np.bincount(self.successors, np.where(self.ended, 0, moment), states).astype(float)
                for moment in (flow, earned + gain)
            )
            if mass.sum() < _NEGLIGIBLE:
                break
        return Expectations(*map(float, (mean, math.sqrt(max(square - mean**2, 0)), steps, bits)))

    def _start_distribution(self) -> Floats:
        if self._starts is None:
            counts = getattr(self._env.unwrapped, "initial_state_distrib", None)
            if counts is None:
                seen = [self._env.reset(seed=seed)[0] for seed in range(_START_SAMPLES)]
                counts = np.bincount(seen, minlength=self.shape[0])
            self._starts = np.asarray(counts) / np.sum(counts)
        return self._starts


def has_true_table(env: gym.Env[Any, Any]) -> bool:
    """Say whether a game has a table that its play obeys, which a wrapper may prevent."""
    with suppress(ValueError, TypeError, LookupError):  # `P` may be anything.
        if Table(env).shape[0] != env.observation_space.n:  # type: ignore[attr-defined]
            return False
        table = env.unwrapped.P  # type: ignore[attr-defined]
        return all(
            (step.next_observation, step.reward, step.terminated)
            in [tuple(outcome[1:]) for outcome in table[step.observation][step.action]]
            for step in islice(random_steps(env, 0), _CHECK_STEPS)
        )
    return False


def _time_limit(env: Any) -> int:
    limit = MAX_EPISODE_STEPS
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limit = min(limit, env._max_episode_steps)  # noqa: SLF001 (a spec may be missing)
        env = env.env
    return limit
