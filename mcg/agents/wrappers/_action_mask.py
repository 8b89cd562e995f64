"""Action masks. A mask becomes part of the observation, so that a trajectory holds it."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError

OBSERVATION = "observation"  # The key of the game's own observation.
ACTION_MASK = "action_mask"  # The key of the mask, in an observation and in an `info`.


class _MaskedSpace(gym.spaces.Dict):
    """A game may have these keys of its own, so the type tells that they are ours."""


class ActionMask(gym.Wrapper[Any, Any, Any, Any]):
    """Observes a dict of the `observation` and its `action_mask`, as PettingZoo's games do.

    The mask comes from `env.action_masks()`, or else from `info["action_mask"]`. It has a 0 or a 1
    for each value of each dimension of the action, end to end.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self._size = sum(_sizes(env.action_space))
        masks = gym.spaces.MultiBinary(self._size)
        self.observation_space = _MaskedSpace(
            [(OBSERVATION, env.observation_space), (ACTION_MASK, masks)]
        )

    def reset(self, **options: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        observation, info = self.env.reset(**options)
        return {OBSERVATION: observation, ACTION_MASK: self._mask(info)}, info

    def step(self, action: Any) -> tuple[dict[str, Any], SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        # No action follows an episode's last step, so a game need give no mask there.
        mask = np.ones(self._size, np.int8) if terminated or truncated else self._mask(info)
        return {OBSERVATION: observation, ACTION_MASK: mask}, reward, terminated, truncated, info

    def _mask(self, info: dict[str, Any]) -> np.ndarray:
        if self.env.has_wrapper_attr("action_masks"):
            mask = self.env.get_wrapper_attr("action_masks")()
        elif info.get(ACTION_MASK) is not None:
            mask = info[ACTION_MASK]
        else:
            raise McgError(
                "the agent needs action masks, and the environment has neither action_masks() nor "
                'info["action_mask"]'
            )
        mask = flat_mask(mask)
        if len(mask) != self._size:
            raise McgError(
                f"the action mask has {len(mask)} entries, where {self._size} are needed"
            )
        return mask


def flat_mask(mask: Any) -> np.ndarray:
    """Return a mask as one row of 0 and 1. It may have a part for each dimension of the action."""
    parts = [mask] if isinstance(mask, np.ndarray) else mask
    return (np.concatenate(list(map(np.ravel, parts))) != 0).astype(np.int8)


def without_mask(space: Any) -> gym.Space[Any]:
    """Return the observation space inside that of an `ActionMask`, or else the space itself."""
    return space[OBSERVATION] if isinstance(space, _MaskedSpace) else space


def random_action(space: Any, masked: dict[str, Any] | None) -> Any:
    """Sample an action space, within the mask of an `ActionMask`'s observation if there is one."""
    if masked is None:
        return space.sample()
    masks = np.split(masked[ACTION_MASK], np.cumsum(_sizes(space))[:-1])
    indices = [space.np_random.choice(np.flatnonzero(mask)) for mask in masks]
    action = np.reshape(indices, space.shape) + getattr(space, "start", 0)
    return action.astype(space.dtype)[()]  # For Discrete, a scalar and not an array.


def _sizes(space: Any) -> list[int]:
    """Return how many values each dimension of an action has."""
    if isinstance(space, gym.spaces.Discrete):
        return [int(space.n)]
    if not isinstance(space, gym.spaces.MultiDiscrete | gym.spaces.MultiBinary):
        raise McgError(f"action masks need discrete actions, not {space}")
    return np.broadcast_to(getattr(space, "nvec", 2), space.shape).ravel().tolist()
