"""Limits on what tracing may compute. They are checked before the memory is taken.

A model's file is small beside what it can ask for: one node may tile an array a billion times, and
a chain of nodes may keep thousands of copies. So each tensor has a limit, and an adapter can give a
whole trace a budget.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

MAX_VALUES = 2**27
"""The most numbers in one tensor."""


@dataclass
class _Budget:
    max_values: float
    max_operations: float
    values: int = 0
    operations: int = 0


_current: ContextVar[_Budget | None] = ContextVar("budget", default=None)


@contextmanager
def budget(values: float, operations: float) -> Iterator[None]:
    """Let the code inside compute so many numbers in all, in so many operations."""
    token = _current.set(_Budget(values, operations))
    try:
        yield
    finally:
        _current.reset(token)


def check_size(shape: Iterable[int]) -> None:
    """Raise `ValueError` unless there is room for an array. Call it before NumPy makes one."""
    size = math.prod(map(int, shape))
    if size > MAX_VALUES:
        raise ValueError(f"a tensor would hold {size:,} numbers, and the limit is {MAX_VALUES:,}")
    limits = _current.get()
    if limits and limits.values + size > limits.max_values:
        raise ValueError(
            f"the model would compute {limits.values + size:,} numbers or more, and the limit is "
            f"{limits.max_values:,} for its size"
        )


def spend(size: int) -> None:
    """Count one operation that keeps `size` numbers, or raise `ValueError` if there is no room."""
    check_size([size])
    limits = _current.get()
    if limits is None:
        return
    if limits.operations >= limits.max_operations:
        raise ValueError(
            f"the model takes too many operations, and the limit is {limits.max_operations:,} for "
            "its size"
        )
    limits.values += size
    limits.operations += 1
