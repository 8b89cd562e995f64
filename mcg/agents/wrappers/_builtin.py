"""The wrappers that are written here: action masks, a frame stack, and those of the zoo.

A mask becomes part of the observation, so that a trajectory holds it. The others act as
Stable-Baselines3's, sb3-contrib's and rl-baselines3-zoo's of the same names do. They need none of
those packages, wrap a single environment, and leave its own spaces unchanged.
"""

from collections import deque
from collections.abc import Mapping
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError
from mcg.agents.spaces import DISCRETE_SPACES, DiscreteActions, Layout, channels_first

OBSERVATION = "observation"  # The key of the game's own observation.
ACTION_MASK = "action_mask"  # The key of the mask, in an observation and in an `info`.

Boxes = dict[Any, gym.spaces.Box]
"""A dict's spaces, or under None an array's."""

ChannelsOrder = str | dict[Any, str | None] | None

_AXES = {"first": 0, "last": -1}  # The axis that each `channels_order` stacks along.
_MAX_FRAMES = 1024  # A file names the number, and must not ask for much memory.
_NEARLY_ZERO = np.finfo(np.float32).tiny  # It marks a real frame of zeros.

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


class _MaskedSpace(gym.spaces.Dict):
    """A game may have these keys of its own, so the type tells that they are ours."""


class ActionMask(gym.Wrapper[Any, Any, Any, Any]):
    """Observes a dict of the `observation` and its `action_mask`, as PettingZoo's games do.

    The mask is `mask_of` the game. It has a 0 or a 1 for each value of each dimension of the
    action, end to end.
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
        return {OBSERVATION: observation, ACTION_MASK: self._mask(observation, info)}, info

    def step(self, action: Any) -> tuple[dict[str, Any], SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        # No action follows an episode's last step, so a game need give no mask there.
        is_over = terminated or truncated
        mask = np.ones(self._size, np.int8) if is_over else self._mask(observation, info)
        return {OBSERVATION: observation, ACTION_MASK: mask}, reward, terminated, truncated, info

    def _mask(self, observation: Any, info: dict[str, Any]) -> np.ndarray:
        mask = mask_of(self.env, observation, info)
        if mask is None:
            raise McgError(
                "the agent needs action masks, and the environment has neither action_masks() nor "
                'an "action_mask" in its info or its observation'
            )
        mask = flat_mask(mask)
        if len(mask) != self._size:
            raise McgError(
                f"the action mask has {len(mask)} entries, where {self._size} are needed"
            )
        return mask


def mask_of(env: gym.Env[Any, Any], observation: Any, info: dict[str, Any]) -> Any:
    """Return `env.action_masks()`, or the "action_mask" of an info or an observation, or None."""
    if env.has_wrapper_attr("action_masks"):
        masks = env.get_wrapper_attr("action_masks")
        return masks() if callable(masks) else masks
    places = [info, observation] if isinstance(observation, Mapping) else [info]
    found = (place.get(key) for place in places for key in (ACTION_MASK, "action_masks"))
    return next((mask for mask in found if mask is not None), None)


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
    if not isinstance(space, DISCRETE_SPACES):
        raise McgError(f"action masks need discrete actions, not {space}")
    return list(DiscreteActions.of(space).sizes)


class VecFrameStack(gym.ObservationWrapper[Any, Any, Any]):
    """Joins the last frames along their channels, with zeros before an episode's first.

    Args:
        env: With arrays as observations, or a dict of them.
        n_stack: How many frames.
        channels_order: "first" or "last", or a dict of those by key. By default it is the one
            that gives `layout`.
        marks_zeros: Whether frames are normalised one by one, which the padding is not. A real
            frame of zeros then becomes 1e-38, so that the normaliser can tell the two apart.
        layout: That of the policy's observations, if it is known.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        n_stack: int,
        channels_order: ChannelsOrder = None,
        marks_zeros: bool = False,
        layout: Layout | None = None,
    ) -> None:
        super().__init__(env)
        if type(n_stack) is not int or not 0 < n_stack <= _MAX_FRAMES:
            raise ValueError(
                f"n_stack must be a whole number from 1 to {_MAX_FRAMES:,}, not {n_stack}"
            )
        self._marks_zeros = marks_zeros
        self._frames: deque[dict[Any, np.ndarray]] = deque(maxlen=n_stack)
        self._axes: dict[Any, int] = {}
        self._dtypes: dict[Any, np.dtype] = {}
        stacked = {}
        for key, box in boxes_of(env.observation_space).items():
            order = channels_order.get(key) if isinstance(channels_order, dict) else channels_order
            axis = _AXES[order or fitting_orders(box, n_stack, layout, key)[0]]
            dtype = np.result_type(box.dtype, np.float32) if marks_zeros else np.dtype(box.dtype)
            self._axes[key], self._dtypes[key] = axis, dtype
            low = np.concatenate([box.low] * n_stack, axis).astype(dtype)
            high = np.concatenate([box.high] * n_stack, axis).astype(dtype)
            stacked[key] = gym.spaces.Box(low, high, dtype=dtype.type)
        self.observation_space = _space_of(stacked)

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        self._frames.clear()
        return super().reset(**options)

    def observation(self, observation: Any) -> Any:
        frame = {
            key: np.array(observation if key is None else observation[key], dtype)
            for key, dtype in self._dtypes.items()
        }
        for values in frame.values():
            if self._marks_zeros and not values.any():
                values.flat[0] = _NEARLY_ZERO
        if not self._frames:
            blank = {key: np.zeros_like(values) for key, values in frame.items()}
            self._frames.extend([blank] * (self._frames.maxlen or 0))
        self._frames.append(frame)
        stacks = {
            key: np.concatenate([each[key] for each in self._frames], axis)
            for key, axis in self._axes.items()
        }
        return stacks.get(None, stacks)


