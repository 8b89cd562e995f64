"""Choosing a log's columns: those that hold the wanted numbers, and the one that holds the time."""

import math
import re
import warnings
from collections.abc import Sequence
from itertools import pairwise

from mcg._errors import McgError, suggestion
from mcg.watching.footage.logs._cells import TimeReader, clock_time, number, numbers, time_in
from mcg.watching.footage.logs._table import Table

_UNIT = r"[ _/]*[\[(]?(s|secs?|seconds|[muµμn]s|[mun]sec|millis|micros|nanos)[\])]?"
_TIME = re.compile(rf"(t|ts|secs?|seconds|elapsed|.*(time|stamp)(\.secs?)?)({_UNIT})?")
_NANOSECONDS = re.compile(r"(.*[._])?(nanosec|nsecs?)")  # ROS writes them after the seconds.
_INDEX = re.compile(r"|index|unnamed: \d+")
_LEAST_ROWS = 16  # In fewer, a column may rise by chance.


def observation_titles(width: int) -> list[str]:
    """Return the header of the logs that `broadcast` writes."""
    return [f"observation_{place}" for place in range(width)]


def split_columns(columns: str | Sequence[str | int] | None) -> Sequence[str | int] | None:
    """Take a user's columns apart, if they are in one string such as "x,v,4-5"."""
    return columns.split(",") if isinstance(columns, str) else columns


