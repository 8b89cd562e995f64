"""Poses of rigid bodies, as motion capture systems and ROS export them.

Each format of text has a reader, which `bodies_in` lists. It takes a file's rows, of which there is
at least one, and returns each body's `_Layout` by name, or None if the file is of another format.
"""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, dropwhile, islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.watching.footage._bag import is_bag, read_bag
from mcg.watching.footage._pose import METRES, Body, pose_first
from mcg.watching.footage._table import Row, Rows, cell_at, number, read_rows

_DELIMITERS = ";\t,"  # A spreadsheet may have saved the file again, with decimal commas.
_MAX_NAMES_SHOWN = 30  # In the error that asks for --body.


def bodies_in(path: PathLike) -> dict[str, Body] | None:
    """Return a file's rigid bodies by name, or None if it is not of a format that is known here."""
    if is_bag(path):
        return read_bag(path)
    if not Path(path).is_file():  # Looking into a pipe would use up its first lines.
        return None
    for read in (_euroc, _motive, _ros1, _ros2, _vicon):
        rows = _rows(path)
        first = next(rows, None)
        try:
            layouts = read(chain([first], rows)) if first else None
        except McgError as error:
            raise McgError(f"{path}: {str(error).removeprefix(f'{path}, ')}") from error
        if layouts is not None:
            return {name: _body_of(path, layout) for name, layout in layouts.items()}
    return None


def has_columns(path: PathLike, column_names: Sequence[str]) -> bool:
    """Say whether a text file's first row names all of these columns, which are in lower case."""
    _, first = next(_rows(path), (0, []))
    return set(column_names) <= {cell.lower() for cell in first}


def choose_body(path: PathLike, bodies: dict[str, Body], name: str | None) -> Body:
    """Return the body that the user names, or else the only one."""
    if not bodies:
        raise McgError(f"{path} holds no rigid body, with a position and an orientation")
    if name is None and len(bodies) == 1:
        [name] = bodies
    if name not in bodies:
        found = f"{len(bodies)} bodies" if name is None else f"no body {name!r}"
        names = ", ".join(list(bodies)[:_MAX_NAMES_SHOWN])
        more = " and more" if len(bodies) > _MAX_NAMES_SHOWN else ""
        raise McgError(f"{path} holds {found}; choose with --body among {names}{more}")
    body = bodies[name]
    if body.doubt:
        warnings.warn(f"{path}: {body.doubt}", stacklevel=2)
    return body._replace(summary=f"the body {name!r} of {body.summary}")


class _Layout(NamedTuple):
    """Where a file keeps one body's poses. Columns count from 0.

    Attributes:
        format_name: As the user is told it.
        lines: The numbers of the lines that may hold poses.
        time: The columns that the time is computed from.
        to_seconds: Takes the numbers in those columns.
        position: The columns of x, y and z.
        orientation: The columns of the orientation.
        metres_per_unit: The size of the position's unit.
        to_quaternion: Takes the orientation's numbers, unless they are x, y, z and w already.
        holds_body: Tells the body's rows from the others among `lines`.
        doubt: As in `Body`.
    """

    format_name: str
    lines: range
    time: Sequence[int]
    to_seconds: Callable[..., float]
    position: Sequence[int]
    orientation: Sequence[int]
    metres_per_unit: float = 1.0
    to_quaternion: Callable[[Floats], Floats] | None = None
    holds_body: Callable[[Row], bool] = bool
    doubt: str = ""


def _lines_after(line: int) -> range:
    """Return the numbers of all later lines."""
    return range(line + 1, 2**62)


def _body_of(path: PathLike, layout: _Layout) -> Body:
    """Return the body that a layout describes."""

    def listed(columns: Sequence[int]) -> str:
        return ",".join(str(column + 1) for column in columns)

    form = "angles" if layout.to_quaternion else "a quaternion's x,y,z,w"
    summary = (
        f"{layout.format_name}, with time from column {listed(layout.time)}, position from "
        f"{listed(layout.position)} (in units of {layout.metres_per_unit:g} m) and orientation "
        f"from {listed(layout.orientation)} ({form})"
    )
    return Body(lambda: _poses(path, layout), summary, layout.doubt)


