"""A whitened Gaussian field on periods of time and cells of space.

    cov(y(t, s), y(t', s')) = σ² · exp(-(t - t')² / 2ℓ_t² - |s - s'|² / 2ℓ_s²)

The covariance is a Kronecker product, so y = σ · (root_t ⊗ root_x ⊗ root_y) · noise. In time the
root is a Cholesky factor. Adding later periods only adds rows to it, so the future continues the
fitted past with exactly the conditional distribution of the Gaussian process. In space the noise
sits on knots, and cells take the knots' kriging estimate, rescaled to the variance σ².

The factor on the intensity is exp(y) over its mean in the training window. The background's rate
is then the mean rate, and does not trade off against the field, which would slow the sampler.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.grid import Grid
from bayes_stpp.data.stored import storable
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.base import Params
from bayes_stpp.models.lgcp import roots
from bayes_stpp.ops.adjoint import by_hand
from bayes_stpp.ops.arrays import Floats, Ints

#: There are this many cells from one knot to the next.
CELLS_PER_KNOT = 2
#: The Cholesky factor's cost is cubic in the periods.
_MAX_PERIODS = 2000


@storable("field")
@dataclass(frozen=True, eq=False)
class GaussianField:
    """The field's layout: ``periods`` equal parts of ``[start, end)``, and a grid unless in time
    alone. Before ``start`` the field holds its first value.

    Attributes
    ----------
    shares
        The weight of each of the grid's cells, in use or not, in the mean of exp(y).
    """

    start: float
    end: float
    periods: int
    grid: Grid | None
    shares: Floats

    @property
    def length(self) -> float:
        """The length of a period."""
        return (self.end - self.start) / self.periods

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the noise: periods, then knots from west to east and south to north."""
        return (self.periods, *(len(among) for among, _ in self._axes))

    def edges(self, until: float) -> Floats:
        """Return the times at which the field changes, up to ``until`` or just past it."""
        count = max(math.ceil((until - self.start) / self.length), 0) + 1
        if count > _MAX_PERIODS:
            raise InputError(
                f"The field would have to be continued for {count:,} periods, and the limit is "
                f"{_MAX_PERIODS:,}. Use a shorter horizon, or fit fewer periods."
            )
        # Counting from the end keeps rounding from putting a training time in a future period.
        return self.end + self.length * (np.arange(1, count + 1) - self.periods)

    def period(self, times: Floats) -> Ints:
        """Number the period of each time."""
        return np.searchsorted(self.edges(times.max(initial=self.start)), times, side="right")

    def cell(self, xy: Floats) -> Ints:
        """Number the cell of each place."""
        return np.zeros(len(xy), np.int64) if self.grid is None else self.grid.locate(xy)

    @cached_property
    def _axes(self) -> list[tuple[Floats, Floats]]:
        """For x and y: the squared distances among knots, and from knots to cells."""
        if self.grid is None:
            return []
        axes = []
        for count in (self.grid.columns, self.grid.rows):
            cells = self.grid.spacing * np.arange(count)
            knots = np.linspace(0, cells[-1], math.ceil((count - 1) / CELLS_PER_KNOT) + 1)
            knots = knots[coarse_to_fine(len(knots)), None]
            axes.append(((knots - knots.T) ** 2, (knots - cells) ** 2))
        return axes

    @cached_property
    def _order(self) -> Ints:
        return coarse_to_fine(self.periods)

    def log_factor(self, params: Params, periods: int) -> Tensor:
        """Return the log factor as ``[at least periods, all cells]``.

        The noise of periods past the training window is selected by ``field_future``. At zero
        there is none, and the result is the log of the expected factor.
        """
        values = self.values(params, periods)
        return values - (values[: self.periods].exp() @ torch.from_numpy(self.shares)).mean().log()

    def values(self, params: Params, periods: int) -> Tensor:
        """Return y itself, in the same shape."""
        sd, noise, known = params["field_sd"], params["field_noise"], self.periods
        order = np.append(self._order, np.arange(known, periods))
        lags = (self.length * (order[:, None] - order)) ** 2
        root = by_hand(partial(roots.cholesky, lags), params["field_time_scale"])[np.argsort(order)]
        noise, unseen = noise.reshape(known, -1), None
        if periods > known:
            later, key = np.zeros((periods - known, noise.shape[1])), params["field_future"]
            if key == 0:
                unseen = sd**2 * root[:, known:].square().sum(1, keepdim=True)
            else:
                seed = int(key.detach().numpy().view(np.uint64))
                later = np.random.default_rng(seed).standard_normal(later.shape)
            noise = torch.cat([noise, torch.from_numpy(later)])
        values = (sd * root) @ noise
        if self._axes:
            scale = params["field_space_scale"]
            across, up = (by_hand(partial(roots.kriging, *axis), scale) for axis in self._axes)
            values = (across.T @ (values.view(-1, len(across), len(up)) @ up)).flatten(1)
        return values if unseen is None else values + unseen / 2


def coarse_to_fine(count: int) -> Ints:
    """Order points on a line so that each is the farthest from those before it.

    The first noise terms then set the broad shape whatever the scale, which helps the sampler.
    """
    points, order = np.arange(count), [count // 2]
    while len(order) < count:
        order.append(int(np.abs(points[:, None] - order).min(axis=1).argmax()))
    return np.array(order)