class Choice:
    """The columns to read. The arguments after the table are those of `Log`.

    Attributes:
        sizes: Each chosen column's place, and how many numbers a cell of it holds.
        time: The columns that add up to the time, each with its factor. There may be none.
    """

    def __init__(
        self,
        table: Table,
        width: int | None,
        columns: Sequence[str | int] | None,
        titles: Sequence[str] | None,
    ) -> None:
        self._table, self._width = table, width
        # A game's observation may hold a time, and the columns of a robot's watcher never do.
        self._may_want_time = titles is None or not any(table.titles)
        titles = titles or observation_titles(width or 0)
        one_more = observation_titles(len(titles) + 1)[-1]
        if columns is not None:
            places = [place for column in columns for place in self._places_of(column)]
        elif titles and set(titles) <= set(table.titles) - {""} and one_more not in table.places:
            places = [place for title in dict.fromkeys(titles) for place in self._titled(title)]
        else:
            places = None
        self._sizes, self._plain = self._survey(places or range(len(table.titles)))
        times, named = self._time_columns(), places or []
        places = self._default(times) if places is None else self._checked(places, times)
        self.sizes = [(place, self._sizes[place]) for place in places]
        # A stamp is the time of measurement, where another time may be that of arrival.
        times.sort(key=lambda place: (place not in named, "stamp" not in table.titles[place]))
        self.time = [(place, 1.0) for place in times if place not in places][:1]
        if self.time and self._has_nanoseconds(self.time[0][0]):
            self.time.append((self.time[0][0] + 1, 1e-9))

    def _titled(self, title: str) -> list[int]:
        return [place for place, each in enumerate(self._table.titles) if each == title]

    def _places_of(self, column: str | int) -> Sequence[int]:
        path, named, column = self._table.path, self._table.places, str(column).strip().lower()
        if span := re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", column):
            return range(int(span[1]) - 1, int(span[2] or span[1]))
        if column not in named:
            raise McgError(f"{path} has no column {column!r}{suggestion(column, list(named))}")
        if (place := named[column]) is None:
            raise McgError(
                f"{path} has fewer titles than columns, so {column!r} could be one of several; "
                "give --columns as places, such as 2-5"
            )
        return [place]

    def _survey(self, awaited: Sequence[int]) -> tuple[dict[int, int], set[int]]:
        """Return the size of each column that has numbers, and those whose cells are one number.

        A column may start late, so the survey goes on while one of `awaited` has been blank.
        """
        sizes: dict[int, int] = {}
        plain, blank = set(), set(awaited)
        for index, row in enumerate(self._table.preview()):
            is_sampled = index < len(self._table.sample)
            for place in range(len(row)) if is_sampled else [x for x in blank if x < len(row)]:
                if "..." in row[place] and row[place].startswith(("[", "array(")):
                    sizes.setdefault(place, 1)  # SoftDecisions it says that it was cut short.
                if (values := numbers(row[place])) != []:
                    blank.discard(place)
                if values and any(map(math.isfinite, values)):
                    sizes.setdefault(place, len(values))
                    if number(row[place]) is not None:
                        plain.add(place)
            if not blank and index + 1 >= len(self._table.sample):
                break
        return dict(sorted(sizes.items())), plain

    def _cells(self, place: int) -> list[str]:
        return [row[place] for row in self._table.sample if place < len(row)]

    def _time_columns(self) -> list[int]:
        """Return the columns that are titled as times, or hold clock times, or rise untitled."""
        found = []
        for place, title in enumerate(self._table.titles):
            cells = self._cells(place)
            times = [time for time in map(TimeReader(), cells) if not math.isnan(time)]
            is_clock = all(clock_time(cell) is not None for cell in cells[:_LEAST_ROWS])
            is_first = not place and title in ("", "0") and not self._counts_rows(0)
            rises = len(set(times)) >= _LEAST_ROWS and times == sorted(times)
            if len(times) > len(written := list(filter(str.strip, cells))) / 2:
                if _TIME.fullmatch(title) or is_clock or (is_first and rises):
                    found.append(place)
            elif written and _TIME.fullmatch(title):
                warnings.warn(
                    f"{self._table.path}: {written[0][:40]!r} in the column {title!r} is not a "
                    "time, so that column is left aside",
                    stacklevel=2,
                )
        return found

    def _has_nanoseconds(self, place: int) -> bool:
        return any(map(_NANOSECONDS.fullmatch, self._table.titles[place + 1 : place + 2]))

    def _counts_rows(self, place: int) -> bool:
        """Say whether a column is an index, as pandas and R write one."""
        cells = self._cells(place)
        is_titled = any(self._table.titles) and _INDEX.fullmatch(self._table.titles[place])
        if not is_titled and (self._table.titles[place] or len(cells) < _LEAST_ROWS):
            return False
        steps = {time_in(later) - time_in(earlier) for earlier, later in pairwise(cells)}
        return steps == {1.0}

    def _default(self, times: list[int]) -> list[int]:
        """Return the first of several natural choices that has the right width."""
        aside = {*times, *(place + 1 for place in times if self._has_nanoseconds(place))}
        data = [x for x in self._sizes if x not in aside and not self._counts_rows(x)]
        if self._width is None:
            if not data:
                raise McgError(f"{self._table.path} has no numbers but its times")
            return data
        arrays = [place for place in data if self._sizes[place] == self._width > 1]
        plain = [place for place in data if place in self._plain]
        for places in (sorted(self._plain) if self._may_want_time else [], plain, data, arrays):
            if self._count(places) == self._width:
                return places
        count = self._count(data)
        advice = "choose them with --columns" if count > self._width else "is it the right log?"
        raise McgError(
            f"{self._table.path} has {count} columns of numbers{' beside its time' * bool(times)}, "
            f"and the watcher reads {self._width}; {advice}"
        )

    def _checked(self, places: list[int], times: list[int]) -> list[int]:
        """Return the chosen columns. A time among them is the log's, unless it is wanted too."""
        if empty := [x + 1 for x in places if x not in self._sizes and x not in times]:
            raise McgError(
                f"{self._table.path} has no numbers in column {empty[0]}, counting from 1"
            )
        is_whole = set(places) <= set(self._sizes) and self._count(places) == self._width
        if not (is_whole and self._may_want_time):
            places = [place for place in places if place not in times]
        if not places or self._width not in (None, self._count(places)):
            raise McgError(
                f"{self._count(places)} columns are chosen, and the watcher reads "
                f"{self._width or 'at least 1'}"
            )
        return places

    def _count(self, places: list[int]) -> int:
        return sum(self._sizes[place] for place in places)
