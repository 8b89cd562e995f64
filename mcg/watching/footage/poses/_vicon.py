"""The CSV export of Vicon's Tracker and Nexus.

A file is a series of sections. Each has five rows of header: its name, its frame rate, the names of
its bodies, the column names and the units. Tracker's poses are under Objects, and Nexus's under
Segments.
"""

import math
import re
from functools import partial
from itertools import chain, islice

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.watching.footage.logs import number
from mcg.watching.footage.poses._column_names import METRES
from mcg.watching.footage.poses._text import Layout, Row, Rows, cell_at, lines_after

_POSE_SECTIONS = ("Objects", "Segments")
_OTHER_SECTIONS = ("Devices", "Events", "Joints", "Model Outputs", "Trajectories")
_LABEL = re.compile(r"(Global Angle\s*)?(\((?P<form>.*?)\)\s*)?(?P<name>.*)", re.DOTALL)
_RADIANS = {"rad": 1.0, "deg": math.pi / 180}
_UNLABELLED_ANGLES = (
    "it does not say what RX, RY and RZ are, so they are taken as helical angles, which are "
    "Vicon's default; if they are Euler angles, export quaternions instead"
)


def read_vicon(rows: Rows) -> dict[str, Layout] | None:
    """Return the layout of each object or segment."""
    first = next(rows)
    if not _starts_section(first[1]):
        return None
    rows = chain([first], rows)
    if not any(len(row) == 1 and row[0] in _POSE_SECTIONS for _, row in rows):
        return {}
    header = list(islice(rows, 4))
    if len(header) < 4 or header[2][1][0] != "Frame":
        return None
    rate_row, labels, column_names, units = (row for _, row in header)
    rate = number(rate_row[0])
    if not rate or not 0 < rate < math.inf:
        raise McgError(f"Vicon's frame rate must be a positive number, not {rate_row[0][:40]!r}")
    lines = lines_after(header[-1][0])
    end = next((line for line, row in rows if _starts_section(row)), lines.stop)

    starts = [column for column, label in enumerate(labels) if label]
    layouts = {}
    for start, stop in zip(starts, [*starts[1:], len(column_names)], strict=True):
        own = {cell_at(column_names, column): column for column in range(start, stop)}
        label = _LABEL.fullmatch(labels[start])
        if label and own.keys() >= {"TX", "TY", "TZ", "RX", "RY", "RZ"}:
            # An object of one segment is written as "drone:drone".
            name = ":".join(dict.fromkeys(label["name"].split(":")))
            form = (label["form"] or "").lower()
            layouts[name] = _layout(own, units, form, rate, range(lines.start, end))
    return layouts


def _starts_section(row: Row) -> bool:
    return len(row) == 1 and row[0] in _POSE_SECTIONS + _OTHER_SECTIONS


def _layout(own: dict[str, int], units: Row, form: str, rate: float, lines: range) -> Layout:
    layout = Layout(
        f"Vicon at {rate:g} Hz",
        lines,
        time=[0],
        to_seconds=lambda frame: frame / rate,
        position=[own["TX"], own["TY"], own["TZ"]],
        orientation=[own["RX"], own["RY"], own["RZ"]],
        metres_per_unit=_unit(cell_at(units, own["TX"]), METRES),
    )
    if "RW" in own:
        return layout._replace(orientation=[*layout.orientation, own["RW"]])
    if form not in ("", "helical"):
        raise McgError(f"Vicon's angles of the form {form!r} are not read; export quaternions")
    radians_per_unit = _unit(cell_at(units, own["RX"]), _RADIANS)
    return layout._replace(
        to_quaternion=partial(_from_helical, radians_per_unit),
        doubt="" if form else _UNLABELLED_ANGLES,
    )


def _unit(name: str, sizes: dict[str, float]) -> float:
    if name not in sizes:
        raise McgError(
            f"Vicon's row of units has {name[:40]!r} for a pose; export it again, or choose the "
            "pose with --columns"
        )
    return sizes[name]


def _from_helical(radians_per_unit: float, angles: Floats) -> Floats:
    """Helical angles are a rotation vector: the axis, times the angle about it."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_rotvec(radians_per_unit * angles).as_quat()
