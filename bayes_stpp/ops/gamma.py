"""The gamma distribution cut off above: its normaliser with gradients, and draws."""

import math
from typing import Any

import numba
import numpy as np
import torch
from scipy import special
from torch import Tensor

from bayes_stpp.ops.arrays import Floats


def log_gamma_cdf(shape: Tensor, limit: Tensor) -> Tensor:
    """Return log P(X < limit) for X ~ Gamma(shape, 1), both ``[n]``.

    Unlike ``torch.special.gammainc`` it has a gradient in the shape and does not underflow.
    """
    return _LogCdf.apply(shape, limit)


class _LogCdf(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, shape: Tensor, limit: Tensor) -> Tensor:
        value, by_shape, by_limit = _series(shape.contiguous().numpy(), limit.contiguous().numpy())
        ctx.slopes = by_shape, by_limit
        ctx.shape = shape.numpy()
        return torch.from_numpy(value)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, Tensor]:
        by_shape, by_limit = ctx.slopes
        cut = by_limit > 0
        by_shape = by_shape.copy()
        by_shape[cut] -= special.digamma(ctx.shape[cut] + 1)
        return pull * torch.from_numpy(by_shape), pull * torch.from_numpy(by_limit)


@numba.njit(cache=True, error_model="numpy")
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
