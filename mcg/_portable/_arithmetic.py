"""Arithmetic that gives the same bits on every machine.

Iterative coupling is chaotic: one differing bit loses the message. So whatever a decision rests on
uses only IEEE add, multiply and divide in a fixed order, and never the platform's `exp` or `log`.
Both are computed here in the textbook way: range reduction by a power of two, as in Cody and Waite
(1980), and then a fixed number of terms of a series.

Other libraries' networks round differently from machine to machine. Their float64 logits are
therefore *snapped*, which means rounded to a grid that is far coarser than those differences.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcg._portable._kernel import inline_kernel

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

LOGIT_STEPS = 64
"""Grid points a nat. Coarse enough to hide rounding, and fine enough to cost 1.5e-5 bits."""

TINY = 1e-300
"""A positive mass is never scaled below this, so that it cannot underflow to impossible."""

_LOG2_E = 1.4426950408889634  # 1 / ln 2.
_LN2_HIGH = 0.6931471803691238  # The leading bits of ln 2, whose small multiples are exact.
_LN2_LOW = 1.9082149292705877e-10  # The rest of ln 2.
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD  # The square root of 1/2, where a reduced mantissa starts.
_MAX_EXPONENT = 700.0  # Within this, e**x is a normal float64 number.
_MANTISSA_BITS = 52  # Of a float64 number. The exponent lies above them.
_EXPONENT_BIAS = 1023  # Of a float64 number.
# The Taylor series of e**x, from the highest power down.
_INVERSE_FACTORIALS = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
# The series of artanh(x) / x in powers of x**2, from the highest down.
_INVERSE_ODDS = tuple(1 / n for n in range(19, 0, -2))


@inline_kernel
def exp(x: float) -> float:
    """Return e**x to about 1e-16, with `x` clamped to +-700."""
    x = min(max(x, -_MAX_EXPONENT), _MAX_EXPONENT)
    exponent = np.floor(x * _LOG2_E + 0.5)
    remainder = (x - exponent * _LN2_HIGH) - exponent * _LN2_LOW
    series = 0.0
    for coefficient in _INVERSE_FACTORIALS:
        series = series * remainder + coefficient
    power_bits = np.int64((np.int64(exponent) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    return series * power_bits.view(np.float64)


@inline_kernel
def log2(x: float) -> float:
    """Return the binary logarithm of a positive normal number, to about 1e-16."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    # ln m = 2 artanh((m - 1) / (m + 1)).
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = 0.0
    for coefficient in _INVERSE_ODDS:
        series = series * square + coefficient
    return exponent + 2.0 * _LOG2_E * ratio * series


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
    masses = np.empty(len(logits))
    snapped_softmax_into(logits, masses)
    return masses


@inline_kernel
def snapped_softmax_into(logits: Floats, masses: Floats) -> None:
    """Do `snapped_softmax` inside a kernel, which gives the array for its result."""
    top = -np.inf
    for index in range(len(logits)):
        steps = np.floor(logits[index] * LOGIT_STEPS + 0.5)
        masses[index] = steps
        top = steps if steps > top else top
    for index in range(len(masses)):
        gap = (masses[index] - top) / LOGIT_STEPS
        mass = exp(gap if gap <= 0.0 else 0.0)  # Always computed, so that the loop vectorises.
        masses[index] = 0.0 if gap == -np.inf else mass if gap <= 0.0 else np.nan
    whole = total(masses)
    for index in range(len(masses)):
        masses[index] /= whole
