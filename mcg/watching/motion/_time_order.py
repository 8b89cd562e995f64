"""Cutting a robot's log into segments, each with its rows in order of time."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from mcg._portable import Floats
from mcg.watching._segments import Sample, cut_by_steps

_MAX_PAUSE = 512  # In steps. A longer one is shortened to this, to save memory.
_MAX_DISORDER = 64  # In steps. Time that runs back further is a clock that starts again.
_MAX_ROWS = 2**19  # Held at once, however fast the log.


def ordered_segments(samples: Iterable[Sample], steps: float) -> Iterator[tuple[Floats, Floats]]:
    """Yield the times and rows of about `steps` steps each, or of all if that is infinite.

    Rows that are a little out of order are sorted. A long pause is shortened, and a clock that
    starts again is taken for a pause. The signal must then be found anew.
    """
    max_rows = _MAX_ROWS if steps < math.inf else math.inf
    for times, rows in cut_by_steps(_on_one_clock(samples), steps, max_rows=max_rows):
        order = np.argsort(times, kind="stable")
        yield times[order], rows[order]


def _on_one_clock(samples: Iterable[Sample]) -> Iterator[Sample]:
    now = before = 0.0
    for time, row in samples:
        gap, before = time - before, time
        now += min(gap, _MAX_PAUSE) if gap > -_MAX_DISORDER else _MAX_DISORDER
        yield now, row
