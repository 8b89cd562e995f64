"""Means with 95% confidence intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

Row = dict[str, Any]

# The bootstrap draws this many resamples.
_RESAMPLES = 4000


def estimate(name: str, samples: ArrayLike, *, is_rate: bool = False) -> Row:
    """Return the mean under `name`, and its 95% interval under `name_ci`.

    Yes-or-no samples get the exact binomial interval (Clopper and Pearson, 1934). They are
    booleans, or with `is_rate` any that are all 0 or 1. Others get a percentile bootstrap. One
    such sample bounds nothing, so its ends are None.
    """
    values = np.asarray(samples, np.float64)
    mean = float(values.mean())
    interval: Any = (None, None)
    is_boolean = np.asarray(samples).dtype == bool
    if is_boolean or (is_rate and np.isin(values, (0.0, 1.0)).all()):
        interval = stats.binomtest(int(values.sum()), len(values)).proportion_ci()
    elif len(values) > 1:
        interval = stats.bootstrap(
            (values,), np.mean, n_resamples=_RESAMPLES, batch=500, method="percentile", rng=0
        ).confidence_interval
    return {name: mean, f"{name}_ci": [end if end is None else float(end) for end in interval]}


def estimate_of_few(name: str, samples: Sequence[float]) -> Row:
    """As `estimate`, with Student's interval: a bootstrap of a few seeds is far too narrow."""
    mean = float(np.mean(samples))
    if len(samples) == 1:
        return {name: mean, f"{name}_ci": [None, None]}
    ends = np.multiply(stats.t.interval(0.95, len(samples) - 1), stats.sem(samples))
    return {name: mean, f"{name}_ci": (mean + ends).tolist()}
