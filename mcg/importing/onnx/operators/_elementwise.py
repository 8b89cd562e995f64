"""Arithmetic, activations, logic, trigonometry and noise.

These work on real numbers. Where a result is an integer, `_types` rounds it afterwards.
"""

import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mcg.agents.graph import Tensor, Value, apply, check_size, log_sum_exp, matmul, rearrange

OperatorTable = dict[str, Callable[..., Any]]
"""Functions by their ONNX names. Each returns a value, or a tuple with one for each output."""

_MAX_MULTIPLIED_POWER = 64  # A higher power goes through a logarithm.

_GELU_CUBIC = 0.044715  # The coefficient of the cube in GELU's approximation by tanh.
_SELU_ALPHA = 1.6732632423543772  # SELU's default scale below zero.
_SELU_GAMMA = 1.0507009873554805  # SELU's default scale of its whole result.
_NEAR_ZERO = 1e-100  # Stands in for zero as a divisor.


def integers(values: Any) -> list[int]:
    """Return an input or an attribute that gives a shape or axes, and so must be constant."""
    if isinstance(values, Tensor):
        raise ValueError("a shape or an axis depends on the observation")
    return [int(value) for value in np.ravel(values)]


def _fold(operation: str, *arguments: Value) -> Value:
    """Apply an operation of two arguments to any number of them, from left to right."""
    return functools.reduce(partial(apply, operation), arguments)


def absolute(x: Value) -> Value:
    """Return each number's magnitude."""
    return apply("maximum", x, -1 * x)


def _clip(x: Value, min: Value = None, max: Value = None) -> Value:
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


def _sign(x: Value) -> Value:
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


def _power(x: Value, exponent: Value) -> Value:
    """Raise to a constant power. Small multiples of a half need no logarithm, and so are exact."""
    if isinstance(exponent, Tensor) or np.size(exponent) != 1:
        raise ValueError("its exponent is not one constant")
    degree = float(np.ravel(exponent)[0])
    if 2 * degree % 1 or abs(degree) > _MAX_MULTIPLIED_POWER:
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
    "Clip": _clip,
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
    "Pow": _power,
    "Reciprocal": lambda x: 1 / x,
    "Round": partial(apply, "round"),
    "Sign": _sign,
    "Sqrt": partial(apply, "sqrt"),
    "Sub": partial(_fold, "subtract"),
    "Sum": partial(_fold, "add"),
}


def _if_negative(x: Value, replacement: Value) -> Value:
    return apply("where", apply("less", x, 0), replacement, x)


def _elu(x: Value, alpha: float = 1.0) -> Value:
    return apply("ELU", x) if alpha == 1 else _if_negative(x, alpha * apply("ELU", x))


def _gelu(x: Value, approximate: str = "none") -> Value:
    if approximate == "none":
        return apply("GELU", x)
    return x * apply("Sigmoid", math.sqrt(8 / math.pi) * (x + _GELU_CUBIC * x * x * x))


def _erf(x: Value) -> Value:
    """GELU is `x` times the normal distribution function, which gives this away from zero."""
    scaled = apply("where", apply("equal", x, 0), _NEAR_ZERO, x) * math.sqrt(2)
    return 2 * apply("GELU", scaled) / scaled - 1


def _hard_sigmoid(x: Value, alpha: float = 0.2, beta: float = 0.5) -> Value:
    return _clip(alpha * x + beta, 0.0, 1.0)


def _log_softmax(x: Value, axis: Any = -1) -> Value:
    return x - log_sum_exp(x, integers(axis))


ACTIVATIONS: OperatorTable = {
    "Celu": lambda x, alpha=1.0: alpha * apply("ELU", x / alpha),
    "Elu": _elu,
    "Erf": _erf,
    "Gelu": _gelu,
    "HardSigmoid": _hard_sigmoid,
    "HardSwish": lambda x: x * _hard_sigmoid(x, 1 / 6),
    "LeakyRelu": lambda x, alpha=0.01: _if_negative(x, alpha * x),
    "LogSoftmax": _log_softmax,
    "Mish": partial(apply, "Mish"),
    "PRelu": lambda x, slope: _if_negative(x, slope * x),
    "Relu": partial(apply, "ReLU"),
    "Selu": lambda x, alpha=_SELU_ALPHA, gamma=_SELU_GAMMA: gamma * _elu(x, alpha),
    "Sigmoid": partial(apply, "Sigmoid"),
    "Softmax": lambda x, axis=-1: apply("exp", _log_softmax(x, axis)),
    "Softplus": partial(apply, "Softplus"),
    "Softsign": lambda x: x / (1 + absolute(x)),
    "Swish": lambda x, alpha=1.0: x * apply("Sigmoid", alpha * x),
    "Tanh": partial(apply, "Tanh"),
    "ThresholdedRelu": lambda x, alpha=1.0: apply("where", apply("less", alpha, x), x, 0.0),
}


