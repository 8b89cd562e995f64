"""Cutting a distribution down to its likeliest tokens."""

import numpy as np

from mcg.portable import Floats, kernel


def keep_top_k(masses: Floats, count: int | None) -> Floats:
    """Return a copy with all but the `count` largest masses zeroed. Ties go to the lower index."""
    if count is None or count >= len(masses):
        return masses.copy()
    return _keep_from(masses, np.partition(masses, -count)[-count], count)


@kernel
def _keep_from(masses: Floats, least: float, count: int) -> Floats:
    kept = np.zeros(len(masses))
    for index, mass in enumerate(masses):
        if mass > least:
            kept[index] = mass
            count -= 1
    for index, mass in enumerate(masses):
        if mass == least and count:
            kept[index] = mass
            count -= 1
    return kept
