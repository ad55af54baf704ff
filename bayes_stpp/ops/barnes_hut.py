"""Old, distant events taken in clumps, so that a query need not visit every earlier event.

Events are cut into runs of each power of two, and each run is a tree in space. A clump stands in
as four points in (lag, distance²), one standard deviation either side of its means. Their weights
make the sum exact for any kernel that is linear in each of the two, and nearly so for a cubic.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit

#: The shortest run has 2 to this power events, and as many of the latest are always taken singly.
_SHORTEST = 6
#: A clump of up to this many events is taken singly too, as four points would save nothing.
_LEAF = 6
#: A run may last this share of its lag, and a clump have this width relative to lag and distance.
_LONGEST, _WIDEST = 0.5, 0.7
#: The most that a clump's share of the sum so far, times the cube of its relative width, may be.
_TOLERANCE = 7e-5
#: In that sum, lags are longer by this share of the mean gap between events. Kernels flatten at
#: short lags, so an event of a moment ago must not make all the others look negligible.
_SOONEST = 0.1
#: The columns of ``BarnesHutTree.shape``: the total strength, and its means, variances and radii².
_MASS, _T, _X, _Y, _TT, _XX, _XY, _YY, _RADIUS, _REACH = range(10)


class BarnesHutTree(NamedTuple):
    """The trees of all runs.

    Attributes
    ----------
    root
        The first node of each run, ``[powers, runs]``.
    order, span
        Event numbers; and for each node its stretch of them and its first child, or 0.
    moments
        Each node's weights summed with (1, t) × (1, x, y, x² + y²) about its means.
    """

    root: Ints
    order: Ints
    span: Ints
    shape: Floats
    moments: Floats


def plant(time: Floats, xy: Floats, strength: Floats, weights: Floats) -> BarnesHutTree:
    """Build the trees. Each event carries a positive ``strength`` times a row of ``weights``."""
    powers = max((len(time) >> _SHORTEST).bit_length() - 1, 0)
    root = np.zeros((powers, len(time) >> _SHORTEST), np.int64)
    order, span = _divide(xy, root)
    return BarnesHutTree(root, order, span, *_summarise(order, span, time, xy, strength, weights))


@njit()
def _divide(xy: Floats, root: Ints) -> tuple[Ints, Ints]:
    count, nodes = len(xy), 0
    order, span = (
        np.empty(len(root) * count, np.int64),
        np.empty((2 * len(root) * count, 3), np.int64),
    )
    for entry in range(len(order)):
        order[entry] = entry % count
    for power in range(len(root)):
        size = 1 << (power + _SHORTEST)
        for run in range(count // size):
            root[power, run], low = nodes, power * count + run * size
            span[nodes, 0], span[nodes, 1] = low, low + size
            nodes += 1
    node = 0
    while node < nodes:
        low, high = span[node, 0], span[node, 1]
        span[node, 2] = 0
        if high - low > _LEAF:
            middle = _halve(order, low, high, xy)
            span[node, 2] = nodes
            span[nodes, 0], span[nodes, 1] = low, middle
            span[nodes + 1, 0], span[nodes + 1, 1] = middle, high
            nodes += 2
        node += 1
    return order, span[:nodes].copy()


@njit()
def _halve(order: Ints, low: int, high: int, xy: Floats) -> int:
    """Cut across the middle of the longer side, and return where the second part begins."""
    west = south = math.inf
    east = north = -math.inf
    for j in order[low:high]:
        west, east = min(west, xy[j, 0]), max(east, xy[j, 0])
        south, north = min(south, xy[j, 1]), max(north, xy[j, 1])
    axis, cut = (0, (west + east) / 2) if east - west > north - south else (1, (south + north) / 2)
    middle = low
    for entry in range(low, high):
        if xy[order[entry], axis] < cut:
            order[entry], order[middle] = order[middle], order[entry]
            middle += 1
    return middle if middle > low else (low + high) // 2  # All are at one place.


@njit()
def _summarise(
    order: Ints, span: Ints, time: Floats, xy: Floats, strength: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    shape, moments = np.zeros((len(span), 10)), np.zeros((len(span), 8, weights.shape[1]))
    for node in range(len(span)):
        own, members = shape[node], order[span[node, 0] : span[node, 1]]
        for j in members:  # Running means stay exact where all the values are the same.
            own[_MASS] += strength[j]
            for column, value in ((_T, time[j]), (_X, xy[j, 0]), (_Y, xy[j, 1])):
                own[column] += strength[j] / own[_MASS] * (value - own[column])
        for j in members:
            t, x, y = time[j] - own[_T], xy[j, 0] - own[_X], xy[j, 1] - own[_Y]
            for column, value in ((_TT, t * t), (_XX, x * x), (_XY, x * y), (_YY, y * y)):
                own[column] += strength[j] / own[_MASS] * value
            own[_RADIUS] = max(own[_RADIUS], x * x + y * y)
            own[_REACH] = max(own[_REACH], t * t)
            for row, value in enumerate((1.0, x, y, x * x + y * y)):
                for k in range(weights.shape[1]):
                    moments[node, row, k] += strength[j] * weights[j, k] * value
                    moments[node, row + 4, k] += strength[j] * weights[j, k] * value * t
    return shape, moments


@njit(error_model="numpy")
def visit(
    forest: BarnesHutTree, time: Floats, xy: Floats, strength: Floats, first: int, stop: int,
    now: float, x: float, y: float, core: float, singles: Ints, clumps: Ints,
) -> tuple[int, int]:  # fmt: skip
    """Cover the events from ``first`` to ``stop`` by ``singles`` and ``clumps``; count both.

    Shares are judged by strength / (lag · (distance² + core)), the heaviest tail that is likely.
    """
    root, order, span, shape, _ = forest
    alone, together, total, end = 0, 0, 0.0, stop
    soonest = _SOONEST * (now - time[first]) / (stop - first) if stop > first else 0.0
    while end > first:
        power, longest = -1, _LONGEST * (now - time[end - 1])
        while power + 1 < len(root) and stop - end >= 1 << _SHORTEST:
            size = 1 << (power + 1 + _SHORTEST)
            if end % size or end - size < first or time[end - 1] - time[end - size] > longest:
                break
            power += 1
        began = alone
        if power < 0:
            end -= 1
            singles[alone] = end
            alone += 1
        else:
            end -= 1 << (power + _SHORTEST)
            # Nodes that wait their turn are stacked at the far end of `clumps`.
            top = len(clumps) - 1
            clumps[top] = root[power, end >> (power + _SHORTEST)]
            while top < len(clumps):
                node = clumps[top]
                top += 1
                if not span[node, 2]:
                    for entry in range(span[node, 0], span[node, 1]):
                        singles[alone] = order[entry]
                        alone += 1
                    continue
                squared = (x - shape[node, _X]) ** 2 + (y - shape[node, _Y]) ** 2
                lag = now - shape[node, _T]
                usual = shape[node, _MASS] / (lag * (squared + core))
                width = shape[node, _RADIUS] / (squared + 1e-300) + shape[node, _REACH] / lag**2
                if width <= _WIDEST**2 and usual * width * math.sqrt(width) <= _TOLERANCE * total:
                    clumps[together], total = node, total + usual
                    together += 1
                else:
                    top -= 2
                    clumps[top], clumps[top + 1] = span[node, 2], span[node, 2] + 1
        for j in singles[began:alone]:
            squared = (x - xy[j, 0]) ** 2 + (y - xy[j, 1]) ** 2
            total += strength[j] / ((now - time[j] + soonest) * (squared + core))
    return alone, together


@njit(error_model="numpy")
def stand_ins(
    forest: BarnesHutTree, node: int, now: float, x: float, y: float, weights: Floats
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return a clump's two lags and two distances², and write their ``[2, 2, columns]`` weights."""
    shape, moments = forest.shape, forest.moments
    lag, dx, dy = now - shape[node, _T], shape[node, _X] - x, shape[node, _Y] - y
    xx, yy = shape[node, _XX], shape[node, _YY]
    spread, squared = xx + yy, dx * dx + dy * dy + xx + yy
    along = dx * dx * xx + 2 * dx * dy * shape[node, _XY] + dy * dy * yy
    in_time = max(math.sqrt(shape[node, _TT]), 1e-3 * lag)
    in_space = max(math.sqrt(max(4 * along, 0.0) + spread**2), 1e-3 * squared, 1e-300)
    for k in range(weights.shape[2]):
        for i in range(2):  # The later point has the shorter lag.
            tilt = (1 - 2 * i) / in_time
            mass = moments[node, 0, k] + tilt * moments[node, 4, k]
            outward = (
                2 * dx * (moments[node, 1, k] + tilt * moments[node, 5, k])
                + 2 * dy * (moments[node, 2, k] + tilt * moments[node, 6, k])
                + (moments[node, 3, k] + tilt * moments[node, 7, k] - spread * mass)
            ) / in_space
            weights[i, 0, k], weights[i, 1, k] = (mass - outward) / 4, (mass + outward) / 4
    return (lag - in_time, lag + in_time), (max(squared - in_space, 0.0), squared + in_space)
