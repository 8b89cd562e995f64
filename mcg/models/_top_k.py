"""Cutting a distribution down to its likeliest tokens."""

import numpy as np

from mcg.portable import Floats


def keep_top_k(masses: Floats, count: int | None) -> Floats:
    """Return a copy with all but the `count` largest masses zeroed. Ties go to the lower index."""
    if count is None or count >= len(masses):
        return masses.copy()
    least = np.partition(masses, -count)[-count]
    top = (masses >= least).nonzero()[0]
    kept = np.zeros(len(masses))
    kept[top] = masses[top]
    surplus = len(top) - count
    if surplus:  # Several tokens tie for the last place.
        kept[top[masses[top] == least][-surplus:]] = 0.0
    return kept
