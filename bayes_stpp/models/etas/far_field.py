"""Sums of a heavy-tailed kernel over all earlier events, with no cut-off.

A power law reaches every pair, but is smooth in the logarithms of lag and distance. So the pairs
are spread once onto a lattice in (log lag, log distance², size), and each later sum is a sparse
product with the kernel's values on that lattice. The few pairs that weigh most stay exact.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.models.etas.barnes_hut import BarnesHutTree, plant, stand_ins, visit
from bayes_stpp.ops.arrays import Bools, Floats, Ints, search_within, tensor
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.pairs import Points

#: The log of a kernel, from lags, squared distances and sizes that broadcast together.
LogKernel = Callable[[Tensor, Tensor, Tensor], Tensor]

#: In each band, a query keeps exact so many latest parents, and so many strongest of the rest.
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
_Taps = tuple[float, float, float, float]


class FarField:
    """For each query, Σ kernel(lag, distance², size) over strictly earlier events.

    Memory and each sum are near-linear in the events. Setting up takes old, distant events in
    clumps, and grows faster than that where they are clustered, but far slower than the pairs.

    Parameters
    ----------
    size
        A number from 0 up on which each event's kernel depends smoothly. Each band of sizes,
        from one whole number to the next, has a lattice of its own.
    width
        The width of the region.
    """

    def __init__(self, events: Points, size: Floats, queries: Points, width: float) -> None:
        floors, self._bands = np.floor(size), []
        for floor in np.union1d(floors, [0.0]):
            within = floors == floor
            members = Points(*(column[within] for column in events))
            self._bands.append(_Band(members, size[within], float(floor), queries, width))

    def __call__(self, log_kernel: LogKernel) -> Tensor:
        """Return the sums, ``[queries]``."""
        return torch.stack([band(log_kernel) for band in self._bands]).sum(0)


class _Chunk(NamedTuple):
    """Some queries' weights on the lattice, as a sparse matrix with a row for each."""

    rows: slice
    offsets: Ints
    cell: np.ndarray
    weights: np.ndarray


class _Band:
    """The sums over events whose sizes lie from ``floor`` to one above it."""

    def __init__(
        self, events: Points, size: Floats, floor: float, queries: Points, width: float
    ) -> None:
        first = np.searchsorted(events.sequence, queries.sequence)
        stop = search_within(events.sequence, events.time, queries.sequence, queries.time)
        self._core, self._closest = (_CORE * width) ** 2, (_CLOSEST * width) ** 2
        lagrange = np.vander(size - floor, _ORDERS) @ np.linalg.inv(np.vander(_SIZES))
        self._floor, strength = floor, np.exp(_TILT * (size - floor))
        forest, pairs = plant(events.time, events.xy, strength, lagrange), []
        used = np.zeros((_LAGS, _DISTANCES), dtype=bool)
        self.chunks: list[_Chunk] = []  # Joining them would take twice their memory.
        for low in range(0, max(len(first), 1), _CHUNK):
            rows = slice(low, low + _CHUNK)
            exact, parent, filled, cell, weights = _spread(
                forest, events.time, events.xy, strength, lagrange, queries.time[rows],
                queries.xy[rows], first[rows], stop[rows], self._core, self._closest,
            )  # fmt: skip
            pairs.append((low + np.arange(len(exact)).repeat(exact), parent))
            self.chunks.append(_Chunk(rows, np.append(0, np.cumsum(filled)), cell, weights))
            used.ravel()[cell] = True
        query, parent = map(np.concatenate, zip(*pairs, strict=True))
        self._query, self._count = torch.from_numpy(query), len(first)
        self._all_exact = not used.any()
        self._axes = [_axis(np.count_nonzero(used, axis=axis) > 0) for axis in (1, 0)]
        self._pairs = (
            tensor(queries.time[query] - events.time[parent]),
            tensor(((queries.xy[query] - events.xy[parent]) ** 2).sum(axis=1)),
            tensor(size[parent]),
        )

    def __call__(self, log_kernel: LogKernel) -> Tensor:
        sums = torch.zeros(self._count, dtype=torch.float64)
        sums = sums.index_add(0, self._query, log_kernel(*self._pairs).clamp(min=-300).exp())
        if self._all_exact:
            return sums
        (lags, by_lag), (distances, by_distance) = self._axes
        lag = tensor(np.exp(_FIRST_LAG + _TIME_STEP * lags))[:, None, None]
        squared = tensor(self._closest * np.exp(_SPACE_STEP * distances))[:, None]
        size = tensor(_SIZES)
        ratio = (log_kernel(lag, squared, self._floor + size) - _TILT * size).clamp(min=-300).exp()
        ratio = ratio * (lag * (squared + self._core))
        coefficients = by_distance @ torch.tensordot(by_lag, ratio, 1)
        # Where the kernel falls faster than any power, the spline can dip a hair below zero.
        return sums + _Product.apply(self.chunks, coefficients.reshape(-1, _ORDERS)).clamp(min=0)


def _axis(used: Bools) -> tuple[Floats, Tensor]:
    """Return the nodes, in steps, that the ``used`` spline coefficients need, and their map."""
    size = len(used) + 2 * len(_SERIES)
    second = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    matrix = np.zeros((size, size))
    for term in reversed(_SERIES):
        matrix = matrix @ second + term * np.eye(size)
    matrix = matrix[len(_SERIES) : -len(_SERIES)] * used[:, None]
    needed = np.flatnonzero(matrix.any(axis=0))
    return needed.astype(np.float64) - len(_SERIES) - 1, tensor(matrix[:, needed])


