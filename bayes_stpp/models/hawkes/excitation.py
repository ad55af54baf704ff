"""Sums of exponential kernels over earlier events, with hand-written gradients."""

import math
from abc import ABC, abstractmethod

import numba
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, Ints, search_within
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.pairs import NearPairs, Points

_NO_PULL = np.empty(0)
_TAYLOR = tuple(1 / math.factorial(order) for order in range(14, -1, -1))


class KernelSum(ABC):
    """For each query, Σ weight[event's type, query's type] · kernel over earlier events.

    Events count only within their own sequence, and only if strictly earlier. They must be
    sorted by sequence, then time; queries may come in any order.
    """

    def __call__(self, weight: Tensor, scales: Tensor) -> Tensor:
        """Evaluate at ``weight[source, target]`` and the kernel's ``scales``."""
        return by_hand(self._apply, weight, scales)

    def _apply(self, weight: Floats, scales: Floats) -> tuple[Floats, Pullback]:
        if weight.size == 1:  # A lone weight factors out, which saves the pullback a second sweep.
            lone, (sums, slopes, _) = weight.item(), self.sweep(np.ones((1, 1)), scales, _NO_PULL)
            return lone * sums, lambda pull: ([[pull @ sums]], lone * (slopes @ pull))
        sums, slopes, _ = self.sweep(weight, scales, _NO_PULL)
        return sums, lambda pull: (self.sweep(weight, scales, pull)[2], slopes @ pull)

    @abstractmethod
    def sweep(self, weight: Floats, scales: Floats, pull: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the sums, their slopes ``[scales, queries]``, and ``pull``'s weight gradient."""


class DecaySum(KernelSum):
    """The kernel exp(-lag / τ) with ``scales = [τ]``: exact, at a cost of events × types."""

    def __init__(self, events: Points, queries: Points) -> None:
        self.events, self.queries = events, queries
        self.order = np.lexsort((queries.time, queries.sequence))
        self.first = np.searchsorted(events.sequence, queries.sequence)
        self.stop = search_within(events.sequence, events.time, queries.sequence, queries.time)

    def sweep(self, weight: Floats, scales: Floats, pull: Floats) -> tuple[Floats, Floats, Floats]:
        events, queries = self.events, self.queries
        return _decay_sweep(
            events.time, events.kind, queries.time, queries.kind,
            self.order, self.first, self.stop, weight, scales[0], pull,
        )  # fmt: skip


@njit(error_model="numpy")
def _decay_sweep(
    time: Floats, kind: Ints, at_time: Floats, at_kind: Ints,
    order: Ints, first: Ints, stop: Ints, weight: Floats, scale: float, pull: Floats,
) -> tuple[Floats, Floats, Floats]:  # fmt: skip
    kinds = weight.shape[0]
    sums, slopes = np.zeros(len(order)), np.zeros((1, len(order)))
    by_weight = np.zeros(weight.shape)
    state, lagged = np.zeros(kinds), np.zeros(kinds)  # Σ kernel and Σ lag · kernel, at `now`
    sequence_start, event, now = -1, 0, 0.0
    for query in order:
        if stop[query] == first[query]:
            continue
        if first[query] != sequence_start:
            sequence_start = event = first[query]
            now = time[event]
            for source in range(kinds):
                state[source] = lagged[source] = 0.0
        while True:
            arrived = event == stop[query]
            lag = (at_time[query] if arrived else time[event]) - now
            if lag > 0:
                now = at_time[query] if arrived else time[event]
                decay = math.exp(-lag / scale)
                for source in range(kinds):
                    lagged[source] = (lagged[source] + lag * state[source]) * decay
                    state[source] *= decay
            if arrived:
                break
            state[kind[event]] += 1.0
            event += 1
        target = at_kind[query]
        for source in range(kinds):
            sums[query] += weight[source, target] * state[source]
            slopes[0, query] += weight[source, target] * lagged[source] / scale**2
            if len(pull):
                by_weight[source, target] += pull[query] * state[source]
    return sums, slopes, by_weight


class NearSum(KernelSum):
    """The kernel exp(-lag / τ - distance² / 2σ²) with ``scales = [τ, σ]``, over near pairs."""

    def __init__(self, events: Points, queries: Points) -> None:
        self.pairs = NearPairs(events, queries)
        # One row per event keeps each gather within a cache line.
        self.rows = np.column_stack([events.time, events.xy, events.kind])
        self.at_rows = np.column_stack([queries.time, queries.xy, queries.kind])

    def sweep(self, weight: Floats, scales: Floats, pull: Floats) -> tuple[Floats, Floats, Floats]:
        tried = self.pairs.candidates(*scales)
        sums, slopes, by_weight, near = _near_sweep(
            self.rows, self.at_rows, *tried, weight, scales[0], scales[1], pull
        )
        self.pairs.record(tried, near, *scales)
        return sums, slopes, by_weight


@numba.njit(inline="always")
def _fall(x: float) -> float:
    """Return exp(-x) to 1e-14 for x in [0, ``CUT``], in a form that the compiler can vectorise."""
    u, value = x * (-1 / 32), 0.0
    for coefficient in _TAYLOR:
        value = value * u + coefficient
    for _ in range(5):
        value *= value
    return value


@njit(error_model="numpy", fastmath={"reassoc", "contract"})
def _near_sweep(
    rows: Floats, at_rows: Floats, first: Ints, stop: Ints, parents: NDArray[np.int32], cut: float,
    weight: Floats, time_scale: float, space_scale: float, pull: Floats,
) -> tuple[Floats, Floats, Floats, int]:  # fmt: skip
    count, longest, listed, found = len(at_rows), 1, len(parents) > 0, np.uint64(0)
    for query in range(count):
        longest = max(longest, stop[query] - first[query])
    sums, slopes, by_weight = np.zeros(count), np.zeros((2, count)), np.zeros(weight.shape)
    lags, spreads, weights = np.empty(longest), np.empty(longest), np.ones(longest)
    sources, typed = np.zeros(longest, np.int64), len(weight) > 1
    per_day, per_area = 1 / time_scale, 0.5 / space_scale**2
    floor = math.exp(-cut)  # Subtracted so that a pair crossing the cut causes no jump.
    weights *= weight[0, 0]
    for query in range(count):
        time, x, y = at_rows[query, 0], at_rows[query, 1], at_rows[query, 2]
        target, near = int(at_rows[query, 3]), np.uint64(0)
        # Gathering the pairs within the cut first leaves both loops free of branches.
        for pair in range(np.uint64(first[query]), np.uint64(stop[query])):
            parent = np.uint32(parents[pair]) if listed else np.uint32(pair)
            lag = (time - rows[parent, 0]) * per_day
            spread = ((x - rows[parent, 1]) ** 2 + (y - rows[parent, 2]) ** 2) * per_area
            lags[near], spreads[near] = lag, spread
            if typed:
                sources[near] = int(rows[parent, 3])
                weights[near] = weight[sources[near], target]
            near += np.uint64(lag + spread < cut)
        found += near
        if len(pull):
            for pair in range(near):
                kernel = _fall(lags[pair] + spreads[pair])
                by_weight[sources[pair], target] += pull[query] * (kernel - floor)
        total = by_time = by_space = 0.0
        for pair in range(near):
            kernel = _fall(lags[pair] + spreads[pair])
            total += weights[pair] * (kernel - floor)
            by_time += weights[pair] * kernel * lags[pair]
            by_space += weights[pair] * kernel * spreads[pair]
        sums[query] = total
        slopes[0, query] = by_time / time_scale
        slopes[1, query] = 2 * by_space / space_scale
    return sums, slopes, by_weight, int(found)