def boxes_of(space: gym.Space[Any]) -> Boxes:
    """Return a space's arrays, or raise `ValueError` if it has other parts."""
    parts: dict[Any, Any] = dict(space) if isinstance(space, gym.spaces.Dict) else {None: space}
    if not all(isinstance(part, gym.spaces.Box) and part.shape for part in parts.values()):
        raise ValueError(f"it needs arrays as observations, or a dict of them, not {space}")
    return parts


def _space_of(boxes: Boxes) -> gym.Space[Any]:
    """Undo `boxes_of`."""
    return boxes[None] if None in boxes else gym.spaces.Dict(list(boxes.items()))


def _part(layout: Layout | None, key: Any) -> Layout:
    if layout and key in layout.get("keys", ()):
        return layout["parts"][layout["keys"].index(key)]
    return layout or {}


def fitting_orders(frame: gym.spaces.Box, count: int, layout: Layout | None, key: Any) -> list[str]:
    """Return each `channels_order` in which `count` frames give a layout's part `key`.

    The likeliest comes first. If neither gives it, the result is Stable-Baselines3's default.
    """
    is_image = frame.dtype == np.uint8 and len(frame.shape) == 3
    is_channels_first = is_image and np.argmin(frame.shape) == 0
    orders = ["first", "last"] if is_channels_first else ["last", "first"]  # The default leads.
    wanted = tuple(_part(layout, key).get("shape", ()))
    likely: list[str] = []
    unlikely: list[str] = []
    for order in orders:
        shape = list(frame.shape)
        shape[_AXES[order]] *= count
        if tuple(shape) == wanted:
            likely.append(order)
        elif channels_first(tuple(shape)) == wanted:
            # Stable-Baselines3 transposes images by itself, and nothing else.
            (likely if is_image else unlikely).append(order)
    return likely + unlikely or orders[:1]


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
        self.observation_space = _space_of(self._parts | {self._key: self._box})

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