@njit(inline="always")
def _spline(position: float, count: int) -> tuple[int, _Taps]:
    position = min(max(position, 0.0), count - 4.0)
    node = int(position)
    u = position - node
    first, last = (1 - u) ** 3 / 6, u**3 / 6
    second = 2 / 3 - u * u + 3 * last
    return node, (first, second, 1 - first - second - last, last)


@njit(error_model="numpy", fastmath={"contract", "arcp"})
def _by_lag(lag: float) -> tuple[int, _Taps]:
    return _spline((math.log(lag) - _FIRST_LAG) / _TIME_STEP, _LAGS)


@njit(error_model="numpy", fastmath={"contract", "arcp"})
def _by_distance(squared: float, closest: float) -> tuple[int, _Taps]:
    return _spline(math.log(squared / closest) / _SPACE_STEP, _DISTANCES)


@njit(inline="always")
def _deposit(lattice: Floats, a: int, b: int, along: _Taps, row: Floats) -> None:
    for i in range(4):
        start, share = np.uint64(((a + i) * _DISTANCES + b) * _ORDERS), along[i]
        for k in range(4 * _ORDERS):
            lattice[start + np.uint64(k)] += share * row[k]


@njit(error_model="numpy", fastmath={"contract", "arcp"})
def _spread(
    forest: BarnesHutTree, time: Floats, xy: Floats, strength: Floats, lagrange: Floats,
    at_time: Floats, at_xy: Floats, first: Ints, stop: Ints, core: float, closest: float,
) -> tuple[Ints, Ints, Ints, np.ndarray, np.ndarray]:  # fmt: skip
    count, lattice = len(at_time), np.zeros(_LAGS * _DISTANCES * _ORDERS)
    exact, filled = np.zeros(count, np.int64), np.zeros(count, np.int64)
    parents = np.empty(count * (_LATEST + _STRONGEST), np.int64)
    room = min(count * _LAGS * _DISTANCES, 16 * (stop - first).sum())
    cells, weights = np.empty(room, np.int16), np.empty((room, _ORDERS), np.float32)
    singles, clumps = np.empty(len(time), np.int64), np.empty(len(time) + 2, np.int64)
    squared, usual, row = np.empty(len(time)), np.empty(len(time)), np.empty(4 * _ORDERS)
    best, corners, pairs, used = np.empty(_STRONGEST + 1, np.int64), np.empty((2, 2, _ORDERS)), 0, 0
    for query in range(count):
        now, x, y, held, began = at_time[query], at_xy[query, 0], at_xy[query, 1], 0, pairs
        alone, together = visit(
            forest, time, xy, strength, first[query], stop[query], now, x, y, core, singles, clumps
        )
        for entry, j in enumerate(singles[:alone]):
            squared[entry] = (x - xy[j, 0]) ** 2 + (y - xy[j, 1]) ** 2
            usual[entry] = strength[j] / ((now - time[j]) * (squared[entry] + core))
            if entry < _LATEST:
                parents[pairs], usual[entry] = j, 0.0
                pairs += 1
            elif held < _STRONGEST or usual[entry] > usual[best[held - 1]]:
                rank = held
                while rank > 0 and usual[entry] > usual[best[rank - 1]]:
                    best[rank] = best[rank - 1]
                    rank -= 1
                best[rank], held = entry, min(held + 1, _STRONGEST)
        for entry in best[:held]:
            parents[pairs], usual[entry] = singles[entry], 0.0
            pairs += 1
        exact[query], low, high = pairs - began, _LAGS, 0
        for entry, j in enumerate(singles[:alone]):
            if usual[entry] > 0:
                a, along = _by_lag(now - time[j])
                b, across = _by_distance(squared[entry], closest)
                low, high = min(low, a), max(high, a + 4)
                for i in range(4):
                    for k in range(_ORDERS):
                        row[i * _ORDERS + k] = usual[entry] * across[i] * lagrange[j, k]
                _deposit(lattice, a, b, along, row)
        for node in clumps[:together]:
            lags, distances = stand_ins(forest, node, now, x, y, corners)
            by_lag = _by_lag(lags[0]), _by_lag(lags[1])
            low, high = min(low, by_lag[0][0]), max(high, by_lag[1][0] + 4)
            for side in range(2):
                b, across = _by_distance(distances[side], closest)
                for age in range(2):
                    factor = 1 / (lags[age] * (distances[side] + core))
                    for i in range(4):
                        for k in range(_ORDERS):
                            row[i * _ORDERS + k] = factor * across[i] * corners[age, side, k]
                    _deposit(lattice, by_lag[age][0], b, by_lag[age][1], row)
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
    def forward(ctx: Any, chunks: list[_Chunk], coefficients: Tensor) -> Tensor:
        ctx.chunks, values = chunks, coefficients.contiguous().numpy()
        sums = [_gather(offsets, cell, weights, values) for _, offsets, cell, weights in chunks]
        return torch.from_numpy(np.concatenate(sums))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[None, Tensor]:
        slopes, values = np.zeros((_LAGS * _DISTANCES, _ORDERS)), pull.contiguous().numpy()
        for rows, offsets, cell, weights in ctx.chunks:
            _scatter(offsets, cell, weights, values[rows], slopes)
        return None, torch.from_numpy(slopes)


@njit(fastmath={"contract", "reassoc"})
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


@njit(fastmath={"contract"})
def _scatter(
    offsets: Ints, cell: np.ndarray, weights: np.ndarray, pull: Floats, slopes: Floats
) -> None:
    for query, force in enumerate(pull):
        for entry in range(np.uint64(offsets[query]), np.uint64(offsets[query + 1])):
            own = np.uint64(cell[entry])
            for k in range(_ORDERS):
                slopes[own, k] += force * weights[entry, k]
