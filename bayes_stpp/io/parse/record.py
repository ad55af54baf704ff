"""The span of time that a file records, and the gaps in it."""

from typing import Any

import numpy as np

from bayes_stpp.data.clock import Clock
from bayes_stpp.data.events import Labels
from bayes_stpp.data.months import periods
from bayes_stpp.data.window import Window, natural_span
from bayes_stpp.errors import InputError, listing
from bayes_stpp.ops.arrays import Bools, Floats

#: A gap is long if it is this many times the longest of the ordinary gaps around it.
_TIMES_ORDINARY = 4
#: The ordinary gaps are those among this many events on either side, or more if that is under
#: three weeks, which would hide the nights and weekends.
_AROUND, _AROUND_DAYS = 200, 21.0
#: Stray times are few (this share, or three), and lie beyond a gap of more than these days that
#: is this many times any gap among the rest.
_STRAY_SHARE, _STRAY_DAYS, _STRAY_RATIO = 0.02, 45.0, 20.0
#: Placeholders such as 1900-01-01 may be this share of the rows, since they lie ten spans away.
_PLACEHOLDER_SHARE = 0.2
_YEAR = 365.0


def stray_times(times: Floats) -> Bools:
    """Flag the few dated times that lie far from the rest, as a mistyped year does."""
    ordered = np.sort(times)
    outer = int(_PLACEHOLDER_SHARE * len(times))
    if not outer:
        return np.zeros(len(times), dtype=bool)
    core = ordered[outer:-outer]
    last = _last_sound(ordered[outer:], outer)
    first = -_last_sound(-ordered[:-outer][::-1], outer)
    # Late reports of old events thin out with no one gap, unlike the start of a real record.
    trailing = ordered < core[0] - max(_YEAR, 10 * np.ptp(core))
    if 0 < trailing.sum() <= _STRAY_SHARE / 2 * len(times):
        first = max(first, ordered[~trailing][0])
    return (times < first) | (times > last)


def _last_sound(ordered: Floats, outer: int) -> float:
    """Walk through the last ``outer`` of sorted times, and stop before the first stray."""
    gaps = np.diff(ordered)
    widest = np.maximum.accumulate(gaps)[-outer - 1 : -1]
    gap, span = gaps[-outer:], ordered[-outer - 1 : -1] - ordered[0]
    few = np.arange(outer, 0, -1) <= max(3, _STRAY_SHARE * (len(ordered) + outer))
    isolated = gap > np.maximum(_STRAY_DAYS, _STRAY_RATIO * widest)
    isolated |= gap > np.maximum(_YEAR, np.maximum(2 * span, 5 * widest))
    absurd = gap > 10 * np.maximum(_YEAR, span)
    cuts = np.flatnonzero((few & isolated & (len(ordered) >= 8)) | absurd)
    return float(ordered[cuts[0] - outer - 1] if len(cuts) else ordered[-1])


def month_window(times: Floats, clock: Clock, months: int, count: int) -> Window:
    """Return the whole periods that sorted times cover."""
    start, end = periods(times[[0, -1]], clock, months)
    return Window.of(start[0], end[1], count=count)


def empty_months(times: Floats, clock: Clock, months: int) -> Floats:
    """Find runs of periods ``[gaps, 2]`` with no events, in a record whose others have many."""
    distinct = np.unique(times)
    start, end = periods(distinct, clock, months)
    gaps = np.column_stack([end[:-1], start[1:]])
    return gaps[(gaps[:, 0] < gaps[:, 1]) & (len(times) > 10 * len(distinct))]


def long_gaps(times: Floats, clock: Clock) -> Floats:
    """Find stretches ``[gaps, 2]`` too empty for chance, nights or clustering to explain."""
    times = np.unique(times)
    gaps, found = np.diff(times), []
    if len(gaps) < 30:
        return np.empty((0, 2))
    for index in np.sort(np.argsort(gaps)[-20:]):
        low, high = index - _AROUND, index + _AROUND
        if clock.dated:
            reach = np.searchsorted(
                times, [times[index] - _AROUND_DAYS, times[index + 1] + _AROUND_DAYS]
            )
            low, high = min(low, reach[0]), max(high, reach[1])
        around = np.sort(gaps[max(low, 0) : high])
        if gaps[index] > max(_TIMES_ORDINARY * around[-5], 25 * around[:-4].mean()):
            near = times[max(index - _AROUND, 0) : index + 1], times[index + 1 : index + _AROUND]
            found.append((natural_span(near[0], clock)[1], natural_span(near[1], clock, False)[0]))
    return np.array([gap for gap in found if gap[0] < gap[1]]).reshape(-1, 2)


def parse_spans(spans: Any, clock: Clock) -> Floats:
    """Read stretches given as ``START/END`` texts or as pairs."""
    found = []
    for span in [spans] if isinstance(spans, str) else spans or []:
        ends = span.split("/") if isinstance(span, str) else span
        if len(ends) != 2 or not clock.time(ends[0]) < clock.time(ends[1]):
            raise InputError(
                f"--exclude takes START/END, as in 2020-03-01/2020-04-01, not {span!r}."
            )
        found.append([clock.time(end) for end in ends])
    return np.array(found).reshape(-1, 2)


def describe(gaps: Floats, clock: Clock) -> str:
    """List stretches of time."""
    return listing((f"{clock.label(start)} to {clock.label(end)}" for start, end in gaps), 5)


def record_window(times: Floats, sequence: Labels | None, clock: Clock, own: bool) -> Window:
    """Guess the window of sorted times: one for all sequences, or each its ``own``."""
    count = 1 if sequence is None else len(sequence.names)
    if not own:
        return Window.of(*natural_span(times, clock), count=count)
    codes = np.zeros(len(times), dtype=np.int64) if sequence is None else sequence.codes
    first, last = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(first, codes, times)
    np.maximum.at(last, codes, times)
    return Window(first, np.nextafter(first, np.inf), np.nextafter(last, np.inf))
