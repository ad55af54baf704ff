"""Pairs of events that are near in both time and space."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayes_stpp.ops.arrays import Floats, Ints, search_within
from bayes_stpp.ops.caches import njit

#: Pairs with lag / τ + distance² / 2σ² past this are left out: 2e-6 of the kernel's mass.
CUT = 16.0
#: The most pairs held for each query, and the least and most that this allows in all.
PAIRS_PER_QUERY, PAIR_LIMITS = 500, (30_000_000, 300_000_000)
#: Pairs are sought for scales this much larger, so that an optimiser's next steps reuse them.
_HEADROOM = np.array([1.4, 1.15])
#: Below this many pairs a sweep takes about a millisecond, and a tighter list gains nothing.
_FEW_PAIRS = 300_000
#: Finding a pair takes about as long as trying this many; each query adds as much as five pairs.
_FINDING_COST, _QUERY_COST = 40, 5
#: One query in so many is tried first.
_SAMPLE = 50
#: Bounds the cells along one axis, so that a (sequence, column, row) key fits 64 bits.
_MAX_CELLS = 100_000


class Points(NamedTuple):
    """Contiguous columns of a set of events or queries."""

    time: Floats
    xy: Floats
    kind: Ints
    sequence: Ints


class Candidates(NamedTuple):
    """Query ``i`` tries ``parents[first[i]:stop[i]]``, or with no parents those very events."""

    first: Ints
    stop: Ints
    parents: NDArray[np.int32]
    cut: float


def lost_mass(cut: float) -> float:
    """Return the share of an exponential × Gaussian kernel that lies past ``cut``."""
    return (1 + cut) * math.exp(-cut)


class NearPairs:
    """For each query, the strictly earlier events that a kernel of given scales can reach.

    A list is kept while it suits the scales asked for. Query ``i`` has the parents
    ``parents[offsets[i]:offsets[i + 1]]``, in ascending order. Draws from a wide posterior would
    each need a new list, so other scales try all recent events, until that has cost as much as one.
    """

    def __init__(self, events: Points, queries: Points) -> None:
        self.events, self.queries = events, queries
        self.limit = int(np.clip(PAIRS_PER_QUERY * len(queries.time), *PAIR_LIMITS))
        self.offsets = np.zeros(len(queries.time) + 1, dtype=np.int64)
        self.parents = np.empty(0, dtype=np.int32)
        self._scales = np.zeros(2)
        self._cut = CUT
        self._wasted = 0

    def candidates(self, time_scale: float, space_scale: float) -> Candidates:
        """Return, in ascending order, at least the events that these scales can reach."""
        if self._unsuited(np.array([time_scale, space_scale])):
            # The margin keeps rounding from losing a pair at the cut.
            first = self._before(self.queries.time - (CUT + 0.01) * time_scale)
            if (self._stop - first).sum() <= self.limit:
                return Candidates(first, self._stop, self.parents[:0], CUT)
        cut = self.cover(time_scale, space_scale)
        return Candidates(self.offsets[:-1], self.offsets[1:], self.parents, cut)

    def _before(self, time: Floats) -> Ints:
        """Find in each query's sequence the first event at or after its entry of ``time``."""
        return search_within(self.events.sequence, self.events.time, self.queries.sequence, time)

    @cached_property
    def _stop(self) -> Ints:
        return self._before(self.queries.time)

    def record(self, tried: Candidates, near: int, time_scale: float, space_scale: float) -> None:
        """Note how many of the candidates were near, and find a list once it would have paid."""
        if not len(tried.parents):
            self._wasted += max(int((tried.stop - tried.first).sum()) - 2 * near, 0)
            if self._wasted > _FINDING_COST * (near + _QUERY_COST * len(tried.first)):
                self.cover(time_scale, space_scale)

    def cover(self, time_scale: float, space_scale: float) -> float:
        """Hold the pairs for these scales; return the cut, under ``CUT`` if memory forced it."""
        scales = np.array([time_scale, space_scale])
        if self._unsuited(scales):
            wanted, few = scales * _HEADROOM, len(self.parents) < _FEW_PAIRS
            self._find(np.clip(self._scales, wanted, 2 * wanted) if few else wanted)
        if self._cut == CUT:
            return CUT
        slack = self._scales / scales
        return min(CUT, self._cut * min(slack[0], slack[1] ** 2))

    def _unsuited(self, scales: Floats) -> bool:
        """Tell whether the list misses pairs for these scales, or holds far too many."""
        if not (len(self.events.time) and len(self.queries.time) and np.isfinite(scales).all()):
            return False
        slack = self._scales / scales
        wasteful = len(self.parents) >= _FEW_PAIRS and slack[0] * slack[1] ** 2 > 5
        return slack.min() < 1 or wasteful

    def _find(self, scales: Floats) -> None:
        self._scales, self._cut, self._wasted = scales, CUT, 0
        self.parents = np.empty(0, dtype=np.int32)
        room = np.empty(self.limit, dtype=np.int32)  # Untouched pages cost no memory.
        while not self._fill(room, self._cut * scales[0], math.sqrt(2 * self._cut) * scales[1]):
            self._cut /= 2
        found = room[: self.offsets[-1]].copy()
        # A fixed order makes the sums independent of the scales that were asked for earlier.
        shape = len(self.queries.time), len(self.events.time)
        matrix = sparse.csr_array((np.empty(len(found), np.int8), found, self.offsets), shape)
        matrix.sort_indices()
        self.parents = matrix.indices.astype(np.int32, copy=False)

    def _fill(self, room: NDArray[np.int32], duration: float, radius: float) -> bool:
        events, queries = self.events, self.queries
        low = np.minimum(events.xy.min(axis=0), queries.xy.min(axis=0))
        high = np.maximum(events.xy.max(axis=0), queries.xy.max(axis=0))
        side = max(radius, float((high - low).max()) / _MAX_CELLS)
        width = _MAX_CELLS + 3

        def keys(points: Points) -> Ints:
            cell = ((points.xy - low) / side).astype(np.int64) + 1
            return (points.sequence * width + cell[:, 0]) * width + cell[:, 1]

        recent = np.flatnonzero(events.time > queries.time.min() - duration)
        key = keys(Points._make(column[recent] for column in events))
        order = np.argsort(key, kind="stable")
        cells, starts = np.unique(key[order], return_index=True)
        order, at_key = recent[order], keys(queries)
        index = cells, np.append(starts, len(key)), order, events.time[order], events.xy[order]
        # A sample of the queries shows a hopeless excess before the whole room is filled in vain.
        for step in (_SAMPLE, 1) if len(at_key) > _SAMPLE**2 else (1,):
            at = at_key[::step].copy(), queries.time[::step].copy(), queries.xy[::step].copy()
            share = room if step == 1 else room[: int(1.2 * len(room) / step)]
            if not _collect(*index, *at, width, duration, radius, self.offsets, share):
                return False
        return True


