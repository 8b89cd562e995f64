"""Logs: rows of numbers, with or without times, as robots, programs and spreadsheets save them."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.watching.footage.logs._cells import TimeReader, numbers
from mcg.watching.footage.logs._columns import Choice, observation_columns
from mcg.watching.footage.logs._table import Row, Table

LOG_SUFFIXES = (".csv", ".tsv", ".txt", ".tum")
"""Footage that ends otherwise is a bag or a video."""

_PACE_ROWS = 1024  # The usual time between rows is measured on so many.
_PACE_SPAN = 128  # And over so many at once, as times may be so coarse that many rows share one.
_MAX_STEPS_PER_ROW = 8  # A unit of time that puts rows further apart is too large.


def write_log(rows: Iterable[Sequence[float]], path: PathLike) -> None:
    """Write a header, and then each row's numbers in the fewest digits that keep them exact."""
    with Path(path).open("w", encoding="utf-8", newline="\n") as file:
        for index, row in enumerate(rows):
            if index == 0:
                print(*observation_columns(len(row)), sep=",", file=file)
            print(*row, sep=",", file=file)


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
        choice = Choice(table, width, columns, column_names)
        self._sizes, self._time = choice.sizes, choice.time
        self._length = max(len(table.column_names), *(position + 1 for position, _ in self._sizes))
        named = table.column_names + [""] * self._length
        self.column_names = [named[position] for position, size in self._sizes for _ in range(size)]
        self.labels = [named[x] or str(x + 1) for x, size in self._sizes for _ in range(size)]
        self.time_labels = [named[position] or str(position + 1) for position, _ in self._time]
        self.is_timed = bool(self._time)

    def __iter__(self) -> Iterator[tuple[float, Floats]]:
        """Yield each row's time as it is written, or else its index, and its numbers.

        A missing number is NaN. If there are times, a row without any number is left out, as is
        one with text for its time, such as a row of totals. A blank time is that of the row above.
        """
        time, parts = (
            math.nan,
            [(position, factor, TimeReader()) for position, factor in self._time],
        )
        for index, (line, row) in enumerate(self._own_rows()):
            values = [
                x for position, size in self._sizes for x in self._cell(line, row[position], size)
            ]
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
        at `rate` steps a second. Without a rate or times, the usual row is a step.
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
            scale = rate / 1000 ** max(
                math.ceil(math.log(pace * rate / _MAX_STEPS_PER_ROW, 1000)), 0
            )
        return (((time - times[0]) * scale, row) for time, row in chain(head, rows))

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

    def _own_rows(self) -> Iterator[tuple[int, Row]]:
        """Yield the rows at full length, but not those of a topic that borrows a chosen column."""
        rows = ((line, row + [""] * (self._length - len(row))) for line, row in self._table)
        if "topic" not in self._table.column_names:
            return rows
        topic = self._table.column_names.index("topic")
        owners: dict[int, str] = {}

        def filled(row: Row) -> list[int]:
            return [
                position
                for position, _ in self._sizes
                if "".join(row[position : position + 1]).strip()
            ]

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
