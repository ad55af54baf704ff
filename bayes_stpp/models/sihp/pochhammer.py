"""The logarithm of the rising factorial, which is the heart of the negative binomial."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.arrays import Floats
from bayes_stpp.ops.caches import njit

#: From this argument on, the four terms of Stirling's series used here are good to 1e-12.
_STIRLING = 10


def log_pochhammer(start: Tensor, count: Floats) -> Tensor:
    """Return log Γ(start + count) - log Γ(start) for whole counts, differentiable in ``start``.

    It is several times faster than two ``lgamma``, and stays accurate when ``start`` is huge.
    """
    return _Rising.apply(start, count)


@njit(error_model="numpy")
def _series(x: float) -> tuple[float, float]:
    """Return the tail of Stirling's series for log Γ, and that for its derivative."""
    inverse = 1 / x
    square = inverse * inverse
    value = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    slope = square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))
    return value, -inverse / 2 - slope


@njit(error_model="numpy")
def _rising(start: Floats, count: Floats) -> tuple[Floats, Floats]:
    values, slopes = np.empty(len(start)), np.empty(len(start))
    for index in range(len(start)):
        x, left, product, derivative = start[index], count[index], 1.0, 0.0
        while left > 0 and (x < _STIRLING or (left <= _STIRLING and x < 1e9)):
            product, derivative = product * x, derivative * x + product
            x, left = x + 1, left - 1
        value, slope = math.log(product), derivative / product
        if left > 0:
            (low, low_slope), (high, high_slope) = _series(x), _series(x + left)
            growth = math.log1p(left / x)
            value += (x - 0.5) * growth + left * (math.log(x + left) - 1) + (high - low)
            slope += growth + (high_slope - low_slope)
        values[index], slopes[index] = value, slope
    return values, slopes


class _Rising(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, start: Tensor, count: Floats) -> Tensor:
        values, ctx.slopes = _rising(start.detach().contiguous().numpy(), count)
        return torch.from_numpy(values)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, None]:
        return pull * torch.from_numpy(ctx.slopes), None
