"""Choosing a log's columns: those that hold the wanted numbers, and the one that holds the time."""

import math
import re
import warnings
from collections.abc import Sequence
from itertools import pairwise

from mcg._utils.errors import McgError, suggestion
from mcg.watching.footage.logs._cells import TimeReader, clock_time, number, numbers, time_in
from mcg.watching.footage.logs._table import Table

# The names of a time column, perhaps with a unit.
_UNIT = r"[ _/]*[\[(]?(s|secs?|seconds|[muµμn]s|[mun]sec|millis|micros|nanos)[\])]?"
_TIME = re.compile(rf"(t|ts|secs?|seconds|elapsed|.*(time|stamp)(\.secs?)?)({_UNIT})?")
_NANOSECONDS = re.compile(r"(.*[._])?(nanosec|nsecs?)")  # ROS writes them after the seconds.
_INDEX = re.compile(r"|index|unnamed: \d+")  # The names that pandas gives an index.
_LEAST_ROWS = 16  # In fewer, a column may rise by chance.


def observation_columns(width: int) -> list[str]:
    """Return the header of the logs that `broadcast` writes."""
    return [f"observation_{position}" for position in range(width)]


def split_columns(columns: str | Sequence[str | int] | None) -> Sequence[str | int] | None:
    """Take a user's columns apart, if they are in one string such as "x,v,4-5"."""
    return columns.split(",") if isinstance(columns, str) else columns


class Choice:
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
        column_names = column_names or observation_columns(width or 0)
        one_more = observation_columns(len(column_names) + 1)[-1]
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
        span = re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", column)
        if span:
            return range(int(span[1]) - 1, int(span[2] or span[1]))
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
                if _TIME.fullmatch(name) or is_clock or (is_first and rises):
                    found.append(position)
            elif written and _TIME.fullmatch(name):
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
