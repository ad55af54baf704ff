"""The logarithm of the rising factorial, and the negative binomials that are made of it."""

import math
from functools import partial

import numpy as np
from torch import Tensor

from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.ops.caches import njit

#: From this argument on, the four terms of Stirling's series used here are good to 1e-12.
_STIRLING = 10
#: Keeps the gradient finite when a component's chance is fixed at zero.
_LEAST_CHANCE = 1e-300


def log_pochhammer(start: Tensor, count: Floats) -> Tensor:
    """Return log Γ(start + count) - log Γ(start) for whole counts, differentiable in ``start``.

    It is several times faster than two ``lgamma``, and stays accurate when ``start`` is huge.
    """
    return by_hand(partial(_with_pullback, count), start)


def _with_pullback(count: Floats, start: Floats) -> tuple[Floats, Pullback]:
    values, slopes = _rising(start, count)
    return values, lambda cotangent: (cotangent * slopes,)


@njit(error_model="numpy")
def _series(x: float) -> tuple[float, float]:
    """Return the tail of Stirling's series for log Γ, and that for its derivative."""
    inverse = 1 / x
    square = inverse * inverse
    value = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    slope = square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))
    return value, -inverse / 2 - slope


@njit(error_model="numpy")
def _one_rising(x: float, left: float) -> tuple[float, float]:
    product, derivative = 1.0, 0.0
    while left > 0 and (x < _STIRLING or (left <= _STIRLING and x < 1e9)):
        product, derivative = product * x, derivative * x + product
        x, left = x + 1, left - 1
    value, slope = math.log(product), derivative / product
    if left > 0:
        (low, low_slope), (high, high_slope) = _series(x), _series(x + left)
        growth = math.log1p(left / x)
        value += (x - 0.5) * growth + left * (math.log(x + left) - 1) + (high - low)
        slope += growth + (high_slope - low_slope)
    return value, slope


@njit(error_model="numpy")
def _rising(start: Floats, count: Floats) -> tuple[Floats, Floats]:
    values, slopes = np.empty(len(start)), np.empty(len(start))
    for index in range(len(start)):
        values[index], slopes[index] = _one_rising(start[index], count[index])
    return values, slopes


def log_mixture(count: Floats, chance: Tensor, mean: Tensor, excess: Tensor) -> Tensor:
    """Return each count's log probability plus log count!, under a mixture of negative binomials.

    The tensors are ``[components, counts]``. A component's variance is mean + excess · mean².
    """
    return by_hand(partial(_mixture_with_pullback, count), chance, mean, excess)


def _mixture_with_pullback(
    count: Floats, chance: Floats, mean: Floats, excess: Floats
) -> tuple[Floats, Pullback]:
    values, slopes = _mixture(count, chance, mean, excess)
    return values, lambda cotangent: tuple(slopes * cotangent)


@njit(error_model="numpy")
def _mixture(count: Floats, chance: Floats, mean: Floats, excess: Floats) -> tuple[Floats, Floats]:
    values = np.empty(len(count))
    slopes = np.empty((3, *mean.shape))
    by_chance, by_mean, by_excess = slopes[0], slopes[1], slopes[2]
    logs = np.empty(len(mean))
    for at in range(len(count)):
        for part in range(len(mean)):
            shape = 1 / excess[part, at]
            odds = mean[part, at] / shape
            rising, by_shape = _one_rising(shape, count[at])
            log_rest = math.log1p(odds)
            logs[part] = rising + count[at] * math.log(odds) - (count[at] + shape) * log_rest
            by_log_odds = (count[at] - mean[part, at]) / (1 + odds)
            by_mean[part, at] = by_log_odds / mean[part, at]
            by_excess[part, at] = shape * (by_log_odds - shape * (by_shape - log_rest))
        highest = logs.max()
        total = 0.0
        for part in range(len(mean)):
            by_chance[part, at] = math.exp(logs[part] - highest)
            total += by_chance[part, at] * (chance[part, at] + _LEAST_CHANCE)
        values[at] = highest + math.log(total)
        for part in range(len(mean)):
            by_chance[part, at] /= total
            posterior = by_chance[part, at] * (chance[part, at] + _LEAST_CHANCE)
            by_mean[part, at] *= posterior
            by_excess[part, at] *= posterior
    return values, slopes
