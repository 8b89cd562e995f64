"""Comparisons and logic. Truth values are 0 and 1."""

import math
from functools import partial

from mcg.agents.graph import Value, apply
from mcg.importing.onnx.operators._arguments import OperatorTable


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
