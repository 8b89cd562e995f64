"""The walk over nested spaces."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym


def parts_of(space: gym.Space[Any]) -> dict[Any, gym.Space[Any]] | None:
    """Return a Dict's or a Tuple's spaces by their keys or places, and None for any other."""
    if isinstance(space, gym.spaces.Dict):
        return dict(space.spaces)
    return dict(enumerate(space.spaces)) if isinstance(space, gym.spaces.Tuple) else None


def map_leaves(function: Callable[[Any, Any], Any], space: gym.Space[Any], value: Any) -> Any:
    """Replace each innermost part of `value` by `function(its space, the part)`."""
    if (parts := parts_of(space)) is None:
        return function(space, value)
    mapped = {key: map_leaves(function, part, value[key]) for key, part in parts.items()}
    return mapped if isinstance(space, gym.spaces.Dict) else tuple(mapped.values())
