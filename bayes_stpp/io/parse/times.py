"""A column of times, or a date column and a time column, as days on a clock."""

import datetime
import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_stpp.data.clock import Clock
from bayes_stpp.errors import DataWarning, InputError
from bayes_stpp.io.formats.raw_table import as_text
from bayes_stpp.io.options import ReadOptions
from bayes_stpp.io.parse import names, parts
from bayes_stpp.io.parse.kinds import is_numeric, is_one_hour
from bayes_stpp.io.parse.numbers import parse_numbers
from bayes_stpp.io.parse.stamps import (
    MONTH_ONLY,
    UNDECIDED,
    UNREADABLE,
    YEAR_FIRST,
    Stamp,
    parse_stamp,
)
from bayes_stpp.io.parse.timezones import abbreviations, check_zone, place_on_clock
from bayes_stpp.ops.arrays import Bools, Floats

_DAY = 86_400e6
#: Microseconds in one unit, and at zero, of each numeric format.
_NUMERIC = {
    "unix": (1e6, 0.0),
    "unix-ms": (1e3, 0.0),
    "unix-us": (1.0, 0.0),
    "unix-ns": (1e-3, 0.0),
    "excel": (_DAY, -25_569 * _DAY),
}
#: Dates written as one number, by their digits.
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
#: Numbers are taken for Unix stamps if most fall between 1979 and 2100.
_UNIX_YEARS = (3e14, 4.1e15)
#: The spreadsheet numbers of 1982 to 2064, and the days by which a 1904 workbook's are lower.
_SPREADSHEET_DAYS, _EPOCH_1904 = (30_000, 60_000), 1462
#: Times outside the years 1000 to 9998, in microseconds, are placeholders or slips.
_CALENDAR = (-354_285 * _DAY, 2_932_532 * _DAY)
_PLAIN_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-5][0-9](:[0-5][0-9](\.[0-9]{1,6})?)?"
#: The codes that registers write for an unknown hour.
_UNKNOWN_HOURS = (25, 88, 99)
#: The dates that spreadsheets attach to a bare time of day.
_DUMMY_DAYS = (-25_569, -25_568, -25_567, -24_107, 0)


@dataclass(eq=False)
class Times:
    """Days, NaN where unreadable, and what was assumed to get them."""

    days: Floats
    clock: Clock
    notes: list[str] = field(default_factory=list)
    #: The options that were worked out, for reading the next file of the same kind.
    settled: dict[str, Any] = field(default_factory=dict)
    #: Whether the times were written as months, with no day.
    are_months: bool = False
    #: The rows whose day is NaN only because it lies outside the calendar, as 9999-12-31 does.
    beyond: Bools | bool = False


def parse_times(
    columns: list[pd.Series], options: ReadOptions, usual: dict[str, Any] | None = None
) -> Times:
    """Read times. ``usual`` holds an earlier file's options, which settle what this leaves open.

    It may also hold what the table knows of itself: ``decimal``, ``from_1904`` (for all rows or
    for each), and ``dated`` if the times cannot be plain numbers.
    """
    return _Reader(options, usual or {}).read(columns)


