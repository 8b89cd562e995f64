"""The game as a learner sees it: flat, scaled observations, plain actions and reshaped rewards."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from mcg._errors import McgError
from mcg.agents import DiscreteActions
from mcg.portable import Floats
from mcg.spaces import flat_size, flatten, layout_of
from mcg.train._drills import Drills
from mcg.train._settings import Settings

_WIDEST_TRUSTED_RANGE = 1e4  # Wider bounds stand for "unbounded".


def training_env(env: gym.Env[Any, Any], settings: Settings) -> gym.Env[Any, Any]:
    """Wrap a base environment for training."""
    env = _TrainingWrapper(env, settings)
    return Drills(env, settings.drills) if settings.drills else env


def has_joint_actions(settings: Settings) -> bool:
    """PPO samples each dimension independently. The others need one value per joint action."""
    return settings.algo != "ppo"


def scaled(observations: list[Any], space: gym.Space[Any], settings: Settings) -> list[Floats]:
    """Return a base environment's observations as a learner sees them."""
    layout, (centre, scale) = layout_of(space), input_scaling(space, settings)
    return [(flatten(layout, observation) - centre) / scale for observation in observations]


def input_scaling(space: gym.Space[Any], settings: Settings) -> tuple[Floats, Floats]:
    """Return the centre and scale of each flat input: as set, or else from a Box's bounds."""
    size = flat_size(layout_of(space))
    centre, scale = np.zeros(size), np.ones(size)
    if settings.observation_scale is not None:
        if np.size(settings.observation_scale) not in (1, size):
            raise McgError(f"observation_scale needs one number, or one for each of {size} inputs")
        scale *= settings.observation_scale
    elif isinstance(space, gym.spaces.Box):
        low, high = (bound.astype(np.float64).ravel() / 2 for bound in (space.low, space.high))
        bounded = (low < high) & (high - low < _WIDEST_TRUSTED_RANGE / 2)
        centre[bounded], scale[bounded] = low[bounded] + high[bounded], (high - low)[bounded]
    return centre, scale


class _TrainingWrapper(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], settings: Settings) -> None:
        super().__init__(env)
        self._settings = settings
        self._layout = layout_of(env.observation_space)
        self._centre, self._scale = input_scaling(env.observation_space, settings)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, self._scale.shape)
        self._choices = None
        if not isinstance(env.action_space, gym.spaces.Box):
            self._choices = DiscreteActions.of(env.action_space, has_joint_actions(settings))
            count, *more = counts = list(self._choices.counts)
            self.action_space = (
                gym.spaces.MultiDiscrete(counts) if more else gym.spaces.Discrete(count)
            )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, _ = self.env.reset(seed=seed, options=options)
        return self._scaled(observation), {}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._choices and not self._choices.is_plain:
            action = self._choices.to_action(np.ravel(action).tolist())
        observation, earned, terminated, truncated, _ = self.env.step(action)
        reward = float(earned)
        if reward > 0:
            reward *= self._settings.gain_scale
        if terminated:
            reward += self._settings.end_reward
        return self._scaled(observation), reward, terminated, truncated, {}

    def _scaled(self, observation: Any) -> Any:
        flat = flatten(self._layout, observation)
        return ((flat - self._centre) / self._scale).astype(np.float32)
