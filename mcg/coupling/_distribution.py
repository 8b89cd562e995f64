"""The one place where a user's probabilities are checked."""

import numpy as np
from numpy.typing import ArrayLike

from mcg._portable import Floats, inline_kernel
from mcg._utils.errors import McgError

_FLOAT64 = np.dtype(np.float64)  # Made once, since every step converts a distribution.
_SUM_TOLERANCE = 1e-3  # Wide enough for a float32 softmax over a whole vocabulary.


def as_distribution(values: ArrayLike, name: str) -> Floats:
    """Return a fresh float64 copy of shape (n,) that sums to one, or raise an error on `name`."""
    try:
        masses = np.array(values, _FLOAT64)
    except (TypeError, ValueError) as error:
        raise McgError(f"{name} must be a flat list of probabilities") from error
    if masses.ndim != 1:
        raise McgError(f"{name} must be one-dimensional, but has shape {masses.shape}")
    if not _normalise(masses):
        raise McgError(f"{name} {_describe_problem(masses)}")
    return masses


def renormalised(masses: Floats) -> Floats:
    """Return the same as `as_distribution`, sooner, for an array that is known to be one."""
    copy = masses.copy()
    _normalise(copy)
    return copy


def impossible_symbol(symbol: int) -> McgError:
    """Build the error for an observed symbol that the channel cannot have produced."""
    return McgError(f"symbol {symbol} is impossible: the channel gives it no probability")


class ImpossibleMessageError(McgError):
    """A message lies outside the prior's support."""

    def __str__(self) -> str:
        return "the message is impossible: the prior gives it no probability"


@inline_kernel
def _normalise(masses: Floats) -> bool:
    """Scale masses in place to sum to one. Return False, and leave them, if they are far off."""
    total = 0.0
    for mass in masses:
        if not mass >= 0.0:
            return False
        total += mass
    if not abs(total - 1.0) <= _SUM_TOLERANCE:
        return False
    for index in range(len(masses)):
        masses[index] /= total
    return True


def _describe_problem(masses: Floats) -> str:
    if np.isnan(masses).any():
        return f"holds NaN at index {np.isnan(masses).argmax()}"
    if (masses < 0).any():
        return f"holds a negative mass, {masses.min():g}, at index {masses.argmin()}"
    return f"sums to {masses.sum():g}, not to 1"
