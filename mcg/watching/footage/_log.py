"""Logs: the chosen columns of a table, with or without times, as a row of numbers for each step."""

import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError, suggestion
from mcg._utils.files import PathLike
from mcg.watching.footage._pose import POSE_COLUMNS, pose_first
from mcg.watching.footage._table import (
    TIME_NAME,
    Row,
    Rows,
    Table,
    TimeReader,
    cell_at,
    clock_time,
    number,
    numbers,
    time_in,
    time_unit,
)

LOG_SUFFIXES = (".csv", ".tsv", ".txt", ".tum")
"""Footage that ends otherwise is a bag or a video."""

_PACE_ROWS = 1024  # The usual time between rows is measured on so many.
_PACE_SPAN = 128  # And over so many at once, as times may be so coarse that many rows share one.
_MAX_STEPS_PER_ROW = 8  # A unit of time that puts rows further apart is too large.

_SPAN = re.compile(r"(\d{1,5})(?:-(\d{1,5}))?")  # Columns by position, as in "4" or "2-5".
_NANOSECONDS = re.compile(r"(.*[._])?(nanosec|nsecs?)")  # ROS writes them after the seconds.
_INDEX = re.compile(r"|index|unnamed: \d+")  # The names that pandas gives an index.
_LEAST_ROWS = 16  # In fewer, a column may rise by chance.