def _rows(path: PathLike) -> Rows:
    """Yield a file's rows, without the blanks around each cell or the blank cells at the end."""
    for line, cells in read_rows(path, delimiters=_DELIMITERS)[1]:
        row = [cell.strip() for cell in cells]
        while not row[-1]:
            row.pop()
        if not row[0].startswith("sep="):  # That line only tells Excel the delimiter.
            yield line, row


def _poses(path: PathLike, layout: _Layout) -> Iterator[tuple[float, Floats]]:
    columns, start = [*layout.time, *layout.position, *layout.orientation], len(layout.time)
    for line, row in _rows(path):
        # Every format has a number first, unlike a comment or a header that is repeated.
        is_text = not row[0][:1].isdecimal() and number(row[0]) is None
        if line not in layout.lines or is_text or not layout.holds_body(row):
            continue
        values = [number(cell_at(row, column)) for column in columns]
        if None in values:
            cell = row[columns[values.index(None)]]
            raise McgError(f"{path}, line {line}: {cell[:40]!r} is not a number; fix or delete it")
        time, pose = layout.to_seconds(*values[:start]), np.array(values[start:])
        pose[:3] *= layout.metres_per_unit
        if layout.to_quaternion:
            is_seen = np.isfinite(pose[3:]).all()
            pose = np.append(pose[:3], layout.to_quaternion(pose[3:]) if is_seen else [np.nan] * 4)
        if math.isfinite(time):
            yield time, pose


def _unit(names: Iterable[str], sizes: dict[str, float], stated_in: str) -> float:
    """Return the size of the unit that all axes of a position or of angles state."""
    units = sorted(set(names))
    if len(units) > 1 or units[0] not in sizes:
        found = " and ".join(repr(unit[:40]) for unit in units)
        raise McgError(
            f"{stated_in} has {found} for a pose; export it again, or choose the pose with "
            "--columns"
        )
    return sizes[units[0]]


def _has_child(column: int, child: str, row: Row) -> bool:
    return cell_at(row, column) == child


# EuRoC

_EUROC_TIME = re.compile(r"#? ?time ?(stamp)? ?(\[ns\])?")
_EUROC_X = re.compile(r"p_[a-z]+_[a-z]_x\b.*")  # As in "p_RS_R_x [m]".
_LEAST_EPOCH_NS = 1e17  # No date since 1973 is so large in another unit.
_LEAST_GAP_NS = 1e5  # No ground truth is measured at over 10 kHz.


def _euroc(rows: Rows) -> dict[str, _Layout] | None:
    """Find the one body of EuRoC's ground truth, whose format TUM VI and many others share."""
    line, header = next(rows)
    column_names = [column_name.lower() for column_name in header]
    order = pose_first(column_names) if _EUROC_TIME.fullmatch(column_names[0]) else None
    if not order or not _EUROC_X.fullmatch(column_names[order[0]]):
        return None
    # Other programs write these column names over other units, which the general parser infers.
    times = [number(row[0]) or 0.0 for _, row in islice(rows, 2)] or [0.0]
    is_in_ns = times[0] >= _LEAST_EPOCH_NS or times[-1] - times[0] >= _LEAST_GAP_NS
    if "[ns]" not in column_names[0] and not is_in_ns:
        return None
    units = (re.sub(r"^\w+|\W", "", column_names[column]) or "m" for column in order[:3])
    layout = _Layout(
        "EuRoC",
        _lines_after(line),
        time=[0],
        to_seconds=lambda nanoseconds: nanoseconds / 1e9,
        position=order[:3],
        orientation=order[3:7],
        metres_per_unit=_unit(units, METRES, "EuRoC's header"),
    )
    return {"pose": layout}


# OptiTrack Motive

_BODY_TYPES = {"Rigid Body", "Bone"}  # The types of column that have an orientation.
_MAX_HEADER_ROWS = 16  # The row that begins with Frame is looked for in so many.
_TIME_ROUNDING = 1.001e-3  # In seconds. Some versions cut the time to whole milliseconds.


