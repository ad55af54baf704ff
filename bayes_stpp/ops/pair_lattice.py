"""Sums of a heavy-tailed kernel over all earlier events, with no cut-off.

A power law reaches every pair, but is smooth in the logarithms of lag and distance. So the pairs
are spread once onto a lattice in (log lag, log distance²), and each later sum is a sparse product
with the kernel's values on that lattice. The few pairs that weigh most stay exact.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Bools, Floats, Ints, search_within, tensor
from bayes_stpp.ops.barnes_hut import BarnesHutTree, plant, stand_ins, visit
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.pairs import Points

#: A query keeps exact so many latest parents, and so many strongest of the rest.
_LATEST, _STRONGEST = 4, 8
#: The spacing of cubic B-splines in log lag and in log distance², before ``detail`` divides it.
#: One pair is then off by about a part in a thousand, in a direction that averages out. Deep in an
#: exponential taper, that is a part of what the pair would be with no taper.
_TIME_STEP, _SPACE_STEP = 0.6, 0.8
#: What is interpolated is the kernel times lag · (distance² + core²). As shares of the region's
#: width: that core, and the distance below which all are alike.
_CORE, _CLOSEST = 1e-3, 1e-6
#: The lattice spans lags from exp(-32) to exp(24), and distances up to 10,000 widths.
_FIRST_LAG, _LAGS, _DISTANCES = -32.0, 98, 62
#: The series in second differences that turns a function's values into spline coefficients.
_SERIES = (1.0, -1 / 6, 7 / 240, -41 / 7560)
_CHUNK = 512
_Taps = tuple[float, float, float, float]


class _Chunk(NamedTuple):
    """Some queries' weights on the lattice, as a sparse matrix with a row for each."""

    rows: slice
    offsets: Ints
    cell: np.ndarray
    weights: np.ndarray


class PairLattice:
    """For each query, Σ strength · basis @ kernel(lag, distance²) over strictly earlier events.

    Memory and each sum are near-linear in the events. Setting up takes old, distant events in
    clumps, and grows faster than that where they are clustered, but far slower than the pairs.

    Parameters
    ----------
    strength, basis
        Each event's rough weight, and its coefficients on some kernels, ``[events, kernels]``.
    width
        The width of the region.
    detail
        How many times finer than usual the lattice is, up to 3.

    Attributes
    ----------
    query, parent, pair_lag, pair_squared
        The pairs that are left off the lattice, for the caller to sum exactly.
    lag, squared
        The nodes at which the kernels must be given.
    """

    def __init__(
        self, events: Points, strength: Floats, basis: Floats, queries: Points, width: float,
        detail: int = 1,
    ) -> None:  # fmt: skip
        first = np.searchsorted(events.sequence, queries.sequence)
        stop = search_within(events.sequence, events.time, queries.sequence, queries.time)
        self._core, closest = (_CORE * width) ** 2, (_CLOSEST * width) ** 2
        forest, pairs = plant(events.time, events.xy, strength, basis), []
        used = np.zeros((detail * _LAGS, detail * _DISTANCES), dtype=bool)
        self.chunks: list[_Chunk] = []  # Joining them would take twice their memory.
        for low in range(0, max(len(first), 1), _CHUNK):
            rows = slice(low, low + _CHUNK)
            exact, parent, filled, cell, weights = _spread(
                forest, events.time, events.xy, strength, basis, queries.time[rows],
                queries.xy[rows], first[rows], stop[rows], self._core, closest, detail,
            )  # fmt: skip
            pairs.append((low + np.arange(len(exact)).repeat(exact), parent))
            self.chunks.append(_Chunk(rows, np.append(0, np.cumsum(filled)), cell, weights))
            used.ravel()[cell] = True
        self.query, self.parent = map(np.concatenate, zip(*pairs, strict=True))
        self.pair_lag = queries.time[self.query] - events.time[self.parent]
        self.pair_squared = ((queries.xy[self.query] - events.xy[self.parent]) ** 2).sum(axis=1)
        self.is_empty = not used.any()
        lags, self._by_lag = _axis(np.count_nonzero(used, axis=1) > 0)
        distances, self._by_distance = _axis(np.count_nonzero(used, axis=0) > 0)
        self.lag = tensor(np.exp(_FIRST_LAG + _TIME_STEP / detail * lags))
        self.squared = tensor(closest * np.exp(_SPACE_STEP / detail * distances))

    def __call__(self, kernels: Tensor) -> Tensor:
        """Sum over the pairs on the lattice, given ``[lag, squared, kernels]``."""
        ratio = kernels * (self.lag[:, None] * (self.squared + self._core))[..., None]
        return self._product(self._by_distance @ torch.tensordot(self._by_lag, ratio, 1))

    def separable(self, in_time: Tensor, in_space: Tensor) -> Tensor:
        """Do the same for one kernel that is a product of values at ``lag`` and at ``squared``."""
        along = self._by_lag @ (in_time * self.lag)
        across = self._by_distance @ (in_space * (self.squared + self._core))
        return self._product(torch.outer(along, across)[..., None])

    def _product(self, coefficients: Tensor) -> Tensor:
        # Where the kernel falls faster than any power, the spline can dip a hair below zero.
        return by_hand(self._sums, coefficients.flatten(0, 1)).clamp(min=0)

    def _sums(self, values: Floats) -> tuple[Floats, Pullback]:
        # A tuple's length is known when compiling, which unrolls the innermost loops.
        width = (0,) * values.shape[1]

        def pullback(pull: Floats) -> tuple[Floats]:
            slopes = np.zeros(values.shape)
            for rows, offsets, cell, weights in self.chunks:
                _scatter(offsets, cell, weights, pull[rows], slopes, width)
            return (slopes,)

        sums = [_gather(*chunk[1:], values, width) for chunk in self.chunks]
        return np.concatenate(sums), pullback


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
def _by_lag(lag: float, detail: int) -> tuple[int, _Taps]:
    return _spline((math.log(lag) - _FIRST_LAG) * detail / _TIME_STEP, detail * _LAGS)


