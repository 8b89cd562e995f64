"""Operators that pick numbers by their indices."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from mcg.adapters.onnx.operators._arguments import OperatorTable, integers
from mcg.agents.graph import Tensor, Value, apply, rearrange, reshape


def _slice(x: Value, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Value:
    starts = integers(starts)
    axes = range(len(starts)) if axes is None else integers(axes)
    steps = [1] * len(starts) if steps is None else integers(steps)
    key = [slice(None)] * x.ndim
    for axis, start, end, step in zip(axes, starts, integers(ends), steps, strict=True):
        key[axis] = slice(start, end, step)
    return x[tuple(key)]


def _split(x: Value, split: Any = None, axis: int = 0, num_outputs: int = 1) -> tuple[Value, ...]:
    if split is None:
        split = [math.ceil(x.shape[axis] / num_outputs)] * num_outputs
    ends = np.cumsum([0, *integers(split)])
    return tuple(_slice(x, start, end, axis) for start, end in pairwise(ends))


def _gather(x: Value, indices: Value, axis: int = 0) -> Value:
    if not isinstance(indices, Tensor):
        return rearrange(x, lambda array: array.take(indices.astype(np.intp), axis))
    if axis % x.ndim:
        raise ValueError("indices that depend on the observation work only on the first axis")
    offsets = np.arange(x.size // x.shape[0]).reshape(x.shape[1:])  # Within one row of `x`.
    rows = reshape(indices, (*indices.shape, *[1] * offsets.ndim))
    return apply("take", x, rows * offsets.size + offsets)


def _one_hot(indices: Value, depth: Any, values: np.ndarray, axis: int = -1) -> Value:
    is_hot = apply("equal", indices[..., None], np.arange(integers(depth)[0]))
    encoded = apply("where", is_hot, values[1], values[0])
    return rearrange(encoded, lambda array: np.moveaxis(array, -1, axis))


INDEXING: OperatorTable = {
    "Gather": _gather,
    "OneHot": _one_hot,
    "Slice": _slice,
    "Split": _split,
}
