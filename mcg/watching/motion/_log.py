"""A robot's log as a motion watcher reads it: its columns, their unit, and its rows in order."""

import logging
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.watching._backend import Sample, Source, cut_by_steps
from mcg.watching.footage import (
    POSE_COLUMNS,
    Body,
    Log,
    bodies_in,
    choose_body,
    has_columns,
    is_bag,
    metres_per_unit,
    pose_first,
)
from mcg.watching.motion._features import features_of, looks_like_a_pose

_LOGGER = logging.getLogger("mcg.watching")
_POSE_WIDTH = len(POSE_COLUMNS)
# A watcher that is trained on an export keeps these names, which state its unit.
_EXPORT_COLUMNS = ["tx [m]", "ty [m]", "tz [m]", "qx", "qy", "qz", "qw"]

_MAX_PAUSE = 512  # In steps. A longer one is shortened to this, to save memory.
_MAX_DISORDER = 64  # In steps. Time that runs back further is a clock that starts again.
_MAX_ROWS = 2**19  # Held at once, however fast the log.


class MotionLog:
    """A log's columns, with a pose's first.

    A known export gives one body's pose, unless other columns are asked for. Any other file goes
    through the general parser, `Log`.

    Args:
        source: The log, and the user's choice of columns or of a body.
        column_names: The columns that a watcher or an earlier recording has, if any.
        has_pose: Whether those begin with a pose.

    Attributes:
        column_names: Of the columns, in the order in which they are read.
        has_pose: Whether they begin with a pose.
        is_timed: Whether the log has a time column.
    """

    def __init__(
        self, source: Source, column_names: Sequence[str] | None = None, has_pose: bool = False
    ) -> None:
        self._path = source.path
        wants_only_a_pose = has_pose and len(column_names or ()) == _POSE_WIDTH
        body = _exported_body(source, column_names, wants_only_a_pose)
        self._log: Log | Body
        if body:
            self._log, self._order = body, list(range(_POSE_WIDTH))
            self.column_names, self.has_pose, self.is_timed = _EXPORT_COLUMNS, True, True
            summary = body.summary
        else:
            self._log = log = _general_log(source, column_names, wants_only_a_pose)
            order = pose_first(log.column_names) if has_pose or not column_names else None
            if has_pose and not order and source.columns is None:
                advice = "give their true order with --columns"
                if any(log.column_names):
                    raise McgError(
                        f"the columns of {source.path} are not named as a pose, which is "
                        f"x,y,z,qx,qy,qz,qw; {advice}"
                    )
                warnings.warn(
                    f"the columns of {source.path} have no names, so they are taken in order, as "
                    f"x,y,z,qx,qy,qz,qw; {advice}",
                    stacklevel=2,
                )
            self._order = order or list(range(len(log.column_names)))
            self.column_names = [log.column_names[column] for column in self._order]
            self.has_pose, self.is_timed = has_pose or bool(order), log.is_timed
            summary = self._summary(log)
        self._length_scale = _length_scale(self.column_names, column_names) if has_pose else 1.0
        _LOGGER.info("%s is read as %s", source.path, summary)

    def samples(self, rate: float) -> Iterator[tuple[float, Floats]]:
        """Yield each row's time in steps, at `rate` a second, and its numbers: shape (columns,)."""
        if isinstance(self._log, Log):
            timed_rows = self._log.in_steps(rate)
        else:
            timed_rows = _in_steps(self._log.poses(), rate)
        for time, row in timed_rows:
            row = row[self._order]
            row[:3] *= self._length_scale
            yield time, row

    def features(self, rate: float, steps: float) -> Iterator[np.ndarray]:
        """Yield the features of about `steps` steps at a time, at `rate` steps a second."""
        for times, rows in _ordered_segments(self.samples(rate), steps):
            yield features_of(times, rows, self.has_pose)

    def training_features(self, rate: float) -> np.ndarray:
        """Return the features of the whole log, with a warning if it seems to hide a pose."""
        for times, rows in _ordered_segments(self.samples(rate), np.inf):
            if not self.has_pose and looks_like_a_pose(self.column_names, rows):
                warnings.warn(
                    f"some columns of {self._path} look like a pose, but are not taken as one, so "
                    "the watcher will depend on which way the robot faces; choose one body's with "
                    "--columns, and name them x,y,z and qx,qy,qz,qw, or use the .tum format",
                    stacklevel=2,
                )
            return features_of(times, rows, self.has_pose)
        return np.empty(0)

    def _summary(self, log: Log) -> str:
        names = [log.labels[column] for column in self._order]
        time = f"time from {','.join(log.time_labels)}" if log.is_timed else "a step in each row"
        if not self.has_pose:
            return f"a table with {time}, no pose, and numbers from {','.join(names)}"
        position, orientation, others = names[:3], names[3:_POSE_WIDTH], names[_POSE_WIDTH:]
        summary = (
            f"a table with {time}, position from {','.join(position)} and orientation from "
            f"{','.join(orientation)} (a quaternion's x,y,z,w)"
        )
        return f"{summary}, and other numbers from {','.join(others)}" if others else summary


def _exported_body(
    source: Source, column_names: Sequence[str] | None, wants_only_a_pose: bool
) -> Body | None:
    """Return the body to read, or None if the file is for the general parser."""
    needs_a_body = source.body is not None or is_bag(source.path)
    if source.columns is not None or (column_names and not wants_only_a_pose):
        if needs_a_body:
            raise McgError(
                "a ROS bag, or --body, gives only a pose, so it does not go with --columns or with "
                "a watcher of other columns"
            )
        return None
    bodies = bodies_in(source.path)
    if bodies is None and needs_a_body:
        raise McgError(f"{source.path} is not an export that names its bodies; use --columns")
    # An export of markers alone is still a table of numbers to learn from.
    if bodies is None or not (bodies or wants_only_a_pose or needs_a_body):
        return None
    # A watcher that was trained on chosen columns of such a file knows which body is meant.
    if column_names and not needs_a_body and has_columns(source.path, column_names):
        return None
    return choose_body(source.path, bodies, source.body)


def _general_log(
    source: Source, column_names: Sequence[str] | None, wants_only_a_pose: bool
) -> Log:
    width = len(column_names) if column_names else None
    try:
        return Log(source.path, width, source.columns, column_names)
    except McgError:
        if not wants_only_a_pose or source.columns is not None or not Path(source.path).is_file():
            raise
        # The pose may be there under other names than the watcher's, among other columns.
        found = Log(source.path).column_names
        order = pose_first(found)
        if not order:
            raise
        return Log(source.path, _POSE_WIDTH, None, [found[x] for x in order[:_POSE_WIDTH]])


def _length_scale(column_names: Sequence[str], wanted: Sequence[str] | None) -> float:
    """Return what turns a position into the unit of the `wanted` columns, if both state theirs."""
    own_unit = metres_per_unit(column_names[0])
    wanted_unit = metres_per_unit(wanted[0]) if wanted else None
    return own_unit / wanted_unit if own_unit and wanted_unit else 1.0


def _in_steps(
    timed_rows: Iterator[tuple[float, Floats]], rate: float
) -> Iterator[tuple[float, Floats]]:
    start = None
    for seconds, row in timed_rows:
        start = seconds if start is None else start
        yield (seconds - start) * rate, row


def _ordered_segments(samples: Iterable[Sample], steps: float) -> Iterator[tuple[Floats, Floats]]:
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
