"""Elementwise arithmetic, casts and matrix products.

These work on real numbers. Where a result is an integer, `_types` rounds it afterwards.
"""

import functools
from functools import partial

import numpy as np

from mcg.agents.graph import Tensor, Value, apply, check_size, matmul, rearrange
from mcg.importing.onnx.operators._arguments import OperatorTable

_MAX_MULTIPLIED_POWER = 64  # A higher power goes through a logarithm.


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


def sign(x: Value) -> Value:
    """Return -1, 0 or 1."""
    return apply("less", 0, x) - apply("less", x, 0)


def _remainder(x: Value, y: Value, fmod: int = 0) -> Value:
    """The result has the divisor's sign, or with `fmod` the dividend's."""
    quotient = apply("trunc", x / y)
    # A quotient of 0 is set apart, since an infinite divisor times 0 is NaN.
    remainder = apply("where", apply("equal", quotient, 0), x, x - y * quotient)
    if fmod:
        return remainder
    return apply("where", apply("less", remainder * y, 0), remainder + y, remainder)


def power(x: Value, exponent: Value, max_multiplied: int = _MAX_MULTIPLIED_POWER) -> Value:
    """Raise to a constant power. Small multiples of a half need no logarithm, and so are exact."""
    if isinstance(exponent, Tensor) or np.size(exponent) != 1:
        raise ValueError("its exponent is not one constant")
    degree = float(np.ravel(exponent)[0])
    if 2 * degree % 1 or abs(degree) > max_multiplied:
        return apply("exp", apply("log", x) * degree)
    factors = [x] * int(abs(degree))
    if degree % 1:
        factors.append(apply("sqrt", x))
    product = _fold("multiply", *factors) if factors else np.ones(x.shape)
    return product if degree >= 0 else 1 / product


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
    if c is None:
        return y
    check_size(np.broadcast_shapes(y.shape, c.shape))
    return y + beta * c


ARITHMETIC: OperatorTable = {
    "Abs": absolute,
    "Add": partial(_fold, "add"),
    "Cast": cast,
    "Ceil": lambda x: -1 * apply("floor", -1 * x),
    "Clip": clip,
    "Div": lambda x, y: x / y,
    "Exp": partial(apply, "exp"),
    "Floor": partial(apply, "floor"),
    "Gemm": _gemm,
    "Log": partial(apply, "log"),
    "MatMul": matmul,
    "Max": partial(_fold, "maximum"),
    "Mean": lambda *terms: _fold("add", *terms) / len(terms),
    "Min": partial(_fold, "minimum"),
    "Mod": _remainder,
    "Mul": partial(_fold, "multiply"),
    "Neg": lambda x: -1 * x,
    "Pow": power,
    "Reciprocal": lambda x: 1 / x,
    "Round": partial(apply, "round"),
    "Sign": sign,
    "Sqrt": partial(apply, "sqrt"),
    "Sub": partial(_fold, "subtract"),
    "Sum": partial(_fold, "add"),
}
