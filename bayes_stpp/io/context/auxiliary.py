"""Tables that accompany the events, read by the same path and put on the events' clock and map."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stpp.data.events import Events
from bayes_stpp.data.projection import convert
from bayes_stpp.errors import DataWarning, InputError, listing
from bayes_stpp.io.formats.raw_table import as_text
from bayes_stpp.io.formats.tables import Source, read_sheet
from bayes_stpp.io.options import ReadOptions
from bayes_stpp.io.parse import columns
from bayes_stpp.io.parse.numbers import parse_numbers
from bayes_stpp.io.parse.places import parse_places
from bayes_stpp.io.parse.times import parse_times
from bayes_stpp.ops.arrays import Bools, Floats

_TOTAL = r"(?i)total|sum|gesamt|mean|average|source"
_MAX_MARGIN_ROWS = 8


class AuxiliaryTable:
    """A table of covariates or other context. A bad row is refused by line.

    What is assumed in reading it is added to ``notes``.
    """

    def __init__(
        self, source: Source, events: Events, options: ReadOptions, notes: list[str]
    ) -> None:
        self.events, self.notes = events, notes
        self._options = ReadOptions(encoding=options.encoding)
        self.sheet = sheet = read_sheet(source, self._options)
        notes += sheet.notes
        if sheet.broken:
            raise InputError(
                f"Line {min(sheet.broken)} of {sheet.name} has more cells than the header."
            )
        settled = events.reading.options
        self._usual = {
            "decimal": sheet.decimal,
            "timezone": events.clock.timezone,
            "crs": events.crs,
            "dated": events.clock.dated,
            "from_1904": sheet.from_1904,
        }
        self._usual |= {"dayfirst": settled["dayfirst"]} if "dayfirst" in settled else {}

    def find(self, *names: str) -> str | None:
        """Find the first column with one of these names."""
        return next(filter(None, map(self.sheet.find, names)), None)

    def column(self, *names: str) -> str:
        """Find a column that must be there."""
        if (found := self.find(*names)) is None:
            raise InputError(
                f"{self.sheet.name} needs a column named {' or '.join(names[:3])}. It has: "
                f"{listing(self.sheet.frame.columns)}."
            )
        return found

    def refuse(self, bad: Bools, column: str, fault: str) -> None:
        """Raise an error that names the first ``bad`` row, if there is one."""
        if bad.any():
            cells = self.sheet.frame[column][bad]
            more = f" ({len(cells) - 1:,} more rows are like it)" if len(cells) > 1 else ""
            raise InputError(
                f"On line {cells.index[0]} of {self.sheet.name}, {column} is "
                f"{as_text(cells).iloc[0]!r}: {fault}{more}."
            )

    def text(self, column: str) -> pd.Series:
        """Read a column as trimmed text."""
        return as_text(self.sheet.frame[column])

    def numbers(self, column: str) -> Floats:
        """Read a column of numbers."""
        values = parse_numbers(self.sheet.frame[column], likely=self.sheet.decimal)
        self.refuse(np.isnan(values), column, "a number is needed")
        return values

    def time_columns(self) -> list[str]:
        """Choose the columns that hold each row's time, or its start."""
        return columns.time_columns(self.sheet)

    def drop_margins(self, column: str) -> None:
        """Pass over rows of units at the top, and of totals at the foot, which hold no time."""
        text = self.text(column)
        timeless = (~text.str.contains(r"\d") | text.str.contains(_TOTAL)).to_numpy(dtype=bool)
        top = np.logical_and.accumulate(timeless)
        foot = np.logical_and.accumulate(timeless[::-1])[::-1]
        if 0 < (margins := top | foot).sum() <= min(_MAX_MARGIN_ROWS, len(text) - 1):
            self.notes.append(
                f"Passed over line(s) {listing(text.index[margins])} of {self.sheet.name}, which "
                "hold no time and were taken for units or totals."
            )
            warnings.warn(self.notes[-1], DataWarning, stacklevel=2)
            self.sheet.frame = self.sheet.frame[~margins]

    def times(self, names: list[str]) -> Floats:
        """Read times on the events' clock."""
        times = parse_times([self.sheet.frame[name] for name in names], self._options, self._usual)
        if times.clock.dated != self.events.clock.dated:
            raise InputError(
                f"The times in {self.sheet.name} and the events' must both be dates, or both plain "
                "numbers."
            )
        self.refuse(np.isnan(times.days), names[0], "a time is needed")
        return times.days

    def places(self) -> Floats | None:
        """Read places in the events' coordinates; ``None`` if the table has none."""
        own = self.sheet.hints.get("x")  # The format's system is that of its own geometry.
        names = [own] if own else columns.place_columns(self.sheet, projected=False)
        if not names:
            return None
        options = replace(self._options, crs=self.sheet.hints.get("crs"))
        places = parse_places([self.sheet.frame[name] for name in names], options, self._usual)
        for fault, rows in places.faults.items():
            self.refuse(rows, names[0], fault)
        return convert(places.xy, places.crs, self.events.crs)
