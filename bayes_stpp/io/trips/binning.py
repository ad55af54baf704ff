"""The bins of a file of trips, the span that it records, and the gaps in that span."""

import numpy as np
import pandas as pd

from bayes_stpp.data.bins import Bins
from bayes_stpp.data.clock import HOUR, Clock
from bayes_stpp.data.limits import MAX_RECORD_BINS
from bayes_stpp.data.window import is_quiet, merge_spans
from bayes_stpp.errors import InputError
from bayes_stpp.ops.arrays import Bools, Floats

#: Empty bins are a gap if they usually hold more trips than the first figure. At either end of the
#: record they count as watched only if they usually hold fewer than the second.
_GAP_TRIPS, _EDGE_TRIPS = 30.0, 3.0
#: Fewer distinct times than this say little about the step between rows.
_ENOUGH_TIMES = 10


def choose_bins(
    times: Floats, clock: Clock, length: object, counted: bool, earlier: Bins | None
) -> Bins:
    """Settle the bins from the ``length`` asked for, an ``earlier`` file's, or the rows' step."""
    distinct = np.unique(times)
    step = _step(distinct, clock) if counted else None
    if length is not None:
        width = clock.duration(length)  # type: ignore[arg-type]
    elif earlier is not None:
        width = earlier.width
    elif step is not None:
        width = step
    elif clock.dated and not counted:
        width = HOUR
    else:
        raise InputError(
            "Cannot tell how long the bins are. Give --bin, as in --bin 1h or --bin 1."
        )
    if (count := float(np.ptp(distinct)) / width) > MAX_RECORD_BINS:
        raise InputError(
            f"The record would have {count:,.0f} bins, past the limit of {MAX_RECORD_BINS:,}. Give "
            "a longer --bin, or a shorter record."
        )
    bins = Bins(clock, clock.floor(distinct[0]) if clock.dated else 0.0, width)
    if clock.dated and not (bins.count_in(1.0) or width == round(width)):
        raise InputError(
            f"Bins of {bins.name} would drift through the day. Give a --bin that divides a day, "
            "such as 15min, 1h or 6h, or a number of whole days."
        )
    if earlier is not None and earlier.clock == clock and earlier.count_in(width) == 1:
        bins = earlier
    elif step is not None and not Bins(clock, bins.origin, step).on_edge(distinct[:1]).all():
        bins = Bins(clock, float(distinct[0]), width)  # Such as days that begin at 04:00.
    # A short later file may have rows in only some of the bins.
    telling = len(distinct) >= _ENOUGH_TIMES and bins is not earlier
    if step is not None and telling and not Bins(clock, 0.0, step).count_in(width):
        raise InputError(
            f"The rows are counts in bins of {Bins(clock, 0.0, step).name}, which cannot be "
            f"divided into bins of {bins.name}. Leave out --bin, or give a multiple of it."
        )
    return bins


def _step(distinct: Floats, clock: Clock) -> float | None:
    """Find the longest step that all times are multiples of apart, if they are on a grid."""
    wall = np.unique(clock.local(distinct))
    if len(wall) < 2:
        return None
    if clock.dated:
        seconds = int(np.gcd.reduce(np.rint(np.diff(wall) * 86_400).astype(np.int64)))
        return seconds / 86_400 if seconds >= 60 else None
    least = float(f"{np.diff(wall).min():.9g}")
    ratios = np.diff(wall) / least
    return least if np.abs(ratios - np.rint(ratios)).max() < 1e-6 else None


def whole_bins(times: Floats, bins: Bins) -> tuple[float, float]:
    """Return the span of sorted times, less a first or last bin that the record plainly cuts."""
    edges = bins.around(times)
    if len(edges) < 4 or bins.on_edge(times).all():
        return float(edges[0]), float(edges[-1])
    first, last = is_quiet(times, edges[0]), is_quiet(times, edges[-1])
    return float(edges[0 if first else 1]), float(edges[-1 if last else -2])


def usual_trips(edges: Floats, totals: Floats, bins: Bins, at: Floats) -> Floats:
    """Return a low guess of the trips in the bins that start ``at``, from their time of day."""
    slots = (bins.count_in(1.0) or 1) if bins.clock.dated else 1
    groups = pd.Series(totals).groupby(bins.numbers(edges[:-1]) % slots)
    usual = np.maximum(groups.median(), groups.mean() / 4)
    return usual.reindex(bins.numbers(at) % slots, fill_value=np.inf).to_numpy()


def widened(edges: Floats, totals: Floats, bins: Bins) -> tuple[float, float]:
    """Widen a dated record to whole days, where the bins so added are usually empty."""
    start, end, clock = float(edges[0]), float(edges[-1]), bins.clock
    if not clock.dated or bins.width >= 1:
        return start, end
    before = bins.edges(clock.floor(start), start)
    after = bins.edges(end, clock.shift(clock.floor(edges[-2]), 1.0))
    quiet = [usual_trips(edges, totals, bins, e[:-1]).sum() < _EDGE_TRIPS for e in (before, after)]
    return float(before[0]) if quiet[0] else start, float(after[-1]) if quiet[1] else end


def silences(edges: Floats, totals: Floats, bins: Bins, recorded: Bools) -> Floats:
    """Find stretches ``[gaps, 2]`` with no trips at all where there are usually many."""
    runs = spans_of(np.arange(len(edges), dtype=float), (totals == 0) & recorded).astype(np.int64)
    usual = np.append(0, usual_trips(edges, totals, bins, edges[:-1]).cumsum())
    return edges[runs[np.diff(usual[runs])[:, 0] > _GAP_TRIPS]]


def merged_hours(edges: Floats, totals: Floats, bins: Bins) -> Bools:
    """Tell which bins are in a repeated hour whose trips were all put in its first passing."""
    numbers = pd.Index(bins.numbers(edges[:-1]))
    merged = numbers.duplicated(keep=False)
    for low, high in spans_of(np.arange(len(edges), dtype=float), merged).astype(np.int64):
        first, second = np.array_split(totals[low:high], 2)
        merged[low:high] = first.any() and not second.any()
    return merged


def spans_of(edges: Floats, chosen: Bools) -> Floats:
    """Join the chosen bins into stretches ``[stretches, 2]``."""
    return merge_spans(np.column_stack([edges[:-1], edges[1:]])[chosen])
