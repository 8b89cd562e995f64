"""A pose is a position and a unit quaternion. A log's column names give their order and unit."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from mcg._portable import Floats

POSE_COLUMNS = ["tx", "ty", "tz", "qx", "qy", "qz", "qw"]
"""A pose's columns, in the order in which a watcher reads them."""

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "in": 0.0254}
METRES |= {
    f"{prefix}{word}": size
    for prefix, size in (("", 1.0), ("centi", 0.01), ("milli", 0.001))
    for word in ("meters", "metres")
}
"""The size of each unit of length."""

# What may stand before the axis in a name, once its unit and punctuation are taken out. A later
# pattern is tried only if those before it find nothing. "prsr" and "qrs" are EuRoC's.
_POSITION_PREFIXES = ("|t|p|.*(pos|position|translation)", "p[a-z]{3}|.*trans")
_ORIENTATION_PREFIXES = (
    "q|.*(quat|quaternion|orientation|rotation)",
    "r|q[a-z]{2}|.*(rot|ori)",
    "o|att|attitude",
    "",
)
_UNIT_OR_PUNCTUATION = re.compile(r"\[.*\]|\(.*\)|_(m+|cm)$|[\W_]")


class Body(NamedTuple):
    """One rigid body of a file.

    Attributes:
        poses: Yields each time in seconds, with a pose of shape (7,): x, y and z in metres, and a
            quaternion's x, y, z and w. A pose is NaN where the body was lost.
        summary: Says what is taken as time, position and orientation.
        doubt: What the file leaves open and how to settle it, if anything.
    """

    poses: Callable[[], Iterator[tuple[float, Floats]]]
    summary: str
    doubt: str = ""


def pose_first(column_names: Sequence[str]) -> list[int] | None:
    """Return an order of the columns that starts as `POSE_COLUMNS`, or None if there is no pose."""
    names = [_UNIT_OR_PUNCTUATION.sub("", column_name) for column_name in column_names]
    orientation = _columns_of(names, _ORIENTATION_PREFIXES, "xyzw")
    if not orientation:
        return None
    others = ["" if column in orientation else name for column, name in enumerate(names)]
    position = _columns_of(others, _POSITION_PREFIXES, "xyz")
    if not position:
        return None
    pose = position + orientation
    return pose + [column for column in range(len(column_names)) if column not in pose]


def metres_per_unit(column_name: str) -> float | None:
    """Return the size of the unit that a name such as "x [mm]" or "pos_x_mm" states, if any."""
    last_word = re.split(r"[\W_]+", column_name.rstrip("]) "))[-1]
    return METRES.get(last_word)


def _columns_of(names: list[str], prefixes: Sequence[str], axes: str) -> list[int] | None:
    """Return the column of each axis, if each has exactly one."""
    for prefix in prefixes:
        found = [
            [column for column, name in enumerate(names) if re.fullmatch(f"({prefix}){axis}", name)]
            for axis in axes
        ]
        if all(len(columns) == 1 for columns in found):
            return [columns[0] for columns in found]
    return None
