"""What a log's cell holds: a number, an array or a time, as programs and spreadsheets write it."""

import math
import re
import unicodedata
from datetime import UTC, datetime

_MISSING = re.compile(r"n/?a|#n/a|<na>|null|none|#\S+[!?]")  # The last is a spreadsheet's error.
_TO_ASCII = str.maketrans("\N{MINUS SIGN}", "-", " '")
_ACCOUNTING_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_TRUTH = {"true": 1.0, "false": 0.0, "np.true_": 1.0, "np.false_": 0.0}

_CALL = r"\b(np\.|numpy\.)?(array|tensor|u?int\d+|float\d+)\("
_ARRAY = re.compile(rf"[\[{{]|\(.*(, |,\))|{_CALL}", re.DOTALL)
# All that Python prints around an array's numbers: keys, keyword arguments, calls and punctuation.
_AROUND = re.compile(rf"""(['"]).*?\1:|\w+=(\(.*?\)|[^,)]+)|{_CALL}|[\[\](){{}},;]""")
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")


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
    if negative := _ACCOUNTING_NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    grouping = "." if text.rfind(",") > text.rfind(".") else ","  # The later is the decimal mark.
    try:
        return float(text.replace(grouping, "").replace(",", "."))
    except ValueError:
        return None


def numbers(cell: str) -> list[float] | None:
    """Parse a number, a truth value or an array of them. A blank has none, and text gives None."""
    if (value := number(cell)) is not None:
        return [] if math.isnan(value) else [value]
    parts = _AROUND.sub(" ", cell).split() if _ARRAY.match(cell) else [cell.strip()]
    values = [_TRUTH.get(part.lower(), number(part)) for part in parts]
    return None if None in values else values  # type: ignore[return-value]


def clock_time(cell: str) -> float | None:
    """Parse a date with a time, a time of day or a duration into seconds, or return None."""
    if not (clock := _CLOCK.search(cell)):
        return None
    try:
        moment = datetime.fromisoformat(cell.strip())
    except ValueError:  # Days and months could be either way round, and only differences matter.
        days, hours, minutes, seconds = (float(x.replace(",", ".")) for x in clock.groups("0"))
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def time_in(cell: str) -> float:
    """Parse a time, as a number of any unit or as `clock_time` does. It is NaN if there is none."""
    if (time := number(cell)) is None:
        time = clock_time(cell)
    return time if time is not None and math.isfinite(time) else math.nan
