"""The background's density in space: a learned mixture of smoothings of the observed places.

    density(s) = w₀ · base(s) + Σ_c w_c · layer_c(s)

The base is uniform, or log-linear in zone covariates. Each layer is a Gaussian kernel estimate
at one scale from one set of *anchors*, every kernel normalised to the region. The training window
is cut into folds of time, and within a fold the layers leave out that fold's own anchors.
Otherwise each event would explain itself and its offspring, and the finest layer would always win.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
import torch
from torch import Tensor

from bayes_stpp.data.covariates import ZoneCovariates, weighted_moments
from bayes_stpp.data.region import Region, UniformSampler
from bayes_stpp.data.stored import storable
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.base import Params, Term
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.ops.arrays import Floats, Ints, choose, tensor
from bayes_stpp.ops.lattice import Lattice


@storable("anchors")
@dataclass(frozen=True, eq=False)
class Anchors:
    """Observed places that layers smooth, sorted by ``cell = group · (folds + 1) + fold``.

    A query sees the anchors of its own group (its mark, if ``by_mark``) outside its own fold.
    Fold 0 stands for all times outside the training window, and is never left out.
    """

    name: str
    xy: Floats
    cell: Ints
    by_mark: bool = False


class Layer:
    """A kernel estimate at one scale. Where a query sees no anchor it is uniform."""

    def __init__(self, anchors: Anchors, scale: float, region: Region, folds: int) -> None:
        self._anchors, self._region, self._stride = anchors, region, folds + 1
        self._lattice = Lattice(anchors.xy, scale)

    @cached_property
    def _mass(self) -> Floats:
        return self._region.boundary.gaussian_mass(self._lattice.centres, self._lattice.scale)

    def cell(self, mark: Ints, fold: Ints) -> Ints:
        """Return the cell of each query."""
        return mark * self._anchors.by_mark * self._stride + fold

    def visible(self, cell: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """Return each cell's range of anchors, and the range within it that is left out."""
        group = cell - cell % self._stride
        bounds = (group, group + self._stride, cell, np.where(cell == group, cell, cell + 1))
        first, stop, skip, resume = np.searchsorted(self._anchors.cell, np.stack(bounds))
        return first, stop, skip, resume

    def density(self, xy: Floats, cell: Ints) -> Floats:
        """Evaluate at places, per km²."""
        density = np.full(len(xy), 1 / self._region.area)
        cells, node = np.unique(cell), self._lattice.node
        for value, first, stop, skip, resume in zip(cells, *self.visible(cells), strict=True):
            seen = np.concatenate([node[first:skip], node[resume:stop]])
            if len(seen):
                weights = np.bincount(seen, minlength=len(self._mass)) / self._mass / len(seen)
                rows = cell == value
                density[rows] = self._lattice.density(weights, xy[rows])
        return density

    def draw(self, cell: Ints, rng: np.random.Generator) -> Floats:
        """Draw places; NaN where no anchor is visible, for the caller to draw uniformly."""
        first, stop, skip, resume = self.visible(cell)
        seen = stop - first - (resume - skip)
        anchor = first + (rng.random(len(cell)) * seen).astype(np.int64)
        anchor += np.where(anchor >= skip, resume - skip, 0)
        places, pending = np.full((len(cell), 2), np.nan), np.flatnonzero(seen > 0)
        lattice = self._lattice
        while len(pending):
            tried = rng.normal(lattice.centres[lattice.node[anchor[pending]]], lattice.scale)
            places[pending] = tried
            pending = pending[~self._region.contains_km(tried)]
        return places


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

    def draw(self, draws: Draws, draw: Ints, rng: np.random.Generator) -> Floats:
        """Draw one place for each entry of ``draw``."""
        effect = draws["zone_effect"] @ self._values.T
        weights = self._areas * np.exp(effect - effect.max(axis=1, keepdims=True))
        return self._sampler(choose(weights, draw, rng), rng)


class Surface:
    """The mixture, with weights ``surface``: the base first, then each set of anchors by scale.

    Parameters
    ----------
    folds
        The edges in time of the folds.
    """

    def __init__(
        self,
        region: Region,
        anchors: tuple[Anchors, ...],
        scales: Floats,
        folds: Floats,
        covariates: ZoneCovariates | None = None,
    ) -> None:
        self._region, self._folds = region, folds
        self._layers = [Layer(a, s, region, len(folds) - 1) for a in anchors for s in scales]
        self._zones = None if covariates is None else ZoneBase(covariates, region)

    @cached_property
    def _uniform(self) -> Callable[[Ints, np.random.Generator], Floats]:
        return UniformSampler([self._region.shape])

    def _fold(self, time: Floats) -> Ints:
        return np.searchsorted(self._folds, time, side="right") % len(self._folds)

    def density(self, queries: Table) -> Term:
        """Return the density at each query given its mark, per km²."""
        flat = tensor(np.full(len(queries), 1 / self._region.area))
        base = (lambda _: flat) if self._zones is None else self._zones.density(queries.xy)
        if not self._layers:
            return base
        fold = self._fold(queries.time)
        columns = [
            layer.density(queries.xy, layer.cell(queries.mark, fold)) for layer in self._layers
        ]
        layers = torch.from_numpy(np.stack(columns))
        return lambda params: params["surface"][0] * base(params) + params["surface"][1:] @ layers

    def draw(
        self, draws: Draws, draw: Ints, time: Floats, mark: Ints, rng: np.random.Generator
    ) -> Floats:
        """Draw a place for each event, ``[events, 2]``."""
        places = np.full((len(draw), 2), np.nan)
        part, fold = np.zeros(len(draw), dtype=np.int64), self._fold(time)
        if self._layers:
            part = choose(draws["surface"], draw, rng)
        for index, layer in enumerate(self._layers, start=1):
            if len(rows := np.flatnonzero(part == index)):
                places[rows] = layer.draw(layer.cell(mark[rows], fold[rows]), rng)
        if self._zones is not None:
            places[part == 0] = self._zones.draw(draws, draw[part == 0], rng)
        rest = np.isnan(places[:, 0])
        places[rest] = self._uniform(np.zeros(rest.sum(), dtype=np.int64), rng)
        return places
