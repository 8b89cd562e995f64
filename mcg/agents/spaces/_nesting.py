"""Visiting the innermost parts of Dict and Tuple spaces."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError


def parts_of(space: gym.Space[Any]) -> dict[Any, gym.Space[Any]] | None:
    """Return a Dict's or a Tuple's spaces by their keys or indices, and None for any other."""
    if isinstance(space, gym.spaces.Dict):
        return dict(space.spaces)
    return dict(enumerate(space.spaces)) if isinstance(space, gym.spaces.Tuple) else None


def map_leaves(function: Callable[[Any, Any], Any], space: gym.Space[Any], value: Any) -> Any:
    """Replace each innermost part of `value` by `function(its space, the part)`."""
    if (parts := parts_of(space)) is None:
        return function(space, value)
    mapped = {key: map_leaves(function, part, value[key]) for key, part in parts.items()}
    return mapped if isinstance(space, gym.spaces.Dict) else tuple(mapped.values())


def unbatched(space: gym.Space[Any], observation: Any) -> tuple[Any, bool]:
    """Take an observation out of a batch of one, if it is in one. Also return whether it was."""
    is_batch = False

    def only_member(part: gym.Space[Any], value: Any) -> Any:
        nonlocal is_batch
        if np.ndim(value) != len(part.shape or ()) + 1:
            return value
        if len(value) != 1:
            raise McgError(f"a sender plays one environment at a time, not {len(value)}")
        is_batch = True
        return value[0]

    return map_leaves(only_member, space, observation), is_batch
