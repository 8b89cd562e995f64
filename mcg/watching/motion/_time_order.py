"""Cutting a log into stretches that fit in memory, each with its rows in order of time."""

from collections.abc import Iterable, Iterator

import numpy as np

from mcg.portable import Floats

_MAX_PAUSE, _MAX_DISORDER = 512, 64  # In steps.
_MAX_ROWS = 2**19


def stretches(
    samples: Iterable[tuple[float, Floats]], steps: float
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the times and rows of about `steps` steps each. The last takes in what is left over.

    Rows that are a little out of order are sorted. A long pause is shortened, and a clock that
    starts again is taken for a pause. The signal must then be found anew.
    """
    times: list[float] = []
    rows: list[Floats] = []
    now = before = 0.0
    for time, row in samples:
        gap, before = time - before, time
        now += min(gap, _MAX_PAUSE) if gap > -_MAX_DISORDER else _MAX_DISORDER
        times.append(now)
        rows.append(row)
        if abs(now - times[0]) >= 1.5 * steps or (len(rows) >= _MAX_ROWS and steps < np.inf):
            cut = 2 * len(rows) // 3
            yield _in_order(times[:cut], rows[:cut])
            del times[:cut], rows[:cut]
    if rows:
        yield _in_order(times, rows)


def _in_order(times: list[float], rows: list[Floats]) -> tuple[Floats, Floats]:
    order = np.argsort(times, kind="stable")
    return np.array(times)[order], np.array(rows)[order]
