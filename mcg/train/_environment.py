"""The game as a learner sees it: observations that it can take, and plain actions."""

from typing import Any

import gymnasium as gym
import numpy as np
from torch.nn import ModuleDict

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.agents import DiscreteActions
from mcg.agents.spaces import flat_size, flatten, layout_of
from mcg.train._settings import Settings

_WIDEST_TRUSTED_RANGE = 1e4  # Wider bounds stand for "unbounded".


def learner_view(env: gym.Env[Any, Any], settings: Settings) -> gym.Env[Any, Any]:
    """Give a base environment the observations and actions that the model has."""
    if is_flattened(env.observation_space, settings):
        env = _FlatObservations(env, settings)
    if not isinstance(env.action_space, gym.spaces.Box):
        choices = DiscreteActions.of(env.action_space, settings.has_joint_actions)
        env = env if choices.is_plain else _PlainActions(env, choices)
    return env


def is_flattened(space: gym.Space[Any], settings: Settings) -> bool:
    """Say whether the model is given flat, scaled vectors in place of the game's observations."""
    if settings.network == "cnn":
        return False
    if settings.algo != "soft-ppo" or settings.observation_scale is not None:
        return True
    return not is_native(space) or any(len(part.shape or ()) > 1 for part in _parts(space))


def is_native(space: gym.Space[Any]) -> bool:
    """Say whether Stable-Baselines3 reads a space as an agent does."""
    for key in space if isinstance(space, gym.spaces.Dict) else ():
        # PyTorch names a module after each key.
        if not (isinstance(key, str) and key) or "." in key or hasattr(ModuleDict(), key):
            return False
    return all(
        (isinstance(part, gym.spaces.Box | gym.spaces.MultiBinary) and part.shape)
        or (isinstance(part, gym.spaces.Discrete) and not part.start)
        for part in _parts(space)
    )


def _parts(space: gym.Space[Any]) -> list[gym.Space[Any]]:
    return list(space.values()) if isinstance(space, gym.spaces.Dict) else [space]


def model_inputs(observations: list[Any], space: gym.Space[Any], settings: Settings) -> list[Any]:
    """Return a base environment's observations as the model is given them."""
    if not is_flattened(space, settings):
        return observations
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


class _FlatObservations(gym.ObservationWrapper[Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], settings: Settings) -> None:
        super().__init__(env)
        self._layout = layout_of(env.observation_space)
        self._centre, self._scale = input_scaling(env.observation_space, settings)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, self._scale.shape)

    def observation(self, observation: Any) -> Any:
        flat = flatten(self._layout, observation)
        return ((flat - self._centre) / self._scale).astype(np.float32)


class _PlainActions(gym.ActionWrapper[Any, Any, Any]):
    """Numbers each dimension's actions from zero."""

    def __init__(self, env: gym.Env[Any, Any], choices: DiscreteActions) -> None:
        super().__init__(env)
        self._choices = choices
        count, *more = counts = list(choices.counts)
        self.action_space = gym.spaces.MultiDiscrete(counts) if more else gym.spaces.Discrete(count)

    def action(self, action: Any) -> Any:
        return self._choices.to_action(np.ravel(action).tolist())
