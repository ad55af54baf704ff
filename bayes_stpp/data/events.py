"""Events as the user's file gives them, with the window in which they were observed."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_stpp.data.bins import Bins
from bayes_stpp.data.clock import Clock, TimeLike
from bayes_stpp.data.context import Context, bins_of
from bayes_stpp.data.projection import DEGREES, bounds_of, convert, is_angular
from bayes_stpp.data.region import Region
from bayes_stpp.data.stored import TRANSIENT, storable
from bayes_stpp.data.window import Window, is_quiet, merge_spans
from bayes_stpp.errors import DataWarning, InputError
from bayes_stpp.ops.arrays import Bools, Floats, Ints

#: The reason given for dropping a row whose place is not in the region.
OUTSIDE = "outside the region"


@storable("labels")
@dataclass(frozen=True, eq=False)
class Labels:
    """A column of text, as distinct ``names`` and each row's number among them."""

    names: tuple[str, ...]
    codes: Ints

    @classmethod
    def of(cls, texts: Any) -> "Labels":
        """Number the texts in their natural order: 2 before 10, then alphabetical."""
        codes, found = pd.factorize(np.asarray(texts, dtype=object))
        names = [str(name) for name in found]
        order = sorted(names, key=_natural_key)
        return cls(tuple(order), pd.Index(order).get_indexer(names)[codes].astype(np.int64))

    def __getitem__(self, rows: Any) -> "Labels":
        return Labels(self.names, self.codes[rows])

    @property
    def texts(self) -> np.ndarray:
        """Each row's text."""
        return np.array(self.names, dtype=object)[self.codes]


@storable("reading")
@dataclass(frozen=True, eq=False)
class Reading:
    """How a table was read: the options, the columns used, the assumptions and the rows dropped.

    Attributes
    ----------
    name, rows
        What the input is called, and its number of rows, those dropped included.
    source
        An ``io.source.EventSource``, from which other columns can be read. It is not stored.
    """

    options: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    dropped: dict[str, int] = field(default_factory=dict)
    dropped_rows: pd.DataFrame | None = field(default=None, metadata=TRANSIENT)
    name: str = ""
    rows: int = 0
    source: Any = field(default=None, metadata=TRANSIENT)


