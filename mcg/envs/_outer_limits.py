"""Time limits that are wrapped around a game, as `gym.make(max_episode_steps=...)` wraps one.

Gymnasium tells an environment nothing of them, yet a receiver must guess on the step at which one
cuts the episode. Each is a caller of the game's `reset`, so that is where they are found.
"""

import inspect

import gymnasium as gym
from gymnasium.wrappers import TimeLimit


def limits_around(env: gym.Env) -> list[TimeLimit]:
    """Return the time limits through which `env` is being called."""
    limits = []
    frame = inspect.currentframe()
    while frame:
        caller = frame.f_locals.get("self") if frame.f_code is TimeLimit.reset.__code__ else None
        if caller is not None and caller.unwrapped is env.unwrapped:
            limits.append(caller)
        frame = frame.f_back
    return limits


def cuts_this_step(limit: TimeLimit) -> bool:
    """Say whether a limit will end the episode once the step in progress returns to it."""
    return (limit._elapsed_steps or 0) + 1 >= limit._max_episode_steps  # noqa: SLF001
