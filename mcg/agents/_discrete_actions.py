"""Discrete actions as symbols."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError

DISCRETE_SPACES = gym.spaces.Discrete | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary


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
