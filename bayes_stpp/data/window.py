"""Half-open windows of time, and their division into segments."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_stpp.data.clock import HOUR, Clock
from bayes_stpp.data.stored import storable
from bayes_stpp.data.table import Table
from bayes_stpp.ops.arrays import Bools, Floats, Ints, search_within

#: A stretch without events passes for a quiet spell if it is shorter than this many mean gaps.
_QUIET_GAPS = 15.0
#: The mean gap is taken from this many events at that end of the record.
_NEARBY_EVENTS = 200


@storable("window")
@dataclass(frozen=True, eq=False)
class Window:
    """For each sequence: the record begins at ``since``, and ``[start, end)`` is scored.

    Events in ``[since, start)`` are history. They excite later events and are not scored.
    ``gaps`` holds sorted, disjoint stretches ``[gaps, 2]`` in which nothing was recorded.
    """

    since: Floats
    start: Floats
    end: Floats
    gaps: Floats = field(default_factory=lambda: np.empty((0, 2)))

    @classmethod
    def of(cls, start: float, end: float, since: float | None = None, count: int = 1) -> "Window":
        """Build one window, shared by ``count`` sequences."""
        times = (start if since is None else since, start, end)
        return cls(*(np.full(count, float(time)) for time in times))

    def __len__(self) -> int:
        return len(self.start)

    @property
    def duration(self) -> float:
        """The scored time, summed over sequences."""
        lost = np.diff(np.clip(self.gaps[:, None], self.start[:, None], self.end[:, None]))
        return float((self.end - self.start).sum() - lost.sum())

    def moved(self, start: Floats, end: Floats) -> "Window":
        """Score another stretch of the same record."""
        return replace(self, since=np.minimum(self.since, start), start=start, end=end)

    def recorded(self, time: Floats) -> Bools:
        """Tell which times lie outside the gaps."""
        return np.searchsorted(self.gaps.ravel(), time, side="right") % 2 == 0

    def is_clear(self, edges: Floats) -> Bools:
        """Tell which of the bins between these edges overlap no gap."""
        overlaps = (edges[:-1, None] < self.gaps[:, 1]) & (edges[1:, None] > self.gaps[:, 0])
        return overlaps.sum(axis=1) == 0

    def holds(self, time: Floats, sequence: Ints) -> Bools:
        """Tell which events are scored."""
        own = 0 if len(self) == 1 else sequence
        inside = (time >= self.start[own]) & (time < self.end[own])
        return inside & self.recorded(time) if len(self.gaps) else inside

    def segments(self, cuts: Floats, start: Floats | None = None) -> "Segments":
        """Divide each sequence's time from ``start`` to its end at the sorted ``cuts``."""
        start = self.start if start is None else start
        low, high = np.searchsorted(cuts, start, side="right"), np.searchsorted(cuts, self.end)
        counts = np.where(self.end > start, high - low + 1, 0)
        sequence = np.repeat(np.arange(len(self)), counts)
        cut = low[sequence] + np.arange(len(sequence)) - (np.cumsum(counts) - counts)[sequence]
        padded = np.concatenate([[-np.inf], cuts, [np.inf]])
        return Segments(
            sequence,
            np.maximum(padded[cut], start[sequence]),
            np.minimum(padded[cut + 1], self.end[sequence]),
        )


