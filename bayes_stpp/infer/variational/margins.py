"""Check and correct a normal approximation's margins, one coordinate at a time.

Let u be a coordinate in the normal's standard deviations, and s the slope of the log density along
the line on which the other coordinates follow their regression on u. The true margin has

    d/du log p(u) = E[s | u]        d²/du² log p(u) = E[ds/du | u] + Var[s | u]

The first gives its shape, by regression on the slopes that training saw; a long tail beyond them
comes from the density's profile along the line. The second is Louis's identity. At the best normal
E[ds/du] = -1, so Var[s | u] is the share of the normal's precision that is false. A funnel shows
there, however many other margins are right.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, special

from bayes_stpp.ops.arrays import Floats, Ints

#: With fewer gradients than this nothing is checked.
MIN_GRADIENTS = 100
_GRID = np.linspace(-8, 8, 641)
#: The mean slope is linear between these knots. It is taken for the normal's unless it explains
#: this many times the variance that noise would.
_KNOTS, _SIGNIFICANT = np.array([-2.5, -1.6, -1.0, -0.5, 0.0, 0.5, 1.0, 1.6, 2.5]), 4.0
#: Where a long tail's profile is evaluated. Each knot costs a pass over the data.
_TAIL = np.array([2.0, 3.2, 4.5, 6.5])
#: A tail is long if its log density is this far above the normal's at the first of those knots.
#: Only the longest so many get a profile.
_LONG, _MAX_PROFILES = 0.25, 15
#: A funnel with this false share is 2.1 times as wide as the normal, so that even once widened a
#: 90% interval covers 75%. That is a misfit of 1.
_FALSE_SHARE = 0.77
#: So is this much mass so far out, where the profile is about to end.
_FAR_MASS, _FAR = 0.05, 5.0
#: Keeps the corrections of nearly collinear coordinates from pulling draws off their ridge.
_RIDGE = 0.05


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal's mean, and its covariance's rows for some coordinates, ``[coordinates, size]``."""

    mean: Floats
    coordinates: Ints
    covariances: Floats

    @cached_property
    def sds(self) -> Floats:
        """The standard deviation of each of the coordinates."""
        return np.sqrt(np.diag(self.covariances[:, self.coordinates]))

    @cached_property
    def lines(self) -> Floats:
        """How the whole vector moves with one standard deviation of each of the coordinates."""
        return self.covariances / self.sds[:, None]

    def standardise(self, values: Floats) -> Floats:
        """Turn values of the coordinates into standard deviations from the mean."""
        return (values - self.mean[self.coordinates]) / self.sds


@dataclass(frozen=True, eq=False)
class Margin:
    """The estimate of one margin, in the normal's standard deviations.

    Attributes
    ----------
    log_density
        Its shape on a grid, before widening; ``None`` if that is the normal's.
    false_share
        The share of the normal's precision that the true margin lacks.
    """

    log_density: Floats | None
    false_share: float

    @property
    def misfit(self) -> float:
        """Past 1, the margin is too far from the normal's for the correction to be trusted."""
        far = 0.0
        if self.log_density is not None:
            far = special.softmax(self.log_density)[np.abs(_GRID) > _FAR].sum()
        return float(max(self.false_share / _FALSE_SHARE, far / _FAR_MASS))

    def transport(self, u: Floats) -> Floats:
        """Carry standard normal draws to this margin, keeping their order."""
        median = 0.0
        if self.log_density is not None:
            density = np.exp(self.log_density - self.log_density.max())
            below = (density.cumsum() - density / 2) / density.sum()
            u = np.interp(special.ndtr(u), below, _GRID)
            median = float(np.interp(0.5, below, _GRID))
        # 1 / √(1 - share) suits a pure funnel and overshoots elsewhere. This is its log's tangent.
        return median + (u - median) * math.exp(min(self.false_share, _FALSE_SHARE) / 2)


class Sample(NamedTuple):
    """Draws from near the normal.

    Attributes
    ----------
    u, slopes
        Each coordinate, standardised, and the log density's slope along its line, both
        ``[draws, coordinates]``.
    log_weights
        The target's log density less the normal's. ``None`` if the evaluations were noisy, as on
        minibatches; the slopes' variance then says nothing of a margin.
    """

    u: Floats
    slopes: Floats
    log_weights: Floats | None


