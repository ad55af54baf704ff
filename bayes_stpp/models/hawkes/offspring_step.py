"""One step of a batch of exponential Hawkes paths, in a compiled loop.

All the parents of a path fade at one rate, so their shares of what it is owed never change. They
are kept on a *ladder* of the logs of their running sums, on which one is found by bisection. So a
step costs nothing for the parents that have no child in it.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from bayes_stpp.ops.arrays import Bools, Floats, Ints
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.pairs import count_below
from bayes_stpp.ops.polygon import Outline, holds

#: A path's first parents are dropped once they are owed fewer offspring than this between them.
_SPENT = 1e-10
#: Many candidates are thinned away, so a path is hopeless only at so many times its budget.
_HOPELESS, _GRACE = 40.0, 20_000.0

_inlined = numba.njit(inline="always", error_model="numpy")


class Kernel(NamedTuple):
    """Each draw's scales, and its cumulative offspring by type, ``[draws, parent, child]``."""

    time_scale: Floats
    space_scale: Floats
    offspring: Floats


class Rates(NamedTuple):
    """What multiplies the offspring's rate in one step.

    Attributes
    ----------
    by_cell
        Each path's level in each cell, ``[paths, cells]``.
    west, south, side, columns
        The cells' tiling. With no columns the cells are the marks, or there is just one.
    edges, cycle
        The cycle's slots, which span the step, and its values, ``[draws, slots]``.
    bound
        The most that the level and the cycle come to on each path.
    """

    by_cell: Floats
    west: float
    south: float
    side: float
    columns: int
    edges: Floats
    cycle: Floats
    bound: Floats


class Ladders(NamedTuple):
    """The simulated parents. A path has rows from ``first`` to ``stop``, and room to ``end``.

    A parent's ``rung`` is the log of what it and those before it would be owed at ``origin``.
    """

    origin: float
    rung: Floats
    parents: Floats
    first: Ints
    stop: Ints
    end: Ints

    @classmethod
    def empty(cls, origin: float, paths: int) -> "Ladders":
        """Make ladders with no parents and no room."""
        return cls(origin, np.empty(0), np.empty((0, 3)), *np.zeros((3, paths), np.int64))

    def with_room(self, counts: Ints, scale: Floats, now: float) -> "Ladders":
        """Make room for more parents on each path, dropping spent ones if any must be moved."""
        if (self.stop + counts <= self.end).all():
            return self
        path = np.repeat(np.arange(len(counts)), self.stop - self.first)
        rows = _ranges(self.first, self.stop)
        is_live = self.rung[rows] - (now - self.origin) / scale[path] > math.log(_SPENT)
        rows, sizes = rows[is_live], np.bincount(path[is_live], minlength=len(counts))
        needed = sizes + counts
        room = 2 * needed + int(needed.mean()) + 16
        end = np.cumsum(room)
        first = end - room
        rung, parents, moved = (
            np.empty(end[-1]),
            np.empty((end[-1], 3)),
            _ranges(first, first + sizes),
        )
        rung[moved], parents[moved] = self.rung[rows], self.parents[rows]
        return Ladders(self.origin, rung, parents, first, first + sizes, end)


def _ranges(first: Ints, stop: Ints) -> Ints:
    """Put ranges end to end."""
    sizes = stop - first
    return np.arange(sizes.sum()) + np.repeat(first - (np.cumsum(sizes) - sizes), sizes)


@njit(error_model="numpy")
def climb(ladders: Ladders, events: Floats, kernel: Kernel, draw: Ints) -> None:
    """Put a table's events on their paths' ladders, which must have room."""
    for event in range(len(events)):
        path = int(events[event, 5])
        row, own = ladders.stop[path], draw[path]
        fertility = kernel.offspring[own, int(events[event, 3]), -1]
        if fertility > 0:
            rung = (
                math.log(fertility) + (events[event, 0] - ladders.origin) / kernel.time_scale[own]
            )
            if row > ladders.first[path]:
                last = ladders.rung[row - 1]
                rung = max(rung, last) + math.log1p(math.exp(-abs(rung - last)))
            ladders.rung[row] = rung
            for column in range(3):
                ladders.parents[row, column] = events[event, column + 1]
            ladders.stop[path] += 1


