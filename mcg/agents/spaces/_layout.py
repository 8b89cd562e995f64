"""Gymnasium spaces as JSON, and observations as flat vectors."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError, first_line
from mcg.agents.spaces._images import channels_first
from mcg.agents.spaces._nesting import parts_of

Layout = dict[str, Any]
"""A space without its bounds and number type: all that decides how a value is flattened."""


Column = list[int] | None
"""One number of an observation: the first value and the count of a discrete one, or else None."""


def layout_of(space: gym.Space[Any]) -> Layout:
    """Describe a space in JSON's types."""
    match space:
        case gym.spaces.Box() | gym.spaces.MultiBinary():
            return {"type": "Box", "shape": list(space.shape)}
        case gym.spaces.Discrete():
            return {"type": "Discrete", "n": int(space.n), "start": int(space.start)}
        case gym.spaces.MultiDiscrete():
            space = gym.spaces.Tuple(space[index] for index in range(len(space)))
    if (parts := parts_of(space)) is None:
        raise McgError(f"{type(space).__name__} spaces are not supported, as their size varies")
    layouts = list(map(layout_of, parts.values()))
    if isinstance(space, gym.spaces.Dict):
        return {"type": "Dict", "keys": list(parts), "parts": layouts}
    return {"type": "Tuple", "parts": layouts}


def columns_of(layout: Layout) -> list[Column]:
    """Describe each of the numbers that `numbers_of` gives."""
    match layout["type"]:
        case "Box":
            return [None] * math.prod(layout["shape"])
        case "Discrete":
            return [[layout["start"], layout["n"]]]
        case "Tuple" | "Dict":
            return [column for part in layout["parts"] for column in columns_of(part)]
    raise McgError(f"unknown type of space {layout['type']!r}")


def flat_size(layout: Layout) -> int:
    """Return the length of the vectors that `flatten` makes."""
    if layout["type"] == "Box":  # A file may claim a shape too large to list.
        return math.prod(layout["shape"])
    return sum(map(flat_size, layout["parts"])) if "parts" in layout else layout["n"]


def flat_parts(layout: Layout) -> Iterator[tuple[Any, Layout, slice]]:
    """Yield each key of a dict, its layout, and its slice of the vector that `flatten` makes."""
    stop = 0
    for key, part in zip(layout.get("keys", ()), layout.get("parts", ()), strict=False):
        start, stop = stop, stop + flat_size(part)
        yield key, part, slice(start, stop)


def numbers_of(layout: Layout, observation: Any) -> list[Any]:
    """Return an observation's numbers in order, each in its own type. Booleans become integers."""
    return [number for _, value in _leaves(layout, observation) for number in np.ravel(value) + 0]


def flatten(layout: Layout, observation: Any) -> Floats:
    """Turn an observation into a vector of shape (flat_size,), with discrete values one-hot."""
    try:
        if "parts" not in layout:
            return _flat_leaf(layout, observation)
        return np.concatenate([_flat_leaf(*leaf) for leaf in _leaves(layout, observation)])
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        raise McgError(
            f"the agent expects observations in {describe(layout)}: {first_line(error)}"
        ) from error


def fits(space: gym.Space[Any], layout: Layout, transposing: bool = True) -> bool:
    """Say whether a space has a layout, with a dict's keys in any order.

    With `transposing`, its images may have their channels last where the layout has them first.
    """

    def matches(found: Layout, wanted: Layout) -> bool:
        if found["type"] != wanted["type"]:
            return False
        if "parts" not in wanted:
            transposed = found | {"shape": list(channels_first(tuple(found.get("shape", ()))))}
            return found == wanted or (transposing and transposed == wanted)
        found_parts, wanted_parts = _parts_by_key(found), _parts_by_key(wanted)
        if found_parts.keys() != wanted_parts.keys():
            return False
        return all(matches(part, wanted_parts[key]) for key, part in found_parts.items())

    try:
        return matches(layout_of(space), layout)
    except McgError:
        return False


def describe(layout: Layout) -> str:
    """Write a layout briefly, for error messages."""
    if layout["type"] == "Box":
        return f"Box{tuple(layout['shape'])}"
    if layout["type"] == "Discrete":
        start = f", start={layout['start']}" if layout["start"] else ""
        return f"Discrete({layout['n']}{start})"
    names = [f"{key!r}: " for key in layout.get("keys", ())] or [""] * len(layout["parts"])
    parts = (name + describe(part) for name, part in zip(names, layout["parts"], strict=True))
    return f"{layout['type']}({', '.join(parts)})"


def _parts_by_key(layout: Layout) -> dict[Any, Layout]:
    """Return a dict's parts by their keys, or a tuple's by their indices."""
    return dict(zip(layout.get("keys", itertools.count()), layout["parts"], strict=False))


def _leaves(layout: Layout, value: Any) -> Iterator[tuple[Layout, Any]]:
    """Yield each innermost part's layout with its value, in the layout's order."""
    if "parts" not in layout:
        yield layout, value
        return
    values = [value[key] for key in layout["keys"]] if "keys" in layout else value
    for part, each in zip(layout["parts"], values, strict=True):
        yield from _leaves(part, each)


def _flat_leaf(layout: Layout, value: Any) -> Floats:
    if layout["type"] == "Box":
        array = np.array(value, np.float64)
        if list(array.shape) != layout["shape"]:
            raise ValueError(f"got shape {array.shape}")
        return array.ravel()
    index = int(value) - layout["start"]
    if int(value) != value or not 0 <= index < layout["n"]:
        raise ValueError(f"got {value}")
    one_hot = np.zeros(layout["n"])
    one_hot[index] = 1.0
    return one_hot