class _Reader:
    """Times pass through as microseconds on the wall clock, with offsets in minutes or NaN."""

    def __init__(self, options: ReadOptions, usual: dict[str, Any]) -> None:
        self.options, self.usual = options, usual
        self.notes: list[str] = []
        self.settled: dict[str, Any] = {}
        self.are_months = False
        zone = options.timezone or usual.get("timezone")
        self.zone = zone and check_zone(zone)

    def read(self, columns: list[pd.Series]) -> Times:
        first = columns[0]
        if isinstance(first.dtype, pd.DatetimeTZDtype) and "timezone" not in self.usual:
            # The zones of zoneinfo have a key, and those of pytz, which pandas 2 uses, a zone.
            own = getattr(first.dt.tz, "key", None) or getattr(first.dt.tz, "zone", None)
            self.zone = self.zone or own
        wall, offset, clock_columns = self._dates(columns)
        if offset is None:
            if self.options.timezone or clock_columns:
                needs = "A time of day" if clock_columns else "A time zone"
                raise InputError(
                    f"{needs} needs dates, but the column {first.name} holds plain numbers. Say "
                    "what they are with --time-format, or name other columns with --time."
                )
            settled = {"time_format": "number"} | self.settled
            return Times(wall, Clock(dated=False), self.notes, settled)
        in_utc = any(names.says_utc(str(column.name)) for column in columns)
        if clock_columns:
            wall, offset = self._midnights(wall, offset, in_utc)
            wall, offset = self._with_time_of_day(wall, offset, clock_columns[0])
            wall = wall + _minutes_and_seconds(clock_columns[1:])
        if in_utc and self.zone:
            offset = np.nan_to_num(offset)
        if "timezone" in self.usual and not self.zone:  # The earlier file set a clock with no zone.
            offset = np.full(len(wall), np.nan)
        beyond = (wall < _CALENDAR[0]) | (wall >= _CALENDAR[1])
        wall = np.where(beyond, np.nan, wall)
        days, clock, notes = place_on_clock(wall, offset, self.zone)
        settled = self.settled | {"timezone": clock.timezone}
        return Times(days, clock, self.notes + notes, settled, self.are_months, beyond)

    def _dates(self, columns: list[pd.Series]) -> tuple[Floats, Floats | None, list[pd.Series]]:
        """Read the leading column, or year, month and day; also return the columns that remain."""
        ordered = parts.in_order(columns)
        if len(columns) == 1 or not parts.holds_part(ordered[0], "year"):
            return *self._column(columns[0], paired=len(columns) > 1), columns[1:]
        if len(columns) == 2 and not parts.holds_part(ordered[1], "month"):
            return *self._column(columns[0], paired=True), columns[1:]
        year, month, *rest = map(parts.part_values, ordered[:3], names.PARTS)
        day = rest[0] if rest else np.ones(len(year))
        self.are_months = not rest
        wall = self._midnight(np.nan_to_num(year, nan=999), np.nan_to_num(month), day)
        return wall, np.full(len(wall), np.nan), ordered[3:]

    def _midnights(self, wall: Floats, offset: Floats, in_utc: bool) -> tuple[Floats, Floats]:
        """Reduce stamps to their dates. Portals write a local midnight as 05:00 or 23:00 UTC."""
        of_day = wall % _DAY
        if in_utc or not is_one_hour(of_day):
            return wall - of_day, offset
        if not np.nanmax(of_day):  # A date at midnight UTC says nothing of its clock's zone.
            is_dummy = (offset == 0) & bool(self.options.timezone or self.zone not in (None, "UTC"))
            return wall, np.where(is_dummy, np.nan, offset)
        is_noon = np.nanmin(of_day) == np.nanmax(of_day) == _DAY / 2
        from_east = (of_day >= _DAY * 11 / 24) & ~is_noon & ~(np.abs(offset) > 0)
        return wall - of_day + _DAY * from_east, np.where(offset == 0, np.nan, offset)

    def _column(self, column: pd.Series, paired: bool) -> tuple[Floats, Floats | None]:
        """Return wall times and offsets; or plain numbers and ``None``."""
        form = self.options.time_format
        if column.dtype.kind == "M":
            return _from_datetimes(pd.DatetimeIndex(column))
        if column.dtype.kind == "m":
            return (column / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan), None
        if form and "%" in form:
            self.are_months = not re.search("%[dejaAcxDF]", form)
            return _from_pattern(as_text(column), form)
        if form not in (None, "number", *_NUMERIC):
            raise InputError(
                f"Unknown time format {form!r}. Use number, {', '.join(_NUMERIC)}, or a pattern "
                "such as %y%m%d."
            )
        if form or is_numeric(column):
            return self._numbers(column, paired)
        wall, time, offset = self._stamps(as_text(column))
        untimed = np.isnan(time) & ~np.isnan(wall)
        if untimed.any() and not np.isnan(time).all() and not paired:
            self.notes.append(
                f"{untimed.sum():,} time(s) have only a date, and were put at midnight."
            )
        return wall + np.nan_to_num(time), offset

    def _numbers(self, column: pd.Series, paired: bool) -> tuple[Floats, Floats | None]:
        values = parse_numbers(column, self.options.decimal, self.usual.get("decimal"))
        known, form = (
            values[~np.isnan(values)],
            self.options.time_format or self.usual.get("time_format"),
        )
        middle, unzoned = np.median(known) if len(known) else 0, np.full(len(values), np.nan)
        if form not in ("number", *_NUMERIC):
            name, packed = str(column.name), dict(_PACKED)
            if not (names.says_date(name) or names.part_of(name) == "month"):
                del packed[6]
            for digits, pattern in packed.items():
                if 1.8 < middle / 10 ** (digits - 1) < 2.2:
                    wall, _ = _from_pattern(as_text(pd.Series(values)), pattern)
                    if np.isfinite(wall).sum() > 0.9 * len(known):
                        self.are_months = digits == 6
                        return wall, unzoned
            dated = paired or self.usual.get("dated") or names.says_date(name)
            serial = dated and (2e4 if paired else _SPREADSHEET_DAYS[0]) < middle
            serial = serial and middle < _SPREADSHEET_DAYS[1]
            stamps = (n for n in _NUMERIC if "unix" in n and _is_recent(middle * _NUMERIC[n][0]))
            form = next(stamps, "excel" if serial else "number")
            if form != "number":
                self.notes.append(f"The numbers in {column.name} were read as {form} times.")
            elif len(known) and known.min() > 2e4 and known.max() < 6e4:
                self.notes.append(
                    f"The times in {column.name} were left as plain numbers. If they are "
                    "spreadsheet dates, use --time-format excel."
                )
                warnings.warn(self.notes[-1], DataWarning, stacklevel=2)
        self.settled["time_format"] = form
        if form == "number":
            return values, None
        unit, zero = _NUMERIC[form]
        if form == "excel":
            values = values + _EPOCH_1904 * self.usual.get("from_1904", False)
        values = np.where(np.abs(values) < 1e20, values, np.nan)
        # A spreadsheet's number resolves only about a microsecond, so it is rounded to 1000.
        wall = np.round(values * unit + zero, -3 if form == "excel" else 0)
        wall[~(np.abs(wall) < 1e17)] = np.nan
        return wall, unzoned if form == "excel" else np.zeros(len(values))

    def _stamps(self, text: pd.Series) -> tuple[Floats, Floats, Floats]:
        """Return each cell's midnight, time of day and offset."""
        if all(cells.str.fullmatch(_PLAIN_ISO).all() for cells in (text.iloc[:100], text)):
            wall, offset = _from_pattern(text, "ISO8601")
            if not np.isnan(wall).any():
                return wall - wall % _DAY, wall % _DAY, offset
        codes, distinct = pd.factorize(text)
        zones = abbreviations(self.zone)
        stamps = [parse_stamp(item, zones) for item in distinct.tolist()]
        order, a, b, c, time, offset = (
            np.array(stamps, dtype=float).reshape(-1, len(Stamp._fields)).T
        )
        if (order == MONTH_ONLY)[codes].sum() > np.isin(order, (YEAR_FIRST, UNDECIDED))[
            codes
        ].sum():
            self.are_months = True
            order[order == MONTH_ONLY] = YEAR_FIRST
        midnight = np.where(
            order == YEAR_FIRST, self._midnight(a, b, c, order == YEAR_FIRST), np.nan
        )
        if (open_ := order == UNDECIDED).any():
            weights = np.bincount(codes)[open_]
            midnight[open_] = self._decide(a[open_], b[open_], c[open_], distinct[open_], weights)
        time[order == UNREADABLE] = np.nan
        return midnight[codes], time[codes], offset[codes]

    def _midnight(self, year: Floats, month: Floats, day: Floats, used: Any = True) -> Floats:
        if (short := (year < 100) & used).any():
            latest = datetime.date.today().year + 1
            year = np.where(short, latest - (latest - year) % 100, year)
            note = f"Two-digit years were taken to be no later than {latest}."
            self.notes += [note] * (note not in self.notes)
        first = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        days = first.astype("datetime64[D]").astype(float)
        length = (first + 1).astype("datetime64[D]").astype(float) - days
        valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= length) & (year >= 1000)
        return np.where(valid, (days + day - 1) * _DAY, np.nan)

    def _decide(self, a: Floats, b: Floats, year: Floats, texts: Any, weights: Any) -> Floats:
        """Choose between day-first and month-first from the whole column."""
        readings = {True: self._midnight(year, b, a), False: self._midnight(year, a, b)}
        only = {key: np.isfinite(readings[key]) & np.isnan(readings[not key]) for key in readings}
        dayfirst = self.options.dayfirst
        if dayfirst is not None and weights @ only[not dayfirst] > weights @ only[dayfirst]:
            flag = "--dayfirst" if dayfirst else "--monthfirst"
            raise InputError(f"The date {texts[only[not dayfirst]][0]} contradicts {flag}.")
        if dayfirst is None and only[True].any() and only[False].any():
            raise InputError(
                f"The dates mix day-first ({texts[only[True]][0]}) and month-first "
                f"({texts[only[False]][0]}), as when a spreadsheet has converted some. Export them "
                "again, or choose with --dayfirst or --monthfirst."
            )
        if dayfirst is None:
            dayfirst = next((key for key in only if only[key].any()), self.usual.get("dayfirst"))
            if (year < 100).all() and "dayfirst" not in self.usual:
                self._check_not_year_first(a, b, year, readings[bool(dayfirst)], texts)
        if dayfirst is None:
            differ = np.isfinite(readings[True]) & (a != b)
            if differ.any():
                raise InputError(
                    f"Dates such as {texts[differ][0]} could be day-first or month-first, and none "
                    "in the column settles it. Choose with --dayfirst or --monthfirst."
                )
            return readings[True]
        self.settled["dayfirst"] = dayfirst
        self.notes.append(f"Dates were read {'day' if dayfirst else 'month'}-first.")
        return readings[dayfirst]

    def _check_not_year_first(
        self, a: Floats, b: Floats, c: Floats, chosen: Floats, texts: Any
    ) -> None:
        rival = self._midnight(a, b, c)
        if np.isfinite(rival).all() and not np.ptp(chosen) <= np.ptp(rival):
            raise InputError(
                f"Dates such as {texts[0]} could begin with the year. Give their pattern with "
                "--time-format, as in '%y-%m-%d %H:%M', or use --dayfirst or --monthfirst."
            )

    def _with_time_of_day(
        self, midnight: Floats, offset: Floats, column: pd.Series
    ) -> tuple[Floats, Floats]:
        if column.dtype.kind == "m":
            return midnight + (column / pd.Timedelta(microseconds=1)).to_numpy(
                float, na_value=np.nan
            ), offset
        text = as_text(column)
        if is_numeric(column) and not text.str.fullmatch(r"(\d\d?\.[0-5]\d)?").all():
            return midnight + self._clock_numbers(column), offset
        own, time, own_offset = self._stamps(text)
        whole = np.isfinite(own) & ~np.isin(own / _DAY, _DUMMY_DAYS)
        if (differ := whole & (own != midnight)).any():
            self.notes.append(
                f"In {differ.sum():,} row(s) the column {column.name} holds a whole time stamp, "
                "which was used in place of the date column."
            )
        return np.where(whole, own, midnight) + time, np.where(
            np.isnan(own_offset), offset, own_offset
        )

    def _clock_numbers(self, column: pd.Series) -> Floats:
        values = parse_numbers(column, self.options.decimal, ",")
        known, bad = values[np.isfinite(values)], values < 0
        largest = np.quantile(known, 0.99, method="lower") if len(known) else 0
        if parts.holds_part(column, "hour") and np.isin(known[known > 24], _UNKNOWN_HOURS).all():
            largest = min(largest, 24)
        if (known % 1).any() and largest <= 1:
            form, seconds = "fractions of a day", np.round(values * 86_400, 3)
        elif largest <= 24:
            form, seconds = "hours", values * 3600
        else:
            form = "hhmm" if largest <= 2400 else "hhmmss"
            packed = values * 100 if form == "hhmm" else values
            minutes, rest = packed // 100 % 100, packed % 100
            seconds, bad = (
                packed // 10_000 * 3600 + minutes * 60 + rest,
                bad | (minutes > 59) | (rest >= 60),
            )
        self.notes.append(f"The numbers in {column.name} were read as {form}.")
        return np.where(bad | (seconds > 86_400), np.nan, np.rint(seconds * 1e6))