def _motive(rows: Rows) -> dict[str, _Layout] | None:
    """Find each rigid body and bone in Motive's CSV, from format version 1.2 on.

    The first line holds settings as pairs of cells. Rows of each column's type, name and identifier
    follow, then one that says Rotation or Position, and then the names: Frame, Time and the axes.
    """
    _, first = next(rows)
    if first[0] != "Format Version":
        return None
    settings = dict(zip(first[::2], first[1::2], strict=False))
    above: list[Row] = []
    for line, row in islice(rows, _MAX_HEADER_ROWS):
        if row[0] == "Frame":
            return _motive_layouts(settings, above, row, line)
        above.append(row)
    return None


def _motive_layouts(
    settings: dict[str, str], above: list[Row], column_names: Row, line: int
) -> dict[str, _Layout]:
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
    rate = number(settings.get("Export Frame Rate", "")) or math.nan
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
        layouts[name] = _Layout(
            "Motive",
            _lines_after(line),
            time=[0, 1],
            to_seconds=partial(_motive_seconds, rate),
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


def _motive_seconds(rate: float, frame: float, written: float) -> float:
    """The frame's number gives the time more exactly, as long as the two agree."""
    exact = frame / rate
    return exact if abs(exact - written) <= _TIME_ROUNDING else written


def _from_euler(axes: str, degrees: Floats) -> Floats:
    """Motive's rotations are intrinsic, which capital letters mean to SciPy."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_euler(axes, degrees, degrees=True).as_quat()


# ROS 1

_ROS1_X = re.compile(r"(?P<stem>field.*\.)(?P<name>position|translation)\.x")
_ORIENTATION_OF = {"position": "orientation", "translation": "rotation"}


def _ros1(rows: Rows) -> dict[str, _Layout] | None:
    """Find each pose or transform in what `rostopic echo -p` prints.

    The columns are `%time`, when a message arrived, and the paths of the message's fields. Times
    are in nanoseconds. Child frames tell apart the bodies of `/tf`.
    """
    line, column_names = next(rows)
    if column_names[0] != "%time":
        return None
    columns = {column_name: column for column, column_name in enumerate(column_names)}
    layouts: dict[str, _Layout] = {}
    child_columns = []
    for match in filter(None, map(_ROS1_X.fullmatch, column_names)):
        stem = match["stem"]
        position = [f"{stem}{match['name']}.{axis}" for axis in "xyz"]
        orientation = [f"{stem}{_ORIENTATION_OF[match['name']]}.{axis}" for axis in "xyzw"]
        if columns.keys() >= {*position, *orientation}:
            layouts[stem.removeprefix("field.").rstrip(".") or "pose"] = _Layout(
                "ROS 1",
                _lines_after(line),
                time=[*_nearest(columns, stem, "header.stamp"), 0],
                to_seconds=_ros1_seconds,
                position=[columns[column_name] for column_name in position],
                orientation=[columns[column_name] for column_name in orientation],
            )
            child_columns += _nearest(columns, stem, "child_frame_id")
    if not layouts or len(child_columns) < len(layouts):
        return layouts or None
    by_child: dict[str, _Layout] = {}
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


def _ros1_seconds(stamp: float, arrival: float = 0.0) -> float:
    """A publisher that sets no stamp leaves it at zero."""
    return (stamp or arrival) / 1e9


# ROS 2

# Each message's count of fields, and the column at which its pose begins.
_POSE_COLUMN = {
    10: 3,  # PoseStamped
    46: 3,  # PoseWithCovarianceStamped
    11: 4,  # TransformStamped
    89: 4,  # Odometry
}
_CHILD_COLUMN = 3
_LENGTH_TOLERANCE = 0.01  # Of a unit quaternion that was rounded.


def _ros2(rows: Rows) -> dict[str, _Layout] | None:
    """Find each child frame, or the one pose, in what `ros2 topic echo --csv` prints.

    It has no column names. A row is a message's fields in order: the stamp's seconds and
    nanoseconds, the frame, perhaps a child frame, and then the pose.
    """
    rows = dropwhile(lambda each: each[1][0].startswith(("WARNING", "[WARN")), rows)
    line, first = next(rows, (0, []))
    start = _POSE_COLUMN.get(len(first))
    if start is None or not _is_stamped_pose(first, start):
        return None
    layout = _Layout(
        "ROS 2",
        _lines_after(line - 1),
        time=[0, 1],
        to_seconds=lambda seconds, nanoseconds: seconds + nanoseconds / 1e9,
        position=range(start, start + 3),
        orientation=range(start + 3, start + 7),
    )
    if start == _CHILD_COLUMN:
        return {"pose": layout}
    messages = (row for _, row in chain([(line, first)], rows) if len(row) == len(first))
    return {
        child or "pose": layout._replace(holds_body=partial(_has_child, _CHILD_COLUMN, child))
        for child in dict.fromkeys(row[_CHILD_COLUMN] for row in messages)
    }


def _is_stamped_pose(row: Row, start: int) -> bool:
    has_stamp = row[0].isdecimal() and row[1].isdecimal() and len(row[1]) <= 9
    has_frames = all(not cell or number(cell) is None for cell in row[2:start])
    pose = [value for value in map(number, row[start : start + 7]) if value is not None]
    is_pose = len(pose) == 7 and abs(math.hypot(*pose[3:]) - 1) < _LENGTH_TOLERANCE
    return has_stamp and has_frames and is_pose


# Vicon

_POSE_SECTIONS = ("Objects", "Segments")
_OTHER_SECTIONS = ("Devices", "Events", "Joints", "Model Outputs", "Trajectories")
_LABEL = re.compile(r"(Global Angle\s*)?(\((?P<form>.*?)\)\s*)?(?P<name>.*)", re.DOTALL)
_RADIANS = {"rad": 1.0, "deg": math.pi / 180}
_UNLABELLED_ANGLES = (
    "it does not say what RX, RY and RZ are, so they are taken as helical angles, which are "
    "Vicon's default; if they are Euler angles, export quaternions instead"
)


def _vicon(rows: Rows) -> dict[str, _Layout] | None:
    """Find each of Tracker's objects, or of Nexus's segments.

    A file is a series of sections. Each has five rows of header: its name, its frame rate, the
    names of its bodies, the column names and the units.
    """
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
    lines = _lines_after(header[-1][0])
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
            layouts[name] = _vicon_layout(own, units, form, rate, range(lines.start, end))
    return layouts


def _starts_section(row: Row) -> bool:
    return len(row) == 1 and row[0] in _POSE_SECTIONS + _OTHER_SECTIONS


def _vicon_layout(own: dict[str, int], units: Row, form: str, rate: float, lines: range) -> _Layout:
    def unit(quantity: str, sizes: dict[str, float]) -> float:
        names = (cell_at(units, own[quantity + axis]) for axis in "XYZ")
        return _unit(names, sizes, "Vicon's row of units")

    layout = _Layout(
        f"Vicon at {rate:g} Hz",
        lines,
        time=[0],
        to_seconds=lambda frame: frame / rate,
        position=[own["TX"], own["TY"], own["TZ"]],
        orientation=[own["RX"], own["RY"], own["RZ"]],
        metres_per_unit=unit("T", METRES),
    )
    if "RW" in own:
        return layout._replace(orientation=[*layout.orientation, own["RW"]])
    if form not in ("", "helical"):
        raise McgError(f"Vicon's angles of the form {form!r} are not read; export quaternions")
    radians_per_unit = unit("R", _RADIANS)
    return layout._replace(
        to_quaternion=partial(_from_helical, radians_per_unit),
        doubt="" if form else _UNLABELLED_ANGLES,
    )


def _from_helical(radians_per_unit: float, angles: Floats) -> Floats:
    """Helical angles are a rotation vector: the axis, times the angle about it."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_rotvec(radians_per_unit * angles).as_quat()
