"""Operators that pick numbers by their indices."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from mcg.agents.graph import Tensor, Value, apply, check_size, rearrange, reshape
from mcg.importing.onnx.operators._arguments import OperatorTable, integers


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
    axis = range(x.ndim)[axis]
    check_size([*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]])
    if not isinstance(indices, Tensor):
        return rearrange(x, lambda array: array.take(indices.astype(np.intp), axis))
    if axis:
        gathered = _gather(rearrange(x, lambda array: np.moveaxis(array, axis, 0)), indices)
        own_axes = np.arange(indices.ndim)
        return rearrange(gathered, lambda array: np.moveaxis(array, own_axes, own_axes + axis))
    offsets = np.arange(x.size // x.shape[0]).reshape(x.shape[1:])  # Within one row of `x`.
    rows = reshape(indices, (*indices.shape, *[1] * offsets.ndim))
    return apply("take", x, rows * offsets.size + offsets)


def _gather_elements(x: Value, indices: Value, axis: int = 0) -> Value:
    # With the axis first, an index that is out of range is also out of the flat array's range.
    x = rearrange(x, lambda array: np.moveaxis(array, axis, 0))
    rows = rearrange(indices, lambda array: np.moveaxis(array, axis, 0))
    offsets = np.arange(x.size // x.shape[0]).reshape(x.shape[1:])
    flat = rows * offsets.size + offsets[tuple(map(slice, rows.shape[1:]))]
    return rearrange(apply("take", x, flat), lambda array: np.moveaxis(array, 0, axis))


def _coordinates(x: Value, indices: Value) -> tuple[np.ndarray, ...]:
    """Turn constant indices of shape (..., axes) into a NumPy index of the first axes of `x`."""
    if isinstance(indices, Tensor):
        raise ValueError("its indices depend on the observation")
    check_size([*indices.shape[:-1], *x.shape[indices.shape[-1] :]])
    return tuple(np.moveaxis(indices.astype(np.intp), -1, 0))


def _gather_nd(x: Value, indices: Value, batch_dims: int = 0) -> Value:
    if batch_dims:
        raise ValueError("batch_dims is not supported")
    return x[_coordinates(x, indices)]


def _scatter_nd(x: Value, indices: Value, updates: Value, reduction: str = "none") -> Value:
    """PyTorch exports an assignment to a slice as this."""
    if reduction != "none":
        raise ValueError("a reduction is not supported")
    sources = np.arange(x.size).reshape(x.shape)
    sources[_coordinates(x, indices)] = x.size + np.arange(updates.size).reshape(updates.shape)
    return apply("take", apply("concatenate", x, updates), sources)


def one_hot_from_zero(indices: Value, depth: Any, values: Value, axis: int = -1) -> Value:
    """Encode indices from 0 to below `depth`, and leave every place off for any other number."""
    check_size(integers(depth))
    is_hot = apply("equal", indices[..., None], np.arange(integers(depth)[0]))
    encoded = apply("where", is_hot, values[1], values[0])
    return rearrange(encoded, lambda array: np.moveaxis(array, -1, axis))


def _one_hot(indices: Value, depth: Any, values: Value, axis: int = -1) -> Value:
    indices = apply("trunc", indices)
    from_end = apply("less", indices, 0) * integers(depth)[0]
    return one_hot_from_zero(indices + from_end, depth, values, axis)


INDEXING: OperatorTable = {
    "Gather": _gather,
    "GatherElements": _gather_elements,
    "GatherND": _gather_nd,
    "OneHot": _one_hot,
    "ScatterND": _scatter_nd,
    "Slice": _slice,
    "Split": _split,
}
