"""Sums of a heavy-tailed kernel over all earlier events, with no cut-off.

A power law reaches every pair, but is smooth in the logarithms of lag and distance. So the pairs
are spread once onto a lattice in (log lag, log distance², size), and each later sum is a sparse
product with the kernel's values on that lattice. The few pairs that weigh most stay exact.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.arrays import Floats, Ints, search_within, tensor
from bayes_stpp.ops.pairs import Points

#: The log of a kernel, from lags, squared distances and sizes that broadcast together.
LogKernel = Callable[[Tensor, Tensor, Tensor], Tensor]

#: A query keeps exact so many of its latest parents, and so many of the strongest of the rest.
_LATEST, _STRONGEST = 4, 8
#: The spacing of cubic B-splines in log lag and in log distance². With six Chebyshev nodes in
#: size, one pair is then off by about a part in a thousand, in a direction that averages out.
#: Deep in an exponential taper, that is a part of what the pair would be with no taper.
_TIME_STEP, _SPACE_STEP, _ORDERS = 0.6, 0.8, 6
_SIZES = (1 - np.cos(np.pi * (np.arange(_ORDERS) + 0.5) / _ORDERS)) / 2
#: What is interpolated is the kernel over exp(_TILT · size) / (lag · (distance² + core²)).
_TILT = 3.0
#: As shares of the region's width: that core, and the distance below which all are alike.
_CORE, _CLOSEST = 1e-3, 1e-6
#: The lattice spans lags from exp(-32) to exp(24), and distances up to 10,000 widths.
_FIRST_LAG, _LAGS, _DISTANCES = -32.0, 98, 62
#: The series in second differences that turns a function's values into spline coefficients.
_SERIES = (1.0, -1 / 6, 7 / 240, -41 / 7560)
_CHUNK = 512


class FarField:
    """For each query, Σ kernel(lag, distance², size) over strictly earlier events.

    Setting up visits every pair once. Memory, and each sum after that, are linear in the queries.

    Parameters
    ----------
    size
        A number from 0 up on which each event's kernel depends smoothly. Events above 1 are
        summed exactly, so they should be rare.
    width
        The width of the region.
    """

    def __init__(self, events: Points, size: Floats, queries: Points, width: float) -> None:
        first = np.searchsorted(events.sequence, queries.sequence)
        stop = search_within(events.sequence, events.time, queries.sequence, queries.time)
        self._core, self._closest = (_CORE * width) ** 2, (_CLOSEST * width) ** 2
        lagrange = np.vander(size, _ORDERS) @ np.linalg.inv(np.vander(_SIZES))
        strength, parts = np.exp(_TILT * np.minimum(size, 2)), []
        for low in range(0, max(len(first), 1), _CHUNK):
            rows = slice(low, low + _CHUNK)
            parts.append(
                _spread(
                    events.time, events.xy, size, strength, lagrange, queries.time[rows],
                    queries.xy[rows], first[rows], stop[rows], self._core, self._closest,
                )
            )  # fmt: skip
        exact, parent, filled, self.cell, self.weights = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.offsets, query = np.append(0, np.cumsum(filled)), np.arange(len(first)).repeat(exact)
        self._query = torch.from_numpy(query)
        self._pairs = (
            tensor(queries.time[query] - events.time[parent]),
            tensor(((queries.xy[query] - events.xy[parent]) ** 2).sum(axis=1)),
            tensor(size[parent]),
        )

    def __call__(self, log_kernel: LogKernel) -> Tensor:
        """Return the sums, ``[queries]``."""
        sums = torch.zeros(len(self.offsets) - 1, dtype=torch.float64)
        sums = sums.index_add(0, self._query, log_kernel(*self._pairs).clamp(min=-300).exp())
        if not len(self.cell):
            return sums
        (lags, by_lag), (distances, by_distance) = _axis(_LAGS), _axis(_DISTANCES)
        lag = tensor(np.exp(_FIRST_LAG + _TIME_STEP * lags))[:, None, None]
        squared = tensor(self._closest * np.exp(_SPACE_STEP * distances))[:, None]
        size = tensor(_SIZES)
        ratio = (log_kernel(lag, squared, size) - _TILT * size).clamp(min=-300).exp()
        ratio = ratio * (lag * (squared + self._core))
        coefficients = by_distance @ torch.tensordot(by_lag, ratio, 1)
        # Where the kernel falls faster than any power, the spline can dip a hair below zero.
        return sums + _Product.apply(self, coefficients.reshape(-1, _ORDERS)).clamp(min=0)


@cache
def _axis(count: int) -> tuple[Floats, Tensor]:
    """Return an axis's nodes in steps, and the map from values there to spline coefficients."""
    size = count + 2 * len(_SERIES)
    second = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    matrix = np.zeros((size, size))
    for term in reversed(_SERIES):
        matrix = matrix @ second + term * np.eye(size)
    return np.arange(size, dtype=np.float64) - len(_SERIES) - 1, tensor(
        matrix[len(_SERIES) : -len(_SERIES)]
    )