class Log:
    """Some columns of a log. It is gone through once, in bounded memory.

    Args:
        path: The file. One that ends in .tum holds poses in the TUM format.
        width: How many numbers a row must give, if that is known.
        columns: Names, positions from 1, or ranges such as "2-5", in order.
        column_names: Without `columns`, these are chosen if the log has them all. The default is
            what `write_log` names. Failing that, all numbers are chosen but times and an index.

    Attributes:
        column_names: That of each number's column, in lower case, or "" if it has none.
        labels: The same for the user's eyes, with a column's number from 1 if it has no name.
        time_labels: Those of the columns that make up the time.
        is_timed: Whether there is a time column.
    """

    def __init__(
        self,
        path: PathLike,
        width: int | None = None,
        columns: Sequence[str | int] | None = None,
        column_names: Sequence[str] | None = None,
    ) -> None:
        self._table = table = Table(path, width)
        choice = _Choice(table, width, columns, column_names)
        self._sizes, self._time = choice.sizes, choice.time
        self._length = max(len(table.column_names), *(position + 1 for position, _ in self._sizes))
        named = table.column_names + [""] * self._length
        self.column_names = [named[position] for position, size in self._sizes for _ in range(size)]
        self.labels = [named[x] or str(x + 1) for x, size in self._sizes for _ in range(size)]
        self.time_labels = [named[position] or str(position + 1) for position, _ in self._time]
        self.is_timed = bool(self._time)
        if table.assumes_tum_order:
            self._settle_tum_order(columns)

    def __iter__(self) -> Iterator[tuple[float, Floats]]:
        """Yield each row's time as it is written, or else its index, and its numbers.

        A missing number is NaN. If there are times, a row without any number is left out, as is
        one with text for its time, such as a row of totals. A blank time is that of the row above.
        """
        time, parts = math.nan, [(x, factor, TimeReader()) for x, factor in self._time]
        for index, (line, row) in enumerate(self._own_rows()):
            values = self._values(line, row)
            if not self.is_timed:
                yield index, np.array(values)
            elif not all(map(math.isnan, values)):
                if row[parts[0][0]].strip():
                    time = sum(read(row[position]) * factor for position, factor, read in parts)
                if not math.isnan(time):
                    yield time, np.array(values)

    def in_steps(self, rate: float | None) -> Iterator[tuple[float, Floats]]:
        """Yield each row's time in steps since the first row, and its numbers.

        The times' unit is the largest of s, ms, µs and ns that puts rows at most 8 steps apart,
        at `rate` steps a second, and is no larger than the one that their column's name states.
        Without a rate or times, the usual row is a step.
        """
        rows = iter(self)
        head = list(islice(rows, _PACE_ROWS))
        times = np.array([time for time, _ in head])
        span = max(min(_PACE_SPAN, len(head) // 4), 1)
        pace = np.median(np.abs(times[span:] - times[:-span])) / span if len(head) > 1 else 1.0
        if not pace:
            warnings.warn(
                f"the times in {self._table.path} do not advance, so each row counts as a step",
                stacklevel=2,
            )
            return ((index, row) for index, (_, row) in enumerate(chain(head, rows)))
        scale = 1 / pace
        if rate and self.is_timed:
            inferred = math.ceil(math.log(pace * rate / _MAX_STEPS_PER_ROW, 1000))
            scale = rate / 1000 ** max(inferred, self._stated_unit())
        return (((time - times[0]) * scale, row) for time, row in chain(head, rows))

    def _settle_tum_order(self, columns: Sequence[str | int] | None) -> None:
        """Take the quaternion's order from `columns`, if they are positions."""
        if columns and all(_SPAN.fullmatch(str(column).strip()) for column in columns):
            if self.column_names[:3] == POSE_COLUMNS[:3] and pose_first(self.column_names):
                self.column_names = list(POSE_COLUMNS)
                self.labels = [str(position + 1) for position, _ in self._sizes]
        elif self._table.w_first_remark:
            raise McgError(
                f"{self._table.path} says {self._table.w_first_remark[:60]!r}, and a TUM pose has "
                "w last; name its 8 columns in a comment, or give --columns 2-4,6-8,5 for w first "
                "or 2-8 for w last"
            )

    def _stated_unit(self) -> int:
        """Return the time column's `time_unit`. Clock times are in seconds, whatever its name."""
        position = self._time[0][0]
        if any(clock_time(cell_at(row, position)) for row in self._table.sample):
            return 0
        return time_unit(self._table.column_names[position])

    def _values(self, line: int, row: Row) -> list[float]:
        if len(self._sizes) == len(self.column_names):
            try:  # Nearly every row is plain numbers, and this halves the time of a long log.
                return [float(row[position]) for position, _ in self._sizes]
            except ValueError:
                pass
        return [x for position, size in self._sizes for x in self._cell(line, row[position], size)]

    def _cell(self, line: int, cell: str, size: int) -> list[float]:
        values = numbers(cell)
        if values is not None and len(values) in (0, size):
            return values or [math.nan] * size
        if values:
            cause = f"holds {len(values)} numbers, and those above it {size}; fix or delete it"
        elif "..." in cell:
            cause = "is an array that NumPy cut short; write it with .tolist()"
        else:
            cause = "is not a number; fix or delete it"
        raise McgError(f"{self._table.path}, line {line}: {cell[:40]!r} {cause}")

    def _own_rows(self) -> Rows:
        """Yield the rows at full length, but not those of a topic that borrows a chosen column."""
        rows = ((line, row + [""] * (self._length - len(row))) for line, row in self._table)
        if "topic" not in self._table.column_names:
            return rows
        topic = self._table.column_names.index("topic")
        owners: dict[int, str] = {}

        def filled(row: Row) -> list[int]:
            return [position for position, _ in self._sizes if cell_at(row, position).strip()]

        # A column belongs to the topic that fills the most columns with it.
        shapes = {row[topic]: filled(row) for row in self._table.sample if topic < len(row)}
        for name in sorted(shapes, key=lambda name: -len(shapes[name])):
            for position in shapes[name]:
                owner = owners.setdefault(position, name)
                if owner != name and len(shapes[owner]) == len(shapes[name]):
                    raise McgError(
                        f"in {self._table.path}, the topics {owner!r} and {name!r} both fill "
                        f"column {position + 1}; keep the rows of only one"
                    )
        return (
            (line, row)
            for line, row in rows
            if all(
                owners.setdefault(position, row[topic]) == row[topic] for position in filled(row)
            )
        )


def write_log(rows: Iterable[Sequence[float]], path: PathLike) -> None:
    """Write a header, and then each row's numbers in the fewest digits that keep them exact."""
    with Path(path).open("w", encoding="utf-8", newline="\n") as file:
        for index, row in enumerate(rows):
            if index == 0:
                print(*_observation_columns(len(row)), sep=",", file=file)
            print(*row, sep=",", file=file)


def _observation_columns(width: int) -> list[str]:
    """Return the header of the logs that `broadcast` writes."""
    return [f"observation_{position}" for position in range(width)]


def split_columns(columns: str | Sequence[str | int] | None) -> Sequence[str | int] | None:
    """Take a user's columns apart, if they are in one string such as "x,v,4-5"."""
    return columns.split(",") if isinstance(columns, str) else columns


class _Choice:
    """The columns to read. The arguments after the table are those of `Log`.

    Attributes:
        sizes: Each chosen column's position, and how many numbers a cell of it holds.
        time: The columns that add up to the time, each with its factor. There may be none.
    """

    def __init__(
        self,
        table: Table,
        width: int | None,
        columns: Sequence[str | int] | None,
        column_names: Sequence[str] | None,
    ) -> None:
        self._table, self._width = table, width
        # A game's observation may hold a time, and the columns of a robot's watcher never do.
        self._may_want_time = column_names is None or not any(table.column_names)
        column_names = column_names or _observation_columns(width or 0)
        one_more = _observation_columns(len(column_names) + 1)[-1]
        if columns is not None:
            positions = [position for column in columns for position in self._positions_of(column)]
        elif (
            column_names
            and set(column_names) <= set(table.column_names) - {""}
            and one_more not in table.positions
        ):
            positions = [
                position for name in dict.fromkeys(column_names) for position in self._named(name)
            ]
        else:
            positions = None
        self._sizes, self._plain = self._survey(positions or range(len(table.column_names)))
        times, named = self._time_columns(), positions or []
        positions = self._default(times) if positions is None else self._checked(positions, times)
        self.sizes = [(position, self._sizes[position]) for position in positions]
        # A stamp is the time of measurement, where another time may be that of arrival.
        times.sort(key=lambda x: (x not in named, "stamp" not in table.column_names[x]))
        self.time = [(position, 1.0) for position in times if position not in positions][:1]
        if self.time and self._has_nanoseconds(self.time[0][0]):
            self.time.append((self.time[0][0] + 1, 1e-9))

    def _named(self, name: str) -> list[int]:
        return [position for position, each in enumerate(self._table.column_names) if each == name]

    def _positions_of(self, column: str | int) -> Sequence[int]:
        path, named, column = self._table.path, self._table.positions, str(column).strip().lower()
        span = _SPAN.fullmatch(column)
        if span:
            first, last = int(span[1]), int(span[2] or span[1])
            if not 1 <= first <= last:
                raise McgError(f"columns count upwards from 1, as in 2-5, so {column!r} is none")
            return range(first - 1, last)
        if column not in named:
            raise McgError(f"{path} has no column {column!r}{suggestion(column, list(named))}")
        position = named[column]
        if position is None:
            raise McgError(
                f"{path} has fewer names than columns, so {column!r} could be one of several; "
                "give --columns as positions, such as 2-5"
            )
        return [position]

    def _survey(self, awaited: Sequence[int]) -> tuple[dict[int, int], set[int]]:
        """Return the size of each column that has numbers, and those whose cells are one number.

        A column may start late, so the survey goes on while one of `awaited` has been blank.
        """
        sizes: dict[int, int] = {}
        plain, blank = set(), set(awaited)
        for index, row in enumerate(self._table.preview()):
            is_sampled = index < len(self._table.sample)
            for position in range(len(row)) if is_sampled else [x for x in blank if x < len(row)]:
                if "..." in row[position] and row[position].startswith(("[", "array(")):
                    sizes.setdefault(position, 1)  # Reading it says that it was cut short.
                values = numbers(row[position])
                if values != []:
                    blank.discard(position)
                if values and any(map(math.isfinite, values)):
                    sizes.setdefault(position, len(values))
                    if number(row[position]) is not None:
                        plain.add(position)
            if not blank and index + 1 >= len(self._table.sample):
                break
        return dict(sorted(sizes.items())), plain

    def _cells(self, position: int) -> list[str]:
        return [row[position] for row in self._table.sample if position < len(row)]

    def _time_columns(self) -> list[int]:
        """Return the columns that are named as times, or hold clock times, or rise unnamed."""
        found = []
        for position, name in enumerate(self._table.column_names):
            cells = self._cells(position)
            times = [time for time in map(TimeReader(), cells) if not math.isnan(time)]
            is_clock = all(clock_time(cell) is not None for cell in cells[:_LEAST_ROWS])
            is_first = not position and name in ("", "0") and not self._counts_rows(0)
            rises = len(set(times)) >= _LEAST_ROWS and times == sorted(times)
            written = list(filter(str.strip, cells))
            if len(times) > len(written) / 2:
                if TIME_NAME.fullmatch(name) or is_clock or (is_first and rises):
                    found.append(position)
            elif written and TIME_NAME.fullmatch(name):
                warnings.warn(
                    f"{self._table.path}: {written[0][:40]!r} in the column {name!r} is not "
                    "a time, so that column is left aside",
                    stacklevel=2,
                )
        return found

    def _has_nanoseconds(self, position: int) -> bool:
        return any(
            map(_NANOSECONDS.fullmatch, self._table.column_names[position + 1 : position + 2])
        )

    def _counts_rows(self, position: int) -> bool:
        """Say whether a column is an index, as pandas and R write one."""
        cells = self._cells(position)
        is_named = any(self._table.column_names) and _INDEX.fullmatch(
            self._table.column_names[position]
        )
        if not is_named and (self._table.column_names[position] or len(cells) < _LEAST_ROWS):
            return False
        steps = {time_in(later) - time_in(earlier) for earlier, later in pairwise(cells)}
        return steps == {1.0}

    def _default(self, times: list[int]) -> list[int]:
        """Return the first of several natural choices that has the right width."""
        aside = {*times, *(position + 1 for position in times if self._has_nanoseconds(position))}
        data = [x for x in self._sizes if x not in aside and not self._counts_rows(x)]
        if self._width is None:
            if not data:
                raise McgError(f"{self._table.path} has no numbers but its times")
            return data
        arrays = [position for position in data if self._sizes[position] == self._width > 1]
        plain = [position for position in data if position in self._plain]
        for positions in (sorted(self._plain) if self._may_want_time else [], plain, data, arrays):
            if self._count(positions) == self._width:
                return positions
        count = self._count(data)
        advice = "choose them with --columns" if count > self._width else "is it the right log?"
        raise McgError(
            f"{self._table.path} has {count} columns of numbers{' beside its time' * bool(times)}, "
            f"and the watcher reads {self._width}; {advice}"
        )

    def _checked(self, positions: list[int], times: list[int]) -> list[int]:
        """Return the chosen columns. A time among them is the log's, unless it is wanted too."""
        empty = [x + 1 for x in positions if x not in self._sizes and x not in times]
        if empty:
            raise McgError(
                f"{self._table.path} has no numbers in column {empty[0]}, counting from 1"
            )
        is_whole = set(positions) <= set(self._sizes) and self._count(positions) == self._width
        if not (is_whole and self._may_want_time):
            positions = [position for position in positions if position not in times]
        if not positions or self._width not in (None, self._count(positions)):
            raise McgError(
                f"{self._count(positions)} columns are chosen, and the watcher reads "
                f"{self._width or 'at least 1'}"
            )
        return positions

    def _count(self, positions: list[int]) -> int:
        return sum(self._sizes[position] for position in positions)
