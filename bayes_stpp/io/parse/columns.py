"""Which columns hold the time and the place, from their names and their content."""

from collections.abc import Sequence

import numpy as np

from bayes_stpp.errors import InputError, listing
from bayes_stpp.io.formats.raw_table import RawTable, squash, words
from bayes_stpp.io.parse import names, parts
from bayes_stpp.io.parse.kinds import holds_shifted_dates, sample, sample_numbers, time_kind

POINT = r"(?i)^(?:srid=\d+;)?(?:point\s*z?)?\s*[(\[]?\s*([-+−]?\d[\d.]*(?:e[-+]?\d+)?)(?:\s*[,;]\s*|\s+)([-+−]?\d[\d.]*(?:e[-+]?\d+)?)(?:[\s,]+[-\d.]+)?\s*[)\]]?$"  # noqa: E501
#: Words that leave a time the event's own, as in "Time Occurred".
_OWN = frozenset(
    words("local utc gmt occ occurred occurrence event incident start from 発生 發生 发生 발생")
)
#: A column with one of these names is surely a coordinate, so its partner must be found.
_SURELY = frozenset("longitude lon lng latitude lat easting xcoord northing".split())


def named(sheet: RawTable, role: str) -> list[list[str]]:
    """List the columns whose whole name suits a role, then those with a word that does."""
    ranks: list[list[str]] = [[], [], []]
    for column in sheet.frame.columns:
        suits = names.has_word(column, role) or names.ends_like(column, role)
        if names.is_named(column, role):
            ranks[0].append(column)
        elif suits and not names.has_word(column, "other"):
            ranks[2 if names.has_word(column, "later") else 1].append(column)
    return ranks


def given_columns(sheet: RawTable, wanted: str | Sequence[str]) -> list[str]:
    """Find the columns in a list, or in text that separates them with commas."""
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in sheet.frame else wanted.split(",")
    return [sheet.column(name.strip()) for name in wanted]


def time_columns(sheet: RawTable) -> list[str]:
    """Choose one column of times, a date and a time of day, or year, month, day and so on."""
    return _TimeChooser(sheet).choose()


