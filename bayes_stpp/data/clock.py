"""Times as float days, and their meaning on the local clock."""

import datetime
import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_stpp.data.limits import MAX_YEARS
from bayes_stpp.data.stored import storable
from bayes_stpp.errors import DataWarning, InputError
from bayes_stpp.ops.arrays import Floats

TimeLike = str | float | datetime.date | np.datetime64
DurationLike = str | float | datetime.timedelta | np.timedelta64

HOUR = 1 / 24
#: Dated times pass through whole microseconds, so that equal instants give equal floats.
_TICKS = 86_400_000_000
#: Refuses a step so short that the grid alone would exhaust memory.
_MAX_STEPS = 20_000_000
_UNITS = {
    "s|secs?|seconds?": HOUR / 3600,
    "mins?|minutes?": HOUR / 60,
    "h|hrs?|hours?": HOUR,
    "d|days?|": 1.0,
    "w|weeks?": 7.0,
}
#: The mean length of a month in days.
MONTH = 365.2425 / 12
_MONTHS = re.compile(r"(\d+)\s*(mo|mos|months?)")


class Months(float):
    """Whole calendar months. As a number it is their mean length in days."""

    count: int

    def __new__(cls, count: int) -> "Months":
        months = super().__new__(cls, count * MONTH)
        months.count = count
        return months

    def __getnewargs__(self) -> tuple[int]:
        return (self.count,)

    def __mul__(self, factor: float) -> float:
        return Months(self.count * factor) if isinstance(factor, int) else float(self) * factor

    def __rmul__(self, factor: float) -> float:
        return self * factor

    def __neg__(self) -> "Months":
        return Months(-self.count)


