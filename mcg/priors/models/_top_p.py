"""Top-p or nucleus sampling (Holtzman et al., 2020): the fewest tokens that hold a share p.

Sorting a whole vocabulary would take as long as a small model's forward pass. So the masses are
added up in buckets of similar size, and only the bucket in which the sum reaches p is sorted. Every
sum has a fixed order, so the same tokens are kept on every machine.
"""

import numpy as np

from mcg._portable import Floats

# Positive floats sort as their bits do. Without this many low bits, an octave has 16 buckets.
_IGNORED_BITS = 48


def keep_top_p(masses: Floats, share: float) -> Floats:
    """Keep the fewest, largest masses that hold `share` of the total, and zero the rest in a copy.

    `masses` has shape (vocabulary,) and need not sum to one. Ties go to the lower index.
    """
    buckets = masses.view(np.int64) >> _IGNORED_BITS
    ranks = buckets.max() - buckets  # The largest masses have rank 0.
    reached = np.cumsum(np.bincount(ranks, masses))
    needed = share * reached[-1]
    last_rank = np.searchsorted(reached, needed)

    border = np.flatnonzero(ranks == last_rank)
    border = border[np.argsort(-masses[border], kind="stable")]
    before = reached[last_rank - 1] if last_rank else 0.0
    count = np.searchsorted(before + np.cumsum(masses[border]), needed) + 1

    kept = masses * (ranks <= last_rank)
    kept[border[count:]] = 0.0
    return kept