@dataclass(frozen=True, eq=False)
class Segments:
    """Stretches of time sorted by sequence, each starting where that sequence's last one ended."""

    sequence: Ints
    start: Floats
    end: Floats

    @classmethod
    def none(cls) -> "Segments":
        """Return no segments."""
        return cls(np.empty(0, np.int64), np.empty(0), np.empty(0))

    def __len__(self) -> int:
        return len(self.start)

    @cached_property
    def opens(self) -> Bools:
        """Whether each segment is the first of its sequence."""
        return np.diff(self.sequence, prepend=-1) != 0

    def following(self, events: Table) -> Ints:
        """Find the first segment of each event's sequence that ends after it; -1 if none does."""
        after = np.nextafter(events.time, np.inf)
        found = search_within(self.sequence, self.end, events.sequence, after)
        return np.where(np.append(self.sequence, -1)[found] == events.sequence, found, -1)

    def locate(self, events: Table) -> Ints:
        """Find the segment that holds each event; -1 if none does."""
        if len(self) and self.sequence[-1] == 0 and not events.sequence.any():
            found = np.searchsorted(np.append(self.start, self.end[-1]), events.time, "right") - 1
            found[found == len(self)] = -1
            return found
        found = self.following(events)
        return np.where(events.time >= np.append(self.start, np.inf)[found], found, -1)

    def counts(self, events: Table) -> Ints:
        """Count the events in each segment."""
        return events.tally(self.locate(events), len(self))

    def split(self, events: Table) -> tuple["Segments", Ints]:
        """Divide the segments further at the events; also return each piece's segment."""
        inside = events[self.locate(events) >= 0]
        sequence = np.concatenate([self.sequence, inside.sequence])
        keys = np.unique(sequence + 1j * np.concatenate([self.start, inside.time]))
        starts = Table.of(keys.imag, sequence=keys.real)
        parent = self.locate(starts)
        closes = np.diff(parent, append=-1) != 0
        end = np.where(closes, self.end[parent], np.roll(starts.time, -1))
        return Segments(starts.sequence, starts.time, end), parent

    def cut(self, times: Floats) -> tuple["Segments", Ints]:
        """Divide every sequence further at the same times; also return each piece's segment."""
        times = np.unique(times)
        first = np.searchsorted(times, self.start, side="right")
        counts = np.maximum(np.searchsorted(times, self.end) - first, 0) + 1
        parent = np.repeat(np.arange(len(self)), counts)
        rank = np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]
        padded, at = np.append(times, np.nan), first[parent] + rank
        start = np.where(rank == 0, self.start[parent], padded[at - 1])
        end = np.where(rank == counts[parent] - 1, self.end[parent], padded[at])
        return Segments(self.sequence[parent], start, end), parent

    def split_at(self, times: Floats) -> "Segments":
        """Divide the segments further at one time for each sequence."""
        return self.split(Table.of(times, sequence=np.arange(len(times))))[0]


def merge_spans(spans: Floats) -> Floats:
    """Sort ``[n, 2]`` stretches of time, joining those that touch."""
    spans = spans[np.argsort(spans[:, 0])]
    reach = np.maximum.accumulate(spans[:, 1])
    opens = spans[:, 0] > np.append(-np.inf, reach[:-1])[: len(spans)]
    return np.column_stack([spans[opens, 0], reach[np.roll(opens, -1)]])


def is_quiet(times: Floats, edge: float) -> bool:
    """Tell whether chance can explain the lack of events between sorted ``times`` and ``edge``."""
    if len(times) < 2 or times[0] <= edge <= times[-1]:
        return True
    near = np.unique(times[:_NEARBY_EVENTS] if edge < times[0] else times[-_NEARBY_EVENTS:])
    if len(near) < 2:
        near = np.unique(times)
    gaps = np.diff(near, append=near[-1])
    # Clustering and nights leave longer gaps than the mean suggests.
    longest = max(_QUIET_GAPS * gaps.sum() / max(len(near) - 1, 1), 2 * gaps.max())
    return bool(np.abs(near - edge).min() <= longest)


def natural_span(times: Floats, clock: Clock, from_zero: bool = True) -> tuple[float, float]:
    """Guess the span that a file records from its sorted times.

    Dated records are widened to whole days, or whole hours if the export plainly began or ended
    within a day. Plain numbers start at zero if that is plausible.
    """
    first, last = float(times[0]), float(times[-1])
    starts, ends = [0.0] if first >= 0 and from_zero else [], []
    if clock.dated:
        starts = [clock.floor(first, step) for step in (1.0, HOUR)]
        ends = [clock.shift(clock.floor(last, step), step) for step in (1.0, HOUR)]
        if last == clock.floor(last) and first == starts[0] and (clock.local(times) % 1 == 0).all():
            return first, ends[0]
    just_after = clock.shift(last, HOUR / 3600) if clock.dated else np.nextafter(last, np.inf)
    return (
        next((time for time in starts if is_quiet(times, time)), first),
        next((time for time in ends if is_quiet(times, time)), float(just_after)),
    )
