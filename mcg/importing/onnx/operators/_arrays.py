"""Constants, changes of shape, indexing, and reductions along axes."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from mcg.agents.graph import (
    Tensor,
    Value,
    apply,
    check_size,
    concatenate,
    log_sum_exp,
    rearrange,
    reduce,
    reshape,
    spend,
)
from mcg.importing.onnx.operators._elementwise import OperatorTable, absolute, integers

_Reduction = Callable[[Value, list[int], bool], Value]
"""A function of a value, its axes, and whether those are kept with a size of 1."""


def _constant_of_shape(shape: Any, value: Any = 0.0) -> np.ndarray:
    return np.broadcast_to(np.ravel(value)[0], integers(shape))


def _reshape(x: Value, shape: Any, allowzero: int = 0) -> Value:
    sizes = integers(shape)
    if not allowzero:  # A zero then stands for the input's size.
        sizes = [size or x.shape[axis] for axis, size in enumerate(sizes)]
    return reshape(x, sizes)


def _squeeze(x: Value, axes: Any = None) -> Value:
    axes = None if axes is None else tuple(integers(axes))
    return rearrange(x, lambda array: array.squeeze(axes))


def _unsqueeze(x: Value, axes: Any) -> Value:
    return rearrange(x, lambda array: np.expand_dims(array, integers(axes)))


def _expand(x: Value, shape: Any) -> Value:
    return rearrange(x, lambda array: np.broadcast_arrays(array, _constant_of_shape(shape))[0])


def _tile(x: Value, repeats: Any) -> Value:
    check_size([x.size, *integers(repeats)])
    return rearrange(x, lambda array: np.tile(array, integers(repeats)))


def _pad(x: Value, pads: Any, value: Any = None, axes: Any = None, mode: Any = "constant") -> Value:
    widths = np.zeros((x.ndim, 2), int)  # Before and after each axis.
    padded_axes = slice(None) if axes is None else integers(axes)
    widths[padded_axes] = np.reshape(integers(pads), (2, -1)).T
    check_size(size + sum(pair) for size, pair in zip(x.shape, widths.tolist(), strict=True))
    if mode != "constant":
        return rearrange(x, lambda array: np.pad(array, widths, mode))
    # The padding points at `value`, which is appended to the flat input.
    indices = np.pad(np.arange(x.size).reshape(x.shape), widths, constant_values=x.size)
    return apply("take", apply("concatenate", x, 0.0 if value is None else value), indices)


def _range(start: Any, limit: Any, delta: Any) -> np.ndarray:
    if any(isinstance(value, Tensor) for value in (start, limit, delta)):
        raise ValueError("its length depends on the observation")
    count = max(math.ceil((limit.item() - start.item()) / delta.item()), 0)
    check_size([count])
    return start.item() + np.arange(count) * delta.item()


def _triangle(x: Value, k: Any = 0, upper: int = 1) -> Value:
    keep = np.triu if upper else np.tril
    return apply("where", keep(np.ones(x.shape[-2:]), integers(k)[0]), x, 0)


SHAPES: OperatorTable = {
    "Concat": lambda *parts, axis: concatenate(parts, axis),
    "Constant": lambda **value: np.asarray(*value.values()),
    "ConstantOfShape": _constant_of_shape,
    "Expand": _expand,
    "Flatten": lambda x, axis=1: reshape(x, (math.prod(x.shape[:axis]), -1)),
    "Identity": lambda x: x,
    "Pad": _pad,
    "Range": _range,
    "Reshape": _reshape,
    "Shape": lambda x, start=0, end=None: np.array(x.shape[start:end], np.int64),
    "Size": lambda x: np.array(x.size, np.int64),
    "Squeeze": _squeeze,
    "Tile": _tile,
    "Transpose": lambda x, perm=None: rearrange(x, lambda array: array.transpose(perm)),
    "Trilu": _triangle,
    "Unsqueeze": _unsqueeze,
}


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


def _one_hot(indices: Value, depth: Any, values: Value, axis: int = -1) -> Value:
    """A negative index counts from the end, and one that is out of range leaves every place off."""
    check_size(integers(depth))
    count = integers(depth)[0]
    indices = apply("trunc", indices)
    indices = indices + apply("less", indices, 0) * count
    is_hot = apply("equal", indices[..., None], np.arange(count))
    encoded = apply("where", is_hot, values[1], values[0])
    return rearrange(encoded, lambda array: np.moveaxis(array, -1, axis))


INDEXING: OperatorTable = {
    "Gather": _gather,
    "GatherElements": _gather_elements,
    "GatherND": _gather_nd,
    "OneHot": _one_hot,
    "ScatterND": _scatter_nd,
    "Slice": _slice,
    "Split": _split,
}


def _with_axes(reduction: _Reduction) -> Callable[..., Value]:
    """Give a reduction the arguments that all of ONNX's `Reduce` operators have."""

    def run(x: Value, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0) -> Value:
        axes = [] if axes is None else integers(axes)
        if not axes and not noop_with_empty_axes:
            axes = list(range(x.ndim))
        return reduction(x, axes, bool(keepdims))

    return run


