"""Logs of states: CSV with one row a step, as programs and spreadsheets save it."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from mcg._errors import McgError, suggestion
from mcg._files import PathLike, read_lines
from mcg.portable import Floats

_DELIMITERS = ";\t|, "  # A comma may also be a decimal mark, so it is tried late.
_SPACED_DECIMALS = re.compile(r"\d,\d+(e[-+]?\d+)? +[-+\N{MINUS SIGN}]?\d+,\d", re.IGNORECASE)
_SAMPLE_LINES = 200
_MISSING = re.compile(r"n/?a|#n/a|null|none|#\S+[!?]")  # The last is a spreadsheet's error.
_TO_ASCII = str.maketrans("\N{MINUS SIGN}", "-", " '")
_ACCOUNTING_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")


def write_log(rows: Iterable[Sequence[float]], path: PathLike) -> None:
    """Write a header, and then each row's numbers in the fewest digits that keep them exact."""
    with Path(path).open("w", encoding="utf-8", newline="\n") as file:
        for index, row in enumerate(rows):
            if index == 0:
                print(*_default_titles(len(row)), sep=",", file=file)
            print(*row, sep=",", file=file)


def read_log(
    path: PathLike, width: int, columns: Sequence[str | int] | None = None
) -> Iterator[Floats]:
    """Yield each row's `width` numbers, with NaN for a missing one.

    `columns` picks them, in order: names, places from 1, or ranges such as "2-5". Without it they
    are those that `write_log` named, or else all that hold numbers.
    """
    lines = read_lines(path)
    head = list(islice(lines, _SAMPLE_LINES))
    delimiter = _delimiter(head, width)
    reader = csv.reader(chain(head, lines), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, row) for row in reader if any(map(str.strip, row)))
    try:
        sample = list(islice(rows, _SAMPLE_LINES))
        counts = [len(_numeric_places(row)) for _, row in sample]
        if not any(counts):
            raise McgError(f"{path} holds no rows of numbers")
        most = min(width, max(counts))  # A title may hold a number, and a row may lack one.
        first = next(row for row, count in enumerate(counts) if count > most / 2)
        titles = [row for _, row in sample[:first]]
        numeric = sorted({place for _, row in sample[first:] for place in _numeric_places(row)})
        named = _header(titles, delimiter, numeric)
        places = _chosen_places(path, named, numeric, width, columns)
        for line, row in chain(sample[first:], rows):
            if row in titles or (row[0].startswith("#") and _number(row[0]) is None):
                continue
            cells = [row[place] if place < len(row) else "" for place in places]
            values = list(map(_number, cells))
            if None in values:
                cell = cells[values.index(None)][:40]
                raise McgError(f"{path}, line {line}: {cell!r} is not a number; fix or delete it")
            yield np.array(values)
    except csv.Error as error:
        raise McgError(f"{path}, line {reader.line_num}: {error}") from error


def _default_titles(width: int) -> list[str]:
    return [f"observation_{place}" for place in range(width)]


def _delimiter(lines: list[str], width: int) -> str:
    lines = [line.strip() for line in lines if line.strip()]
    commas_are_decimal = sum(bool(_SPACED_DECIMALS.search(line)) for line in lines) > len(lines) / 2
    for delimiter in _DELIMITERS.replace(",", "") if commas_are_decimal else _DELIMITERS:
        if sum(delimiter in line for line in lines) > len(lines) / 2:
            # Under a header of one cell, a lone column's commas are decimal marks.
            return delimiter if width > 1 or delimiter in lines[0] else _DELIMITERS[0]
    return _DELIMITERS[0]


def _number(cell: str) -> float | None:
    """Parse a cell. Of a point and a comma, the later one is the decimal mark."""
    text = unicodedata.normalize("NFKC", cell).strip().translate(_TO_ASCII)
    if _MISSING.fullmatch(cell.strip().lower()) or text in ("", "-"):
        return math.nan
    if negative := _ACCOUNTING_NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    grouping = "." if text.rfind(",") > text.rfind(".") else ","
    try:
        return float(text.replace(grouping, "").replace(",", "."))
    except ValueError:
        return None


def _numeric_places(row: list[str]) -> list[int]:
    values = enumerate(map(_number, row))
    return [place for place, value in values if value is not None and math.isfinite(value)]


def _header(titles: list[list[str]], delimiter: str, numeric: list[int]) -> dict[str, int | None]:
    """Return each title's place, or None if the header lacks a cell, as R's does."""
    named: dict[str, int | None] = {}
    for first, *rest in titles:
        is_mark = first == "#" and delimiter == " "  # NumPy writes one before its header.
        cells = rest if is_mark else [first.removeprefix("# "), *rest]
        for place, cell in enumerate(cells):
            named[cell.strip().lower()] = place if len(cells) > numeric[-1] else None
    return named


def _chosen_places(
    path: PathLike,
    named: dict[str, int | None],
    numeric: list[int],
    width: int,
    columns: Sequence[str | int] | None,
) -> list[int]:
    *ours, one_more = _default_titles(width + 1)
    if columns is None and set(ours) <= set(named) and one_more not in named:
        columns = ours
    if columns is None:
        if len(numeric) != width:
            advice = "choose them with --columns" if len(numeric) > width else "is it this game's?"
            raise McgError(
                f"{path} has {len(numeric)} columns of numbers, and the game's observation has "
                f"{width}; {advice}"
            )
        return numeric
    places: list[int] = []
    for column in (str(column).strip().lower() for column in columns):
        if span := re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", column):
            places += range(int(span[1]) - 1, int(span[2] or span[1]))
        elif column not in named:
            raise McgError(f"{path} has no column {column!r}{suggestion(column, list(named))}")
        elif (place := named[column]) is not None:
            places.append(place)
        else:
            raise McgError(
                f"{path} has fewer titles than columns, so {column!r} could be one of several; "
                "give --columns as places, such as 2-5"
            )
    if empty := [place + 1 for place in places if place not in numeric]:
        raise McgError(f"{path} has no numbers in column {empty[0]}, counting from 1")
    if len(places) != width:
        raise McgError(f"{len(places)} columns are chosen, and the game's observation has {width}")
    return places
