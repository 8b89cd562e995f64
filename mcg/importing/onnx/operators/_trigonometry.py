"""Trigonometric and hyperbolic functions.

The platform's own differ in their last bits, so these are Taylor series on a reduced argument, in
the graph's arithmetic. For arguments up to 1e6 they are more exact than float32.
"""

import math

from mcg.agents.graph import Value, apply
from mcg.importing.onnx.operators._arguments import OperatorTable
from mcg.importing.onnx.operators._arithmetic import absolute, sign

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
    return sign(x) * apply("log", absolute(x) + apply("sqrt", x * x + 1))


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
