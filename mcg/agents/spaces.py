"""Gymnasium's spaces as an agent sees them.

An observation space becomes a `Layout`, which can be stored and which flattens an observation into
a network's input. A discrete action space becomes `DiscreteActions`, which numbers its actions.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError, first_line

__all__: list[str] = []

Layout = dict[str, Any]
"""A space without its bounds and number type: all that decides how a value is flattened."""

Column = list[int] | None
"""One number of an observation: the first value and the count of a discrete one, or else None."""

DISCRETE_SPACES = gym.spaces.Discrete | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary


def layout_of(space: gym.Space[Any]) -> Layout:
    """Describe a space in JSON's types."""
    match space:
        case gym.spaces.Box() | gym.spaces.MultiBinary():
            return {"type": "Box", "shape": list(space.shape)}
        case gym.spaces.Discrete():
            return {"type": "Discrete", "n": int(space.n), "start": int(space.start)}
        case gym.spaces.MultiDiscrete():
            space = gym.spaces.Tuple(space[index] for index in range(len(space)))
    if (parts := _parts_of(space)) is None:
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


def check_space(
    agent: str, role: str, expected: Layout, space: gym.Space[Any], transposing: bool = False
) -> None:
    """Raise `McgError` unless an environment's space is the one that an agent was made for."""
    if not fits(space, expected, transposing):
        raise misfit(agent, role, describe(expected), describe(layout_of(space)))


def misfit(agent: str, role: str, expected: str, found: str) -> McgError:
    """Say that an agent's observations or actions are not an environment's."""
    return McgError(
        f"agent {agent} does not fit the environment: its {role} are {expected} and the "
        f"environment's are {found}; choose another agent, or state its wrappers"
    )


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


def _parts_of(space: gym.Space[Any]) -> dict[Any, gym.Space[Any]] | None:
    """Return a Dict's or a Tuple's spaces by their keys or indices, and None for any other."""
    if isinstance(space, gym.spaces.Dict):
        return dict(space.spaces)
    return dict(enumerate(space.spaces)) if isinstance(space, gym.spaces.Tuple) else None


def map_leaves(function: Callable[[Any, Any], Any], space: gym.Space[Any], value: Any) -> Any:
    """Replace each innermost part of `value` by `function(its space, the part)`."""
    if (parts := _parts_of(space)) is None:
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


def channels_first(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of an image once its channels are moved to the front."""
    return (shape[2], *shape[:2]) if len(shape) == 3 else shape


def oriented(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Move an image's channels to the front, if that gives it `shape`."""
    values = np.asarray(values)
    needs_transposing = values.shape != shape and channels_first(values.shape) == shape
    return values.transpose(2, 0, 1) if needs_transposing else values


@dataclass(frozen=True)
class DiscreteActions:
    """A Discrete, MultiDiscrete or MultiBinary action space, and its actions' symbols.

    Attributes:
        sizes: The number of values of each dimension.
        starts: The lowest value of each.
        shape: The shape of an action. It is empty for a single integer.
        dtype: An action's number type.
        joint: Whether one symbol names a whole action, rather than one dimension.
    """

    sizes: tuple[int, ...]
    starts: tuple[int, ...]
    shape: tuple[int, ...] = ()
    dtype: str = field(default="int64", compare=False)
    joint: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        if not (
            all(type(number) is int for number in (*self.sizes, *self.starts, *self.shape))
            and len(self.sizes) == len(self.starts) == math.prod(self.shape)
            and min(self.sizes) > 0
            and np.dtype(self.dtype).kind in "iu"
        ):
            raise McgError("the actions' sizes, starts, shape and type do not fit together")

    @classmethod
    def counting(cls, count: int) -> "DiscreteActions":
        """Return `count` actions numbered from zero."""
        return cls((count,), (0,))

    @classmethod
    def of(cls, space: Any, joint: bool = False) -> "DiscreteActions":
        """Describe one of `DISCRETE_SPACES`."""
        if isinstance(space, gym.spaces.Discrete):
            return cls((int(space.n),), (int(space.start),))
        sizes = np.broadcast_to(getattr(space, "nvec", 2), space.shape).ravel().tolist()
        starts = np.broadcast_to(getattr(space, "start", 0), space.shape).ravel().tolist()
        shape = tuple(map(int, space.shape))
        return cls(tuple(sizes), tuple(starts), shape, space.dtype.name, joint)

    @classmethod
    def from_json(cls, table: dict[str, Any]) -> "DiscreteActions":
        """Undo `to_json`."""
        sizes, starts, shape = (tuple(table[key]) for key in ("sizes", "starts", "shape"))
        return cls(sizes, starts, shape, str(table["dtype"]), bool(table["joint"]))

    def to_json(self) -> dict[str, Any]:
        """Describe the actions in JSON's types."""
        fields = asdict(self).items()
        return {key: list(value) if type(value) is tuple else value for key, value in fields}

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of values of each symbol."""
        return (math.prod(self.sizes),) if self.joint else self.sizes

    @property
    def is_plain(self) -> bool:
        """Whether an action is its own symbol."""
        return not self.shape and self.starts == (0,)

    def to_action(self, symbols: list[int], rng: object = None) -> Any:
        """Return the action that `symbols` stand for."""
        if not self.shape:
            return symbols[0] + self.starts[0]
        indices = np.unravel_index(symbols[0], self.sizes) if self.joint else symbols
        return np.add(indices, self.starts).astype(self.dtype).reshape(self.shape)

    def to_symbols(self, action: Any) -> list[int]:
        """Return an action's symbols. They are out of range if the action is."""
        values = np.asarray(action)
        if not self.shape:
            if values.size != 1 or values.dtype.kind not in "iu":
                raise McgError(f"the agent's actions are single integers, and {action} is not one")
            return [values.item() - self.starts[0]]
        # Stable-Baselines3 gives MultiBinary actions as floats.
        if values.shape != self.shape or values.dtype.kind not in "biuf" or (values % 1).any():
            raise McgError(f"the agent's actions are in {self}, and {values.tolist()} is not")
        indices = values.ravel().astype(np.int64) - self.starts
        if not self.joint:
            return indices.tolist()
        is_inside = ((indices >= 0) & (indices < self.sizes)).all()
        return [int(np.ravel_multi_index(tuple(indices), self.sizes)) if is_inside else -1]

    def __str__(self) -> str:
        sizes = np.reshape(self.sizes, self.shape).tolist()
        starts = np.reshape(self.starts, self.shape).tolist()
        start = f", start={starts}" if any(self.starts) else ""
        return f"{'Multi' if self.shape else ''}Discrete({sizes}{start})"
