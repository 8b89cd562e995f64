"""The operations that a graph is made of. Agent folders name them, so none ever changes.

All work in float64, and are IEEE arithmetic in a fixed order. Truth values are 0 and 1.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mcg._portable import TINY, Floats, exp, kernel
from mcg.agents._activations import ACTIVATIONS, activate, log
from mcg.agents.graph._limits import spend


def run_checked(operation: str, arguments: Sequence[np.ndarray]) -> np.ndarray:
    """Run an operation whose arguments come from a file, unless its result would be too large."""
    shapes = [np.shape(argument) for argument in arguments]
    if operation == "identity":
        size = 0  # Its result shares the argument's memory.
    elif operation == "matmul":
        size = shapes[0][0] * shapes[1][-1]
    elif operation == "take":
        size = math.prod(shapes[1])
    elif operation == "concatenate":
        size = sum(map(math.prod, shapes))
    else:
        size = math.prod(np.broadcast_shapes(*shapes))
    spend(size)
    with np.errstate(all="ignore"):
        return np.asarray(OPERATIONS[operation](*arguments))


def _matmul(left: np.ndarray, right: np.ndarray) -> Floats:
    # The kernel does not check its indices, so the shapes are checked here.
    if left.ndim != 2 or right.ndim != 2 or left.shape[1] != len(right):
        raise ValueError(f"shapes {left.shape} and {right.shape} cannot be multiplied")
    return _product(np.ascontiguousarray(left, float), np.ascontiguousarray(right, float))


@kernel
def _product(left: Floats, right: Floats) -> Floats:
    """Multiply shape (rows, inner) by shape (inner, columns)."""
    result = np.zeros((len(left), right.shape[1]))
    for row in range(len(left)):
        sums = result[row]
        for inner in range(len(right)):
            # The inner loop runs across outputs, so it vectorises while each sum keeps its order.
            value, weights = left[row, inner], right[inner]
            if value != 0.0:
                for column in range(len(sums)):
                    sums[column] += value * weights[column]
    return result


def _elementwise(function: Callable[..., None], option: Any, values: np.ndarray) -> Floats:
    """Run a kernel that works in place on a copy of `values`."""
    result = np.array(values, np.float64, order="C")
    function(result.reshape(-1), option)
    return result


@kernel
def _exp_or_log(values: Floats, is_exp: bool) -> None:
    for index in range(len(values)):
        x = values[index]
        if is_exp:
            values[index] = exp(x)
        elif x >= 0.0:
            values[index] = log(max(x, TINY))
        else:
            values[index] = np.nan


OPERATIONS: dict[str, Callable[..., Any]] = {
    "identity": lambda x: x,
    "take": lambda x, indices: x.take(indices.astype(np.intp, copy=False)),
    "concatenate": lambda *parts: np.concatenate(parts, axis=None),
    "matmul": _matmul,
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "trunc": np.trunc,
    "round": np.rint,
    "less": lambda x, y: np.less(x, y).astype(np.float64),
    "equal": lambda x, y: np.equal(x, y).astype(np.float64),
    "where": np.where,
    # These three reduce the last axis. `accumulate` adds from left to right, and `sum` does not.
    "sum": lambda x: np.add.accumulate(x, axis=-1)[..., -1],
    "max": lambda x: x.max(axis=-1),
    "argmax": lambda x: x.argmax(axis=-1).astype(np.float64),
    "exp": partial(_elementwise, _exp_or_log, True),
    "log": partial(_elementwise, _exp_or_log, False),
    **{name: partial(_elementwise, activate, index) for index, name in enumerate(ACTIVATIONS)},
}
