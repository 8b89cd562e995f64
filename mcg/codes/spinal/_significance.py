"""How unlikely a sum of scores is when its variates are random, as a wrong block's are.

A likelihood ratio of 2**b bounds that chance by 2**-b, but loosely: by several bits, and by more
where the densities fit badly, as they do in edited text. Rounded to whole ticks, the scores have a
sum whose distribution is a convolution, which gives the chance exactly.
"""

from collections.abc import Iterator

import numpy as np

from mcg._portable import Floats, Ints

_TICKS_A_BIT = 4  # Rounding the scores so finely costs almost no evidence.
_TILTS = np.linspace(0.2, 1.6, 8) / _TICKS_A_BIT  # At which the Chernoff bound is tried.
_CHERNOFF_SLACK = 10.0  # In bits. The bound is hardly ever further than this from the truth.


class NullDistribution:
    """The scores of uniform variates.

    Args:
        scores: In bits, for each density and each equally likely bin, shape (densities, bins).
    """

    def __init__(self, scores: Floats) -> None:
        self._ticks = np.rint(scores * _TICKS_A_BIT).astype(np.int64)
        self._lowest = self._ticks.min(axis=1)
        self._masses = [np.bincount(row - row.min()) / len(row) for row in self._ticks]
        # The log2 of each density's moment-generating function, shape (densities, tilts).
        self._log_moments = np.log2(np.exp2(self._ticks[..., None] * _TILTS).mean(axis=1))

    def rare_sums(self, rows: Ints, bins: np.ndarray, bits: Floats) -> Iterator[int]:
        """Yield each i for which chance reaches the sum of `scores[rows, bins[i]]` only rarely.

        That is, with a probability of `2 ** -bits[i]` at most. `rows` has shape (terms,), and
        `bins` has shape (sums, terms).
        """
        totals = self._ticks[rows, bins].sum(axis=1)
        chernoff = (totals[:, None] * _TILTS - self._log_moments[rows].sum(axis=0)).max(axis=1)
        for index in np.flatnonzero(chernoff >= bits - _CHERNOFF_SLACK).tolist():
            if (
                chernoff[index] >= bits[index]
                or self._tail(rows, totals[index]) <= 2 ** -bits[index]
            ):
                yield index

    def _tail(self, rows: Ints, total: int) -> float:
        """Return the probability of `total` ticks or more."""
        masses = np.ones(1)
        for row in rows:
            masses = np.convolve(masses, self._masses[row])
        return float(masses[total - self._lowest[rows].sum() :].sum())