@njit(error_model="numpy")
def descend(
    arrivals: Floats, inherited: Floats, ladders: Ladders, kernel: Kernel, rates: Rates,
    outline: Outline, draw: Ints, left: Ints, exhausted: Bools, rng: np.random.Generator,
) -> Floats:  # fmt: skip
    """Return the table of ``arrivals`` with every offspring that falls in the step.

    Each row of ``inherited`` is the parent, in the history, of one candidate. Every new event is
    charged to the budget, ``left``.
    """
    start, end = rates.edges[0], rates.edges[-1]
    events, found = _enlarged(arrivals, len(arrivals)), len(arrivals)
    turn, older = 0, len(inherited) + len(draw)
    # The history's parents have their turns first, then each path's ladder, then the new events.
    while turn < older + found:
        is_ladder = len(inherited) <= turn < older
        after, x, y, mark, owed = start, 0.0, 0.0, 0, 0.0
        if turn < len(inherited):
            x, y = inherited[turn, 1], inherited[turn, 2]
            mark, path = int(inherited[turn, 3]), int(inherited[turn, 5])
        elif is_ladder:
            path = turn - len(inherited)
            if ladders.stop[path] > ladders.first[path]:
                age = (start - ladders.origin) / kernel.time_scale[draw[path]]
                owed = math.exp(ladders.rung[ladders.stop[path] - 1] - age)
        else:
            row = turn - older
            after, x, y = events[row, 0], events[row, 1], events[row, 2]
            mark, path = int(events[row, 3]), int(events[row, 5])
            owed = kernel.offspring[draw[path], mark, -1]
        own = draw[path]
        share = -math.expm1((after - end) / kernel.time_scale[own])
        expected = owed * share * rates.bound[path]
        exhausted[path] |= not expected <= _HOPELESS * left[path] + _GRACE
        count = 0 if exhausted[path] else 1 if turn < len(inherited) else _poisson(expected, rng)
        turn += 1
        if found + min(count, left[path]) > len(events):
            events = _enlarged(events, found + min(count, left[path]))
        for _ in range(count):
            if is_ladder:
                last = ladders.stop[path] - 1
                rung = ladders.rung[last] - rng.standard_exponential()
                row = count_below(ladders.rung, ladders.first[path], last, rung)
                x, y = ladders.parents[row, 0], ladders.parents[row, 1]
                mark = int(ladders.parents[row, 2])
            time = after - kernel.time_scale[own] * math.log1p(-share * rng.random())
            time = time if time > after else np.nextafter(after, np.inf)
            kind = 0
            if kernel.offspring.shape[2] > 1:
                point = rng.random() * kernel.offspring[own, mark, -1]
                while kind + 1 < kernel.offspring.shape[2]:
                    if point < kernel.offspring[own, mark, kind]:
                        break
                    kind += 1
            east = north = 0.0
            if len(outline.chords):
                east = x + kernel.space_scale[own] * rng.standard_normal()
                north = y + kernel.space_scale[own] * rng.standard_normal()
            if time >= end or rng.random() >= _chance(rates, path, own, time, east, north, kind):
                continue
            if len(outline.chords) and not holds(outline, east, north):
                continue
            if not left[path]:
                exhausted[path] = True
                break
            left[path] -= 1
            events[found, 0], events[found, 1], events[found, 2] = time, east, north
            events[found, 3], events[found, 4], events[found, 5] = kind, 0.0, path
            found += 1
    return events[:found]


@njit(error_model="numpy")
def _enlarged(events: Floats, needed: int) -> Floats:
    larger = np.empty((needed + needed // 2 + 64, events.shape[1]))
    for row in range(len(events)):
        for column in range(events.shape[1]):
            larger[row, column] = events[row, column]
    return larger


@_inlined
def _poisson(mean: float, rng: np.random.Generator) -> int:
    """Count unit-rate arrivals. Each becomes a candidate, which costs more than it does."""
    count, mean = 0, mean - rng.standard_exponential()
    while mean > 0:
        count, mean = count + 1, mean - rng.standard_exponential()
    return count


@_inlined
def _chance(
    rates: Rates, path: int, draw: int, time: float, x: float, y: float, kind: int
) -> float:
    """Return a candidate's factor over its path's bound."""
    cells = rates.by_cell.shape[1]
    cell = min(kind, cells - 1)
    if rates.columns:
        column = min(max((x - rates.west) / rates.side, 0.0), rates.columns - 1.0)
        row = min(max((y - rates.south) / rates.side, 0.0), cells // rates.columns - 1.0)
        cell = int(row) * rates.columns + int(column)
    slot = count_below(rates.edges, 1, len(rates.edges) - 1, time) - 1
    chance = rates.by_cell[path, cell] * rates.cycle[draw, slot] / rates.bound[path]
    if not chance <= 1 + 1e-9:
        raise RuntimeError(
            "An offspring's rate is above its bound, so thinning would not be exact."
        )
    return chance


@njit(error_model="numpy")
def reach(edges: Floats, cycle: Floats, scales: Floats, time: Floats, draw: Ints) -> Floats:
    """Return ∫ cycle(u) · exp(-(u - time) / τ) / τ du, from each time to the last edge."""
    after = np.zeros(cycle.shape)
    for own in range(len(cycle)):
        for later in range(cycle.shape[1] - 1, 0, -1):
            kept = math.exp((edges[later] - edges[later + 1]) / scales[own])
            after[own, later - 1] = cycle[own, later] * (1 - kept) + kept * after[own, later]
    reaches = np.empty(len(time))
    for event in range(len(time)):
        own, slot = draw[event], count_below(edges, 1, len(edges) - 1, time[event]) - 1
        kept = math.exp((time[event] - edges[slot + 1]) / scales[own])
        reaches[event] = cycle[own, slot] * (1 - kept) + kept * after[own, slot]
    return reaches
