"""The CSV export of OptiTrack's Motive, from format version 1.2 on.

The first line holds settings as pairs of cells. Rows of each column's type, name and identifier
follow, then one that says Rotation or Position, and then the column names: Frame, Time and the
axes.
"""

import math
from collections import defaultdict
from functools import partial
from itertools import islice, pairwise

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.watching.footage.logs import number
from mcg.watching.footage.poses._column_names import METRES
from mcg.watching.footage.poses._text import Layout, Row, Rows, cell_at, lines_after

_BODY_TYPES = {"Rigid Body", "Bone"}  # The types of column that have an orientation.
_MAX_HEADER_ROWS = 16  # The row that begins with Frame is looked for in so many.
_TIME_ROUNDING = 1.001e-3  # In seconds. Some versions cut the time to whole milliseconds.


def read_motive(rows: Rows) -> dict[str, Layout] | None:
    """Return the layout of each rigid body and bone. A marker has no orientation."""
    _, first = next(rows)
    if first[0] != "Format Version":
        return None
    settings = dict(zip(first[::2], first[1::2], strict=False))
    above: list[Row] = []
    for line, row in islice(rows, _MAX_HEADER_ROWS):
        if row[0] == "Frame":
            return _layouts(settings, above, row, line)
        above.append(row)
    return None


def _layouts(
    settings: dict[str, str], above: list[Row], column_names: Row, line: int
) -> dict[str, Layout]:
    # Only later versions label these rows. The names follow the types in all of them.
    names = next((below for row, below in pairwise(above) if _BODY_TYPES & set(row)), None)
    if names is None:
        return {}
    quantities = above[-1]
    columns: dict[str, dict[str, int]] = defaultdict(dict)
    for column, axis in enumerate(column_names):
        # A bone's marker may have the bone's name, and comes after it.
        columns[cell_at(names, column)].setdefault(f"{cell_at(quantities, column)} {axis}", column)
    position = [f"Position {axis}" for axis in "XYZ"]
    rotation = [f"Rotation {axis}" for axis in "XYZ"]
    layouts = {}
    for name, own in columns.items():
        if not own.keys() >= {*position, *rotation}:
            continue
        if "Rotation W" in own:
            axes, to_quaternion = "XYZW", None
        else:
            axes = _setting(settings, "Rotation Type", ["XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX"])
            to_quaternion = partial(_from_euler, axes)
        unit = _setting(settings, "Length Units", ["Meters", "Centimeters", "Millimeters"])
        layouts[name] = Layout(
            "Motive",
            lines_after(line),
            time=[0, 1],
            to_seconds=partial(_seconds, number(settings.get("Export Frame Rate", "")) or math.nan),
            position=[own[column_name] for column_name in position],
            orientation=[own[f"Rotation {axis}"] for axis in axes],
            metres_per_unit=METRES[unit.lower()],
            to_quaternion=to_quaternion,
        )
    return layouts


def _setting(settings: dict[str, str], name: str, known: list[str]) -> str:
    if settings.get(name) not in known:
        raise McgError(
            f"Motive's first line must give {name} as one of {', '.join(known)}; export it again, "
            "or choose the pose with --columns"
        )
    return settings[name]


def _seconds(rate: float, frame: float, written: float) -> float:
    """The frame's number gives the time more exactly, as long as the two agree."""
    exact = frame / rate
    return exact if abs(exact - written) <= _TIME_ROUNDING else written


def _from_euler(axes: str, degrees: Floats) -> Floats:
    """Motive's rotations are intrinsic, which capital letters mean to SciPy."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_euler(axes, degrees, degrees=True).as_quat()
