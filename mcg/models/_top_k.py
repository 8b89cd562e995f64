"""Cutting a distribution down to its likeliest tokens."""

import numpy as np

from mcg.portable import Floats, inline_kernel


def keep_top_k(masses: Floats, count: int | None) -> Floats:
    """Return a copy with all but the `count` largest masses zeroed. Ties go to the lower index."""
    kept = masses.copy()
    if count is not None and count < len(masses):
        _keep_from(kept, np.partition(masses, -count)[-count], count)
    return kept


@inline_kernel
def _keep_from(masses: Floats, least: float, count: int) -> None:
    for index in range(len(masses)):
        count -= masses[index] > least
    for index in range(len(masses)):
        count -= masses[index] == least
        if masses[index] < least or (masses[index] == least and count < 0):
            masses[index] = 0.0
