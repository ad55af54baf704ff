"""The modulated surface's mass in cells, at many moments, with its gradient.

    sums[i, cell] = Σ_{d in cell} drift[e, d] · cycle[p, d] · Σ_r time[m, r] · masses[b, r, d]

d is a district and r a pattern; b, m, e and p are the rows that hold at moment i. The cost is
moments × districts × patterns.
"""

import numpy as np

from bayes_stpp.ops.adjoint import Pullback
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit


def pattern_sums(rows: Ints, cell: Ints, *factors: Floats) -> tuple[Floats, Pullback]:
    """Take ``[moments, 4]`` rows of the factors ``masses``, ``time``, ``drift`` and ``cycle``."""
    sums = _forward(rows, cell, *factors)
    return sums, lambda cotangent: _backward(rows, cell, *factors, cotangent)


@njit(inline="always")
def _mix(masses: Floats, time: Floats, mixed: Floats) -> None:
    mixed[:] = 0.0
    for pattern in range(len(time)):
        weight = time[pattern]
        for district in range(len(mixed)):
            mixed[district] += weight * masses[pattern, district]


@njit(fastmath={"reassoc", "contract"})
def _forward(
    rows: Ints, cell: Ints, masses: Floats, time: Floats, drift: Floats, cycle: Floats
) -> Floats:
    sums, mixed = np.zeros((len(rows), cell.max() + 1)), np.empty(len(cell))
    for moment in range(len(rows)):
        base, step, epoch, stratum = rows[moment]
        _mix(masses[base], time[step], mixed)
        for district in range(len(cell)):
            tilt = drift[epoch, district] * cycle[stratum, district]
            sums[moment, cell[district]] += tilt * mixed[district]
    return sums


@njit(fastmath={"reassoc", "contract"})
def _backward(
    rows: Ints,
    cell: Ints,
    masses: Floats,
    time: Floats,
    drift: Floats,
    cycle: Floats,
    cotangent: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    by_masses, by_time = np.zeros_like(masses), np.zeros_like(time)
    by_drift, by_cycle = np.zeros_like(drift), np.zeros_like(cycle)
    mixed, by_mixed = np.empty(len(cell)), np.empty(len(cell))
    for moment in range(len(rows)):
        base, step, epoch, stratum = rows[moment]
        _mix(masses[base], time[step], mixed)
        for district in range(len(cell)):
            by_sum = cotangent[moment, cell[district]]
            by_drift[epoch, district] += by_sum * mixed[district] * cycle[stratum, district]
            by_cycle[stratum, district] += by_sum * mixed[district] * drift[epoch, district]
            by_mixed[district] = by_sum * drift[epoch, district] * cycle[stratum, district]
        for pattern in range(time.shape[1]):
            weight, dot = time[step, pattern], 0.0
            own, by_own = masses[base, pattern], by_masses[base, pattern]
            for district in range(len(cell)):
                dot += by_mixed[district] * own[district]
                by_own[district] += by_mixed[district] * weight
            by_time[step, pattern] += dot
    return by_masses, by_time, by_drift, by_cycle


def pattern_products(pairs: Ints, time: Floats, place: Floats) -> tuple[Floats, Pullback]:
    """Return time[m] @ place[c] for each pair (m, c), with no array of pairs by patterns."""
    return _products(pairs, time, place), lambda by: _product_gradients(pairs, time, place, by)


@njit(fastmath=True, error_model="numpy")
def _products(pairs: Ints, time: Floats, place: Floats) -> Floats:
    products = np.zeros(len(pairs))
    for row in range(len(pairs)):
        for pattern in range(time.shape[1]):
            products[row] += time[pairs[row, 0], pattern] * place[pairs[row, 1], pattern]
    return products


@njit(fastmath=True, error_model="numpy")
def _product_gradients(
    pairs: Ints, time: Floats, place: Floats, cotangent: Floats
) -> tuple[Floats, Floats]:
    by_time, by_place = np.zeros_like(time), np.zeros_like(place)
    for row in range(len(pairs)):
        step, square = pairs[row, 0], pairs[row, 1]
        for pattern in range(time.shape[1]):
            by_time[step, pattern] += cotangent[row] * place[square, pattern]
            by_place[square, pattern] += cotangent[row] * time[step, pattern]
    return by_time, by_place
