"""Convolution, pooling and normalisation, over shape (batch, channels, *space), and recurrence.

Recurrent layers are unrolled over the steps of their input.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from mcg.agents.graph import (
    Tensor,
    Value,
    apply,
    check_size,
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
from mcg.importing.onnx.operators._elementwise import OperatorTable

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


_GATES = {"GRU": 3, "LSTM": 4, "RNN": 1}  # How many blocks of rows the weights have.
_DEFAULT_ACTIVATIONS = {
    "GRU": [b"Sigmoid", b"Tanh"],
    "LSTM": [b"Sigmoid", b"Tanh", b"Tanh"],
    "RNN": [b"Tanh"],
}


def _recurrent(
    operator: str,
    x: Value,
    weight: Any,
    hidden_weight: Any,
    bias: Any = None,
    sequence_lens: Any = None,
    initial_h: Value = None,
    initial_c: Value = None,
    peepholes: Any = None,
    *,
    hidden_size: int,
    linear_before_reset: int = 0,
    **options: Any,
) -> tuple[Value, ...]:
    """Run a layer over shape (steps, batch, inputs).

    Returns:
        Every hidden state, of shape (steps, 1, batch, hidden_size), and then the last hidden state
        and the last cell state, of shape (1, batch, hidden_size).
    """
    for name, value in options.items():
        if value not in (0, "forward", _DEFAULT_ACTIVATIONS[operator]):
            raise ValueError(f"its {name} is not supported")
    if peepholes is not None:
        raise ValueError("peepholes are not supported")
    if sequence_lens is not None and (
        isinstance(sequence_lens, Tensor) or np.any(sequence_lens != x.shape[0])
    ):
        raise ValueError("sequence_lens must be constant, and the length of its input")
    if weight.shape[1] != _GATES[operator] * hidden_size:
        raise ValueError("its weights do not have its hidden_size")
    check_size([x.shape[1], _GATES[operator], hidden_size])
    zeros = np.zeros((1, x.shape[1], hidden_size))
    hidden = (zeros if initial_h is None else initial_h)[0]
    cell = (zeros if initial_c is None else initial_c)[0]
    # The first row is the input's bias, and the second is the hidden state's.
    biases = np.zeros((2, _GATES[operator] * hidden_size)) if bias is None else bias.reshape(2, -1)
    history = []
    for step in range(x.shape[0]):
        inputs = matmul(x[step], weight[0].T) + biases[0]
        if operator == "GRU":
            hidden = gru_cell(
                inputs, hidden, hidden_weight[0], biases[1], bool(linear_before_reset)
            )
        elif operator == "RNN":
            hidden = apply("Tanh", inputs + matmul(hidden, hidden_weight[0].T) + biases[1])
        else:
            inputs = inputs + matmul(hidden, hidden_weight[0].T) + biases[1]
            hidden, cell = lstm_cell(inputs, cell, "iofc")
        history.append(hidden)
    return reshape(concatenate(history), (-1, *zeros.shape)), hidden[None], cell[None]


RECURRENT: OperatorTable = {name: partial(_recurrent, name) for name in _GATES}
