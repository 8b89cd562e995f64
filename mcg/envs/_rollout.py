"""The rollout loop, which everything that plays a game goes through."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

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
