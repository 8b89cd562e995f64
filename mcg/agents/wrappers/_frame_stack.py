"""Stable-Baselines3's frame stack, for a single environment."""

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from mcg.agents.spaces import Layout, channels_first

Boxes = dict[Any, gym.spaces.Box]
"""A dict's spaces, or under None an array's."""

ChannelsOrder = str | dict[Any, str | None] | None

_AXES = {"first": 0, "last": -1}  # The axis that each `channels_order` stacks along.
_MAX_FRAMES = 1024  # A file names the number, and must not ask for much memory.
_NEARLY_ZERO = np.finfo(np.float32).tiny  # It marks a real frame of zeros.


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
        self.observation_space = space_of(stacked)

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


def space_of(boxes: Boxes) -> gym.Space[Any]:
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
