"""Convolution, pooling and normalisation, over shape (batch, channels, *space)."""

import math
from functools import partial
from typing import Any

import numpy as np

from mcg.agents.graph import (
    Value,
    apply,
    convolve,
    rearrange,
    reduce,
    reshape,
    standardise,
    windows,
)
from mcg.importing.onnx.operators._arguments import OperatorTable

_IN_TRAINING_MODE = "it is in training mode; export the model after calling eval()"


def _geometry(
    x: Value,
    kernel_shape: Any,
    strides: Any = None,
    dilations: Any = None,
    pads: Any = None,
    auto_pad: str = "NOTSET",
) -> tuple[Any, Any, list[tuple[int, int]]]:
    """Return the strides, the dilations and the padding of a sliding window."""
    rank = len(kernel_shape)
    strides = strides or [1] * rank
    dilations = dilations or [1] * rank
    pads = pads or [0] * 2 * rank
    padding = list(zip(pads[:rank], pads[rank:], strict=True))
    if not auto_pad.startswith("SAME"):
        return strides, dilations, padding
    for axis, size in enumerate(x.shape[2:]):
        last = (math.ceil(size / strides[axis]) - 1) * strides[axis]
        total = max(last + (kernel_shape[axis] - 1) * dilations[axis] + 1 - size, 0)
        before = total // 2 if auto_pad == "SAME_UPPER" else total - total // 2
        padding[axis] = before, total - before
    return strides, dilations, padding


def _conv(x: Value, weight: Any, bias: Any = None, group: int = 1, **window: Any) -> Value:
    geometry = _geometry(x, **window | {"kernel_shape": weight.shape[2:]})
    return convolve(x, weight, bias, *geometry, group)


def _pool(kind: str, x: Value, count_include_pad: int = 0, **window: Any) -> Value:
    if window.pop("ceil_mode", 0) or window.pop("storage_order", 0):
        raise ValueError("ceil_mode and storage_order are not supported")

    def pooled(values: Value, fill: float) -> Value:
        patches = windows(values, window["kernel_shape"], *_geometry(x, **window), fill)
        return rearrange(reduce(kind, patches, [-1], False), lambda y: np.moveaxis(y, -1, 1))

    if kind == "max":
        return pooled(x, -math.inf)
    # The divisor is the share of each window that counts.
    return pooled(x, 0.0) / pooled(np.ones(x.shape), float(count_include_pad))


def _by_channel(values: np.ndarray, x: Value) -> np.ndarray:
    """Shape one number for each channel so that it broadcasts over `x`."""
    if x.ndim > 1 and values.size not in (1, x.shape[1]):
        raise ValueError(f"it has {values.size} weights for {x.shape[1]} channels")
    return values.reshape(-1, *[1] * (x.ndim - 2))


def _batch_norm(x: Value, *weights: Any, epsilon: float = 1e-5, **training: float) -> Value:
    if training.get("training_mode"):
        raise ValueError(_IN_TRAINING_MODE)
    scale, bias, mean, variance = (_by_channel(it, x) for it in weights)
    return (x - mean) * (scale / np.sqrt(variance + epsilon)) + bias


def _instance_norm(x: Value, scale: Any, bias: Any, epsilon: float = 1e-5) -> Value:
    return standardise(x, range(2, x.ndim), epsilon) * _by_channel(scale, x) + _by_channel(bias, x)


def _layer_norm(
    x: Value,
    scale: Any,
    bias: Any = 0.0,
    axis: int = -1,
    epsilon: float = 1e-5,
    stash_type: int = 1,
) -> Value:
    return standardise(x, range(axis % x.ndim, x.ndim), epsilon) * scale + bias


def _group_norm(
    x: Value, scale: Any, bias: Any, *, num_groups: int, epsilon: float = 1e-5, stash_type: int = 1
) -> Value:
    groups = standardise(reshape(x, (x.shape[0], num_groups, -1)), [2], epsilon)
    return reshape(groups, x.shape) * _by_channel(scale, x) + _by_channel(bias, x)


def _rms_norm(
    x: Value, scale: Any, axis: int = -1, epsilon: float = 1e-5, stash_type: int = 1
) -> Value:
    mean_square = reduce("mean", x * x, range(axis % x.ndim, x.ndim))
    return x / apply("sqrt", mean_square + epsilon) * scale


def _dropout(x: Value, ratio: Any = None, training_mode: Any = False, seed: int = 0) -> Value:
    if training_mode:
        raise ValueError(_IN_TRAINING_MODE)
    return x


LAYERS: OperatorTable = {
    "AveragePool": partial(_pool, "mean"),
    "BatchNormalization": _batch_norm,
    "Conv": _conv,
    "Dropout": _dropout,
    "GlobalAveragePool": lambda x: reduce("mean", x, range(2, x.ndim)),
    "GlobalMaxPool": lambda x: reduce("max", x, range(2, x.ndim)),
    "GroupNormalization": _group_norm,
    "InstanceNormalization": _instance_norm,
    "LayerNormalization": _layer_norm,
    "MaxPool": partial(_pool, "max"),
    "RMSNormalization": _rms_norm,
}
