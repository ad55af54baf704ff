"""The gamma distribution cut off above: its normaliser with gradients, and draws."""

import math

import numpy as np
from scipy import special

from bayes_stpp.ops.adjoint import Pullback
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.ops.caches import njit


def log_gamma_cdf(shape: Floats, limit: Floats) -> tuple[Floats, Floats, Floats]:
    """Return log P(X < limit) for X ~ Gamma(shape, 1), and its slope in each, all ``[n]``.

    Unlike ``scipy.special.gammainc`` it does not underflow.
    """
    value, by_shape, by_limit = _series(shape, limit)
    cut = by_limit > 0
    by_shape[cut] -= special.digamma(shape[cut] + 1)
    return value, by_shape, by_limit


def mean_below(shape: Floats, rate: Floats, ceiling: Floats) -> Floats:
    """Return the mean of a gamma variable that lies below ``ceiling``."""
    limit = rate * ceiling
    return (
        shape / rate * np.exp(log_gamma_cdf(shape + 1, limit)[0] - log_gamma_cdf(shape, limit)[0])
    )


def log_marginal(
    counts: Floats, gamma: Floats, integrals: Floats, ceiling: Floats
) -> tuple[Floats, Pullback]:
    """Return log E[X^count · exp(-X · integral)] for a gamma variable X below ``ceiling``.

    ``gamma`` holds the shapes and rates, ``[n, 2]``. The pullback is for all but the counts.
    """
    shape, rate = gamma.T.copy()
    shapes, rates, growth = shape + counts, rate + integrals, np.log1p(integrals / rate)
    after, before = log_gamma_cdf(shapes, rates * ceiling), log_gamma_cdf(shape, rate * ceiling)
    value = special.gammaln(shapes) - special.gammaln(shape) + after[0] - before[0]

    def pullback(pull: Floats) -> tuple[Floats, ...]:
        highest = ceiling if np.isfinite(ceiling) else 0.0
        by_shape = special.digamma(shapes) - special.digamma(shape) - growth + after[1] - before[1]
        by_integral = highest * after[2] - shapes / rates
        by_rate = by_integral + shape / rate - highest * before[2]
        by_gamma = np.column_stack([pull * by_shape, pull * by_rate])
        return by_gamma, pull * by_integral, pull @ (rates * after[2] - rate * before[2])

    return value - counts * np.log(rates) - shape * growth, pullback


@njit(error_model="numpy")
def _series(shape: Floats, limit: Floats) -> tuple[Floats, Floats, Floats]:
    """Sum P = x^a e^-x / Γ(a + 1) · Σ_k x^k / ((a + 1)…(a + k)); the caller adds ψ(a + 1)."""
    value, by_shape, by_limit = np.zeros(len(shape)), np.zeros(len(shape)), np.zeros(len(shape))
    for index in range(len(shape)):
        a, x = shape[index], limit[index]
        if not x < a + 9 * math.sqrt(a) + 40:  # The tail past here is below rounding error.
            continue
        term, total, harmonic, slope, k = 1.0, 1.0, 0.0, 0.0, 0
        while term > 1e-17 * total and k < 10_000_000:
            k += 1
            term *= x / (a + k)
            harmonic += 1 / (a + k)
            total += term
            slope += term * harmonic
        value[index] = a * math.log(x) - x - math.lgamma(a + 1) + math.log(total)
        by_shape[index] = math.log(x) - slope / total
        by_limit[index] = a / (x * total)
    return value, by_shape, by_limit


def draw_gamma_below(
    shape: Floats, rate: Floats, ceiling: Floats, rng: np.random.Generator
) -> Floats:
    """Draw from Gamma(shape, rate) conditioned to be at most ``ceiling``."""
    draws = rng.gamma(shape) / rate
    over = np.flatnonzero(draws > ceiling)
    shape, rate, ceiling = shape[over], rate[over], ceiling[over]
    below = special.gammainc(shape, rate * ceiling)
    inverted = special.gammaincinv(shape, below * rng.random(len(over))) / rate
    # Where the mass below the ceiling underflows, all of it lies against the ceiling.
    draws[over] = np.where(below > 1e-290, np.minimum(inverted, ceiling), ceiling)
    return draws
