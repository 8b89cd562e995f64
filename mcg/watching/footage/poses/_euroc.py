"""The ground truth of the EuRoC data set, whose format TUM VI and many others share.

Times are in nanoseconds, and the column names say that the quaternion has w first.
"""

import re

from mcg.watching.footage.poses._column_names import metres_per_unit, pose_first
from mcg.watching.footage.poses._text import Layout, Rows, lines_after

_TIME = re.compile(r"#? ?time ?(stamp)? ?(\[ns\])?")
_POSITION_X = re.compile(r"p_[a-z]+_[a-z]_x\b.*")  # As in "p_RS_R_x [m]".


def read_euroc(rows: Rows) -> dict[str, Layout] | None:
    """Return the layout of the file's one body."""
    line, header = next(rows)
    column_names = [column_name.lower() for column_name in header]
    if not _TIME.fullmatch(column_names[0]):
        return None
    order = pose_first(column_names)
    if not order or not _POSITION_X.fullmatch(column_names[order[0]]):
        return None
    # Other programs write these column names over seconds, which they show by a fraction.
    first_time = next(rows, (0, ["0"]))[1][0]
    if "[ns]" not in column_names[0] and not re.fullmatch(r"\d+|.*[eE]\+?1[89]", first_time):
        return None
    layout = Layout(
        "EuRoC",
        lines_after(line),
        time=[0],
        to_seconds=lambda nanoseconds: nanoseconds / 1e9,
        position=order[:3],
        orientation=order[3:7],
        metres_per_unit=metres_per_unit(column_names[order[0]]) or 1.0,
    )
    return {"pose": layout}
