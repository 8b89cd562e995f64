"""The profile lower bound on the entropy of a coupling (Compton et al., 2023).

The least entropy is NP-hard to find. This bound is cheap, and tighter than the largest marginal's
entropy, so it can certify that a coupling is close to the best.
"""

import numpy as np
from numpy.typing import ArrayLike

from mcg.coupling._greedy import as_marginals


def entropy_lower_bound(*marginals: ArrayLike) -> float:
    """Return a joint entropy that no coupling of the marginals can go below.

    Lay each marginal's masses along (0, 1] in ascending order, and at each x take the least of the
    masses that cover x. The bound is the integral of log2(1 / that mass). It is at least the
    entropy of every marginal, and a coupling's entropy minus the bound is the most by which that
    coupling can miss the optimum. With N masses in all, it takes O(N log N) time.

    Args:
        *marginals: Distributions of shapes (n1,), (n2,) and so on.

    Returns:
        The bound in bits.
    """
    ascending = [np.sort(row[row > 0.0]) for row in as_marginals(marginals)]
    masses = np.concatenate(ascending)
    ends = np.concatenate([np.cumsum(row) for row in ascending])
    order = np.argsort(masses, kind="stable")
    # From the least mass up, each one claims whatever it covers beyond the reach of those before.
    widths = np.diff(np.maximum.accumulate(ends[order]), prepend=0.0)
    return max(0.0, -float(np.sum(widths * np.log2(masses[order]))))
