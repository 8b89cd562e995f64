"""What the formats of text share: their rows, and reading a body once its layout is known."""

import csv
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, read_lines
from mcg.watching.footage.logs import number
from mcg.watching.footage.poses._body import Body

Row = list[str]
Rows = Iterator[tuple[int, Row]]
"""The rows that are not blank, each with its line number."""

_DELIMITERS = ";\t,"  # A spreadsheet may have saved the file again, with decimal commas.
_SAMPLE_LINES = 20  # The delimiter is told from so many.


class Layout(NamedTuple):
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


def lines_after(line: int) -> range:
    """Return the numbers of all later lines."""
    return range(line + 1, 2**62)


def read_rows(path: PathLike) -> Rows:
    """Yield a file's rows, without the blanks around each cell or the blank cells at the end."""
    lines = read_lines(path)
    sample = list(islice(lines, _SAMPLE_LINES))
    in_most_lines = (x for x in _DELIMITERS if 2 * sum(x in line for line in sample) > len(sample))
    reader = csv.reader(chain(sample, lines), delimiter=next(in_most_lines, ","))
    try:
        for cells in reader:
            row = [cell.strip() for cell in cells]
            while row and not row[-1]:
                row.pop()
            if row and not row[0].startswith("sep="):  # That line only tells Excel the delimiter.
                yield reader.line_num, row
    except csv.Error as error:
        raise McgError(f"{path}, line {reader.line_num}: {error}") from error


def cell_at(row: Row, column: int) -> str:
    """Return a cell, which is blank beyond the row's end."""
    return row[column] if column < len(row) else ""


def body_of(path: PathLike, layout: Layout) -> Body:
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


def _poses(path: PathLike, layout: Layout) -> Iterator[tuple[float, Floats]]:
    for line, row in read_rows(path):
        # Every format has a number first, unlike a comment or a header that is repeated.
        if line not in layout.lines or number(row[0]) is None or not layout.holds_body(row):
            continue
        times, position, orientation = (
            _numbers(row, columns, f"{path}, line {line}")
            for columns in (layout.time, layout.position, layout.orientation)
        )
        if layout.to_quaternion:
            is_seen = np.isfinite(orientation).all()
            orientation = layout.to_quaternion(orientation) if is_seen else np.full(4, np.nan)
        time = layout.to_seconds(*times)
        if math.isfinite(time):
            yield time, np.append(position * layout.metres_per_unit, orientation)


def _numbers(row: Row, columns: Sequence[int], where: str) -> Floats:
    cells = [cell_at(row, column) for column in columns]
    values = [number(cell) for cell in cells]
    if None in values:
        cell = cells[values.index(None)]
        raise McgError(f"{where}: {cell[:40]!r} is not a number; fix or delete it")
    return np.array(values)
