"""A density in space that is log-linear in the covariates of zones."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import shapely
import torch
from torch import Tensor

from bayes_stpp.data.context.covariates import ZoneCovariates, weighted_moments
from bayes_stpp.data.region import Region, UniformSampler
from bayes_stpp.intensities.base import Params, Term
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.ops.arrays import Floats, Ints, choose, tensor


class ZoneBase:
    """A density ∝ exp(covariates · ``zone_effect``); land in no zone gets the mean covariates."""

    def __init__(self, covariates: ZoneCovariates, region: Region) -> None:
        self._region, self._pieces = region, []
        rest = region.shape
        for shape in region.zones_km(covariates.zones):
            self._pieces.append(shape & rest)
            rest = rest - shape
        self._pieces.append(rest)
        self._areas = shapely.area(np.array(self._pieces))
        mean, spread = weighted_moments(covariates.values, self._areas[:-1])
        self.spread = spread
        self._values = np.vstack([(covariates.values - mean) / spread, np.zeros(len(mean))])

    @cached_property
    def _sampler(self) -> UniformSampler:
        return UniformSampler(self._pieces)

    def density(self, xy: Floats) -> Term:
        """Return the density at places, per km²."""
        piece = torch.from_numpy(self._region.locate(self._pieces, xy))
        values, areas = tensor(self._values), tensor(self._areas)

        def term(params: Params) -> Tensor:
            height = (values @ params["zone_effect"]).softmax(0)
            return (height / (height @ areas))[piece]

        return term

    def masses(self, shapes: Sequence[shapely.Geometry]) -> Term:
        """Return the mass in shapes that tile the region, ``[shapes]``."""
        overlaps = shapely.intersection(np.array(self._pieces)[:, None], np.array(shapes))
        values, areas = tensor(self._values), tensor(shapely.area(overlaps))

        def term(params: Params) -> Tensor:
            masses = (values @ params["zone_effect"]).softmax(0) @ areas
            return masses / masses.sum()

        return term

    def draw(self, draws: Draws, draw: Ints, rng: np.random.Generator) -> Floats:
        """Draw one place for each entry of ``draw``."""
        effect = draws["zone_effect"] @ self._values.T
        weights = self._areas * np.exp(effect - effect.max(axis=1, keepdims=True))
        return self._sampler(choose(weights, draw, rng), rng)
