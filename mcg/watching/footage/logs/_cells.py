"""What a log's cell holds: a number, an array or a time, as programs and spreadsheets write it."""

import math
import re
import unicodedata
from datetime import UTC, datetime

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
