"""Check and correct a normal approximation's margins, one coordinate at a time.

Let u be a coordinate in the normal's standard deviations, and s the slope of the log density along
the line on which the other coordinates follow their regression on u. The true margin has

    d/du log p(u) = E[s | u]        d²/du² log p(u) = E[ds/du | u] + Var[s | u]

The first gives its shape: the density's profile along that line, tilted to match the slopes that
training saw off it. The second is Louis's identity. At the best normal E[ds/du] = -1, so Var[s | u]
is the share of the normal's precision that is false. A funnel shows there, whatever else is right.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, special

from bayes_stpp.ops.arrays import Floats, Ints

#: With fewer gradients than this nothing is checked.
MIN_GRADIENTS = 100
_GRID = np.linspace(-8, 8, 641)
#: Where a profile is evaluated, with its long tail on the left.
_KNOTS = np.array([-6.0, -3.5, -1.7, 0.0, 1.3, 2.6])
#: A margin gets a profile if its mean slope bends from a line by more than this, in the root mean
#: square. Only the most bent so many do, since each knot costs a pass over the data.
_BENT, _MAX_PROFILES = 0.1, 12
#: A false share of this much makes a 90% interval cover 75%, and is a misfit of 1.
_FALSE_SHARE = 0.5
#: So is this much mass so far out, where the profile is about to end.
_FAR_MASS, _FAR = 0.05, 5.0
#: A profile is taken to fall no further than this, so that a cliff does not bend its spline.
_DEEPEST = 40.0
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
        # The identity is exact only for a normal target, so the widening is its first-order part.
        return median + (u - median) * math.sqrt(1 + min(self.false_share, _FALSE_SHARE))


def estimate(
    normal: Normal,
    u: Floats,
    slopes: Floats,
    log_density: Callable[[Floats], Floats],
    is_exact: bool = True,
) -> list[Margin]:
    """Estimate the margin of each of the normal's coordinates.

    Parameters
    ----------
    u, slopes
        At draws from near the normal: each coordinate, standardised, and the log density's slope
        along its line, both ``[draws, coordinates]``.
    log_density
        Evaluates the target at ``[points, size]``.
    is_exact
        Whether the slopes are free of noise. If not, their variance says nothing of a margin.
    """
    bends = np.array([_bend(own, slope) for own, slope in zip(u.T, slopes.T, strict=True)])
    most_bent = np.argsort(-np.abs(bends))[:_MAX_PROFILES]
    margins = []
    at_mean = log_density(normal.mean[None])[0]
    for index, bend in enumerate(bends):
        shape = None
        errors = slopes[:, index] + u[:, index]
        if abs(bend) > _BENT and index in most_bent and np.isfinite(at_mean):
            knots = np.sort(-np.sign(bend) * _KNOTS)
            heights = np.zeros(len(knots))
            points = normal.mean + knots[knots != 0, None] * normal.lines[index]
            heights[knots != 0] = log_density(points) - at_mean
            shape, errors = _shape(knots, heights, u[:, index], slopes[:, index])
        weights = _weights(shape, u[:, index])
        errors = _fit_line(u[:, index], errors, weights)[1]
        margins.append(Margin(shape, float(weights @ errors**2) if is_exact else 0.0))
    return margins


def corrected(normal: Normal, margins: list[Margin], points: Floats) -> Floats:
    """Move the normal's draws to the margins. Other coordinates follow by their regression."""
    u = normal.standardise(points[:, normal.coordinates])
    moves = np.array([m.transport(own) - own for m, own in zip(margins, u.T, strict=True)])
    correlations = normal.lines[:, normal.coordinates] / normal.sds
    damped = (correlations + _RIDGE * np.eye(len(margins))) / (1 + _RIDGE)
    return points + np.linalg.solve(damped, moves).T @ normal.lines


def _bend(u: Floats, slopes: Floats) -> float:
    """Return the size of the slope's even part: negative if the long tail is on the left."""
    even = np.abs(u) - np.abs(u).mean()
    columns = np.column_stack([np.ones(len(u)), u, even / even.std()])
    return float(np.linalg.lstsq(columns, slopes)[0][2])


def _shape(knots: Floats, heights: Floats, u: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Return a margin's log density on the grid from its profile, and the slopes' errors."""
    heights = np.nan_to_num(heights, posinf=0.0).clip(min=-_DEEPEST)
    # The departure from the normal is interpolated, by a spline that cannot overshoot at a cliff.
    spline = interpolate.PchipInterpolator(knots, heights + knots**2 / 2)
    inside = np.clip(_GRID, knots[0], knots[-1])
    beyond = _GRID - inside
    fall = np.abs(beyond * (spline(inside, 1) - inside)) + beyond**2 / 2
    profile = spline(inside) - inside**2 / 2 - fall
    errors = slopes - np.interp(u, _GRID, np.gradient(profile, _GRID))
    (offset, tilt), errors = _fit_line(u, errors, _weights(profile, u))
    seen = np.clip(_GRID, -2, 2)
    return profile + offset * seen + tilt * seen**2 / 2, errors


def _weights(log_density: Floats | None, u: Floats) -> Floats:
    """Discount draws that lie where the margin has less mass than the normal."""
    weights = np.ones(len(u))
    if log_density is not None:
        log_ratio = log_density - log_density[len(_GRID) // 2] + _GRID**2 / 2
        weights = np.exp(np.minimum(np.interp(u, _GRID, log_ratio), 0))
    return weights / weights.sum()


def _fit_line(u: Floats, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the intercept and slope by weighted least squares, and the residuals."""
    columns = np.column_stack([np.ones(len(u)), u])
    root = np.sqrt(weights)
    line = np.linalg.lstsq(columns * root[:, None], values * root)[0]
    return line, values - columns @ line
