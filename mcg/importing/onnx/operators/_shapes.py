"""Constants, and changes of shape."""

import math
from typing import Any

import numpy as np

from mcg.agents.graph import Tensor, Value, apply, check_size, concatenate, rearrange, reshape
from mcg.importing.onnx.operators._arguments import OperatorTable, integers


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
