"""Knowing a pose, and its unit of length, by the names of a log's columns."""

import re
from collections.abc import Sequence

POSE_COLUMNS = ["tx", "ty", "tz", "qx", "qy", "qz", "qw"]
"""A pose's columns, in the order in which a watcher reads them."""

METRES = {
    "m": 1.0,
    "meters": 1.0,
    "cm": 0.01,
    "centimeters": 0.01,
    "mm": 0.001,
    "millimeters": 0.001,
}
"""The size of each unit of length."""

# What may stand before the axis in a name, once its unit and punctuation are taken out. The second
# pattern of each pair is tried only if the first finds nothing. "prsr" and "qrs" are EuRoC's.
_POSITION_PREFIXES = ("|t|p|.*(pos|position|translation)", "p[a-z]{3}|.*trans")
_ORIENTATION_PREFIXES = ("q|.*(quat|quaternion|orientation|rotation)", "r|q[a-z]{2}|.*(rot|ori)")
_UNIT_OR_PUNCTUATION = re.compile(r"\[.*\]|\(.*\)|_(m+|cm)$|[\W_]")


def pose_first(column_names: Sequence[str]) -> list[int] | None:
    """Return an order of the columns that starts as `POSE_COLUMNS`, or None if there is no pose."""
    names = [_UNIT_OR_PUNCTUATION.sub("", column_name) for column_name in column_names]
    position = _columns_of(names, _POSITION_PREFIXES, "xyz")
    orientation = _columns_of(names, _ORIENTATION_PREFIXES, "xyzw")
    if not position or not orientation or set(position) & set(orientation):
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
