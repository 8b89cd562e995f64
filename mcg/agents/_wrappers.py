"""Observation wrappers that an agent was trained inside: a time feature, and a frame stack.

An agent is a function of one observation, so these go around the environment, and a trajectory
holds what they give.
"""

from collections import deque
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._errors import McgError
from mcg.spaces import Layout, channels_first, flat_size, layout_of

_TIMED_KEY, _USUAL_STEPS = "observation", 1000  # As in sb3-contrib's TimeFeatureWrapper.
_Boxes = dict[Any, gym.spaces.Box]  # A dict's spaces, or under None an array's.


@dataclass(frozen=True)
class ObservationWrappers:
    """The wrappers that an agent needs.

    Attributes:
        time_feature: Append the share of the episode that is left, as `TimeFeatureWrapper` does.
        frames: Then stack this many frames, as `VecFrameStack` does.
    """

    time_feature: bool = False
    frames: int = 1

    def __post_init__(self) -> None:
        if type(self.time_feature) is not bool or type(self.frames) is not int or self.frames < 1:
            raise McgError(f"{self} needs true or false, and a whole number above 0")

    @classmethod
    def inferred(cls, space: gym.Space[Any], trained: gym.Space[Any]) -> "ObservationWrappers":
        """Infer the wrappers that turn `space` into the `trained` one, if its bounds show them."""
        layout, expected = layout_of(trained), _boxes(trained)
        for time_feature in (False, True):
            frame = _timed(_boxes(space)) if time_feature else _boxes(space)
            size = sum(box.low.size for box in frame.values())
            wrappers = cls(time_feature, max(1, flat_size(layout) // max(size, 1)))
            stacked = wrappers._stacked(frame, layout)
            if stacked and all(_same_bounds(stacked[key][0], expected[key]) for key in expected):
                is_telling = any(box.bounded_below.any() for box in expected.values())
                return wrappers if is_telling else cls()
        return cls()

    def around(self, env: gym.Env[Any, Any], layout: Layout) -> gym.Env[Any, Any]:
        """Wrap `env`, if that gives its observations an agent's `layout`."""
        if self == ObservationWrappers():
            return env
        boxes = _boxes(env.observation_space)
        stacked = self._stacked(_timed(boxes) if self.time_feature else boxes, layout)
        return _Wrapped(env, self, stacked) if stacked else env

    def _stacked(self, frame: _Boxes, layout: Layout) -> dict[Any, tuple[gym.spaces.Box, int]]:
        """Return each part's space and stacking axis, or nothing if `layout` is not reached."""
        parts = {None: layout}
        if layout["type"] == "Dict":
            parts = dict(zip(layout["keys"], layout["parts"], strict=True))
        found: dict[Any, tuple[gym.spaces.Box, int]] = {}
        for key, box in frame.items():
            for axis in (0, -1):
                shape = list(box.shape)
                shape[axis] *= self.frames
                if parts.get(key, {}).get("shape") in (shape, list(channels_first(tuple(shape)))):
                    ends = (np.concatenate([it] * self.frames, axis) for it in (box.low, box.high))
                    low, high = ends
                    found[key] = gym.spaces.Box(low, high, dtype=low.dtype.type), axis
        return found if len(found) == len(frame) == len(parts) else {}


class _Wrapped(gym.ObservationWrapper[Any, Any, Any]):
    def __init__(
        self,
        env: gym.Env[Any, Any],
        wrappers: ObservationWrappers,
        stacked: dict[Any, tuple[gym.spaces.Box, int]],
    ) -> None:
        super().__init__(env)
        self._wrappers, self._stacked, self._steps = wrappers, stacked, 0
        self._limit = (env.spec and env.spec.max_episode_steps) or _USUAL_STEPS
        self._frames: deque[dict[Any, np.ndarray]] = deque(maxlen=wrappers.frames)
        boxes = {key: box for key, (box, _) in stacked.items()}
        self.observation_space = boxes.get(None) or gym.spaces.Dict(list(boxes.items()))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._steps = 0
        return super().reset(seed=seed, options=options)

    def observation(self, observation: Any) -> Any:
        frame = {}
        for key, (box, _) in self._stacked.items():
            values = observation if key is None else observation[key]
            if self._wrappers.time_feature and key in (None, _TIMED_KEY):
                values = np.append(values, 1 - self._steps / self._limit)
            frame[key] = np.array(values, box.dtype)
        if not self._steps:
            blank = {key: np.zeros_like(values) for key, values in frame.items()}
            self._frames.extend([blank] * self._wrappers.frames)
        self._frames.append(frame)
        self._steps += 1
        stacks = {
            key: np.concatenate([each[key] for each in self._frames], axis)
            for key, (_, axis) in self._stacked.items()
        }
        return stacks.get(None, stacks)


def _boxes(space: gym.Space[Any]) -> _Boxes:
    """Return nothing unless every part is an array, as the wrappers require."""
    parts: dict[Any, Any] = dict(space) if isinstance(space, gym.spaces.Dict) else {None: space}
    are_arrays = all(isinstance(part, gym.spaces.Box) and part.shape for part in parts.values())
    return parts if are_arrays else {}


def _timed(boxes: _Boxes) -> _Boxes:
    for key in (None, _TIMED_KEY):
        if (box := boxes.get(key)) and len(box.shape) == 1:
            low, high = np.append(box.low, 0), np.append(box.high, 1)
            kind: Any = box.low.dtype.type
            return boxes | {key: gym.spaces.Box(low.astype(kind), high.astype(kind), dtype=kind)}
    return {}


def _same_bounds(ours: gym.spaces.Box, theirs: gym.spaces.Box) -> bool:
    """`VecFrameStack` repeats bounds in another order than frames, so order is ignored."""
    return np.array_equal(_sorted_bounds(ours), _sorted_bounds(theirs))


def _sorted_bounds(box: gym.spaces.Box) -> np.ndarray:
    largest = float(np.finfo(np.float32).max)  # Older environments wrote it for infinity.
    bounds = np.array([box.low.ravel(), box.high.ravel()], np.float64)
    return np.sort(bounds.clip(-largest, largest).astype(np.float32))
