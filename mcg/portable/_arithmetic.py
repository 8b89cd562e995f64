"""Arithmetic that gives the same bits on every machine.

Iterative coupling is chaotic: one differing bit loses the message. So whatever a decision rests on
uses only IEEE add, multiply and divide in a fixed order, and never the platform's `exp` or `log`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcg.portable._kernel import inline_kernel

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

LOGIT_STEPS = 64
"""Grid points a nat. Coarse enough to hide rounding, and fine enough to cost 1.5e-5 bits."""

TINY = 1e-300
"""A positive mass is never scaled below this, so that it cannot underflow to impossible."""

_LOG2_E = 1.4426950408889634
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_INVERSE_FACTORIALS = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_INVERSE_ODDS = tuple(1 / n for n in range(19, 0, -2))


@inline_kernel
def exp(x: float) -> float:
    """Return e**x to about 1e-16, with `x` clamped to +-700."""
    x = min(max(x, -700.0), 700.0)
    twos = np.floor(x * _LOG2_E + 0.5)
    rest = (x - twos * _LN2_HIGH) - twos * _LN2_LOW
    series = 0.0
    for coefficient in _INVERSE_FACTORIALS:
        series = series * rest + coefficient
    return series * np.int64((np.int64(twos) + 1023) << 52).view(np.float64)


@inline_kernel
def log2(x: float) -> float:
    """Return the binary logarithm of a positive normal number, to about 1e-16."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (twos << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = 0.0
    for coefficient in _INVERSE_ODDS:
        series = series * square + coefficient
    return twos + 2.0 * _LOG2_E * ratio * series


@inline_kernel
def total(masses: Floats) -> float:
    """Add up from left to right, which NumPy's own sum does not promise."""
    result = 0.0
    for mass in masses:
        result += mass
    return result


def normalised(masses: Floats) -> Floats:
    """Scale masses to sum to one."""
    return masses / total(masses)


@inline_kernel
def entropy(masses: Floats) -> float:
    """Return the entropy in bits of masses that sum to one."""
    result = last = term = 0.0
    for mass in masses:
        if mass > 0.0:
            if mass != last:  # A posterior over bytes has long runs of one mass.
                last, term = mass, mass * log2(mass)
            result -= term
    return result


def snapped_softmax(logits: Floats) -> Floats:
    """Turn float64 logits of shape (n,) into probabilities, after rounding them to a grid.

    A logit of -inf gets no mass, and every finite one gets some. NaN gives NaN throughout.
    """
    _snapped_softmax(logits, masses := np.empty(len(logits)))
    return masses


@inline_kernel
def _snapped_softmax(logits: Floats, masses: Floats) -> None:
    top = -np.inf
    for index in range(len(logits)):
        masses[index] = steps = np.floor(logits[index] * LOGIT_STEPS + 0.5)
        top = steps if steps > top else top
    for index in range(len(masses)):
        gap = (masses[index] - top) / LOGIT_STEPS
        mass = exp(gap if gap <= 0.0 else 0.0)  # Always computed, so that the loop vectorises.
        masses[index] = 0.0 if gap == -np.inf else mass if gap <= 0.0 else np.nan
    whole = total(masses)
    for index in range(len(masses)):
        masses[index] /= whole