@storable("events")
@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """Events in time, perhaps with places, marks, magnitudes and independent sequences.

    Build them with :func:`bayes_stpp.read_events`. The arrays are sorted by time and hold the
    history too; ``len`` counts only the events in the window.

    Attributes
    ----------
    time
        Days, as ``clock`` defines them.
    window
        When the events were observed, for each sequence.
    clock
        What turns dates into numbers, and back.
    place
        ``[events, 2]`` in the file's coordinates, which ``crs`` names.
    region
        Where events are observed. If ``None``, a fit infers it from its training events.
    mark, magnitude, sequence
        Each event's type, size and sequence, or ``None``.
    count
        In binned data, the number of events that each row stands for.
    open_ended
        Whether the window's end is a guess from the last event, and not the user's word.
    own_windows
        Whether each sequence runs from just after its first event to its last.
    months
        If times are known only to the month, quarter or year, the months in that period; else 0.
    context
        Outside information by name, such as ``"time_covariates"``.
    reading
        How the file was read: its ``columns``, ``notes`` and ``dropped`` rows.

    Examples
    --------
    >>> train, test = events.split("2021-03-15")
    >>> len(train) + len(test) == len(events)
    True
    >>> list(test.to_frame())
    ['time', 'longitude', 'latitude']
    """

    time: Floats
    window: Window
    clock: Clock = field(default_factory=Clock)
    place: Floats | None = None
    crs: str = DEGREES
    region: Region | None = None
    mark: Labels | None = None
    magnitude: Floats | None = None
    sequence: Labels | None = None
    count: Ints | None = None
    open_ended: bool = False
    own_windows: bool = False
    context: Context = field(default_factory=Context)
    reading: Reading = field(default_factory=Reading)
    months: int = 0

    @property
    def bins(self) -> Bins | None:
        """The bins that the events are counted in; ``None`` for single events."""
        return bins_of(self.context)

    @property
    def sequence_codes(self) -> Ints:
        """Each event's sequence number, which is its row in ``window``."""
        return np.zeros(len(self.time), np.int64) if self.sequence is None else self.sequence.codes

    @property
    def scored(self) -> Bools:
        """Whether each event lies in the window, and is not history."""
        return self.window.holds(self.time, self.sequence_codes)

    @property
    def start(self) -> float:
        """The start of the window, as a number."""
        return float(self.window.start.min())

    @property
    def end(self) -> float:
        """The end of the window, as a number."""
        return float(self.window.end.max())

    @property
    def span(self) -> str:
        """The window, in words."""
        return f"{self.clock.label(self.start)} to {self.clock.label(self.end)}"

    @property
    def bounds(self) -> tuple[float, float, float, float] | None:
        """West, south, east and north of the events in the window."""
        if self.place is None or not len(self):
            return None
        return bounds_of(self.place[self.scored], self.crs)

    @property
    def total(self) -> int:
        """The number of events, history included."""
        return len(self.time) if self.count is None else int(self.count.sum())

    def __len__(self) -> int:
        return int(self.scored.sum() if self.count is None else self.count @ self.scored)

    def __repr__(self) -> str:
        parts = [f"{len(self):,} events from {self.span}"]
        if history := self.total - len(self):
            parts.append(f"{history:,} earlier as history")
        if self.region is not None:
            parts.append(f"in {self.region.area:,.4g} km²")
        for name, labels in (("marks", self.mark), ("sequences", self.sequence)):
            if labels is not None:
                parts.append(f"{len(labels.names):,} {name}")
        return f"Events({', '.join(parts)})"

    def take(self, rows: Any) -> "Events":
        """Keep some rows, in the same window."""
        columns = {name: getattr(self, name) for name in _COLUMNS}
        kept: dict[str, Any] = {k: None if v is None else v[rows] for k, v in columns.items()}
        return replace(self, **kept)

    def inside(self, region: Region) -> "Events":
        """Keep the events in a region, and count the others as dropped."""
        assert self.place is not None
        place, dropped = convert(self.place, self.crs, region.crs), dict(self.reading.dropped)
        kept = region.covers(place)
        if not kept.all():
            dropped[OUTSIDE] = dropped.get(OUTSIDE, 0) + int((~kept).sum())
        reading = replace(self.reading, dropped=dropped)
        return replace(self, place=place, crs=region.crs, region=region, reading=reading).take(kept)

    def between(self, start: TimeLike | None = None, end: TimeLike | None = None) -> "Events":
        """Score ``[start, end)``: earlier events become history, and later ones are removed.

        Parameters
        ----------
        start, end
            Dates or numbers; by default the window's own ends.

        Returns
        -------
        Events
            The events in the new window.
        """
        first, last = (None if time is None else self.clock.time(time) for time in (start, end))
        events = self.within(first, last)
        if events.window.duration <= 0:
            given = (("start", first), ("end", last))
            asked = " and ".join(f"{k} {self.clock.label(v)}" for k, v in given if v is not None)
            raise InputError(
                f"The window with {asked} is empty. The events run from {self.span}, and the start "
                "must come before the end."
            )
        for edge, side in ((events.start, "before the first"), (events.end, "after the last")):
            beyond = edge < self.window.since.min() or edge > self.end
            if beyond and len(events) and not is_quiet(self.time, edge):
                warnings.warn(
                    f"The window reaches {self.clock.label(edge)}, long {side} event. That stretch "
                    "counts as watched and empty; narrow the window if it was not recorded.",
                    DataWarning,
                    stacklevel=2,
                )
        return events

    def within(self, start: float | None, end: float | None) -> "Events":
        """Do as :meth:`between` does with times that are already numbers, and make no checks."""
        if isinstance(start, str) or isinstance(end, str):
            raise InputError("within takes times as numbers. For dates, use between.")
        window = self.window
        starts = window.start if start is None else np.full(len(window), start)
        ends = window.end if end is None else np.full(len(window), end)
        if self.own_windows:
            starts, ends = np.maximum(starts, window.start), np.minimum(ends, window.end)
        starts = np.minimum(starts, ends)
        return replace(
            self.take(self.time < ends[self.sequence_codes]),
            window=window.moved(starts, ends),
            open_ended=self.open_ended and end is None,
        )

    def split(self, time: TimeLike) -> tuple["Events", "Events"]:
        """Cut the window in two. The second part keeps the first as its history.

        Parameters
        ----------
        time
            A date or number inside the window.

        Returns
        -------
        tuple
            The events before ``time``, and those from it on.
        """
        if not self.start < self.clock.time(time) < self.end:
            raise InputError(f"Cannot split at {time}: the events run from {self.span}.")
        return self.between(end=time), self.between(start=time)

    def after(self, earlier: "Events") -> "Events":
        """Add as history those of the ``earlier`` events that precede this record."""
        since = float(self.window.since.min())
        if self.sequence or earlier.sequence or since <= earlier.window.since.min():
            return self
        unrecorded = np.empty((0, 2))
        if since > earlier.end and (self.bins is not None or not is_quiet(self.time, earlier.end)):
            unrecorded = np.array([[earlier.end, since]])
            warnings.warn(
                f"Nothing is known from {self.clock.label(earlier.end)} to "
                f"{self.clock.label(since)}, so that stretch is taken as not recorded.",
                DataWarning,
                stacklevel=2,
            )
        # A file that carries on from the earlier one may be taken to start before that one ends.
        first = self.time[0] if len(self.time) else self.start
        past = earlier.take(earlier.time < first)
        start = (
            np.maximum(self.window.start, earlier.end)
            if first >= earlier.end
            else self.window.start
        )
        past = past.take(past.time < start[0])
        if past.place is not None and self.place is not None:
            past = replace(past, place=convert(past.place, past.crs, self.crs))
        columns = {name: _join(getattr(past, name), getattr(self, name)) for name in _COLUMNS}
        gaps = merge_spans(np.concatenate([earlier.window.gaps, self.window.gaps, unrecorded]))
        window = replace(self.window, since=earlier.window.since, start=start, gaps=gaps)
        return replace(self, window=window, **columns)

    def to_frame(self, history: bool = False) -> pd.DataFrame:
        """Return the events in the window, or all of them, in a form that reads back.

        Parameters
        ----------
        history
            Whether to include the events before the window.

        Returns
        -------
        pandas.DataFrame
            A row an event, with the coordinates of the file.
        """
        events = self if history else self.take(self.scored)
        frame = pd.DataFrame({"time": self.clock.stamps(events.time)})
        if events.place is not None:
            frame[["longitude", "latitude"] if is_angular(self.crs) else ["x", "y"]] = events.place
        for name in ("mark", "magnitude", "sequence", "count"):
            if (column := getattr(events, name)) is not None:
                frame[name] = column.texts if isinstance(column, Labels) else column
        if events.mark is not None and self.bins is not None:
            ends = np.array([name.split(">") for name in events.mark.names], dtype=object)
            frame[["origin", "destination"]] = ends[events.mark.codes]
            return frame[["time", "origin", "destination", "count"]]
        return frame


_COLUMNS = ("time", "place", "mark", "magnitude", "sequence", "count")


def _natural_key(name: str) -> tuple[int, int, str]:
    is_number = name.isdecimal() and len(name) < 100  # Python refuses to convert very long ones.
    return (0, int(name), name) if is_number else (1, 0, name)


def _join(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return None
    if isinstance(first, Labels):
        return Labels.of(np.concatenate([first.texts, second.texts]))
    return np.concatenate([first, second])
