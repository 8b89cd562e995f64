"""ONNX's operators, written in a graph's operations.

Each takes its inputs in order and its attributes by their ONNX names. Older versions of the
standard have attributes where newer ones have inputs, and the names agree, so one function serves.
"""

import functools
import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from mcg.adapters.onnx._layers import LAYERS
from mcg.agents.graph import (
    Tensor,
    Value,
    apply,
    concatenate,
    log_sum_exp,
    matmul,
    rearrange,
    reduce,
    reshape,
)


def _integers(values: Any) -> list[int]:
    if isinstance(values, Tensor):
        raise ValueError("a shape or an axis depends on the observation")
    return [int(value) for value in np.ravel(values)]


def _is_whole(x: Value) -> bool:
    return not isinstance(x, Tensor) and np.asarray(x).dtype.kind in "iu"


def _chained(operation: str, *arguments: Value) -> Value:
    return functools.reduce(partial(apply, operation), arguments)


def _clip(x: Value, min: Value = None, max: Value = None) -> Value:
    x = x if min is None else apply("maximum", x, min)
    return x if max is None else apply("minimum", x, max)


def _divide(x: Value, y: Value) -> Value:
    return _cast(x / y, np.dtype(np.int64)) if _is_whole(x) or _is_whole(y) else x / y


def _power(x: Value, exponent: Value) -> Value:
    if isinstance(exponent, Tensor) or np.size(exponent) != 1:
        raise ValueError("its exponent is not one constant")
    power = float(np.ravel(exponent)[0])
    if 2 * power % 1 or abs(power) > 8:
        return apply("exp", apply("log", x) * power)
    factors = [x] * int(abs(power)) + ([apply("sqrt", x)] if power % 1 else [])
    product = _chained("multiply", *factors) if factors else np.ones(x.shape)
    return product if power >= 0 else 1 / product


def _cast(x: Value, to: np.dtype, saturate: int = 1) -> Value:
    """Every float stays float64, which is within the rounding of the type that is asked for."""
    if not isinstance(x, Tensor):
        return np.asarray(x).astype(to if to.kind in "biu" else np.float64)
    if to.kind == "b":
        return 1 - apply("equal", x, 0)
    return apply("trunc", x) if to.kind in "iu" else x


def _leaky(x: Value, below: Value) -> Value:
    return apply("where", apply("less", x, 0), below, x)


def _elu(x: Value, alpha: float = 1.0) -> Value:
    return apply("ELU", x) if alpha == 1 else _leaky(x, alpha * apply("ELU", x))


def _gelu(x: Value, approximate: str = "none") -> Value:
    if approximate == "none":
        return apply("GELU", x)
    return x * apply("Sigmoid", math.sqrt(8 / math.pi) * (x + 0.044715 * x * x * x))


def _erf(x: Value) -> Value:
    """GELU is `x` times the normal distribution function, which gives this away from zero."""
    scaled = apply("where", apply("equal", x, 0), 1e-100, x) * math.sqrt(2)
    return 2 * apply("GELU", scaled) / scaled - 1


def _hard_sigmoid(x: Value, alpha: float = 0.2, beta: float = 0.5) -> Value:
    return _clip(alpha * x + beta, 0.0, 1.0)


def _log_softmax(x: Value, axis: Any = -1) -> Value:
    return x - log_sum_exp(x, _integers(axis))


def _reduce(
    kind: str, x: Value, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0
) -> Value:
    axes = [] if axes is None else _integers(axes)
    axes = axes if axes or noop_with_empty_axes else list(range(x.ndim))
    if kind == "log_sum_exp":
        return reduce("max", log_sum_exp(x, axes), axes, bool(keepdims))
    if kind == "norm":
        return apply("sqrt", reduce("sum", x * x, axes, bool(keepdims)))
    if kind == "min":
        return -1 * reduce("max", -1 * x, axes, bool(keepdims))
    return reduce(kind, x, axes, bool(keepdims))


