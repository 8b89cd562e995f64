"""The usual layers of a policy, written in a graph's operations.

A convolution gathers its patches into the rows of a matrix and multiplies that by the filters
(im2col), so one matrix product with a fixed order of sums serves every layer. The recurrent cells
follow the equations of ONNX's `LSTM` and `GRU`. An agent's fingerprint hashes the operations in
order, so even an equivalent formula here would make stored trajectories unreadable.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mcg.agents.graph._limits import check_size
from mcg.agents.graph._tensor import Value, apply, concatenate, rearrange, reshape

Padding = Sequence[tuple[int, int]]
"""How much comes before and after each spatial axis."""


def matmul(left: Value, right: Value) -> Value:
    """Do what `np.matmul` does."""
    if right.ndim == 1:
        return reshape(matmul(left, reshape(right, (-1, 1))), left.shape[:-1])
    if right.ndim > 2 and left.ndim == 1:
        return matmul(left[None], right)[..., 0, :]
    if right.ndim > 2:
        batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        check_size([*batch, max(left.shape[-2] * right.shape[-1], 1)])
        left = _with_batch(left, batch)
        right = _with_batch(right, batch)
        products = [matmul(left[index], right[index]) for index in np.ndindex(batch)]
        return reshape(concatenate(products), (*left.shape[:-1], right.shape[-1]))
    rows = reshape(left, (math.prod(left.shape[:-1]), left.shape[-1]))
    return apply("matmul", rows, right, shape=(*left.shape[:-1], right.shape[1]))


def _with_batch(x: Value, batch: tuple[int, ...]) -> Value:
    """Broadcast the axes before the last two."""
    if x.shape[:-2] == batch:
        return x
    return rearrange(x, lambda array: np.broadcast_to(array, (*batch, *x.shape[-2:])))


def reduce(operation: str, x: Value, axes: Sequence[int], keepdims: bool = True) -> Value:
    """Take the "sum", "mean", "max" or "argmax" over some axes."""
    axes = [int(axis) % x.ndim for axis in axes]
    count = math.prod(x.shape[axis] for axis in axes)
    last = range(x.ndim - len(axes), x.ndim)
    rows = rearrange(x, lambda values: np.moveaxis(values, axes, last).reshape(-1, count))
    if keepdims:
        shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    else:
        shape = [size for axis, size in enumerate(x.shape) if axis not in axes]
    if operation == "mean":
        return apply("sum", rows, shape=shape) / count
    return apply(operation, rows, shape=shape)


def log_sum_exp(x: Value, axes: Sequence[int]) -> Value:
    """Return the logarithm of the sum of exponentials, with the reduced axes kept."""
    top = reduce("max", x, axes)
    return top + apply("log", reduce("sum", apply("exp", x - top), axes))


def standardise(x: Value, axes: Sequence[int], epsilon: float) -> Value:
    """Give some axes a mean of 0 and a variance of 1, as layer normalisation does."""
    centred = x - reduce("mean", x, axes)
    return centred / apply("sqrt", reduce("mean", centred * centred, axes) + epsilon)


def windows(
    x: Value,
    kernel: Sequence[int],
    strides: Sequence[int],
    dilations: Sequence[int],
    padding: Padding,
    fill: float = 0.0,
) -> Value:
    """Map shape (batch, channels, *space) to (batch, *positions, channels, kernel's size)."""
    widths = [(0, 0), (0, 0), *padding]
    check_size(size + before + after for size, (before, after) in zip(x.shape, widths, strict=True))
    # The padding points at `fill`, which is appended to the flat input.
    indices = np.arange(x.size).reshape(x.shape)
    indices = np.pad(indices, widths, constant_values=x.size)
    spans = [(size - 1) * gap + 1 for size, gap in zip(kernel, dilations, strict=True)]
    indices = sliding_window_view(indices, spans, tuple(range(2, x.ndim)))
    steps = [slice(None, None, step) for step in (1, 1, *strides, *dilations)]
    indices = np.moveaxis(indices[tuple(steps)], 1, x.ndim - 1)
    padded = apply("concatenate", x, [fill])
    return apply("take", padded, indices, shape=(*indices.shape[: x.ndim], -1))


def convolve(
    x: Value,
    weight: np.ndarray,
    bias: np.ndarray | None,
    strides: Sequence[int],
    dilations: Sequence[int],
    padding: Padding,
    groups: int = 1,
) -> Value:
    """Convolve shape (batch, channels, *space) with (outputs, channels / groups, *kernel)."""
    patches = windows(x, weight.shape[2:], strides, dilations, padding)
    patches = reshape(patches, (*patches.shape[:-2], groups, -1))
    filters = weight.reshape(groups, len(weight) // groups, -1)
    outputs = [matmul(patches[..., group, :], filters[group].T) for group in range(groups)]
    result = outputs[0] if groups == 1 else concatenate(outputs, -1)
    return rearrange(result if bias is None else result + bias, lambda y: np.moveaxis(y, -1, 1))


def lstm_cell(gates: Value, cell: Value, order: str) -> tuple[Value, Value]:
    """Return the next hidden and cell state, given the gates before their activations.

    `gates` has shape (batch, 4 * size), and the states have shape (batch, size).
    `order` is that of the input, forget, cell and output gates, as in PyTorch's "ifco".
    """
    size = cell.shape[-1]
    part = {name: gates[..., index * size : (index + 1) * size] for index, name in enumerate(order)}
    input_gate = apply("Sigmoid", part["i"])
    forget_gate = apply("Sigmoid", part["f"])
    output_gate = apply("Sigmoid", part["o"])
    cell = forget_gate * cell + input_gate * apply("Tanh", part["c"])
    return output_gate * apply("Tanh", cell), cell


def gru_cell(
    inputs: Value, hidden: Value, weight: np.ndarray, bias: np.ndarray, linear_before_reset: bool
) -> Value:
    """Return the next hidden state. The gates are in the order update, reset, candidate.

    Args:
        inputs: Shape (batch, 3 * size), after the input's weights and bias.
        hidden: Shape (batch, size).
        weight: The hidden state's, of shape (3 * size, size).
        bias: The hidden state's, of shape (3 * size,).
        linear_before_reset: Whether the reset gate acts after those two, as in PyTorch.
    """
    size = hidden.shape[-1]
    gated = slice(2 * size)
    new = slice(2 * size, None)
    gates = apply("Sigmoid", inputs[..., gated] + matmul(hidden, weight[gated].T) + bias[gated])
    update = gates[..., :size]
    reset = gates[..., size:]
    carried = matmul(hidden if linear_before_reset else reset * hidden, weight[new].T) + bias[new]
    total = inputs[..., new] + (reset * carried if linear_before_reset else carried)
    candidate = apply("Tanh", total)
    return (1 - update) * candidate + update * hidden
