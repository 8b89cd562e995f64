"""Tables in text, as programs and spreadsheets write them: rows, a header, and what a cell holds.

The `csv` module splits the rows. Its sniffer and `pandas.read_csv` need rows of one length under
one header, which logs with titles or several topics, and motion capture exports, do not have.
"""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain, islice, pairwise
from pathlib import Path

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, read_lines
from mcg.watching.footage._pose import POSE_COLUMNS, metres_per_unit, pose_first

Row = list[str]
Rows = Iterator[tuple[int, Row]]
"""The rows that are not blank, each with its line number."""

TUM_COLUMNS = ["timestamp", *POSE_COLUMNS]
"""The columns of a .tum file that does not name its own."""

TIME_NAME = re.compile(
    r"(t|ts|secs?|seconds|elapsed|.*(time|stamp)(\.secs?)?)"
    r"([ _/]*[\[(]?(?P<unit>s|secs?|seconds|[muµμn]s|[mun]sec|millis|micros|nanos)[\])]?)?"
)
"""The name of a time column, perhaps with a unit."""

_DELIMITERS = ";\t|, "  # A comma may also be a decimal mark, so it is tried late.
# As in "0,5 1,5", where the commas cannot be the delimiter.
_SPACED_DECIMALS = re.compile(r"\d,\d+(e[-+]?\d+)? +[-+\N{MINUS SIGN}]?\d+,\d", re.IGNORECASE)
_BRACKETED = re.compile(r"\[[^\[\]]*\]")  # An innermost array.
_SAMPLE_ROWS = 200  # The delimiter, the header and the columns' kinds are told from so many.

_LEAD = re.compile(r"^\W*([^:]*:\s)?")  # Before a comment's names, as in "# Format: ".
_NAME = re.compile(r"[^\s,;|\[(]+(?:\s*[\[(][^\])]*[\])])?")  # A word, perhaps with a unit.
# Signs that a quaternion may have its scalar first: "wxyz", "qw qx qy qz", "w first" or "q0".
_W_FIRST = re.compile(r"w\W*(\w{0,12})x\W*\1y\W*\1z|\b(w|scalar)\W?first|\bq_?0\b")

_MISSING = re.compile(r"n/?a|#n/a|<na>|null|none|#\S+[!?]")  # The last is a spreadsheet's error.
_TO_ASCII = str.maketrans("\N{MINUS SIGN}", "-", " '")  # Spaces and apostrophes group digits.
_ACCOUNTING_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")  # As in (5) or 5-.
_TRUTH = {"true": 1.0, "false": 0.0, "np.true_": 1.0, "np.false_": 0.0}

_CALL = r"\b(np\.|numpy\.)?(array|tensor|u?int\d+|float\d+)\("  # As Python prints one.
_ARRAY = re.compile(rf"[\[{{]|\(.*(, |,\))|{_CALL}", re.DOTALL)  # How a cell with an array begins.
# All that Python prints around an array's numbers: keys, keyword arguments, calls and punctuation.
_AROUND = re.compile(rf"""(['"]).*?\1:|\w+=(\(.*?\)|[^,)]+)|{_CALL}|[\[\](){{}},;]""")
_TIME_UNIT = re.compile(r"(?<=\d)\s*([muµμn]?s|sec)\s*$")  # As in "20 ms".
# As in 1,000, which may also be a decimal.
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")  # As in 12:00:01.5.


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
        assumes_tum_order: Whether it is a .tum file that does not name its columns.
        w_first_remark: A line of such a file which suggests another order, if there is one.
    """

    def __init__(self, path: PathLike, width: int | None) -> None:
        self.path, self._width = path, width
        self._delimiter, self._rest = read_rows(path, width)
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
        self.assumes_tum_order, self.w_first_remark = False, ""
        self.column_names, self.positions = self._header()

    def __iter__(self) -> Rows:
        """Yield each row of data, with its line number."""
        return (each for each in chain(self._head, self._rest) if self._is_data(each[1]))

    def preview(self) -> Iterator[Row]:
        """Yield the rows of data without using them up. A pipe gives only its sample."""
        yield from self.sample
        if Path(self.path).is_file():
            rows, last = read_rows(self.path, self._width)[1], self._head[-1][0]
            yield from (row for line, row in rows if line > last and self._is_data(row))

    def _is_data(self, row: Row) -> bool:
        return not _is_comment(row) and row not in self._above

    def _header(self) -> tuple[Row, dict[str, int | None]]:
        filled = max(
            position + 1 for row in self.sample for position, n in enumerate(_sizes(row)) if n
        )
        count = max(map(len, self.sample))
        lines = [self._names(row) for row in self._above]
        pose_header = _pose_header(lines, filled)
        if Path(self.path).suffix.lower() == ".tum":
            column_names = self._tum_names(pose_header, filled)
            lines = [pose_header] if pose_header else []
        else:
            # Other lines hold comments, units or groups of columns, or are rows of other topics.
            column_names = pose_header or max(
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

    def _names(self, row: Row) -> Row:
        first, *rest = row
        is_mark = first == "#" and self._delimiter == " "  # NumPy writes one before its header.
        cells = rest if is_mark else [re.sub(r"^# ?(?=.)", "", first), *rest]
        return [cell.strip().lower() for cell in cells]

    def _tum_names(self, header: Row, filled: int) -> Row:
        """Return the format's names in the header's order, or its own where they state a unit."""
        if filled != len(TUM_COLUMNS):
            wanted = " ".join(TUM_COLUMNS)
            raise McgError(f"{self.path} has {filled} columns, and a TUM pose has 8: {wanted}")
        order = pose_first(header)
        if not order:
            self.assumes_tum_order = True
            remarks = (" ".join(row) for row in self._above)
            self.w_first_remark = next((x for x in remarks if _W_FIRST.search(x.lower())), "")
            return TUM_COLUMNS
        standard = dict(zip(order, [*POSE_COLUMNS, "timestamp"], strict=True))
        return [
            name if metres_per_unit(name) or time_unit(name) else standard[position]
            for position, name in enumerate(header)
        ]


def read_rows(
    path: PathLike, width: int | None = None, delimiters: str = _DELIMITERS
) -> tuple[str, Rows]:
    """Return the first of `delimiters` that fits a file, and its rows. `width` is as in `Table`."""
    lines = read_lines(path)
    head = list(islice(lines, _SAMPLE_ROWS))
    delimiter, has_arrays = _delimiter(head, width, delimiters), "[" in "".join(head)

    def rows() -> Rows:
        reader = csv.reader(chain(head, lines), delimiter=delimiter, skipinitialspace=True)
        try:
            for row in reader:
                if any(map(str.strip, row)):
                    yield reader.line_num, _arrays_joined(row) if has_arrays else row
        except csv.Error as error:
            raise McgError(f"{path}, line {reader.line_num}: {error}") from error

    return delimiter, rows()


def cell_at(row: Row, column: int) -> str:
    """Return a cell, which is blank beyond the row's end."""
    return row[column] if column < len(row) else ""


