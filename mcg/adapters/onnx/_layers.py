"""ONNX's convolutional, normalising and recurrent layers. Arguments are as in `_operators`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mcg.agents.graph import (
    Value,
    concatenate,
    convolve,
    gru_cell,
    lstm_cell,
    matmul,
    rearrange,
    reduce,
    reshape,
    standardise,
    windows,
)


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
    strides, dilations = strides or [1] * rank, dilations or [1] * rank
    pads = pads or [0] * 2 * rank
    padding = list(zip(pads[:rank], pads[rank:], strict=True))
    for axis, size in enumerate(x.shape[2:] if auto_pad.startswith("SAME") else ()):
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
    return pooled(x, 0.0) / pooled(np.ones(x.shape), float(count_include_pad))


def _by_channel(values: np.ndarray, x: Value) -> np.ndarray:
    return values.reshape(-1, *[1] * (x.ndim - 2))


def _batch_norm(x: Value, *weights: Any, epsilon: float = 1e-5, **training: float) -> Value:
    if training.get("training_mode"):
        raise ValueError("it is in training mode; export the model after calling eval()")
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


def _dropout(x: Value, ratio: Any = None, training_mode: Any = False, seed: int = 0) -> Value:
    if training_mode:
        raise ValueError("it is in training mode; export the model after calling eval()")
    return x


def _recurrent(
    gates: int,
    x: Value,
    weight: Any,
    hidden_weight: Any,
    bias: Any = None,
    sequence_lens: Any = None,
    *states: Value,
    hidden_size: int,
    linear_before_reset: int = 0,
    **options: Any,
) -> tuple[Value, ...]:
    """Run an LSTM, which has 4 gates, or a GRU, which has 3, over shape (steps, batch, inputs)."""
    usual = [b"Sigmoid", b"Tanh", b"Tanh"][: gates - 1]
    for name, value in options.items():
        if value not in (0, "forward", usual):
            raise ValueError(f"its {name} is not supported")
    if sequence_lens is not None or any(it is not None for it in states[2:]):
        raise ValueError("sequence_lens and peepholes are not supported")
    zeros = np.zeros((1, x.shape[1], hidden_size))
    hidden, cell = ((zeros if it is None else it)[0] for it in (*states, None, None)[:2])
    biases = np.zeros((2, gates * hidden_size)) if bias is None else bias.reshape(2, -1)
    history = []
    for step in range(x.shape[0]):
        inputs = matmul(x[step], weight[0].T) + biases[0]
        if gates == 3:
            hidden = gru_cell(
                inputs, hidden, hidden_weight[0], biases[1], bool(linear_before_reset)
            )
        else:
            inputs = inputs + matmul(hidden, hidden_weight[0].T) + biases[1]
            hidden, cell = lstm_cell(inputs, cell, "iofc")
        history.append(hidden)
    return reshape(concatenate(history), (-1, *zeros.shape)), hidden[None], cell[None]


LAYERS: dict[str, Callable[..., Any]] = {
    "Conv": _conv,
    "MaxPool": partial(_pool, "max"),
    "AveragePool": partial(_pool, "mean"),
    "GlobalAveragePool": lambda x: reduce("mean", x, range(2, x.ndim)),
    "GlobalMaxPool": lambda x: reduce("max", x, range(2, x.ndim)),
    "BatchNormalization": _batch_norm,
    "InstanceNormalization": _instance_norm,
    "LayerNormalization": _layer_norm,
    "Dropout": _dropout,
    "LSTM": partial(_recurrent, 4),
    "GRU": partial(_recurrent, 3),
}
