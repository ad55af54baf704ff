"""The columns of raw tables, interpreted as events."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_stpp.data.clock import Clock, TimeLike
from bayes_stpp.data.events import OUTSIDE, Events, Labels, Reading
from bayes_stpp.data.months import detect_months
from bayes_stpp.data.projection import bounds_of, convert, is_angular, parse_crs
from bayes_stpp.data.window import merge_spans
from bayes_stpp.errors import DataWarning, InputError, listing
from bayes_stpp.io.formats.raw_table import RawTable, as_text, is_blank
from bayes_stpp.io.options import ReadOptions
from bayes_stpp.io.parse import columns, doubts, record
from bayes_stpp.io.parse.numbers import parse_numbers
from bayes_stpp.io.parse.places import parse_places
from bayes_stpp.io.parse.rows import FILTERED, REPEATED, Rows, parse_where
from bayes_stpp.io.parse.times import Times, parse_times
from bayes_stpp.ops.arrays import Floats

#: Past this share of unreadable cells the fault is in the reading, not in a few rows.
_MAX_UNREADABLE = 0.2
#: Columns with these names are used unasked. A column named "type" is not: it is seldom wanted.
_USUAL = {
    "mark": ("mark",),
    "site": ("site",),
    "magnitude": ("magnitude", "mag", "magnitud", "magnitudo"),
    "sequence": ("sequence", "sequence_id", "seq_id"),
}
#: The options that hold for any later file of the same events.
LASTING = (
    "where",
    "own_windows",
    "drop_repeats",
    "exclude_gaps",
    "exclude",
    "space",
    "keep_strays",
)
STRAY = "a stray time"


class EventReader:
    """Interprets sheets column by column, keeping an account of what it assumes and drops."""

    def __init__(
        self,
        sheets: list[RawTable],
        options: ReadOptions,
        like: Events | None = None,
        asked: tuple[TimeLike | None, TimeLike | None] = (None, None),
    ) -> None:
        self._asked = asked
        hints = {k: v for k, v in sheets[0].hints.items() if getattr(options, k) is None}
        if options.x is not None:  # The format's system is that of its own geometry.
            hints.pop("crs", None)
        systems = {sheet.hints["crs"] for sheet in sheets if sheet.hints.get("crs")}
        if "crs" in hints and len(systems) > 1:
            raise InputError(
                f"The files are in different coordinate systems: {listing(sorted(systems))}. "
                "Export them in one."
            )
        self.options, self.rows, self.like = replace(options, **hints), Rows(sheets), like
        self.notes = [note for sheet in sheets for note in sheet.notes]
        self.name = listing((sheet.name for sheet in sheets), 3)
        self.usual: dict[str, Any] = {}
        if like is not None:
            self.usual = like.reading.options | {"timezone": like.clock.timezone, "crs": like.crs}
        self.used: dict[str, list[str]] = {}
        self.settled: dict[str, Any] = {"where": parse_where(options.where)}
        if not len(self.rows.kept):
            broken = sum(len(sheet.broken) for sheet in sheets)
            cause = (
                "more cells in each row than in its header" if broken else "a header but no rows"
            )
            raise InputError(f"{self.name} has {cause}.")

    def read(self) -> Events:
        """Build the events."""
        options, rows = self.options, self.rows
        rows.select(self.settled["where"])
        times = self.times()
        excluded = record.parse_spans(options.exclude, times.clock)
        for low, high in excluded:
            rows.drop((times.days >= low) & (times.days < high), "in an excluded stretch")
        site = self.labels("site", unasked=False)
        place = self._place() if site is None else {}
        mark = self.labels("mark") if site is None else site
        if site is not None and options.mark:
            raise InputError("Give --mark or --site, not both: a site is a kind of mark.")
        if mark is None and not place:
            mark = self.labels("site")
        sequence, magnitude = self.labels("sequence"), self._magnitude()
        self.drop_repeats()
        kept = self.kept()
        kept = kept[np.argsort(times.days[kept], kind="stable")]
        marks, sequences = (
            None if c is None else Labels.of(c.iloc[kept]) for c in (mark, sequence)
        )
        if place:
            place["place"] = place["place"][kept]
        time, own = times.days[kept], bool(options.own_windows)
        stated = times.are_months or bool(self.like is not None and self.like.months)
        months = 0 if own else detect_months(time, times.clock, stated)
        window = record.record_window(time, sequences, times.clock, own)
        if months:
            window = record.month_window(time, times.clock, months, len(window))
        self._review(time, times.clock, months, place, placeless=site is None and not place)
        if sequences is not None and not own:
            self.notes.append(
                "All sequences share one window. If each was watched only from its first event to "
                "its last, use --own-windows."
            )
        gaps = excluded if own else self._gaps(time, times.clock, months, excluded)
        return Events(
            time,
            replace(window, gaps=gaps),
            times.clock,
            mark=marks,
            magnitude=None if magnitude is None else magnitude[kept],
            sequence=sequences,
            open_ended=not (own or months),
            own_windows=own,
            reading=self.reading(),
            months=months,
            **place,
        )

    def warn(self, doubt: str | None) -> None:
        """Give a warning, if there is one, and keep it among the notes."""
        if doubt:
            self.notes.append(doubt)
            warnings.warn(doubt, DataWarning, stacklevel=5)

    def _review(
        self, time: Floats, clock: Clock, months: int, place: dict[str, Any], placeless: bool
    ) -> None:
        """Check the reading as a whole. What the user or an earlier file chose is not doubted."""
        if self.like is not None:
            return
        sheet, used = self.rows.sheets[0], self.used["time"]
        if not months:
            self.warn(doubts.short_span(time, clock, used))
        if self.options.time is None and months:
            self.warn(doubts.unused_day(sheet, used))
        elif self.options.time is None and len(sheet.frame):
            self.warn(doubts.lone_part(sheet, clock, used))
            self.warn(doubts.unused_clock(sheet, time, clock, used))
        if placeless and self.options.space is None:
            self.warn(doubts.unused_places(sheet, [c for cs in self.used.values() for c in cs]))
        if place.get("region") is not None:
            self.warn(doubts.speck(place["place"], place["region"]))

    def asked(self, clock: Clock) -> tuple[float, float]:
        """Return the start and end that the user gave; each is NaN if it was not given."""
        start, end = (np.nan if time is None else clock.time(time) for time in self._asked)
        return start, end

    def in_window(self, gaps: Floats, clock: Clock) -> Floats:
        """Keep the stretches that overlap the window that the user gave."""
        start, end = self.asked(clock)
        return gaps[~((gaps[:, 1] <= start) | (gaps[:, 0] >= end))]

    def columns(
        self, role: str, given: Any, guess: Callable[[RawTable], list[str]]
    ) -> list[pd.Series]:
        """Take the columns that the user named, or that an earlier file had, or else a guess."""
        earlier = self.usual.get("columns", {}).get(role)

        def choose(sheet: RawTable) -> list[str]:
            if given:
                return columns.given_columns(sheet, given)
            if earlier and all(map(sheet.find, earlier)):
                return columns.given_columns(sheet, earlier)
            return guess(sheet)

        if found := self.rows.columns(choose, role):
            self.used[role] = [str(column.name) for column in found]
        return found

    def _with_decimal(self) -> dict[str, Any]:
        return self.usual | {"decimal": self.rows.sheets[0].decimal or self.usual.get("decimal")}

    def times(self) -> Times:
        """Read the times, and drop the rows that have none."""
        found, options = self.columns("time", self.options.time, columns.time_columns), self.options
        if options.time_format is None and "%" in self.usual.get("time_format", ""):
            same = self.used["time"] == self.usual["columns"]["time"]
            options = replace(options, time_format=self.usual["time_format"] if same else None)
        sheets = self.rows.sheets
        from_1904 = np.repeat([s.from_1904 for s in sheets], [len(s.frame) for s in sheets])
        times = parse_times(found, options, self._with_decimal() | {"from_1904": from_1904})
        self.notes += times.notes
        self.settled |= times.settled | (
            {"time_format": options.time_format} if options.time_format else {}
        )
        if (bad := np.isnan(times.days)).any():
            cells = [as_text(column[bad]) for column in found]
            for reason, rows in (
                ("a repeated header", cells[0] == found[0].name),
                ("no time", np.any([is_blank(cell) for cell in cells], axis=0)),
            ):
                self.rows.drop(_spread(bad, rows), reason)
            self._check_readable(bad & self.rows.kept, found, "times", "--time or --time-format")
            if (far := self.rows.kept & times.beyond).any():
                self.rows.drop(far, STRAY)
                examples = listing(as_text(found[0][far]).unique(), 5)
                self.warn(f"{far.sum():,} stray time(s) were set aside: {examples}.")
            self.rows.drop(bad, "unreadable time")
        if times.clock.dated and not (options.keep_strays or options.own_windows):
            self._drop_strays(times.days, times.clock)
        return times

    def _drop_strays(self, days: Floats, clock: Clock) -> None:
        """Set aside times far from the rest, unless the user's window reaches out to them."""
        kept = self.rows.kept
        stray = _spread(kept, record.stray_times(days[kept]))
        if not stray.any():
            return
        start, end = self.asked(clock)
        first, last = days[kept & ~stray].min(), days[kept & ~stray].max()
        stray &= ~((days < first) & (days >= start)) & ~((days > last) & (days < end))
        if stray.any():
            self.rows.drop(stray, STRAY)
            self.warn(
                f"{stray.sum():,} stray time(s) were set aside: "
                f"{listing(map(clock.label, np.unique(days[stray])), 5)}. The rest run from "
                f"{clock.label(first)} to {clock.label(last)}. To keep them, use --keep-strays."
            )

    def _check_readable(self, bad: Any, found: list[pd.Series], what: str, remedy: str) -> None:
        if bad.sum() > max(_MAX_UNREADABLE * self.rows.kept.sum(), 1) or bad.all():
            example = " ".join(as_text(column[bad]).iloc[0] for column in found)
            raise InputError(
                f"Cannot read {bad.sum():,} of the {what} in {listing(c.name for c in found)} of "
                f"{self.name}, such as {example!r}. Check the column, or use {remedy}."
            )

    def _place(self) -> dict[str, Any]:
        options, rows = self.options, self.rows
        if options.space is False:
            return {}
        if options.y and not options.x:
            raise InputError("--y needs --x too.")
        crs = None if options.crs is None else parse_crs(options.crs)
        projected = crs is not None and not is_angular(crs)
        given = [name for name in (options.x, options.y) if name]
        found = self.columns("place", given, lambda sheet: columns.place_columns(sheet, projected))
        if not found:
            if options.space or options.region is not None or crs is not None:
                raise InputError(
                    f"Found no coordinates in {self.name}. Name them with --x and --y. The columns "
                    f"are: {listing(rows.sheets[0].frame.columns)}."
                )
            return {}
        places = parse_places(found, options, self._with_decimal())
        self.notes += places.notes
        unreadable = places.faults["unreadable coordinates"] & rows.kept
        self._check_readable(unreadable, found, "coordinates", "--x and --y")
        for reason, faulty in places.faults.items():
            rows.drop(faulty, reason)
        xy, crs, region, usable = places.xy, places.crs, places.region, rows.kept
        if region is not None:
            xy, crs = convert(xy, crs, region.crs), region.crs
            rows.drop(_spread(usable, ~region.covers(xy[usable])), OUTSIDE)
            if usable.any() and not rows.kept.any():
                own, its = (
                    bounds_of(xy[usable], crs),
                    bounds_of(np.reshape(region.outline.bounds, (2, 2)), crs),
                )
                raise InputError(
                    f"None of the {usable.sum():,} events lies in the region. Their bounds "
                    f"(W,S,E,N) are {_box(own)}, and the region's are {_box(its)}. Check --region "
                    "and --crs."
                )
        return {"place": xy, "crs": crs, "region": region}

    def _optional(self, role: str, unasked: bool = True) -> pd.Series | None:
        def guess(sheet: RawTable) -> list[str]:
            had = (
                self.like is None
                or getattr(self.like, "mark" if role == "site" else role) is not None
            )
            return list(filter(None, map(sheet.find, _USUAL[role])))[: unasked and had]

        return next(
            iter(self.columns(role, [n for n in [getattr(self.options, role)] if n], guess)), None
        )

    def labels(self, role: str, unasked: bool = True) -> pd.Series | None:
        """Read a column of names, and drop the rows that have none."""
        if (column := self._optional(role, unasked)) is None:
            return None
        text = as_text(column).str.normalize("NFC").str.replace("\u00a0", " ").str.strip("\x00")
        self.rows.drop(text == "", f"no {role}")
        guessed = [sheet.code_page for sheet in self.rows.sheets if sheet.code_page]
        if guessed and len(accented := text[text.str.contains(r"[^\x00-\x7f]")]):
            warnings.warn(
                f"The text was read as {guessed[0]}, which gives the {role} {accented.iloc[0]!r}. "
                "If that is garbled, give --encoding.",
                DataWarning,
                stacklevel=4,
            )
        return text

    def _magnitude(self) -> Floats | None:
        if (column := self._optional("magnitude")) is None:
            return None
        values = parse_numbers(column, self.options.decimal, ",")
        if missing := int((np.isnan(values) & self.rows.kept).sum()):
            self.notes.append(f"{missing:,} event(s) have no magnitude.")
        return values

    def drop_repeats(self) -> None:
        """Drop the rows that repeat an earlier one, or else count them."""
        repeats = self.rows.repeats()
        if self.options.drop_repeats:
            self.rows.drop(repeats, REPEATED)
        elif repeats.any():
            self.notes.append(
                f"{repeats.sum():,} row(s) repeat an earlier row exactly. They were kept; to drop "
                "them, use --drop-repeats."
            )

    def kept(self) -> np.ndarray:
        """Return the numbers of the rows that remain, warning of those that do not."""
        counts = self.rows.counts()
        lost = listing(
            f"{reason} ({count:,})" for reason, count in counts.items() if reason != FILTERED
        )
        if not self.rows.kept.any():
            raise InputError(f"No events are left in {self.name}. Rows left out: {lost}.")
        if set(counts) - {FILTERED}:
            warnings.warn(f"Rows left out of {self.name}: {lost}.", DataWarning, stacklevel=4)
        return np.flatnonzero(self.rows.kept)

    def _gaps(self, time: Floats, clock: Clock, months: int, excluded: Floats) -> Floats:
        found = (
            record.empty_months(time, clock, months) if months else record.long_gaps(time, clock)
        )
        for low, high in excluded:
            found = found[(found[:, 1] <= low) | (found[:, 0] >= high)]
        if self.options.exclude_gaps:
            excluded = np.concatenate([excluded, found])
        elif len(found := self.in_window(found, clock)):
            self.warn(
                f"There are no events from {record.describe(found, clock)}. If nothing was "
                "recorded then, use --exclude-gaps; otherwise it counts as watched and empty."
            )
        if len(excluded := merge_spans(excluded)):
            self.notes.append(f"Excluded from the window: {record.describe(excluded, clock)}.")
        return excluded

    def reading(self) -> Reading:
        """Report how the sheets were read."""
        options = {name: getattr(self.options, name) for name in (*LASTING, "decimal")}
        spans = [options["exclude"]] if isinstance(options["exclude"], str) else options["exclude"]
        options["exclude"] = [s if isinstance(s, str) else list(map(str, s)) for s in spans or []]
        return Reading(
            options | self.settled | {"columns": self.used},
            {role: ", ".join(names) for role, names in self.used.items()},
            tuple(self.notes),
            self.rows.counts(),
            self.rows.dropped(),
            self.name,
            int(self.rows.kept.sum()) + sum(self.rows.counts().values()),
        )


def _spread(among: Any, values: Any) -> Any:
    """Spread flags for the rows that ``among`` marks over all rows."""
    flags = np.zeros(len(among), dtype=bool)
    flags[among] = np.asarray(values, dtype=bool)
    return flags


def _box(bounds: Sequence[float]) -> str:
    return ",".join(f"{edge:.6g}" for edge in bounds)