def time_unit(column_name: str) -> int:
    """Return 1, 2 or 3 if a time column's name states ms, µs or ns, and else 0."""
    named = TIME_NAME.fullmatch(column_name)
    unit = (named and named["unit"]) or "s"
    return {"m": 1, "u": 2, "µ": 2, "μ": 2, "n": 3}.get(unit.replace("micro", "u")[0], 0)


def _pose_header(lines: list[Row], count: int) -> Row:
    """Return the names of the last line that gives `count` columns with a pose among them.

    A comment need not have the data's delimiter, and a space may part a name from its unit.
    """
    for cells in reversed(lines):
        has_unnamed = any(later and not name for name, later in pairwise(cells))
        words = [] if has_unnamed else _NAME.findall(_LEAD.sub("", " ".join(cells)))
        for names in (cells, words):
            if len(names) == count and pose_first(names):
                return names
    return []


def _delimiter(lines: list[str], width: int | None, delimiters: str) -> str:
    text, replaced = "".join(line.rstrip("\n") + "\n" for line in lines), 1
    while replaced:  # An array has separators of its own, and NumPy wraps a long one.
        text, replaced = _BRACKETED.subn("0", text)
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    commas_are_decimal = sum(bool(_SPACED_DECIMALS.search(line)) for line in lines) > len(lines) / 2
    for delimiter in delimiters.replace(",", "") if commas_are_decimal else delimiters:
        if sum(delimiter in line for line in lines) > len(lines) / 2:
            # Under a header of one cell, a lone column's commas are decimal marks.
            return delimiter if width != 1 or delimiter in lines[0] else delimiters[0]
    return delimiters[0]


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


def number(cell: str) -> float | None:
    """Parse one number, which is NaN if it is missing. Return None for anything else."""
    try:
        return float(cell or "nan")
    except ValueError:
        text = unicodedata.normalize("NFKC", cell).strip().translate(_TO_ASCII)
    if _MISSING.fullmatch(cell.strip().lower()) or text in ("", "-"):
        return math.nan
    if _ARRAY.match(cell):
        return None
    negative = _ACCOUNTING_NEGATIVE.fullmatch(text)
    if negative:
        text = f"-{negative[1] or negative[2]}"
    grouped = _GROUPED.fullmatch(text.removeprefix("-"))
    if grouped and grouped[2]:  # A decimal mark would not come twice.
        return float(text.replace(grouped[1], ""))
    grouping = "." if text.rfind(",") > text.rfind(".") else ","  # The later is the decimal mark.
    try:
        return float(text.replace(grouping, "").replace(",", "."))
    except ValueError:
        return None


def numbers(cell: str) -> list[float] | None:
    """Parse a number, a truth value or an array of them. A blank has none, and text gives None."""
    value = number(cell)
    if value is not None:
        return [] if math.isnan(value) else [value]
    parts = _AROUND.sub(" ", cell).split() if _ARRAY.match(cell) else [cell.strip()]
    values = [_TRUTH.get(part.lower(), number(part)) for part in parts]
    return None if None in values else values  # type: ignore[return-value]


def clock_time(cell: str) -> float | None:
    """Parse a date with a time, a time of day or a duration into seconds, or return None."""
    clock = _CLOCK.search(cell)
    if not clock:
        return None
    try:
        moment = datetime.fromisoformat(cell.strip())
    except ValueError:  # Days and months could be either way round, and only differences matter.
        days, hours, minutes, seconds = (float(x.replace(",", ".")) for x in clock.groups("0"))
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def time_in(cell: str) -> float:
    """Parse a time, as a number of any unit or as `clock_time` does. It is NaN if there is none."""
    time = number(cell)
    if time is None:
        time = clock_time(cell)
    if time is None:
        time = number(_TIME_UNIT.sub("", cell))
    return time if time is not None and math.isfinite(time) else math.nan


class TimeReader:
    """Parses the cells of a time column in order, to tell if 1,000 follows 999 or 0,999."""

    def __init__(self) -> None:
        self._before, self._is_grouped = "", False

    def __call__(self, cell: str) -> float:
        """Return the next cell's time, as `time_in` does."""
        before, self._before = self._before, cell.strip()
        if not _GROUPED.fullmatch(self._before):
            return time_in(cell)
        whole = int(re.sub(r"\D", "", cell))
        self._is_grouped |= before.isdecimal() and int(before) <= whole < 2 * int(before)
        # If no smaller time came first, thousands are as good a unit as any.
        return whole if self._is_grouped else whole / 1000