@numba.njit(cache=True, inline="always")
def _spline(position: float, count: int) -> tuple[int, tuple[float, float, float, float]]:
    position = min(max(position, 0.0), count - 4.0)
    node = int(position)
    u = position - node
    first, last = (1 - u) ** 3 / 6, u**3 / 6
    second = 2 / 3 - u * u + 3 * last
    return node, (first, second, 1 - first - second - last, last)


@numba.njit(cache=True, error_model="numpy", fastmath={"contract", "arcp"})
def _spread(
    time: Floats, xy: Floats, size: Floats, strength: Floats, lagrange: Floats,
    at_time: Floats, at_xy: Floats, first: Ints, stop: Ints, core: float, closest: float,
) -> tuple[Ints, Ints, Ints, np.ndarray, np.ndarray]:  # fmt: skip
    count, lattice = len(at_time), np.zeros(_LAGS * _DISTANCES * _ORDERS)
    exact, filled = np.zeros(count, np.int64), np.zeros(count, np.int64)
    parents = np.empty(count * (_LATEST + _STRONGEST + (size > 1).sum()), np.int64)
    room = min(count * _LAGS * _DISTANCES, 16 * (stop - first).sum())
    cells, weights = np.empty(room, np.int16), np.empty((room, _ORDERS), np.float32)
    squared, usual, row = np.empty(len(time)), np.empty(len(time)), np.empty(4 * _ORDERS)
    best, pairs, used = np.empty(_STRONGEST + 1, np.int64), 0, 0
    for query in range(count):
        held, began = 0, pairs
        for j in range(stop[query] - 1, first[query] - 1, -1):
            squared[j] = (at_xy[query, 0] - xy[j, 0]) ** 2 + (at_xy[query, 1] - xy[j, 1]) ** 2
            usual[j] = strength[j] / ((at_time[query] - time[j]) * (squared[j] + core))
            if size[j] > 1 or j >= stop[query] - _LATEST:
                parents[pairs], usual[j] = j, 0.0
                pairs += 1
            elif held < _STRONGEST or usual[j] > usual[best[held - 1]]:
                rank = held
                while rank > 0 and usual[j] > usual[best[rank - 1]]:
                    best[rank] = best[rank - 1]
                    rank -= 1
                best[rank], held = j, min(held + 1, _STRONGEST)
        for j in best[:held]:
            parents[pairs], usual[j] = j, 0.0
            pairs += 1
        exact[query], low, high = pairs - began, _LAGS, 0
        for j in range(first[query], stop[query]):
            if usual[j] > 0:
                log_lag = math.log(at_time[query] - time[j])
                a, along = _spline((log_lag - _FIRST_LAG) / _TIME_STEP, _LAGS)
                b, across = _spline(math.log(squared[j] / closest) / _SPACE_STEP, _DISTANCES)
                low, high = min(low, a), max(high, a + 4)
                for i in range(4):
                    for k in range(_ORDERS):
                        row[i * _ORDERS + k] = usual[j] * across[i] * lagrange[j, k]
                for i in range(4):
                    part, share = lattice[((a + i) * _DISTANCES + b) * _ORDERS :], along[i]
                    for k in range(4 * _ORDERS):
                        part[k] += share * row[k]
        for cell in range(low * _DISTANCES, high * _DISTANCES):
            if lattice[cell * _ORDERS] != 0 or lattice[cell * _ORDERS + 1] != 0:
                for k in range(_ORDERS):
                    weights[used, k], lattice[cell * _ORDERS + k] = lattice[cell * _ORDERS + k], 0
                cells[used] = cell
                filled[query] += 1
                used += 1
    return exact, parents[:pairs].copy(), filled, cells[:used].copy(), weights[:used].copy()


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, field: FarField, coefficients: Tensor) -> Tensor:
        ctx.field, values = field, coefficients.contiguous().numpy()
        return torch.from_numpy(_gather(field.offsets, field.cell, field.weights, values))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[None, Tensor]:
        field, values = ctx.field, pull.contiguous().numpy()
        return None, torch.from_numpy(_scatter(field.offsets, field.cell, field.weights, values))


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _gather(offsets: Ints, cell: np.ndarray, weights: np.ndarray, values: Floats) -> Floats:
    sums = np.empty(len(offsets) - 1)
    for query in range(len(sums)):
        total = 0.0
        for entry in range(np.uint64(offsets[query]), np.uint64(offsets[query + 1])):
            own, part = np.uint64(cell[entry]), 0.0
            for k in range(_ORDERS):
                part += weights[entry, k] * values[own, k]
            total += part
        sums[query] = total
    return sums


@numba.njit(cache=True, fastmath={"contract"})
def _scatter(offsets: Ints, cell: np.ndarray, weights: np.ndarray, pull: Floats) -> Floats:
    slopes = np.zeros((_LAGS * _DISTANCES, _ORDERS))
    for query, force in enumerate(pull):
        for entry in range(np.uint64(offsets[query]), np.uint64(offsets[query + 1])):
            own = np.uint64(cell[entry])
            for k in range(_ORDERS):
                slopes[own, k] += force * weights[entry, k]
    return slopes