def _at_most(x: Value, y: Value) -> Value:
    """This is not the opposite of "greater", since NaN is neither."""
    return apply("less", x, y) + apply("equal", x, y)


def _is_infinite(x: Value, detect_negative: int = 1, detect_positive: int = 1) -> Value:
    below = apply("equal", x, -math.inf) * bool(detect_negative)
    return below + apply("equal", x, math.inf) * bool(detect_positive)


LOGIC: OperatorTable = {
    "And": partial(apply, "minimum"),
    "Equal": partial(apply, "equal"),
    "Greater": lambda x, y: apply("less", y, x),
    "GreaterOrEqual": lambda x, y: _at_most(y, x),
    "IsInf": _is_infinite,
    "IsNaN": lambda x: 1 - apply("equal", x, x),
    "Less": partial(apply, "less"),
    "LessOrEqual": _at_most,
    "Not": lambda x: 1 - x,
    "Or": partial(apply, "maximum"),
    "Where": partial(apply, "where"),
    "Xor": lambda x, y: 1 - apply("equal", x, y),
}


# The platform's trigonometry differs in its last bits, so these are Taylor series on a reduced
# argument, in the graph's arithmetic. For arguments up to 1e6 they are more exact than float32.
_TERMS = 10  # Of each series. The first one left out is below 1e-15.
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(_TERMS)]
_ARCTANGENT_SERIES = [(-1) ** k / (2 * k + 1) for k in range(_TERMS)]
_HALVINGS = 3  # They bring any angle of an arctangent within pi / 16.
_HUGE = 1e100  # An arctangent is constant beyond this, whose square is still finite.


def _odd_series(x: Value, coefficients: list[float]) -> Value:
    """Sum the multiples of x, x^3, x^5 and so on, by Horner's rule."""
    square = x * x
    total: Value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * square + coefficient
    return total * x


def _sin(x: Value) -> Value:
    half_turns = apply("round", x / math.pi)
    is_odd = half_turns - 2 * apply("floor", half_turns / 2)
    return (1 - 2 * is_odd) * _odd_series(x - half_turns * math.pi, _SINE_SERIES)


def _cos(x: Value) -> Value:
    return _sin(x + math.pi / 2)


def _atan(x: Value) -> Value:
    x = apply("minimum", apply("maximum", x, -_HUGE), _HUGE)
    for _ in range(_HALVINGS):
        x = x / (1 + apply("sqrt", 1 + x * x))  # The tangent of half the angle.
    return 2**_HALVINGS * _odd_series(x, _ARCTANGENT_SERIES)


def _asin(x: Value) -> Value:
    return 2 * _atan(x / (1 + apply("sqrt", 1 - x * x)))


def _asinh(x: Value) -> Value:
    return _sign(x) * apply("log", absolute(x) + apply("sqrt", x * x + 1))


TRIGONOMETRY: OperatorTable = {
    "Acos": lambda x: math.pi / 2 - _asin(x),
    "Asin": _asin,
    "Asinh": _asinh,
    "Atan": _atan,
    "Atanh": lambda x: (apply("log", 1 + x) - apply("log", 1 - x)) / 2,
    "Cos": _cos,
    "Cosh": lambda x: (apply("exp", x) + apply("exp", -1 * x)) / 2,
    "Sin": _sin,
    "Sinh": lambda x: (apply("exp", x) - apply("exp", -1 * x)) / 2,
    "Tan": lambda x: _sin(x) / _cos(x),
}


def _mean_of_normal(shape: Any, mean: float = 0.0, **unused: Any) -> np.ndarray:
    """A policy that samples adds `std * noise` to its mean. The message must pick that instead."""
    return np.broadcast_to(mean, integers(shape))


NOISE: OperatorTable = {
    "RandomNormal": _mean_of_normal,
    "RandomNormalLike": lambda x, **options: _mean_of_normal(x.shape, **options),
}
