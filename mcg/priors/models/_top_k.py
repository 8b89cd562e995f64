"""Cutting a distribution down to its likeliest tokens."""

import numpy as np

from mcg._portable import Floats

# One mass in this many is sampled, to rule most of the others out before they are partitioned.
_SAMPLE_STRIDE = 32


def keep_top_k(masses: Floats, count: int | None) -> Floats:
    """Return a copy with all but the `count` largest masses zeroed. Ties go to the lower index."""
    if count is None or count >= len(masses):
        return masses.copy()
    sample = masses[::_SAMPLE_STRIDE]
    bound = np.partition(sample, -count)[-count] if count < len(sample) else 0.0
    candidates = (masses >= bound).nonzero()[0]
    values = masses[candidates]
    least = np.partition(values, -count)[-count]
    top = candidates[values >= least]
    kept = np.zeros(len(masses))
    kept[top] = masses[top]
    surplus = len(top) - count
    if surplus:  # Several tokens tie for the last place.
        kept[top[masses[top] == least][-surplus:]] = 0.0
    return kept
