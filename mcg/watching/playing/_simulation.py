"""Simulated footage to train on."""

import numpy as np

from mcg.portable import Floats


def targets(intervals: Floats, bins: int) -> Floats:
    """Spread each interval evenly over the bins: (..., 2) becomes (..., bins)."""
    low, high = intervals[..., :1], intervals[..., 1:]
    return np.diff(((np.linspace(0, 1, bins + 1) - low) / (high - low)).clip(0, 1))
