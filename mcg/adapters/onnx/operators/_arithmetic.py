"""Elementwise arithmetic, casts and matrix products."""

import functools
from functools import partial

import numpy as np

from mcg.adapters.onnx.operators._arguments import OperatorTable
from mcg.agents.graph import Tensor, Value, apply, matmul, rearrange

_MAX_MULTIPLIED_POWER = 8  # A higher power goes through a logarithm.


def _fold(operation: str, *arguments: Value) -> Value:
    """Apply an operation of two arguments to any number of them, from left to right."""
    return functools.reduce(partial(apply, operation), arguments)


def absolute(x: Value) -> Value:
    """Return each number's magnitude."""
    return apply("maximum", x, -1 * x)


def clip(x: Value, min: Value = None, max: Value = None) -> Value:
    """Bring numbers within the bounds that are given."""
    if min is not None:
        x = apply("maximum", x, min)
    if max is not None:
        x = apply("minimum", x, max)
    return x


def cast(x: Value, to: np.dtype, saturate: int = 1) -> Value:
    """Convert to a type. Every float stays float64, which is within that type's rounding."""
    if not isinstance(x, Tensor):
        return np.asarray(x).astype(to if to.kind in "biu" else np.float64)
    if to.kind == "b":
        return 1 - apply("equal", x, 0)
    return apply("trunc", x) if to.kind in "iu" else x


def _is_integer_constant(x: Value) -> bool:
    return not isinstance(x, Tensor) and np.asarray(x).dtype.kind in "iu"


def _divide(x: Value, y: Value) -> Value:
    if _is_integer_constant(x) or _is_integer_constant(y):
        return cast(x / y, np.dtype(np.int64))
    return x / y


def _power(x: Value, exponent: Value) -> Value:
    if isinstance(exponent, Tensor) or np.size(exponent) != 1:
        raise ValueError("its exponent is not one constant")
    power = float(np.ravel(exponent)[0])
    if 2 * power % 1 or abs(power) > _MAX_MULTIPLIED_POWER:
        return apply("exp", apply("log", x) * power)
    factors = [x] * int(abs(power))
    if power % 1:
        factors.append(apply("sqrt", x))
    product = _fold("multiply", *factors) if factors else np.ones(x.shape)
    return product if power >= 0 else 1 / product


def _gemm(
    a: Value,
    b: Value,
    c: Value = None,
    *,
    alpha: float = 1.0,
    beta: float = 1.0,
    **transposed: int,
) -> Value:
    if transposed.get("transA"):
        a = rearrange(a, np.transpose)
    if transposed.get("transB"):
        b = rearrange(b, np.transpose)
    y = matmul(a, b)
    if alpha != 1:
        y = alpha * y
    return y if c is None else y + beta * c


ARITHMETIC: OperatorTable = {
    "Abs": absolute,
    "Add": partial(_fold, "add"),
    "Cast": cast,
    "Clip": clip,
    "Div": _divide,
    "Exp": partial(apply, "exp"),
    "Floor": partial(apply, "floor"),
    "Gemm": _gemm,
    "Log": partial(apply, "log"),
    "MatMul": matmul,
    "Max": partial(_fold, "maximum"),
    "Min": partial(_fold, "minimum"),
    "Mul": partial(_fold, "multiply"),
    "Neg": lambda x: -1 * x,
    "Pow": _power,
    "Reciprocal": lambda x: 1 / x,
    "Round": partial(apply, "round"),
    "Sqrt": partial(apply, "sqrt"),
    "Sub": partial(_fold, "subtract"),
    "Sum": partial(_fold, "add"),
}
