"""What a fit fixes about its data, and events expressed in those terms."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_stpp.data.bins import Bins
from bayes_stpp.data.clock import HOUR, Clock
from bayes_stpp.data.context import Context, bins_of
from bayes_stpp.data.events import Events, Labels
from bayes_stpp.data.limits import check_marks
from bayes_stpp.data.months import spread
from bayes_stpp.data.projection import FLAT, convert
from bayes_stpp.data.region import Region
from bayes_stpp.data.resolution import Resolution
from bayes_stpp.data.stored import storable
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Window
from bayes_stpp.errors import DataWarning, InputError, listing
from bayes_stpp.ops.arrays import Floats

#: Dated training windows are reported in the shortest of these blocks that gives few enough.
_BLOCK_LENGTHS, _MAX_BLOCKS = (HOUR / 60, HOUR, 1.0, 7.0, 28.0, 364.0), 400


@storable("domain")
@dataclass(frozen=True, eq=False)
class Domain:
    """The space that a model lives on, worked out from the training window and its history.

    Attributes
    ----------
    origin, block
        Likelihoods are reported in blocks of time with edges at ``origin + k · block``.
    region
        ``None`` for events in time alone.
    marks
        The names of the marks; empty if events have none.
    rate
        The mean number of training events per day, in one sequence.
    least_magnitude
        Smaller events are left out; ``None`` if the model does not use magnitudes.
    months
        The months in the period to which training times are known; 0 if they are finer.
    """

    clock: Clock
    origin: float
    block: float
    rate: float
    region: Region | None = None
    marks: tuple[str, ...] = ()
    least_magnitude: float | None = None
    own_windows: bool = False
    resolution: Resolution = field(default_factory=Resolution)
    context: Context = field(default_factory=Context)
    months: int = 0

    @classmethod
    def of(cls, events: Events) -> "Domain":
        """Work out the domain of training events, all but its resolution."""
        if events.open_ended and len(events.time) > 1 and not np.ptp(events.time):
            raise InputError(
                f"All {len(events.time):,} events have the same time, "
                f"{events.clock.label(events.time[0])}, so nothing says how long they took. Name "
                "their own times with --time, or give the window with --start and --end."
            )
        region, kept = events.region, events
        if events.place is not None and region is None:
            region = Region.infer(events.place, events.crs)
            kept = events.take(region.covers(events.place))
        span = events.end - events.start
        origin, block = events.start, span / 100
        if events.clock.dated:
            origin = events.clock.floor(origin)
            block = next((b for b in _BLOCK_LENGTHS if span / b <= _MAX_BLOCKS), 3640.0)
        marks: tuple[str, ...] = ()
        if kept.mark is not None:
            counts = np.bincount(kept.mark.codes, minlength=len(kept.mark.names))
            seen = np.flatnonzero(counts) if len(kept.time) else range(len(counts))
            marks = tuple(kept.mark.names[code] for code in seen)
            if events.bins is None:
                check_marks(len(marks))
        return cls(
            events.clock,
            origin,
            block,
            max(len(kept), 1) / events.window.duration,
            region,
            marks,
            own_windows=events.own_windows,
            context=events.context,
            months=events.months,
        )

    @property
    def bins(self) -> Bins | None:
        """The bins that the events are counted in; ``None`` for single events."""
        return bins_of(self.context)

    @property
    def kinds(self) -> int:
        """The number of marks, or 1 if there are none."""
        return max(len(self.marks), 1)

    @property
    def magnitudes(self) -> bool:
        """Whether the model uses magnitudes."""
        return self.least_magnitude is not None

    @property
    def area(self) -> float:
        """The region's area in km², or 1 in time alone."""
        return 1.0 if self.region is None else self.region.area

    def blocks(self, start: float, end: float) -> Floats:
        """Return the edges of the reporting blocks that cover a span."""
        return self.clock.grid(self.origin, self.block, start, end)

    def measured(self, events: Table, min_scale: float | None) -> "Domain":
        """Add the resolution of these events; ``min_scale`` overrides its spatial part."""
        on_earth = self.region is not None and self.region.crs not in FLAT
        found = Resolution.detect(
            events, self.clock, self.region is not None, on_earth, self.months
        )
        if min_scale is not None:
            found = replace(found, space=min_scale)
        return replace(self, resolution=found)

    def encode(self, events: Events) -> "Observation":
        """Express events in model units, leaving out with a warning those outside the region."""
        self.check(events)
        if self.least_magnitude is not None and events.magnitude is not None:
            missing, small = np.isnan(events.magnitude), events.magnitude < self.least_magnitude
            if (missing | small).any():
                warnings.warn(
                    f"Left out {missing.sum():,} event(s) with no magnitude and {small.sum():,} "
                    f"below magnitude {self.least_magnitude:g}.",
                    DataWarning,
                    stacklevel=2,
                )
            events = events.take(~missing & ~small)
        xy: Any = 0.0
        if self.region is not None and events.place is not None:
            place = convert(events.place, events.crs, self.region.crs)
            inside = self.region.covers(place)
            if not inside.all():
                scored = int((~inside & events.scored).sum())
                origin = "inferred from the training events" if self.region.inferred else "given"
                warnings.warn(
                    f"Left out {(~inside).sum():,} event(s) outside the region {origin} "
                    f"({scored:,} in the window, the rest history).",
                    DataWarning,
                    stacklevel=2,
                )
            events, xy = events.take(inside), self.region.projection.to_km(place[inside])
        mark: Any = 0
        if self.marks and events.mark is not None:
            mark = pd.Index(self.marks).get_indexer(events.mark.names)[events.mark.codes]
            if (mark < 0).any():
                raise InputError(
                    f"The fit never saw the mark(s) {listing(set(events.mark.texts[mark < 0]))}. "
                    f"It knows {listing(self.marks)}. Refit on a window that has them, or filter "
                    "with --where."
                )
        magnitude = events.magnitude if self.magnitudes else 0.0
        table = Table.of(events.time, xy, mark, magnitude, events.sequence_codes)
        table = Table(table.values, events.count).sorted()
        if events.months:
            table = spread(table, events.clock, events.months)
            table = table[table.time < events.window.end[table.sequence]]
        names = () if events.sequence is None else events.sequence.names
        return Observation(table, events.window, self, names)

    def check(self, events: Events) -> None:
        """Refuse events of another kind than the training events."""
        if events.clock.dated != self.clock.dated:
            kinds = ("plain numbers", "dates")
            raise InputError(
                f"The fit's times are {kinds[self.clock.dated]}, but these events have "
                f"{kinds[events.clock.dated]}."
            )
        if bool(events.clock.timezone) != bool(self.clock.timezone):
            raise InputError(
                f"The fit's time zone is {self.clock.timezone or 'unstated'}, but that of these "
                f"events is {events.clock.timezone or 'unstated'}. Read both with one --timezone."
            )
        for needed, column, name, option in (
            (self.region is not None, events.place, "coordinates", "--x and --y"),
            (bool(self.marks), events.mark, "marks", "--mark"),
            (self.magnitudes, events.magnitude, "magnitudes", "--magnitude"),
        ):
            if needed and column is None:
                raise InputError(f"The fit has {name} but these events have none. Use {option}.")

    def decode(self, table: Table, window: Window, sequences: tuple[str, ...] = ()) -> Events:
        """Turn events in model units back into the user's terms."""
        if (table.time[1:] < table.time[:-1]).any():
            table = table[np.argsort(table.time, kind="stable")]
        events = Events(
            table.time,
            window,
            self.clock,
            mark=Labels(self.marks, table.mark) if self.marks else None,
            magnitude=table.magnitude if self.magnitudes else None,
            sequence=Labels(sequences, table.sequence) if sequences else None,
            count=table.counts,
            context=self.context,
        )
        if self.region is None:
            return events
        projection = self.region.projection
        place = projection.from_km(table.xy)
        return replace(events, place=place, crs=projection.crs, region=self.region)