@njit(error_model="numpy", fastmath={"contract", "arcp"})
def _by_distance(squared: float, closest: float, detail: int) -> tuple[int, _Taps]:
    return _spline(math.log(squared / closest) * detail / _SPACE_STEP, detail * _DISTANCES)


@njit(inline="always")
def _deposit(lattice: Floats, corner: int, stride: int, along: _Taps, row: Floats) -> None:
    for i in range(4):
        start, share = np.uint64(corner + i * stride), along[i]
        for k in range(np.uint64(len(row))):
            lattice[start + k] += share * row[k]


@njit(error_model="numpy", fastmath={"contract", "arcp"})
def _spread(
    forest: BarnesHutTree, time: Floats, xy: Floats, strength: Floats, basis: Floats,
    at_time: Floats, at_xy: Floats, first: Ints, stop: Ints, core: float, closest: float,
    detail: int,
) -> tuple[Ints, Ints, Ints, np.ndarray, np.ndarray]:  # fmt: skip
    count, orders = len(at_time), basis.shape[1]
    rows, columns = detail * _LAGS, detail * _DISTANCES
    lattice, stride = np.zeros(rows * columns * orders), columns * orders
    exact, filled = np.zeros(count, np.int64), np.zeros(count, np.int64)
    parents = np.empty(count * (_LATEST + _STRONGEST), np.int64)
    room = min(count * rows * columns, 16 * (stop - first).sum())
    cells, weights = np.empty(room, np.uint16), np.empty((room, orders), np.float32)
    singles, clumps = np.empty(len(time), np.int64), np.empty(len(time) + 2, np.int64)
    squared, usual, row = np.empty(len(time)), np.empty(len(time)), np.empty(4 * orders)
    best, corners, pairs, used = np.empty(_STRONGEST + 1, np.int64), np.empty((2, 2, orders)), 0, 0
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
        exact[query], low, high = pairs - began, rows, 0
        for entry, j in enumerate(singles[:alone]):
            if usual[entry] > 0:
                a, along = _by_lag(now - time[j], detail)
                b, across = _by_distance(squared[entry], closest, detail)
                low, high = min(low, a), max(high, a + 4)
                for i in range(4):
                    for k in range(orders):
                        row[i * orders + k] = usual[entry] * across[i] * basis[j, k]
                _deposit(lattice, a * stride + b * orders, stride, along, row)
        for node in clumps[:together]:
            lags, distances = stand_ins(forest, node, now, x, y, corners)
            by_lag = _by_lag(lags[0], detail), _by_lag(lags[1], detail)
            low, high = min(low, by_lag[0][0]), max(high, by_lag[1][0] + 4)
            for side in range(2):
                b, across = _by_distance(distances[side], closest, detail)
                for age in range(2):
                    factor = 1 / (lags[age] * (distances[side] + core))
                    for i in range(4):
                        for k in range(orders):
                            row[i * orders + k] = factor * across[i] * corners[age, side, k]
                    a, along = by_lag[age]
                    _deposit(lattice, a * stride + b * orders, stride, along, row)
        for cell in range(low * columns, high * columns):
            if lattice[cell * orders] != 0 or lattice[cell * orders + min(1, orders - 1)] != 0:
                for k in range(orders):
                    weights[used, k], lattice[cell * orders + k] = lattice[cell * orders + k], 0
                cells[used] = cell
                filled[query] += 1
                used += 1
    return exact, parents[:pairs].copy(), filled, cells[:used].copy(), weights[:used].copy()


@njit(fastmath={"contract", "reassoc"})
def _gather(
    offsets: Ints, cell: np.ndarray, weights: np.ndarray, values: Floats, width: tuple[int, ...]
) -> Floats:
    sums = np.empty(len(offsets) - 1)
    for query in range(len(sums)):
        total = 0.0
        for entry in range(np.uint64(offsets[query]), np.uint64(offsets[query + 1])):
            own, part = np.uint64(cell[entry]), 0.0
            for k in range(len(width)):
                part += weights[entry, k] * values[own, k]
            total += part
        sums[query] = total
    return sums


@njit(fastmath={"contract"})
def _scatter(
    offsets: Ints,
    cell: np.ndarray,
    weights: np.ndarray,
    pull: Floats,
    slopes: Floats,
    width: tuple[int, ...],
) -> None:
    for query, force in enumerate(pull):
        for entry in range(np.uint64(offsets[query]), np.uint64(offsets[query + 1])):
            own = np.uint64(cell[entry])
            for k in range(len(width)):
                slopes[own, k] += force * weights[entry, k]