def _min(x: Value, axes: list[int], keepdims: bool) -> Value:
    return -1 * reduce("max", -1 * x, axes, keepdims)


def _l2_norm(x: Value, axes: list[int], keepdims: bool) -> Value:
    return apply("sqrt", reduce("sum", x * x, axes, keepdims))


def _log_sum_exp(x: Value, axes: list[int], keepdims: bool) -> Value:
    # The axes have a size of 1 by then, so the maximum only drops them.
    return reduce("max", log_sum_exp(x, axes), axes, keepdims)


def _sum_of(function: Callable[[Value], Value]) -> _Reduction:
    return lambda x, axes, keepdims: reduce("sum", function(x), axes, keepdims)


def _product(x: Value, axes: list[int], keepdims: bool) -> Value:
    for axis in axes:
        x = functools.reduce(operator.mul, _slices(x, axis))
    return reduce("max", x, axes, keepdims)  # As above, this only drops the axes.


def _slices(x: Value, axis: int) -> list[Value]:
    """Cut along an axis, which is kept with a size of 1."""
    before = (slice(None),) * range(x.ndim)[axis]
    parts = []
    for index in range(x.shape[axis]):
        spend(0)  # Slicing a constant is no operation of the graph, but it takes time.
        parts.append(x[(*before, slice(index, index + 1))])
    return parts


def _cumulative_sum(x: Value, axis: Any, exclusive: int = 0, reverse: int = 0) -> Value:
    [axis] = integers(axis)
    direction = -1 if reverse else 1
    terms = _slices(x, axis)[::direction]
    if exclusive:
        terms = [np.zeros(terms[0].shape), *terms[:-1]]
    return concatenate(list(itertools.accumulate(terms))[::direction], axis)


def _argmax(x: Value, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Value:
    if select_last_index:
        flipped = rearrange(x, lambda array: np.flip(array, axis))
        return x.shape[axis] - 1 - _argmax(flipped, axis, keepdims)
    return reduce("argmax", x, [axis], bool(keepdims))


REDUCTIONS: OperatorTable = {
    "ArgMax": _argmax,
    "ArgMin": lambda x, **options: _argmax(-1.0 * x, **options),
    "CumSum": _cumulative_sum,
    "ReduceL1": _with_axes(_sum_of(absolute)),
    "ReduceL2": _with_axes(_l2_norm),
    "ReduceLogSumExp": _with_axes(_log_sum_exp),
    "ReduceMax": _with_axes(partial(reduce, "max")),
    "ReduceMean": _with_axes(partial(reduce, "mean")),
    "ReduceMin": _with_axes(_min),
    "ReduceProd": _with_axes(_product),
    "ReduceSum": _with_axes(partial(reduce, "sum")),
    "ReduceSumSquare": _with_axes(_sum_of(lambda x: x * x)),
}
