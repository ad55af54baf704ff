"""One gamma level for the whole region, times an independent gamma factor in each cell.

The cells' factors, of shape α and mean 1, integrate out in closed form. That leaves an integral
over u = log level of

    exp((shape + N) u - rate · e^u) · Π_c (1 + e^u Λ_c / α)^-(α + N_c)

which is log-concave, and is taken by Gauss-Legendre quadrature to about 1e-6.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, tensor
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.gamma import log_gamma_cdf

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
#: The integral is cut off where the log of its integrand has fallen by this much.
_FALL = 18.0

_compiled = njit(error_model="numpy")


def log_marginal(
    counts: Floats, integrals: Tensor, shape: Tensor, rate: Tensor, local: Tensor, ceiling: Tensor
) -> Tensor:
    """Return log E[Π_c factor_c^N_c · exp(-factor_c · Λ_c)] for each kind of block, ``[kinds, n]``.

    ``counts`` and ``integrals`` are ``[n, cells]``. The level's ``shape`` and ``rate`` are
    ``[kinds, n]``, and it lies below ``ceiling``. ``local`` is α.
    """
    distinct, which = np.unique(counts, return_inverse=True)
    values = tensor(distinct)
    pochhammer = torch.lgamma(local + values) - torch.lgamma(local) - values * local.log()
    of_cells = pochhammer[torch.from_numpy(which.reshape(counts.shape))].sum(1)
    integral = by_hand(partial(_log_integral, counts), integrals, shape, rate, local, ceiling)
    return integral + shape * rate.log() - torch.lgamma(shape) + of_cells


def _log_integral(
    counts: Floats, integrals: Floats, shape: Floats, rate: Floats, local: Floats, ceiling: Floats
) -> tuple[Floats, Pullback]:
    """Integrate, and divide by the level's prior mass below the ceiling."""
    moments, by_integral = _quadrature(counts, integrals, shape, rate, float(local), float(ceiling))
    value, by_shape, by_rate, by_local, by_ceiling = moments
    mass = np.reshape(log_gamma_cdf(shape.ravel(), (rate * ceiling).ravel()), (3, *shape.shape))

    def pullback(cotangent: Floats) -> tuple[Floats, ...]:
        highest = ceiling if np.isfinite(ceiling) else 0.0
        return (
            (cotangent[..., None] * by_integral).sum(axis=0),
            cotangent * (by_shape - mass[1]),
            cotangent * (by_rate - highest * mass[2]),
            (cotangent * by_local).sum(),
            (cotangent * (by_ceiling - rate * mass[2])).sum(),
        )

    return value - mass[0], pullback


@_compiled
def _log_integrand(
    u: float, counts: Floats, integrals: Floats, shape: float, rate: float, local: float
) -> tuple[float, float, float]:
    """Return its value and its first two derivatives."""
    level = math.exp(u)
    value, first, second = shape * u - rate * level, shape - rate * level, -rate * level
    for cell in range(len(counts)):
        odds = level * max(integrals[cell], 0.0) / local
        pull = (local + counts[cell]) * odds / (1 + odds)
        value += counts[cell] * u - (local + counts[cell]) * math.log1p(odds)
        first += counts[cell] - pull
        second -= pull / (1 + odds)
    return value, first, second


@_compiled
def _bounds(
    counts: Floats, integrals: Floats, shape: float, rate: float, local: float, ceiling: float
) -> tuple[float, float, float]:
    """Return the limits of the integral, and the log integrand's peak between them."""
    given = counts, integrals, shape, rate, local
    top = math.log(ceiling)
    mode = min(math.log((shape + counts.sum()) / (rate + integrals.sum())), top)
    peak, first, second = _log_integrand(mode, *given)
    for _ in range(50):
        following = min(mode + min(max(-first / second, -1.0), 1.0), top)
        if not (following - mode) ** 2 * -second > 1e-8:
            break
        mode = following
        peak, first, second = _log_integrand(mode, *given)
    reach = math.sqrt(2 * _FALL / -second)
    low, high = mode - reach, min(mode + min(reach, 3.0), top)
    # On a concave function, Newton's steps towards a level end on its far side.
    for _ in range(2):
        value, first, _ = _log_integrand(low, *given)
        low += (peak - _FALL - value) / first
        if high < top:
            value, first, _ = _log_integrand(high, *given)
            high = min(high + (peak - _FALL - value) / first, top)
    return low, high, peak


@_compiled
def _quadrature(
    counts: Floats, integrals: Floats, shapes: Floats, rates: Floats, local: float, ceiling: float
) -> tuple[Floats, Floats]:
    """Return the log integral with its derivatives by the scalars, and those by the integrals."""
    kinds, rows = shapes.shape
    cells = counts.shape[1]
    moments, by_integral = np.zeros((5, kinds, rows)), np.zeros((kinds, rows, cells))
    by_cell = np.empty(cells)
    for row in range(rows):
        count = counts[row].sum()
        for kind in range(kinds):
            shape, rate = shapes[kind, row], rates[kind, row]
            given = counts[row], integrals[row], shape, rate, local
            low, high, peak = _bounds(*given, ceiling)
            total = mean_log = mean_level = mean_by_local = 0.0
            for node in range(len(_NODES)):
                u = low + (high - low) * (_NODES[node] + 1) / 2
                level = math.exp(u)
                value, by_local = (shape + count) * u - rate * level, 0.0
                for cell in range(cells):
                    odds = level * max(integrals[row, cell], 0.0) / local
                    log_odds = math.log1p(odds) if odds > 0 else 0.0
                    factor = (1 + counts[row, cell] / local) / (1 + odds)
                    value -= (local + counts[row, cell]) * log_odds
                    by_local += factor * odds - log_odds
                    by_cell[cell] = -level * factor
                weight = _WEIGHTS[node] * (high - low) / 2 * math.exp(value - peak)
                total += weight
                mean_log += weight * u
                mean_level += weight * level
                mean_by_local += weight * by_local
                for cell in range(cells):
                    by_integral[kind, row, cell] += weight * by_cell[cell]
            by_integral[kind, row] /= total
            moments[0, kind, row] = peak + math.log(total)
            moments[1, kind, row] = mean_log / total
            moments[2, kind, row] = -mean_level / total
            moments[3, kind, row] = mean_by_local / total
            if high == math.log(ceiling):
                edge = math.exp(_log_integrand(high, *given)[0] - peak)
                moments[4, kind, row] = edge / total / ceiling
    return moments, by_integral


@_compiled
def draw_level(
    counts: Floats, integrals: Floats, shape: Floats, rate: Floats, local: Floats, ceiling: Floats,
    rng: np.random.Generator,
) -> Floats:  # fmt: skip
    """Draw each path's level given the part of the block that has been seen, by rejection."""
    levels = np.empty(len(shape))
    for path in range(len(shape)):
        given = counts[path], integrals[path], shape[path], rate[path], local[path]
        low, high, peak = _bounds(*given, ceiling[path])
        u = rng.uniform(low, high)
        while peak - _log_integrand(u, *given)[0] > rng.standard_exponential():
            u = rng.uniform(low, high)
        levels[path] = math.exp(u)
    return levels
