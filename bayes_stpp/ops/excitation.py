"""Sums of exponential kernels over earlier events, with hand-written gradients."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from bayes_stpp.ops.arrays import Floats, Ints, search_within
from bayes_stpp.ops.pairs import NearPairs, Points

_NO_PULL = np.empty(0)


class KernelSum(ABC):
    """For each query, Σ weight[event's type, query's type] · kernel over earlier events.

    Events count only within their own sequence, and only if strictly earlier. They must be
    sorted by sequence, then time; queries may come in any order.
    """

    def __call__(self, weight: Tensor, scales: Tensor) -> Tensor:
        """Evaluate at ``weight[source, target]`` and the kernel's ``scales``."""
        if weight.numel() == 1:
            # A lone weight factors out, which saves the backward pass a second sweep.
            return weight.reshape(()) * _Sum.apply(self, torch.ones_like(weight), scales)
        return _Sum.apply(self, weight, scales)

    @abstractmethod
    def sweep(self, weight: Floats, scales: Floats, pull: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the sums, their slopes ``[scales, queries]``, and ``pull``'s weight gradient."""


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: KernelSum, weight: Tensor, scales: Tensor) -> Tensor:
        ctx.kernel = kernel
        ctx.inputs = weight.numpy().copy(), scales.numpy().copy()
        sums, ctx.slopes, _ = kernel.sweep(ctx.inputs[0], ctx.inputs[1], _NO_PULL)
        return torch.from_numpy(sums)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[None, Tensor | None, Tensor]:
        pull = pull.contiguous()
        by_weight = None
        if ctx.needs_input_grad[1]:
            by_weight = torch.from_numpy(ctx.kernel.sweep(*ctx.inputs, pull.numpy())[2])
        return None, by_weight, torch.from_numpy(ctx.slopes) @ pull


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


@numba.njit(cache=True, error_model="numpy")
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
        cut = self.pairs.cover(scales[0], scales[1])
        return _near_sweep(
            self.rows, self.at_rows, self.pairs.offsets, self.pairs.parents,
            weight, scales[0], scales[1], cut, pull,
        )  # fmt: skip


@numba.njit(cache=True, error_model="numpy")
def _near_sweep(
    rows: Floats, at_rows: Floats, offsets: Ints, parents: NDArray[np.int32],
    weight: Floats, time_scale: float, space_scale: float, cut: float, pull: Floats,
) -> tuple[Floats, Floats, Floats]:  # fmt: skip
    count = len(at_rows)
    sums, slopes, by_weight = np.zeros(count), np.zeros((2, count)), np.zeros(weight.shape)
    per_day, per_area = 1 / time_scale, 0.5 / space_scale**2
    floor = math.exp(-cut)  # Subtracted so that a pair crossing the cut causes no jump.
    for query in range(count):
        time, x, y = at_rows[query, 0], at_rows[query, 1], at_rows[query, 2]
        target = int(at_rows[query, 3])
        total = by_time = by_space = 0.0
        for pair in range(offsets[query], offsets[query + 1]):
            parent = parents[pair]
            lag = (time - rows[parent, 0]) * per_day
            spread = ((x - rows[parent, 1]) ** 2 + (y - rows[parent, 2]) ** 2) * per_area
            if lag + spread < cut:
                kernel = math.exp(-lag - spread)
                source = int(rows[parent, 3])
                total += weight[source, target] * (kernel - floor)
                by_time += weight[source, target] * kernel * lag
                by_space += weight[source, target] * kernel * spread
                if len(pull):
                    by_weight[source, target] += pull[query] * (kernel - floor)
        sums[query] = total
        slopes[0, query] = by_time / time_scale
        slopes[1, query] = 2 * by_space / space_scale
    return sums, slopes, by_weight
