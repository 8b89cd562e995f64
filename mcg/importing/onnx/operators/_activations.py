"""Activation functions."""

import math
from functools import partial
from typing import Any

from mcg.agents.graph import Value, apply, log_sum_exp
from mcg.importing.onnx.operators._arguments import OperatorTable, integers
from mcg.importing.onnx.operators._arithmetic import absolute, clip

_GELU_CUBIC = 0.044715  # The coefficient of the cube in GELU's approximation by tanh.
_SELU_ALPHA = 1.6732632423543772  # SELU's default scale below zero.
_SELU_GAMMA = 1.0507009873554805  # SELU's default scale of its whole result.
_NEAR_ZERO = 1e-100  # Stands in for zero as a divisor.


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
    return clip(alpha * x + beta, 0.0, 1.0)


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
