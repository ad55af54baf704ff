"""Rounded times, each moved to a point of its tick that no model can predict.

A density has no upper limit on times that lie on a grid: a flexible rate can spike on every tick.
With each time spread uniformly over its tick, the expected log density is at most

    log P(the recorded counts) + Σ_ticks log(count!) - events · log(tick)

by Jensen's inequality, so no model can expect to beat the true one. A rate that is constant within
ticks keeps its likelihood. This is uniform dequantisation.

An offset is a hash of the tick, the sequence's name and the event's rank among those that share
both. So an event moves alike in every window and minibatch, whatever comes after it.
"""

import zlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bayes_stpp.data.clock import HOUR, Clock
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.table import Table
from bayes_stpp.ops.arrays import Floats, Ints

_SECOND = HOUR / 3600
#: In a file of mixed precision, a time that is off the usual tick may lie on one of these.
_FINER_SECONDS = (3600, 1800, 900, 300, 60, 1)
#: How far from a tick a time may be and still lie on it: in days if dated, and else in ticks.
_DATED_SLACK = 1e-10
_PLAIN_SLACK = 2e-3
#: The share of a tick that is used, so that floating point cannot carry a time into the next.
_USED = 1 - 1e-4


@dataclass(frozen=True)
class Rounding:
    """The grid that a fit's times are rounded down to. A ``tick`` of zero leaves them alone.

    Dated ticks follow the wall clock, and those of plain numbers are counted from ``origin``.
    Each ``seed`` spreads the times in another way. Scores use seed 0.
    """

    clock: Clock
    tick: float
    origin: float = 0.0
    seed: int = 0

    @classmethod
    def of(cls, data: Observation) -> "Rounding":
        """Find the grid of the training events."""
        clock = data.domain.clock
        tick = data.domain.resolution.time
        if clock.dated or not tick:
            return cls(clock, tick)
        times = np.unique(data.table.time)
        if len(times) < 2:
            return cls(clock, 0.0)
        # The resolution has six figures, which is too few to count a long record's ticks by.
        steps = max(np.rint(np.diff(times) / tick).sum(), 1)
        return cls(clock, float((times[-1] - times[0]) / steps), float(times[0]))

    def spread(self, data: Observation) -> Observation:
        """Move each rounded time within its tick, but never across an edge of its window."""
        table = data.table
        if not self.tick or not len(table):
            return data
        ticks = self._dated_ticks if self.clock.dated else self._plain_ticks
        number, width = ticks(table.time)
        room = np.minimum(width, _next_edge(data) - table.time)
        moved = table.time + _shares(data, number, self.seed) * room * _USED
        values = table.values.copy()
        values[:, 0] = np.where(moved - table.time < room, moved, table.time)
        return replace(data, table=Table(values).sorted())

    def _dated_ticks(self, time: Floats) -> tuple[Ints, Floats]:
        """Number each time's tick, and give its width: zero if the time is on none."""
        wall = self.clock.local(time)
        finer = [count * _SECOND for count in _FINER_SECONDS if count * _SECOND < 0.99 * self.tick]
        width = np.zeros(len(time))
        for tick in reversed([self.tick, *finer]):
            step = min(tick, 1.0)
            width[np.abs(wall - np.rint(wall / step) * step) < _DATED_SLACK] = tick
        days = width >= 1  # When the clocks change, a day is an hour longer or shorter.
        width[days] = self.clock.from_local(wall[days] + width[days]) - time[days]
        return np.rint(time / _SECOND).astype(np.int64), width

    def _plain_ticks(self, time: Floats) -> tuple[Ints, Floats]:
        steps = (time - self.origin) / self.tick
        number = np.rint(steps)
        width = np.where(np.abs(steps - number) < _PLAIN_SLACK, self.tick, 0.0)
        return number.astype(np.int64), width


def _next_edge(data: Observation) -> Floats:
    """Return the first start, end or edge of a gap that comes after each event."""
    time = data.table.time
    gaps = np.append(data.window.gaps.ravel(), np.inf)
    edge = gaps[np.searchsorted(gaps, time, side="right")]
    for edges in (data.window.start, data.window.end):
        limit = edges[data.table.sequence]
        edge = np.where(limit > time, np.minimum(edge, limit), edge)
    return edge


def _shares(data: Observation, number: Ints, seed: int) -> Floats:
    """Return a uniform number for each event of a sorted table, given the number of its tick."""
    sequence = data.table.sequence
    rows = np.arange(len(number))
    opens = np.append(True, (np.diff(number) != 0) | (np.diff(sequence) != 0))
    rank = rows - np.maximum.accumulate(rows * opens)
    names = data.sequences or [""] * len(data.window)
    name = np.array([zlib.crc32(text.encode()) for text in names])[sequence]
    state = np.full(len(number), seed << 32, dtype=np.uint64)
    for key in (name, number, rank):
        state = _mix(state + key.astype(np.uint64))
    return (state >> 11) / 2.0**53


def _mix(state: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Scramble 64 bits, by one step of the SplitMix64 generator."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