@storable("clock")
@dataclass(frozen=True)
class Clock:
    """How to read a time.

    Dated times are days since 1970: elapsed (UTC) days if there is a ``timezone``, and days on
    the wall clock if there is none. Undated times are plain numbers in the file's own unit.
    """

    dated: bool = True
    timezone: str | None = None

    @property
    def unit(self) -> str:
        """The name of one unit of time."""
        return "day" if self.dated else "time unit"

    def from_stamps(self, stamps: Any) -> Floats:
        """Convert timestamps to days. Those with no offset are taken as local."""
        index = pd.DatetimeIndex(stamps).as_unit("us")
        if index.tz is None and self.timezone:
            # Of a repeated hour the first is taken, and a skipped hour moves forward.
            first = np.ones(len(index), dtype=bool)
            later = pd.Timedelta(hours=1)
            index = index.tz_localize(self.timezone, ambiguous=first, nonexistent=later)
        if index.tz is not None:
            index = index.tz_convert(None) if self.timezone else index.tz_localize(None)
        ticks = index.to_numpy().astype("datetime64[us]").astype(np.int64)
        return np.where(index.isna(), np.nan, ticks / _TICKS)

    def stamps(self, times: Floats) -> pd.Index:
        """Convert to timestamps on the local clock, or to plain numbers if undated."""
        if not self.dated:
            return pd.Index(times)
        index = pd.DatetimeIndex(np.rint(np.asarray(times) * _TICKS).astype("datetime64[us]"))
        return index.tz_localize("UTC").tz_convert(self.timezone) if self.timezone else index

    def local(self, times: Floats) -> Floats:
        """Convert to days since 1970 on the wall clock, which seasonality follows."""
        return Clock().from_stamps(self.stamps(times)) if self.timezone else times

    def from_local(self, wall: Floats) -> Floats:
        """Undo :meth:`local`."""
        return self.from_stamps(Clock().stamps(wall)) if self.timezone else wall

    def label(self, time: float) -> str:
        """Write one time for a message."""
        if not self.dated:
            return f"{time:.10g}"
        stamp = self.stamps(np.array([time]))[0]
        return stamp.strftime("%Y-%m-%d %H:%M:%S").removesuffix(":00").removesuffix(" 00:00")

    def length(self, days: float) -> str:
        """Write a length of time to follow "per": ``day``, ``12 hours``."""
        if isinstance(days, Months):
            return "month" if days.count == 1 else f"{days.count} months"
        size, name = 1.0, self.unit
        if self.dated and days < 0.9:
            size, name = (HOUR, "hour") if days > 0.99 * HOUR else (HOUR / 60, "minute")
        return name if abs(days / size - 1) < 0.05 else f"{days / size:.3g} {name}s"

    def time(self, value: TimeLike) -> float:
        """Read a time that a user gave."""
        if not self.dated:
            try:
                number = float(value)  # type: ignore[arg-type]
            except (TypeError, ValueError):
                number = math.nan
            if not math.isfinite(number):
                raise InputError(
                    f"These events have plain numbers as times, so give a number, not {value!r}."
                )
            return number
        # Only year-first text is taken: 01/02/2020 would be a guess.
        year_first = isinstance(value, str) and re.match(r"\s*\d{4}($|[-/])", value)
        if year_first or isinstance(value, datetime.date | np.datetime64):
            try:
                return float(self.from_stamps([pd.Timestamp(value)])[0])
            except ValueError:
                pass
        raise InputError(f"Cannot read {value!r} as a date. Write 2019-01-31 or 2019-01-31T18:00.")

    def period(self, value: DurationLike) -> float:
        """Read a forecast's horizon or bin: a :meth:`duration`, or months such as ``"3mo"``."""
        if isinstance(value, Months):
            return value
        found = _MONTHS.fullmatch(str(value).lower())
        if found and self.dated and 0 < int(found[1][:9]) <= 12 * MAX_YEARS:
            return Months(int(found[1]))
        return self._length(value, "s, min, h, d or w (or mo for whole months)")

    def duration(self, value: DurationLike) -> float:
        """Read a positive length of time, such as ``"7d"``, ``"12h"`` or a number of days."""
        return self._length(value, "s, min, h, d or w")

    def _length(self, value: DurationLike, units: str) -> float:
        length = math.nan
        if isinstance(value, datetime.timedelta | np.timedelta64):
            length = pd.Timedelta(value) / pd.Timedelta(days=1)
        elif found := re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)\s*([a-z]*)", str(value).lower()):
            if found[2] not in ("", "d") and not self.dated:
                raise InputError(
                    f"These events have plain numbers as times, so give a number, not {value!r}."
                )
            if found[2] and not self.dated:
                warnings.warn(
                    f"These times are plain numbers with no unit, so {value} is taken as "
                    f"{found[1]} of the file's own units, which may not be days. Give a plain "
                    "number, or say what the times are with --time-format.",
                    DataWarning,
                    stacklevel=3,
                )
            for names, days in _UNITS.items():
                if re.fullmatch(names, found[2]):
                    length = float(found[1]) * days
        if not 0 < length < math.inf:
            raise InputError(
                f"Cannot read {value!r} as a length of time. Give a positive number with one of "
                f"the units {units}, as in 7d."
            )
        if self.dated and length > 365.25 * MAX_YEARS:
            raise InputError(
                f"{value} is past the limit of {MAX_YEARS} years. Give a shorter time."
            )
        return length

    def floor(self, time: float, step: float = 1.0) -> float:
        """Round down to a whole ``step`` of the wall clock."""
        wall = round(float(self.local(np.array([time]))[0]) * _TICKS)
        return float(self.from_local(np.array([wall - wall % round(step * _TICKS)]) / _TICKS)[0])

    def nearest_midnight(self, time: float) -> float:
        """Round to the start of this local day, or from noon on to that of the next."""
        return float(self.from_local(np.floor(self.local(np.array([time])) + 0.5))[0])

    def grid(self, origin: float, step: float, start: float, end: float) -> Floats:
        """Return ``origin + k · step`` from the last at or before ``start`` to past ``end``."""
        if (end - start) / step > _MAX_STEPS:
            raise InputError(
                f"From {self.label(start)} to {self.label(end)} there are more than "
                f"{_MAX_STEPS:,} steps of {step:.3g} {self.unit}s. Use a longer step or a "
                "shorter window."
            )
        first, last = math.floor((start - origin) / step), math.floor((end - origin) / step)
        steps = np.arange(first - 1, last + 3)
        if self.dated:
            times = (round(origin * _TICKS) + steps * max(round(step * _TICKS), 1)) / _TICKS
        else:
            times = origin + steps * step
        low, high = np.searchsorted(times, [start, end], side="right")
        return times[max(low - 1, 0) : high + 1]

    def shift(self, time: float, length: float) -> float:
        """Add a length of time. Whole days and months follow the calendar across a clock change."""
        if not self.dated:
            return time + length
        if isinstance(length, Months):
            wall = Clock().stamps(self.local(np.array([time])))
            return float(self.from_stamps(wall + pd.DateOffset(months=length.count))[0])
        calendar = length == round(length)
        times = np.array([time])
        moved = (np.rint((self.local(times) if calendar else times) * _TICKS)
                 + round(length * _TICKS)) / _TICKS  # fmt: skip
        return float((self.from_local(moved) if calendar else moved)[0])

    def bins(self, start: float, end: float, step: float) -> Floats:
        """Return the edges of bins of length ``step``; the last is cut short at ``end``."""
        if isinstance(step, Months):
            edges = np.array(
                [self.shift(start, k * step) for k in range(int((end - start) / step) + 2)]
            )
            # From 28 February, a month that should end on 31 March would leave a bin of 3 days.
            if self.stamps(np.array([start]))[0].is_month_end:
                edges = edges[edges < end - 3.5]
        elif step == round(step):
            first, last = self.local(np.array([start, end]))
            edges = self.from_local(self.grid(first, step, first, last))
        else:
            edges = self.grid(start, step, start, end)
        inner = edges[(edges > start + 1e-9 * step) & (edges < end - 1e-9 * step)]
        return np.concatenate([[start], inner, [end]])
