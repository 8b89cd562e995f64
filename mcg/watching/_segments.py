"""Cutting footage of any length into segments, so that it is read in bounded memory."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from mcg._portable import Floats

_Item = TypeVar("_Item")

Sample = tuple[float, Floats]
"""A frame's or a row's time in steps, and its numbers, shape (columns,)."""

_OVERFILL = 1.5  # Footage is held until it is so many segments long.


def cut_into_segments(
    samples: Iterable[tuple[float, _Item]], cut_at: Callable[[list[float], list[_Item]], int]
) -> Iterator[tuple[Floats, list[_Item]]]:
    """Yield each segment's times, shape (items,), and its items. The last takes what is left.

    Args:
        samples: Each item with its time.
        cut_at: Takes the times and the items that are held, after each new one. It returns how many
            of them make a segment, or 0 to go on.
    """
    times: list[float] = []
    items: list[_Item] = []
    for time, item in samples:
        times.append(time)
        items.append(item)
        count = cut_at(times, items)
        if count:
            segment = np.array(times[:count]), items[:count]
            del times[:count], items[:count]
            yield segment
    if items:
        yield np.array(times), items


def cut_by_steps(
    samples: Iterable[Sample], steps: float, min_rows: float = 0, max_rows: float = math.inf
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the times and the rows, shape (rows, columns), of about `steps` steps at a time.

    Half a segment is always held back, so that the last is not too short to align. A segment has
    at least `min_rows` however fast time runs, and no more than `max_rows` are ever held.
    """

    def cut_at(times: list[float], rows: list[Floats]) -> int:
        is_long = abs(times[-1] - times[0]) >= _OVERFILL * steps
        is_full = (is_long and len(rows) >= _OVERFILL * min_rows) or len(rows) >= max_rows
        return int(len(rows) / _OVERFILL) if is_full else 0

    return ((times, np.array(rows)) for times, rows in cut_into_segments(samples, cut_at))
