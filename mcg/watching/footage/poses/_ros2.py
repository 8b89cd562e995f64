"""The CSV that ROS 2's `ros2 topic echo --csv` prints.

It has no column names. A row is a message's fields in order: the stamp's seconds and nanoseconds,
the frame, perhaps a child frame, and then the pose. That fits PoseStamped,
PoseWithCovarianceStamped, Odometry and TransformStamped.
"""

import math
from functools import partial
from itertools import chain, dropwhile

from mcg.watching.footage.logs import number
from mcg.watching.footage.poses._text import Layout, Row, Rows, cell_at, lines_after

# Each message's count of fields, and the column at which its pose begins.
_POSE_COLUMN = {
    10: 3,  # PoseStamped
    46: 3,  # PoseWithCovarianceStamped
    11: 4,  # TransformStamped
    89: 4,  # Odometry
}
_CHILD_COLUMN = 3
_LENGTH_TOLERANCE = 0.01  # Of a unit quaternion that was rounded.


def read_ros2(rows: Rows) -> dict[str, Layout] | None:
    """Return the layout of each child frame, or of the one pose."""
    rows = dropwhile(lambda each: each[1][0].startswith(("WARNING", "[WARN")), rows)
    line, first = next(rows, (0, []))
    start = _POSE_COLUMN.get(len(first))
    if start is None or not _is_stamped_pose(first, start):
        return None
    layout = Layout(
        "ROS 2",
        lines_after(line - 1),
        time=[0, 1],
        to_seconds=lambda seconds, nanoseconds: seconds + nanoseconds / 1e9,
        position=range(start, start + 3),
        orientation=range(start + 3, start + 7),
    )
    if start == _CHILD_COLUMN:
        return {"pose": layout}
    messages = (row for _, row in chain([(line, first)], rows) if len(row) == len(first))
    return {
        child or "pose": layout._replace(holds_body=partial(_has_child, child))
        for child in dict.fromkeys(row[_CHILD_COLUMN] for row in messages)
    }


def _is_stamped_pose(row: Row, start: int) -> bool:
    has_stamp = row[0].isdecimal() and row[1].isdecimal() and len(row[1]) <= 9
    has_frames = all(not cell or number(cell) is None for cell in row[2:start])
    pose = [value for value in map(number, row[start : start + 7]) if value is not None]
    is_pose = len(pose) == 7 and abs(math.hypot(*pose[3:]) - 1) < _LENGTH_TOLERANCE
    return has_stamp and has_frames and is_pose


def _has_child(child: str, row: Row) -> bool:
    return cell_at(row, _CHILD_COLUMN) == child
