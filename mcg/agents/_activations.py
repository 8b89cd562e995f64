"""PyTorch's stock activation functions, with the same bits on every machine."""

import math

from mcg._portable import Floats, exp, inline_kernel, kernel, log2

ACTIVATIONS = (
    "Identity",
    "SiLU",
    "ReLU",
    "Tanh",
    "LeakyReLU",
    "ELU",
    "GELU",
    "Sigmoid",
    "Softplus",
    "Mish",
)
"""As `torch.nn` names them, each with its default parameters. `activate` takes an index."""

# Compiled code names each by its index.
_IDENTITY = ACTIVATIONS.index("Identity")
_SILU = ACTIVATIONS.index("SiLU")
_RELU = ACTIVATIONS.index("ReLU")
_TANH = ACTIVATIONS.index("Tanh")
_LEAKY_RELU = ACTIVATIONS.index("LeakyReLU")
_ELU = ACTIVATIONS.index("ELU")
_GELU = ACTIVATIONS.index("GELU")
_SIGMOID = ACTIVATIONS.index("Sigmoid")
_SOFTPLUS = ACTIVATIONS.index("Softplus")

COMMON_ACTIVATIONS = frozenset(ACTIVATIONS[: _TANH + 1])
"""A network that has only these need not wait for the others to be compiled."""

_LEAKY_SLOPE = 0.01  # PyTorch's default.
_LN_2 = 0.6931471805599453  # Written out, since the platform's logarithm may differ.
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)  # The standard normal density at zero.
_NORMAL_RANGE = 8.0  # Beyond this, the normal distribution function is within 1e-15 of 0 or 1.


@kernel
def activate(values: Floats, function: int, has_rare: bool | None = True) -> None:
    """Apply one of `ACTIVATIONS` in place. With `has_rare` None, only the common are compiled."""
    # The common ones have loops of their own, which vectorise.
    if function == _SILU:
        for index in range(len(values)):
            values[index] /= 1.0 + exp(-values[index])
    elif function == _TANH:
        for index in range(len(values)):
            values[index] = tanh(values[index])
    elif function == _RELU:
        for index in range(len(values)):
            values[index] = 0.0 if values[index] < 0.0 else values[index]
    elif has_rare is not None and function != _IDENTITY:
        for index in range(len(values)):
            values[index] = _rare_activation(values[index], function)


@inline_kernel
def tanh(x: float) -> float:
    """Return the hyperbolic tangent, to about 1e-16."""
    return 2.0 / (1.0 + exp(-2.0 * x)) - 1.0


@inline_kernel
def log(x: float) -> float:
    """Return the natural logarithm of a positive normal number."""
    return _LN_2 * log2(x)


@inline_kernel
def _rare_activation(x: float, function: int) -> float:
    if function == _LEAKY_RELU:
        return _LEAKY_SLOPE * x if x < 0.0 else x
    if function == _ELU:
        return exp(x) - 1.0 if x < 0.0 else x
    if function == _GELU:
        return x * _normal_cdf(x)
    if function == _SIGMOID:
        return 1.0 / (1.0 + exp(-x))
    softplus = max(x, 0.0) + log(1.0 + exp(-abs(x)))
    return softplus if function == _SOFTPLUS else x * tanh(softplus)  # The last is Mish.


@inline_kernel
def _normal_cdf(x: float) -> float:
    """The normal distribution function, as 1/2 + density * (x + x^3/3 + x^5/15 + ...)."""
    if not abs(x) < _NORMAL_RANGE:
        return 1.0 if x > 0.0 else 0.0
    term, series, odd = x, x, 1.0
    while abs(term) > 1e-17 * abs(series):
        odd += 2.0
        term *= x * x / odd
        series += term
    return 0.5 + _NORMAL_PEAK * exp(-0.5 * x * x) * series
