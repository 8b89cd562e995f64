"""Actuator noise, as in Sokota et al. (2022)."""

import secrets
from typing import Any, SupportsFloat

import gymnasium as gym

from mcg._portable import Keystream
from mcg._utils.errors import McgError
from mcg.coupling import checked_noise
from mcg.envs._rollout import EXECUTED


class ActuatorNoise(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """With probability `noise`, executes a uniform action. `info["executed_action"]` says which."""

    def __init__(self, env: gym.Env, noise: float) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, noise=noise)
        gym.Wrapper.__init__(self, env)
        actions = check_discrete(env.action_space)
        self._first, self._count = int(actions.start), int(actions.n)
        self._noise = checked_noise(noise)
        self._random = Keystream(secrets.token_bytes(16), "noise").random

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset. The noise has its own generator, so it leaves the environment's draws alone."""
        if seed is not None:
            self._random = Keystream(seed, "noise").random
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Execute `action`, or a uniform one."""
        if self._random() < self._noise:
            action = self._first + int(self._random() * self._count)
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, {EXECUTED: int(action), **info}


def check_discrete(actions: gym.Space[Any]) -> gym.spaces.Discrete:
    """Return an action space, if noise can replace its actions."""
    if not isinstance(actions, gym.spaces.Discrete):
        raise McgError("actuator noise needs discrete actions")
    return actions