def _argmax(x: Value, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Value:
    if select_last_index:
        raise ValueError("select_last_index is not supported")
    return reduce("argmax", x, [axis], bool(keepdims))


def _gemm(
    a: Value, b: Value, c: Value = None, *, alpha: float = 1.0, beta: float = 1.0, **turned: int
) -> Value:
    pairs = (a, "transA"), (b, "transB")
    y = matmul(*(rearrange(it, np.transpose) if turned.get(key) else it for it, key in pairs))
    y = y if alpha == 1 else alpha * y
    return y if c is None else y + beta * c


def _reshape(x: Value, shape: Any, allowzero: int = 0) -> Value:
    sizes = enumerate(_integers(shape))
    return reshape(x, [size if size or allowzero else x.shape[axis] for axis, size in sizes])


def _squeeze(x: Value, axes: Any = None) -> Value:
    return rearrange(x, lambda it: it.squeeze(None if axes is None else tuple(_integers(axes))))


def _expand(x: Value, shape: Any) -> Value:
    return rearrange(x, lambda it: np.broadcast_arrays(it, _filled(shape))[0])


def _filled(shape: Any, value: Any = 0.0) -> np.ndarray:
    return np.broadcast_to(np.ravel(value)[0], _integers(shape))


def _slice(x: Value, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Value:
    starts, ends, key = _integers(starts), _integers(ends), [slice(None)] * x.ndim
    axes = range(len(starts)) if axes is None else _integers(axes)
    steps = [1] * len(starts) if steps is None else _integers(steps)
    for axis, *bounds in zip(axes, starts, ends, steps, strict=True):
        key[axis] = slice(*bounds)
    return x[tuple(key)]


def _split(x: Value, split: Any = None, axis: int = 0, num_outputs: int = 1) -> tuple[Value, ...]:
    sizes = [math.ceil(x.shape[axis] / num_outputs)] * num_outputs if split is None else split
    ends = np.cumsum([0, *_integers(sizes)])
    return tuple(_slice(x, start, end, axis) for start, end in pairwise(ends))


def _gather(x: Value, indices: Value, axis: int = 0) -> Value:
    if not isinstance(indices, Tensor):
        return rearrange(x, lambda it: it.take(indices.astype(np.intp), axis))
    if axis % x.ndim:
        raise ValueError("indices that depend on the observation work only on the first axis")
    row = np.arange(x.size // x.shape[0]).reshape(x.shape[1:])
    return apply("take", x, reshape(indices, (*indices.shape, *[1] * row.ndim)) * row.size + row)


def _one_hot(indices: Value, depth: Any, values: np.ndarray, axis: int = -1) -> Value:
    hot = apply("equal", indices[..., None], np.arange(_integers(depth)[0]))
    return rearrange(
        apply("where", hot, values[1], values[0]), lambda it: np.moveaxis(it, -1, axis)
    )


def _pad(x: Value, pads: Any, value: Any = None, axes: Any = None, mode: Any = "constant") -> Value:
    pairs = np.zeros((x.ndim, 2), int)
    pairs[slice(None) if axes is None else _integers(axes)] = np.reshape(_integers(pads), (2, -1)).T
    if mode != "constant":
        return rearrange(x, lambda it: np.pad(it, pairs, mode))
    places = np.pad(np.arange(x.size).reshape(x.shape), pairs, constant_values=x.size)
    return apply("take", apply("concatenate", x, 0.0 if value is None else value), places)


OPERATORS: dict[str, Callable[..., Any]] = {
    # Arithmetic.
    "Add": partial(_chained, "add"),
    "Sum": partial(_chained, "add"),
    "Sub": partial(_chained, "subtract"),
    "Mul": partial(_chained, "multiply"),
    "Max": partial(_chained, "maximum"),
    "Min": partial(_chained, "minimum"),
    "Div": _divide,
    "Pow": _power,
    "Clip": _clip,
    "Neg": lambda x: -1 * x,
    "Abs": lambda x: apply("maximum", x, -1 * x),
    "Reciprocal": lambda x: 1 / x,
    **{name: partial(apply, name.lower()) for name in ("Exp", "Floor", "Log", "Round", "Sqrt")},
    **{name: partial(apply, name.lower()) for name in ("Equal", "Less", "Where")},
    "Greater": lambda x, y: apply("less", y, x),
    "Not": lambda x: 1 - x,
    "Cast": _cast,
    "Gemm": _gemm,
    "MatMul": matmul,
    # Activations.
    **{name: partial(apply, name) for name in ("Mish", "Sigmoid", "Softplus", "Tanh")},
    "Relu": partial(apply, "ReLU"),
    "LeakyRelu": lambda x, alpha=0.01: _leaky(x, alpha * x),
    "PRelu": lambda x, slope: _leaky(x, slope * x),
    "Elu": _elu,
    "Selu": lambda x, alpha=1.6732632423543772, gamma=1.0507009873554805: gamma * _elu(x, alpha),
    "Gelu": _gelu,
    "Erf": _erf,
    "Swish": lambda x, alpha=1.0: x * apply("Sigmoid", alpha * x),
    "HardSigmoid": _hard_sigmoid,
    "HardSwish": lambda x: x * _hard_sigmoid(x, 1 / 6),
    "Softsign": lambda x: x / (1 + apply("maximum", x, -1 * x)),
    "LogSoftmax": _log_softmax,
    "Softmax": lambda x, axis=-1: apply("exp", _log_softmax(x, axis)),
    # Reductions.
    **{f"Reduce{name}": partial(_reduce, name.lower()) for name in ("Max", "Mean", "Min", "Sum")},
    "ReduceL2": partial(_reduce, "norm"),
    "ReduceLogSumExp": partial(_reduce, "log_sum_exp"),
    "ArgMax": _argmax,
    # Shapes.
    "Identity": lambda x: x,
    "Constant": lambda **value: np.asarray(*value.values()),
    "ConstantOfShape": _filled,
    "Shape": lambda x, start=0, end=None: np.array(x.shape[start:end], np.int64),
    "Reshape": _reshape,
    "Flatten": lambda x, axis=1: reshape(x, (math.prod(x.shape[:axis]), -1)),
    "Squeeze": _squeeze,
    "Unsqueeze": lambda x, axes: rearrange(x, lambda it: np.expand_dims(it, _integers(axes))),
    "Transpose": lambda x, perm=None: rearrange(x, lambda it: it.transpose(perm)),
    "Tile": lambda x, repeats: rearrange(x, lambda it: np.tile(it, _integers(repeats))),
    "Expand": _expand,
    "Concat": lambda *parts, axis: concatenate(parts, axis),
    "Slice": _slice,
    "Split": _split,
    "Gather": _gather,
    "OneHot": _one_hot,
    "Pad": _pad,
    **LAYERS,
}
