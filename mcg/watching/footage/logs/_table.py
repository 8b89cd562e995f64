"""A log as rows of cells, with its delimiter, its header and its comments told apart."""

import csv
import math
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, read_lines
from mcg.watching.footage.logs._cells import number, numbers

Row = list[str]

TUM_COLUMNS = ["timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw"]
"""The columns of a .tum file, which need not name them."""

_DELIMITERS = ";\t|, "  # A comma may also be a decimal mark, so it is tried late.
# As in "0,5 1,5", where the commas cannot be the delimiter.
_SPACED_DECIMALS = re.compile(r"\d,\d+(e[-+]?\d+)? +[-+\N{MINUS SIGN}]?\d+,\d", re.IGNORECASE)
_BRACKETED = re.compile(r"\[[^\[\]]*\]")  # An innermost array.
_SAMPLE_ROWS = 200  # The delimiter, the header and the columns' kinds are told from so many.


class Table:
    """A log whose first rows have been looked at. It is gone through once.

    Args:
        path: The file.
        width: How many numbers will be wanted of a row, if that is known.

    Attributes:
        sample: The first rows of data.
        column_names: Each column's, in lower case, or "" if it has none.
        positions: The column of each name in the lines above the data. It is None if the name's
            line lacks a cell, as R's header does.
    """

    def __init__(self, path: PathLike, width: int | None) -> None:
        self.path, self._width = path, width
        lines = read_lines(path)
        head = list(islice(lines, _SAMPLE_ROWS))
        self._delimiter, self._has_arrays = _delimiter(head, width), "[" in "".join(head)
        self._rest = self._rows(chain(head, lines))
        self._head = list(islice(self._rest, _SAMPLE_ROWS))
        counts = [0 if _is_comment(row) else sum(_sizes(row)) for _, row in self._head]
        if len(counts) > 1 and _is_numbered(self._head[0][1]):
            counts[0] = 0
        if not any(counts):
            raise McgError(f"{path} holds no rows of numbers")
        most = min(width or math.inf, max(counts))  # A name may hold a number, and a row lack one.
        first = next(row for row, count in enumerate(counts) if count > most / 2)
        self._above = [row for _, row in self._head[:first]]
        self._head = self._head[first:]
        self.sample = [row for _, row in self._head if self._is_data(row)]
        self.column_names, self.positions = self._header()

    def __iter__(self) -> Iterator[tuple[int, Row]]:
        """Yield each row of data, with its line number."""
        return (each for each in chain(self._head, self._rest) if self._is_data(each[1]))

    def preview(self) -> Iterator[Row]:
        """Yield the rows of data without using them up. A pipe gives only its sample."""
        yield from self.sample
        if Path(self.path).is_file():
            rows, last = self._rows(read_lines(self.path)), self._head[-1][0]
            yield from (row for line, row in rows if line > last and self._is_data(row))

    def _rows(self, lines: Iterator[str]) -> Iterator[tuple[int, Row]]:
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        try:
            for row in reader:
                if any(map(str.strip, row)):
                    yield reader.line_num, _arrays_joined(row) if self._has_arrays else row
        except csv.Error as error:
            raise McgError(f"{self.path}, line {reader.line_num}: {error}") from error

    def _is_data(self, row: Row) -> bool:
        return not _is_comment(row) and row not in self._above

    def _header(self) -> tuple[list[str], dict[str, int | None]]:
        filled = max(
            position + 1 for row in self.sample for position, n in enumerate(_sizes(row)) if n
        )
        lines = [self._names(row) for row in self._above]
        if Path(self.path).suffix.lower() == ".tum":
            if filled != len(TUM_COLUMNS):
                wanted = " ".join(TUM_COLUMNS)
                raise McgError(f"{self.path} has {filled} columns, and a TUM pose has 8: {wanted}")
            lines = [TUM_COLUMNS]
        count = max(map(len, self.sample))
        # Other lines hold comments, units or groups of columns, or are rows of other topics.
        column_names = max(
            (line for line in lines if len(line) >= filled),
            key=lambda line: (len(line) <= count, len({x for x in line if number(x) is None})),
            default=[],
        )
        positions = {
            name: position if len(line) >= filled else None
            for line in [*lines, column_names]
            for position, name in enumerate(line)
        }
        return column_names + [""] * (count - len(column_names)), positions

    def _names(self, row: Row) -> list[str]:
        first, *rest = row
        is_mark = first == "#" and self._delimiter == " "  # NumPy writes one before its header.
        cells = rest if is_mark else [re.sub(r"^# ?(?=.)", "", first), *rest]
        return [cell.strip().lower() for cell in cells]


def _delimiter(lines: list[str], width: int | None) -> str:
    text, replaced = "".join(line.rstrip("\n") + "\n" for line in lines), 1
    while replaced:  # An array has separators of its own, and NumPy wraps a long one.
        text, replaced = _BRACKETED.subn("0", text)
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    commas_are_decimal = sum(bool(_SPACED_DECIMALS.search(line)) for line in lines) > len(lines) / 2
    for delimiter in _DELIMITERS.replace(",", "") if commas_are_decimal else _DELIMITERS:
        if sum(delimiter in line for line in lines) > len(lines) / 2:
            # Under a header of one cell, a lone column's commas are decimal marks.
            return delimiter if width != 1 or delimiter in lines[0] else _DELIMITERS[0]
    return _DELIMITERS[0]


def _arrays_joined(row: Row) -> Row:
    """Put together the cells into which an array without quotes was split."""
    cells: Row = []
    for cell in row:
        if cells and cells[-1].startswith("[") and cells[-1].count("[") > cells[-1].count("]"):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return cells


def _sizes(row: Row) -> list[int]:
    return [sum(map(math.isfinite, numbers(cell) or [])) for cell in row]


def _is_comment(row: Row) -> bool:
    return row[0].startswith("#") and number(row[0]) is None


def _is_numbered(row: Row) -> bool:
    """Say whether a row names its columns 0, 1, 2 and so on, as pandas does for an array."""
    cells = [cell for cell in row if numbers(cell)]
    return len(cells) > 1 and cells == [str(position) for position in range(len(cells))]
