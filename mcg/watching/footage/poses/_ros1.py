"""The CSV that ROS 1's `rostopic echo -p` prints.

Its column names are `%time`, when a message arrived, and the paths of the message's fields. Times
are in nanoseconds. The transforms of `/tf` are of several bodies, which their child frames tell
apart.
"""

import re
from functools import partial

from mcg.watching.footage.poses._text import Layout, Row, Rows, cell_at, lines_after

_POSITION_X = re.compile(r"(?P<stem>field.*\.)(?P<name>position|translation)\.x")
_ORIENTATION_OF = {"position": "orientation", "translation": "rotation"}


def read_ros1(rows: Rows) -> dict[str, Layout] | None:
    """Return the layout of each pose or transform in the messages."""
    line, column_names = next(rows)
    if column_names[0] != "%time":
        return None
    columns = {column_name: column for column, column_name in enumerate(column_names)}
    layouts: dict[str, Layout] = {}
    child_columns = []
    for match in filter(None, map(_POSITION_X.fullmatch, column_names)):
        stem = match["stem"]
        position = [f"{stem}{match['name']}.{axis}" for axis in "xyz"]
        orientation = [f"{stem}{_ORIENTATION_OF[match['name']]}.{axis}" for axis in "xyzw"]
        if columns.keys() >= {*position, *orientation}:
            layouts[stem.removeprefix("field.").rstrip(".") or "pose"] = Layout(
                "ROS 1",
                lines_after(line),
                time=[*_nearest(columns, stem, "header.stamp"), 0],
                to_seconds=_seconds,
                position=[columns[column_name] for column_name in position],
                orientation=[columns[column_name] for column_name in orientation],
            )
            child_columns += _nearest(columns, stem, "child_frame_id")
    if not layouts or len(child_columns) < len(layouts):
        return layouts or None
    by_child: dict[str, Layout] = {}
    for _, row in rows:
        for layout, column in zip(layouts.values(), child_columns, strict=True):
            child = cell_at(row, column)
            if row != column_names and column < len(row) and (child or "pose") not in by_child:
                holds_body = partial(_has_child, column, child)
                by_child[child or "pose"] = layout._replace(holds_body=holds_body)
    return by_child


def _nearest(columns: dict[str, int], stem: str, field: str) -> list[int]:
    """Return the column of a field in the innermost message around `stem` that has it, if any."""
    while stem and stem + field not in columns:
        stem = re.sub(r"[^.]*\.$", "", stem)
    return [columns[stem + field]] if stem else []


def _seconds(stamp: float, arrival: float = 0.0) -> float:
    """A publisher that sets no stamp leaves it at zero."""
    return (stamp or arrival) / 1e9


def _has_child(column: int, child: str, row: Row) -> bool:
    return cell_at(row, column) == child
