"""The sampling error of the surface, as a factor on each square after the training window.

The surface is a kernel estimate, Σ_j K(c, j) · count_j / n, and its weights do not hold the error
that comes of having only n events. A count's variance is about its mean, so the relative error is

    error(c) = Σ_j K(c, j) · √(share_j / n) · noise_j / share_c

with standard normal noise. Blur adds to that variance. If places have effects of their own, then
where events are dense their posterior holds most of it already, and that share is left out.

The factor is the error's exponential, scaled to a mean of 1. It acts on no training event, since
those are the sample. The parameter ``surface_error`` selects the noise, and near zero, where the
posterior's mode is, there is none.
"""

from functools import cached_property

import numpy as np
from scipy import special

from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.modulated.squares import Squares
from bayes_stpp.ops.arrays import Floats

#: Where the surface rests on next to no events, the error's standard deviation is held to this.
_MAX_SD = 1.0
#: At its best bandwidth, a kernel estimate in the plane has a squared bias of half its variance.
_WITH_BLUR = 1.5
#: An optimiser brings ``surface_error`` at least this near to zero.
_AT_MODE = 0.01


class SurfaceError:
    """The error of a surface that has ``scales`` and is built from ``anchors`` events.

    ``own_variance`` is the prior variance of a square's own effect, or 0 if it has none.

    Attributes
    ----------
    start
        The end of the training window, from which it acts.
    """

    def __init__(
        self, squares: Squares, scales: Floats, anchors: int, start: float, own_variance: float
    ) -> None:
        self._own_variance = own_variance
        self.start, self.squares, self._anchors = start, squares, anchors
        tiling = squares.tiling
        self._shape = tiling.rows, tiling.columns
        self._up, self._across = (_spreading(size, scales / tiling.side) for size in self._shape)

    def _laid_out(self, values: Floats) -> Floats:
        every = np.zeros(self._shape)
        every.flat[self.squares.tiles] = values
        return every

    def _in_use(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-2], -1)[..., self.squares.tiles]

    @cached_property
    def _inside(self) -> Floats:
        """The mass in the region of a kernel from each square, ``[scales, rows, columns]``."""
        land = self._laid_out(self.squares.land / self.squares.land.max())
        return np.maximum(self._up @ land @ self._across, land.clip(1e-3))

    def _smoothed(self, values: Floats) -> Floats:
        """Spread values from each square at each scale, as densities, ``[scales, squares]``."""
        return self._in_use(self._up @ (self._laid_out(values) / self._inside) @ self._across)

    @cached_property
    def _layers(self) -> Floats:
        return self._smoothed(self.squares.counts / max(self.squares.counts.sum(), 1))

    def factor(self, params: Params) -> Floats | None:
        """Return the factor on each square; ``None`` if it is 1."""
        key = params["surface_error"].detach().numpy()
        if abs(key) < _AT_MODE:
            return None
        weights, land = params["surface"].detach().numpy(), self.squares.land
        by_scale = weights[1:].reshape(-1, len(self._up)).sum(axis=0)
        density = weights[0] * land.max() + by_scale @ self._layers + 1e-300
        spreads = np.sqrt(density * land / land.max() / self._anchors)
        noise = np.random.default_rng(int(key.view(np.uint64))).standard_normal(len(land))
        error = by_scale @ self._smoothed(spreads * noise) / density
        sources = by_scale[:, None, None] * self._laid_out(spreads) / self._inside
        up, across, sources = (a[:, None] * a for a in (self._up, self._across, sources))
        sd = np.sqrt(self._in_use((up @ sources @ across).sum(axis=(0, 1)))) / density
        scale = np.sqrt(_WITH_BLUR / (1 + self._own_variance * self._anchors * density))
        scale *= _MAX_SD / np.maximum(scale * sd, _MAX_SD)
        return np.exp(scale * error - (scale * sd) ** 2 / 2)


def _spreading(size: int, widths: Floats) -> Floats:
    """Return each square's share of a Gaussian from each middle, ``[widths, size, size]``."""
    gaps = np.abs(np.arange(size) - np.arange(size)[:, None])
    near, far = (special.ndtr(-(gaps + half) / widths[:, None, None]) for half in (-0.5, 0.5))
    return (near - far).round(12)  # Products of the far tails would be denormal, and slow.
