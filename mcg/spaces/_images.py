"""Images with their channels last, as games give them, or first, as networks take them."""

from typing import Any

import gymnasium as gym
import numpy as np


def channels_first(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of an image once its channels are moved to the front."""
    return (shape[2], *shape[:2]) if len(shape) == 3 else shape


def oriented(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Move an image's channels to the front, if that gives it `shape`."""
    values = np.asarray(values)
    moves = values.shape != shape and channels_first(values.shape) == shape
    return values.transpose(2, 0, 1) if moves else values


def as_policy_sees(space: gym.Space[Any], trained: gym.Space[Any]) -> gym.Space[Any]:
    """Orient an environment's images as those of the space that a policy was `trained` on."""
    if isinstance(space, gym.spaces.Dict) and isinstance(trained, gym.spaces.Dict):
        pairs = [(key, part, trained.spaces.get(key, part)) for key, part in space.items()]
        return gym.spaces.Dict([(key, as_policy_sees(*parts)) for key, *parts in pairs])
    if isinstance(space, gym.spaces.Box) and trained.shape:
        low, high = (oriented(bound, trained.shape) for bound in (space.low, space.high))
        return (
            space if low.shape == space.shape else gym.spaces.Box(low, high, dtype=low.dtype.type)
        )
    return space