class _TimeChooser:
    """Ranks a table's columns by their names, and knows what kind of time each holds."""

    def __init__(self, sheet: RawTable) -> None:
        self.sheet = sheet
        self.ranks = named(sheet, "time")
        self.kinds = {c: time_kind(sheet.frame[c]) for rank in self.ranks for c in rank}
        self.parts = parts.find_parts(sheet)

    def best(self, *wanted: str, among: Sequence[str] | None = None) -> list[str]:
        """List the best-named columns of these kinds."""
        usable = [c for c in (self.kinds if among is None else among) if self.kinds[c] in wanted]
        return next(filter(None, ([c for c in rank if c in usable] for rank in self.ranks)), [])

    def choose(self) -> list[str]:
        if not self.best("stamp", "date"):
            if self._has_date_in_parts():
                return self._from_parts()
            self._add_unnamed()
        if dates := self.best("stamp", "date"):
            return self._from_dates([c for c in dates if self.kinds[c] == "stamp"] or dates)
        return self._without_dates()

    def _add_unnamed(self) -> None:
        frame = self.sheet.frame
        unnamed = [c for c in frame if c not in self.kinds and not names.has_word(c, "other")]
        found = {column: time_kind(frame[column]) for column in unnamed}
        found |= {column: "month" for column in unnamed if parts.holds_packed_months(frame[column])}
        dated = {c: kind for c, kind in found.items() if kind in ("stamp", "date", "month")}
        self.kinds |= dated
        self.ranks.append(list(dated))

    def _from_dates(self, dates: list[str]) -> list[str]:
        if len(dates) > 1:
            example = ",".join([dates[0], *self._clocks(dates[0])[:1]])
            raise _several(self.sheet, "times", dates, f"--time '{example}'")
        if paired := self._with_clock(dates[0]):
            return paired
        # A lone column of whole stamps is better than a date, unless it is of something later.
        stamps = self.best("stamp")
        if len(stamps) == 1 and not names.has_word(stamps[0], "later"):
            return stamps
        return dates

    def _with_clock(self, date: str) -> list[str]:
        """Pair a date with its time of day, and any minute and second; empty if it has none."""
        clocks = self._clocks(date)
        if len(clocks) > 1:
            raise _several(self.sheet, "times of day", clocks, f"--time '{date},{clocks[0]}'")
        return [date, *clocks, *self._finer(clocks[0])] if clocks else []

    def _clocks(self, date: str) -> list[str]:
        """List the columns that could hold the time of day of a date, or else of nothing."""
        if self.kinds.get(date) == "stamp" and not holds_shifted_dates(self.sheet.frame[date]):
            return []
        usable = [c for c in self.kinds if c != date and not names.has_word(c, "measure")]
        written = [column for column in usable if self.kinds[column] == "time"]
        numbers = [c for c in usable if self.kinds[c] == "number" and self._is_clock(c, date)]
        hours = [c for c in self.parts.get("hour", []) if c != date]
        for group in (written, numbers, hours):
            if twins := [c for c in group if names.stem(c) and names.stem(c) == names.stem(date)]:
                return twins
        clocks = self.best("time", among=written) or self.best("number", among=numbers)
        return clocks or [c for c in hours if self._is_own(c, date)]

    def _is_own(self, column: str, date: str) -> bool:
        return names.stem(column) <= _OWN | names.stem(date)

    def _is_clock(self, column: str, date: str) -> bool:
        """Tell numbers that are times of day from codes and lengths of time."""
        values = sample_numbers(self.sheet.frame[column])
        values = values[~np.isnan(values)]
        if not names.says_clock(column) or not len(values):
            return False
        if names.part_of(column) == "hour" and parts.holds_part(self.sheet.frame[column], "hour"):
            return True
        if self._is_own(column, date):
            is_code = values.max() <= 7 and not (values % 1).any()
            return not (is_code and len(values) >= parts.TELLING_ROWS)
        packed = (values % 100 < 60) & (values <= 240_000) & (values % 1 == 0)
        return bool(packed.mean() > 0.95 and np.median(values) > 500)

    def _finer(self, hour: str) -> list[str]:
        """Find the minute, and then the second, that go with a column of whole hours."""
        found: list[str] = []
        if parts.holds_part(self.sheet.frame[hour], "hour"):
            for part in ("minute", "second"):
                own = [c for c in self.parts.get(part, []) if self._is_own(c, hour)]
                if len(own) != 1:
                    break
                found += own
        return found

    def _has_date_in_parts(self) -> bool:
        if {"month", "day"} <= set(self.parts):
            month, day = self.parts["month"][0], self.parts["day"][0]
            if parts.is_weekday(self.sheet, month, day):
                del self.parts["day"]
        return set(names.PARTS[:3]) <= set(self.parts)

    def _from_parts(self) -> list[str]:
        choices = [self.parts[part] for part in names.PARTS[:3]]
        year, month, day = (columns[0] for columns in choices)
        if any(len(columns) > 1 for columns in choices):
            example = ",".join([year, month, day, *self._clocks(day)[:1]])
            rivals = [column for columns in choices for column in columns]
            raise _several(self.sheet, "date", rivals, f"--time '{example}'")
        return [year, month, *(self._with_clock(day) or [day])]

    def _is_small(self, column: str) -> bool:
        """Tell numbers that could be codes or times of day from those that could span months."""
        values = sample_numbers(self.sheet.frame[column])
        return not ((values > 2400) | (values % 1 > 0)).any()

    def _without_dates(self) -> list[str]:
        """Choose among months, numbers and unread text. A lone part is never the whole time."""
        found = {part: columns[0] for part, columns in self.parts.items()}
        in_parts = {column for columns in self.parts.values() for column in columns}
        whole = [column for column in self.kinds if column not in in_parts]
        unread = self.best("other")
        if {"year", "month"} <= set(found):
            whole = [column for column in whole if not self._is_small(column)]
            unread = [c for c in unread if names.says_date(c) or names.is_named(c, "time")]
        chosen = self.best("month") or self.best("number", among=whole)
        if not chosen and set(found) == {"year", "month"} and not self.best("time"):
            return [found["year"], found["month"]]
        if clocks := self.best("time"):
            found.setdefault("hour", clocks[0])
        if not chosen and len(found) > 1 and not unread:
            raise parts.incomplete(self.sheet, found)
        chosen = chosen or unread or self.best("number") or clocks
        days = [column for column in chosen if not names.says_clock(column)]
        if len(days) == 1 and names.says_date(days[0]) and (paired := self._with_clock(days[0])):
            return paired
        if len(chosen) > 1:
            raise _several(self.sheet, "times", chosen, f"--time '{chosen[0]}'")
        if not chosen:
            raise InputError(
                f"Found no time column in {self.sheet.name}. Name one with --time. The columns "
                f"are: {listing(self.sheet.frame.columns)}."
            )
        return chosen


def _several(sheet: RawTable, what: str, columns: list[str], example: str) -> InputError:
    return InputError(
        f"Several columns of {sheet.name} could hold the {what}: {listing(columns)}. Choose, as in "
        f"{example}."
    )


def place_columns(sheet: RawTable, projected: bool) -> list[str]:
    """Choose two columns of coordinates, or one of points; none if the table has no places."""
    pairs = [("longitude", "latitude"), ("x", "y")]
    lone = []
    for pair in reversed(pairs) if projected else pairs:
        across, up = (next(filter(None, _coordinates(sheet, role)), []) for role in pair)
        if across and up and across != up:
            if len(across) > 1 or len(up) > 1:
                example = f"--x '{across[0]}' --y '{up[0]}'"
                raise _several(sheet, "coordinates", across + up, example)
            return across + up
        lone += [column for column in across + up if squash(column) in _SURELY]
    for column in (column for rank in named(sheet, "point") for column in rank):
        if (cells := sample(sheet.frame[column])).size and cells.str.match(POINT).mean() > 0.5:
            return [column]
    if lone:
        raise InputError(
            f"{sheet.name} has the column {lone[0]}, but not its partner. Name the coordinates "
            f"with --x and --y, or use --no-space. The columns are: {listing(sheet.frame.columns)}."
        )
    return []


def _coordinates(sheet: RawTable, role: str) -> list[list[str]]:
    def has_numbers(column: str) -> bool:
        cells = sample(sheet.frame[column])
        return not len(cells) or cells.str.match(r"\W*[NSEW]?\W*\d").mean() > 0.5

    exact, *partial = named(sheet, role)
    return [exact, *([column for column in rank if has_numbers(column)] for rank in partial)]
