"""Tensors that record how they were computed.

This is tracing by operator overloading, as in `torch.jit.trace`. A model runs once on sample
inputs, and each result remembers its operation and its arguments. Whatever does not depend on an
input stays a plain array, so constants and shapes are folded away.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partialmethod
from typing import Any

import numpy as np

from mcg.agents.graph._limits import spend
from mcg.agents.graph._operations import run_checked

_serials = itertools.count()


class Tensor:
    """A value that depends on a graph's inputs. `Tensor(sample)` is such an input.

    Attributes:
        sample: Its value at the inputs' samples, which gives its `shape`, `ndim` and `size`.
        operation: One of `OPERATIONS`, or nothing for an input.
        arguments: The operation's.
        serial: Higher than that of any tensor that it depends on.
    """

    __array_ufunc__ = None  # NumPy then leaves `array + tensor` to the tensor.

    def __init__(self, sample: np.ndarray, operation: str = "", arguments: Sequence[Any] = ()):
        self.sample = sample
        self.operation = operation
        self.arguments = arguments
        self.shape = sample.shape
        self.ndim = sample.ndim
        self.size = sample.size
        self.serial = next(_serials)

    def _with(self, operation: str, other: Any, swapped: bool = False) -> Any:
        return apply(operation, other, self) if swapped else apply(operation, self, other)

    __add__ = __radd__ = partialmethod(_with, "add")
    __mul__ = __rmul__ = partialmethod(_with, "multiply")
    __sub__ = partialmethod(_with, "subtract")
    __rsub__ = partialmethod(_with, "subtract", swapped=True)
    __truediv__ = partialmethod(_with, "divide")
    __rtruediv__ = partialmethod(_with, "divide", swapped=True)

    def __getitem__(self, key: Any) -> Any:
        return rearrange(self, lambda indices: indices[key])


Value = Any
"""A `Tensor`, or a constant array."""


def apply(operation: str, *arguments: Value, shape: Sequence[int] | None = None) -> Value:
    """Run one of `OPERATIONS`, and give the result a `shape` if there is one."""
    values = [it if isinstance(it, Tensor) else np.asarray(it) for it in arguments]
    samples = [value.sample if isinstance(value, Tensor) else value for value in values]
    constants = [value for value in values if not isinstance(value, Tensor)]
    is_constant = len(constants) == len(values)
    if not is_constant:
        for constant in constants:
            spend(constant.size)  # The graph will keep a copy of it.
    result = run_checked(operation, samples)
    if shape is not None:
        result = result.reshape(shape)
    return result if is_constant else Tensor(result, operation, values)


def reshape(x: Value, shape: Sequence[int]) -> Value:
    """Do what `np.reshape` does."""
    return x if tuple(shape) == x.shape else apply("identity", x, shape=shape)


def rearrange(x: Value, function: Callable[[np.ndarray], np.ndarray]) -> Value:
    """Apply any NumPy function that only moves, drops or repeats numbers, such as a transpose."""
    if not isinstance(x, Tensor):
        return np.asarray(function(x))
    # Applied to the flat indices, the function tells where each number of its result comes from.
    indices = np.asarray(function(np.arange(x.size).reshape(x.shape)))
    if indices.size == x.size and (indices.ravel() == np.arange(x.size)).all():
        return reshape(x, indices.shape)
    return apply("take", x, indices)


def concatenate(parts: Sequence[Value], axis: int = 0) -> Value:
    """Do what `np.concatenate` does."""
    starts = np.cumsum([0, *(part.size for part in parts)])

    def arranged(flat: np.ndarray) -> np.ndarray:
        pieces = [
            flat[start : start + part.size].reshape(part.shape)
            for part, start in zip(parts, starts, strict=False)
        ]
        return np.concatenate(pieces, axis)

    return rearrange(apply("concatenate", *parts), arranged)
