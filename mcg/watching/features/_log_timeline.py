"""From a log of a game's states, with times or without, to one row a step."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import Floats
from mcg.watching._segments import Sample
from mcg.watching.features._timeline import timelines
from mcg.watching.footage.logs import Log


def log_samples(log: Log, game: dict[str, Any]) -> Iterator[Sample]:
    """Yield each row's time in steps. Where time runs back, as at a reset, a step is counted."""
    now, before = 0.0, 0.0
    for time, row in log.in_steps(_step_rate(game) if log.is_timed else None):
        now, before = now + (time - before if time >= before else 1), time
        yield now, row


def log_timelines(times: Floats, rows: Floats) -> Iterator[Floats]:
    """Yield each candidate for how rows fall on steps, shape (steps, columns)."""
    if (np.diff(times) == 1).all():
        yield from timelines(times, rows)
        return
    yield from timelines(*_merged(times, rows))
    yield rows  # The times may be a simulator's wall clock, which says nothing of its steps.


def _merged(times: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Fill each blank with a number of about its time, as sensors may have rows of their own."""
    rows = rows.copy()
    for column in rows.T:
        seen = np.flatnonzero(np.isfinite(column))
        if 1 < len(seen) < len(column):
            nearest = seen[np.interp(times, times[seen], np.arange(len(seen))).round().astype(int)]
            is_near = np.abs(times[nearest] - times) < np.median(np.diff(times[seen])) / 2
            column[:] = np.where(is_near & np.isnan(column), column[nearest], column)
    is_close = np.diff(times, prepend=-np.inf) < 0.5
    is_copy = is_close & (rows == np.roll(rows, 1, axis=0)).all(axis=1)
    return times[~is_copy], rows[~is_copy]


def _step_rate(game: dict[str, Any]) -> float | None:
    """Return a registered game's steps a second. A file never chooses what is imported."""
    registration = gym.registry.get(game["environment"])
    if not registration:
        return None
    try:
        env = gym.make(registration, **(game["options"] or {}))
    except (gym.error.Error, ImportError, TypeError):  # Reading a log needs no simulator.
        return None
    env.close()
    return env.metadata.get("render_fps")
