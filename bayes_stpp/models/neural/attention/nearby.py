"""Heads that look far back in time, but only at events near the place in question.

Each has a *window*, the latest n events, and a fixed Gaussian on every event in it. The longer the
window, the narrower its Gaussians: once they overlap they would only redraw the background. So a
place has about the same number of neighbours in each, and the kernels' sums hold no parameter.
"""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.ops.arrays import Floats, Ints, search_within, tensor
from bayes_stpp.ops.caches import njit

#: The shortest window, and the factor from each to the next.
_SHORTEST, _GROWTH = 64, 4
#: A window has this many widths, each half of the one before.
WIDTHS = 5
#: A kernel ends at this many standard deviations, which leaves out 4e-6 of its mass.
_CUT = 5.0


def windows_up_to(most: int, events: int) -> tuple[int, ...]:
    """Return the windows for a limit, leaving out any that a record of ``events`` cannot tell."""
    windows: list[int] = []
    size = _SHORTEST
    while max(windows, default=0) < min(most, events):
        windows.append(min(size, most))
        size *= _GROWTH
    return tuple(windows)


@dataclass(frozen=True, eq=False)
class Nearby:
    """The windows' lengths, and their kernels' standard deviations, ``[windows, WIDTHS]``."""

    region: Region
    windows: Ints
    widths: Floats

    @classmethod
    def of(cls, region: Region, windows: tuple[int, ...], floor: float) -> "Nearby":
        """Make a window's widest kernels as wide as if discs of that radius covered the region."""
        widest = np.sqrt(region.area / (math.pi * np.array(windows)))
        widths = np.maximum(widest[:, None] / 2 ** np.arange(WIDTHS), floor)
        return cls(region, np.array(windows), widths)

    def filled(self, count: Tensor) -> Tensor:
        """Return the share of each kernel's window that so many events fill, ``[n, kernels]``."""
        return (count[:, None] / tensor(self.windows.repeat(WIDTHS))).clamp(max=1)

    def sums(self, events: Table, queries: Table) -> tuple[Floats, Floats]:
        """Sum the kernels at each query, and count the events, over the length of each window.

        Returns ``[queries, 2, windows, WIDTHS]`` and ``[queries, 2, windows]``. The second axis
        parts events of the query's mark from the others.
        """
        first = np.searchsorted(events.sequence, queries.sequence)
        stop = search_within(events.sequence, events.time, queries.sequence, queries.time)
        low = max(int(stop.min(initial=len(events))) - int(self.windows[-1]), 0)
        seen = events[low : int(stop.max(initial=0))]
        distinct, which = np.unique(self.widths, return_inverse=True)
        heights = np.empty((len(seen), len(distinct)))
        for column, width in enumerate(distinct if len(seen) else ()):
            mass = self.region.boundary.gaussian_mass(seen.xy, width)
            heights[:, column] = 1 / (2 * math.pi * width**2 * mass)
        sums, counts = _sums(
            np.ascontiguousarray(seen.xy),
            seen.mark,
            heights[:, which.reshape(self.widths.shape)],
            np.ascontiguousarray(queries.xy),
            queries.mark,
            np.maximum(first - low, 0),
            stop - low,
            self.windows,
            self.widths,
        )
        return sums / self.windows[:, None], counts / self.windows


@njit(error_model="numpy")
def _sums(
    xy: Floats, mark: Ints, heights: Floats, at_xy: Floats, at_mark: Ints,
    first: Ints, stop: Ints, windows: Ints, widths: Floats,
) -> tuple[Floats, Floats]:  # fmt: skip
    sums = np.zeros((len(stop), 2, *widths.shape))
    counts = np.zeros((len(stop), 2, len(windows)))
    for query in range(len(stop)):
        for window in range(len(windows)):
            begin = max(stop[query] - windows[window], first[query])
            reach = (_CUT * widths[window, 0]) ** 2
            others = 0
            for event in range(begin, stop[query]):
                is_other = int(mark[event] != at_mark[query])
                others += is_other
                square = (xy[event, 0] - at_xy[query, 0]) ** 2
                square += (xy[event, 1] - at_xy[query, 1]) ** 2
                if square < reach:
                    for step in range(widths.shape[1]):
                        kernel = math.exp(-square / (2 * widths[window, step] ** 2))
                        sums[query, is_other, window, step] += kernel * heights[event, window, step]
            counts[query, 0, window] = stop[query] - begin - others
            counts[query, 1, window] = others
    return sums, counts


class Trail:
    """The places and marks of each simulated path's latest events, after a shared history."""

    def __init__(self, history: Table, paths: int, size: int) -> None:
        self._size = size
        self._history = np.column_stack([history.xy, history.mark])[-size:]
        self._own = np.zeros((paths, 1, 3))
        self._count = np.zeros(paths, dtype=np.int64)

    def add(self, path: Ints, xy: Floats, mark: Ints) -> None:
        """Record one more event on each of some paths."""
        slot = self._count[path] % self._size
        if slot.max(initial=0) >= self._own.shape[1]:
            self._own = np.concatenate([self._own, np.zeros_like(self._own)], axis=1)
        self._own[path, slot] = np.column_stack([xy, mark])
        self._count[path] += 1

    def look_back(self, path: Ints, age: Ints) -> tuple[Floats, Ints]:
        """Return the place and mark of the event that has ``age`` later ones on its path."""
        number = self._count[path] - 1 - age
        is_own = number >= 0
        found = np.empty((len(path), 3))
        found[is_own] = self._own[path[is_own], number[is_own] % self._size]
        found[~is_own] = self._history[number[~is_own]]
        return found[:, :2], found[:, 2].astype(np.int64)