def _is_recent(microseconds: float) -> bool:
    return _UNIX_YEARS[0] < microseconds < _UNIX_YEARS[1]


def _from_datetimes(index: pd.DatetimeIndex) -> tuple[Floats, Floats]:
    def ticks(naive: pd.DatetimeIndex) -> Floats:
        whole = naive.round("us").to_numpy().astype("datetime64[us]").astype(np.int64)
        return np.where(naive.isna(), np.nan, whole)

    if index.tz is None:
        return ticks(index), np.full(len(index), np.nan)
    wall = ticks(index.tz_localize(None))
    return wall, (wall - ticks(index.tz_convert(None))) / 60e6


def _from_pattern(text: pd.Series, pattern: str) -> tuple[Floats, Floats]:
    try:
        parsed = pd.to_datetime(text, format=pattern, errors="coerce", utc="%z" in pattern)
    except (ValueError, re.error) as error:
        raise InputError(f"Cannot use the time format {pattern!r}: {error}") from None
    return _from_datetimes(pd.DatetimeIndex(parsed))


def _minutes_and_seconds(columns: list[pd.Series]) -> Floats | float:
    if len(columns) > 2:
        raise InputError(f"--time takes at most these columns, in order: {', '.join(names.PARTS)}.")
    values = map(parts.part_values, columns, ("minute", "second"))
    return sum(np.rint(part * unit) for part, unit in zip(values, (60e6, 1e6), strict=False))