@njit(error_model="numpy")
def count_below(values: Floats | Ints, low: int, high: int, limit: float) -> int:
    """Find the first index in ``[low, high)`` whose value is at least ``limit``."""
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < limit:
            low = middle + 1
        else:
            high = middle
    return low


@njit(error_model="numpy")
def _collect(
    cells: Ints, starts: Ints, order: Ints, time: Floats, xy: Floats,
    at_key: Ints, at_time: Floats, at_xy: Floats, width: int, duration: float, radius: float,
    offsets: Ints, room: NDArray[np.int32],
) -> bool:  # fmt: skip
    found = 0
    for query in range(len(at_time)):
        for column in range(-1, 2):
            centre = at_key[query] + column * width
            cell = count_below(cells, 0, len(cells), centre - 1)
            while cell < len(cells) and cells[cell] <= centre + 1:
                stop = count_below(time, starts[cell], starts[cell + 1], at_time[query])
                for event in range(stop - 1, starts[cell] - 1, -1):
                    lag = (at_time[query] - time[event]) / duration
                    if lag >= 1:
                        break
                    dx, dy = at_xy[query, 0] - xy[event, 0], at_xy[query, 1] - xy[event, 1]
                    if lag + (dx * dx + dy * dy) / radius**2 < 1:
                        if found == len(room):
                            return False
                        room[found] = order[event]
                        found += 1
                cell += 1
        offsets[query + 1] = found
    return True