def estimate(
    normal: Normal, sample: Sample, log_density: Callable[[Floats], Floats]
) -> list[Margin]:
    """Estimate each coordinate's margin. ``log_density`` evaluates the target at some points."""
    fits = [_mean_slope(u, slopes) for u, slopes in zip(sample.u.T, sample.slopes.T, strict=True)]
    ends = np.array([np.interp([-_TAIL[0], _TAIL[0]], _GRID, ratio) for ratio, _ in fits])
    least = np.sort(ends, axis=None)[:-_MAX_PROFILES].max(initial=_LONG)
    margins = []
    for index, (log_ratio, errors) in enumerate(fits):
        shape = log_ratio - _GRID**2 / 2
        for side in np.array([-1, 1])[ends[index] > least]:
            heights = log_density(normal.mean + side * _TAIL[:, None] * normal.lines[index])
            shape = _with_tail(shape[::side], heights)[::side]
        share = 0.0
        if sample.log_weights is not None:
            share = _false_share(sample.u[:, index], errors, sample.log_weights, log_ratio)
        margins.append(Margin(shape if log_ratio.any() else None, share))
    return margins


def corrected(normal: Normal, margins: list[Margin], points: Floats) -> Floats:
    """Move the normal's draws to the margins. Other coordinates follow by their regression."""
    u = normal.standardise(points[:, normal.coordinates])
    moves = np.array([m.transport(own) - own for m, own in zip(margins, u.T, strict=True)])
    correlations = normal.lines[:, normal.coordinates] / normal.sds
    damped = (correlations + _RIDGE * np.eye(len(margins))) / (1 + _RIDGE)
    return points + np.linalg.solve(damped, moves).T @ normal.lines


def _mean_slope(u: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Return the log of the margin over the normal on the grid, and the slopes' residuals."""
    excess = slopes + u
    hats = np.column_stack([np.interp(u, _KNOTS, unit) for unit in np.eye(len(_KNOTS))])
    # The faint ridge holds at the normal a knot that no draw came near.
    at_knots = np.linalg.solve(hats.T @ hats + 0.1 * np.eye(len(_KNOTS)), hats.T @ excess)
    fitted = hats @ at_knots
    errors = excess - fitted
    if fitted @ fitted <= _SIGNIFICANT * len(_KNOTS) * np.mean(errors**2):
        return np.zeros(len(_GRID)), errors
    # Past the knots the density may not rise again.
    ends = min(at_knots[-1], _KNOTS[-1]), max(at_knots[0], _KNOTS[0])
    on_grid = np.interp(_GRID, _KNOTS, at_knots, left=ends[1], right=ends[0])
    log_ratio = integrate.cumulative_trapezoid(on_grid, _GRID, initial=0)
    return log_ratio - log_ratio[len(_GRID) // 2], errors


def _with_tail(shape: Floats, heights: Floats) -> Floats:
    """Replace a log density's right tail by the profile at the tail's knots."""
    if not np.isfinite(heights).all():
        return shape
    tail = _TAIL[0] < _GRID
    beyond = np.maximum(_GRID[tail] - _TAIL[-1], 0)
    fall = interpolate.PchipInterpolator(_TAIL, heights - heights[0])(_GRID[tail] - beyond)
    return np.append(shape[~tail], shape[~tail][-1] + fall - beyond * (1 + beyond / 2))


def _false_share(u: Floats, errors: Floats, log_weights: Floats, log_ratio: Floats) -> float:
    """Estimate Var[s | u], as far as the density's values bear it out."""
    own = np.interp(u, _GRID, log_ratio)
    weights = np.exp(np.minimum(own, 0))  # Draws past a cliff have wild slopes, and no mass.
    weights /= weights.sum()
    # Ripples add to the slopes' variance and leave the margin alone. What does widen it is the
    # slope in u of Cov[s, log weight | u], which in a funnel equals that variance but is noisier.
    rest = log_weights - own
    terms = weights * u * errors * (rest - weights @ rest)
    highest = terms.sum() + 2 * terms.std() * math.sqrt(len(terms))
    return float(np.clip(highest, 0, weights @ errors**2))
