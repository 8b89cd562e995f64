"""Wrappers that act as rl-baselines3-zoo's and sb3-contrib's of the same names do.

They are written here so that neither package is needed, and because the originals change the
spaces of the environment that they wrap.
"""

from collections import deque
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from mcg.agents.wrappers._frame_stack import boxes_of, space_of

_Step = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]
_MAX_HORIZON = 1024  # A file names the horizon, and must not ask for much memory.
# The indices of the velocities in each game's observation.
_VELOCITIES = {
    "CartPole": [1, 3],
    "MountainCar": [1],
    "MountainCarContinuous": [1],
    "Pendulum": [2],
    "LunarLander": [2, 3, 5],
    "LunarLanderContinuous": [2, 3, 5],
}


class _VectorWrapper(gym.ObservationWrapper[Any, Any, Any]):
    """Replaces an observation that is a vector, or else a dict's vector named "observation"."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        space = env.observation_space
        self._key = "observation" if isinstance(space, gym.spaces.Dict) else None
        self._parts: dict[Any, Any] = dict(space) if self._key else boxes_of(space)  # type: ignore[call-overload]
        self._box: Any = self._parts.get(self._key)
        if not isinstance(self._box, gym.spaces.Box) or len(self._box.shape) != 1:
            raise ValueError(f"it needs a vector as the observation, not {space}")

    def _set_bounds(self, low: Any, high: Any) -> None:
        dtype: Any = self._box.dtype
        self._box = gym.spaces.Box(np.array(low, dtype), np.array(high, dtype), dtype=dtype)
        self.observation_space = space_of(self._parts | {self._key: self._box})

    def observation(self, observation: Any) -> Any:
        vector = self._replace(observation[self._key] if self._key else observation)
        vector = np.array(vector, self._box.dtype)
        return {**observation, self._key: vector} if self._key else vector

    def _replace(self, vector: np.ndarray) -> Any:
        raise NotImplementedError


class TimeFeatureWrapper(_VectorWrapper):
    """Appends the share of the episode that is left, or always 1 in `test_mode`.

    `max_steps` counts only if the environment has no time limit.
    """

    def __init__(self, env: gym.Env[Any, Any], max_steps: int = 1000, test_mode: bool = False):
        super().__init__(env)
        self._max_steps = (env.spec and env.spec.max_episode_steps) or max_steps
        self._test_mode, self._steps = test_mode, 0
        self._set_bounds([*self._box.low, 0], [*self._box.high, 1])

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        self._steps = 0
        return super().reset(**options)

    def _replace(self, vector: np.ndarray) -> Any:
        left = 1.0 if self._test_mode else 1 - self._steps / self._max_steps
        self._steps += 1
        return np.append(vector, left)


class HistoryWrapper(_VectorWrapper):
    """Observes the last `horizon` observations and then as many actions, with zeros at first."""

    def __init__(self, env: gym.Env[Any, Any], horizon: int = 2) -> None:
        super().__init__(env)
        if type(horizon) is not int or not 0 < horizon <= _MAX_HORIZON:
            raise ValueError(
                f"horizon must be a whole number from 1 to {_MAX_HORIZON:,}, not {horizon}"
            )
        observations, actions = self._box, boxes_of(env.action_space)[None]
        self._no_observations = [np.zeros(observations.shape, observations.dtype)] * horizon
        self._no_actions = [np.zeros(actions.shape, actions.dtype)] * horizon
        self._seen = deque(self._no_observations, horizon)
        self._played = deque(self._no_actions, horizon)
        low = np.concatenate([np.tile(observations.low, horizon), np.tile(actions.low, horizon)])
        high = np.concatenate([np.tile(observations.high, horizon), np.tile(actions.high, horizon)])
        self._set_bounds(low, high)

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        self._seen.extend(self._no_observations)
        self._played.extend(self._no_actions)
        return super().reset(**options)

    def step(self, action: Any) -> _Step:
        self._played.append(np.array(action))
        return super().step(action)

    def _replace(self, vector: np.ndarray) -> Any:
        self._seen.append(np.array(vector))
        return np.concatenate([*self._seen, *self._played])


class MaskVelocityWrapper(_VectorWrapper):
    """Zeroes the velocities of a classic control game, which makes it partially observable."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        spec = env.unwrapped.spec
        if spec is None or spec.name not in _VELOCITIES:
            raise ValueError(f"it knows the velocities of only {', '.join(_VELOCITIES)}")
        self._kept = np.ones(self._box.shape)
        self._kept[_VELOCITIES[spec.name]] = 0

    def _replace(self, vector: np.ndarray) -> Any:
        return vector * self._kept


class FrameSkip(gym.Wrapper[Any, Any, Any, Any]):
    """Repeats each action `skip` times, and adds up the rewards."""

    def __init__(self, env: gym.Env[Any, Any], skip: int = 4) -> None:
        super().__init__(env)
        if type(skip) is not int or skip < 1:
            raise ValueError(f"skip must be a whole number above 0, not {skip}")
        self._skip = skip

    def step(self, action: Any) -> _Step:
        total = 0.0
        for _ in range(self._skip):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total += float(reward)
            if terminated or truncated:
                break
        return observation, total, terminated, truncated, info


class ActionSmoothingWrapper(gym.ActionWrapper[Any, Any, Any]):
    """Plays an exponential moving average of the actions, which starts from zero."""

    def __init__(self, env: gym.Env[Any, Any], smoothing_coef: float = 0.0) -> None:
        super().__init__(env)
        self.smoothing_coef, self._average = float(smoothing_coef), 0.0

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        self._average = 0.0
        return super().reset(**options)

    def action(self, action: Any) -> Any:
        self._average = self.smoothing_coef * self._average + (1 - self.smoothing_coef) * action
        return self._average