@dataclass(frozen=True, eq=False)
class Observation:
    """Events in model units, history included, sorted by sequence and time."""

    table: Table
    window: Window
    domain: Domain
    sequences: tuple[str, ...] = ()

    @cached_property
    def scored(self) -> Table:
        """The events in the window."""
        return self.table[self.window.holds(self.table.time, self.table.sequence)]

    @cached_property
    def history(self) -> Table:
        """The events before the window."""
        return self.table[self.table.time < self.window.start[self.table.sequence]]

    def between(self, start: float | Floats, end: float | Floats) -> "Observation":
        """Move the window, removing every event at or after its end."""
        starts, ends = (np.full(len(self.window), time, dtype=float) for time in (start, end))
        kept = self.table[self.table.time < ends[self.table.sequence]]
        return replace(self, table=kept, window=self.window.moved(starts, ends))

    def select(self, first: int, stop: int) -> "Observation":
        """Keep the sequences numbered from ``first`` up to ``stop``, renumbering them from 0."""
        low, high = np.searchsorted(self.table.sequence, [first, stop])
        table, window, part = self.table[low:high], self.window, slice(first, stop)
        return Observation(
            table.in_sequence(table.sequence - first),
            Window(window.since[part], window.start[part], window.end[part], window.gaps),
            self.domain,
            self.sequences[part],
        )

    def batches(self, size: int) -> list["Observation"]:
        """Divide into parts of about ``size`` events whose log-likelihoods sum to the whole."""
        count = -(-len(self.scored) // size)
        if count <= 1:
            return [self]
        marks = np.arange(1, count) * len(self.scored) // count
        if len(self.window) >= count:
            cuts = np.unique([0, *self.scored.sequence[marks], len(self.window)])
            return [self.select(*pair) for pair in pairwise(cuts)]
        start, end = self.window.start, self.window.end
        cuts = np.unique([start.min(), *np.sort(self.scored.time)[marks], end.max()])
        edges = [np.clip(cut, start, end) for cut in cuts]
        return [self.between(*pair) for pair in pairwise(edges)]
