"""The background's density in space: a learned mixture of smoothings of the observed places.

    density(s) = w₀ · base(s) + Σ_c w_c · layer_c(s)

The base is uniform, or log-linear in zone covariates. Each layer is a Gaussian kernel estimate
at one scale from one set of *anchors*, every kernel normalised to the region. No event may be its
own anchor, so the layers differ from one *stage* of time to the next.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
import torch
from scipy import sparse

from bayes_stpp.data.context.covariates import ZoneCovariates
from bayes_stpp.data.projection import polygons
from bayes_stpp.data.region import Region
from bayes_stpp.data.stored import without_caches
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.drift import Drift
from bayes_stpp.intensities.background.placing import LayerTable
from bayes_stpp.intensities.background.zones import ZoneBase
from bayes_stpp.intensities.base import Params, Term
from bayes_stpp.intensities.paths import Draws, Launch, count_draws, params_at
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.ops.arrays import Floats, Ints, choose, tensor
from bayes_stpp.ops.lattice import snap
from bayes_stpp.ops.tiles import Tiles

#: Given centres and a scale, each Gaussian's mass in each of some shapes, ``[centres, shapes]``.
Inside = Callable[[Floats, float], sparse.csr_array]


class Blobs(NamedTuple):
    """A density made of Gaussians, each cut to the region and scaled back up to its weight.

    The weights sum to 1. A scale of 0 stands for points. With no blobs the density is uniform.
    """

    centres: Floats
    weights: Floats
    scale: float


class Mixture(ABC):
    """The base and ``size`` layers, which change at the times ``edges``."""

    drift: Drift | None = None

    def __init__(
        self, region: Region, covariates: ZoneCovariates | None, size: int, edges: Floats
    ) -> None:
        self._region, self._size, self.edges = region, size, edges
        self._zones = None if covariates is None else ZoneBase(covariates, region)
        self._tiles: dict[float, tuple[Ints, Tiles]] = {}
        self._tile_masses: dict[tuple[float, int], Term] = {}

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self) | {"_tiles": {}, "_tile_masses": {}}

    def given(self, events: Table) -> "Mixture":
        """Return the surface once it has taken in any of these events that follow its training."""
        return self

    def weights(self, params: Params) -> torch.Tensor:
        """Return the weights of the base and of each layer, ``[..., 1 + size]``."""
        return params["surface"]

    @abstractmethod
    def stage(self, time: Floats) -> Ints:
        """Find the stage of each time."""

    @abstractmethod
    def moments(self) -> Floats:
        """Return a time in each stage."""

    @abstractmethod
    def blobs(self, events: Table, time: float, mark: int) -> tuple[list[Blobs], Floats]:
        """Return the layers at a time as blobs and their shares, ``[size, blobs]``; no drift."""

    @abstractmethod
    def _layers(self, events: Table, queries: Table) -> Floats:
        """Evaluate the layers, ``[size, queries]``."""

    @abstractmethod
    def _layer_masses(self, inside: Inside, flat: Floats, mark: Ints, stage: Ints) -> Floats:
        """Integrate the layers, ``[queries, size, shapes]``. ``flat`` is a uniform's masses."""

    @abstractmethod
    def _draw_layers(
        self, launch: Launch, events: Table, layer: Ints, recent: Floats | None
    ) -> Floats:
        """Draw each event's place from its layer; NaN where the place is to be uniform."""

    @property
    def region(self) -> Region:
        """The region that the density fills."""
        return self._region

    @property
    def table(self) -> LayerTable | None:
        """The layers for the compiled loop that draws places, if it serves this surface."""
        return None

    def weights_by_draw(self, draws: Draws) -> Floats:
        """Return :meth:`weights` for every draw, ``[draws, 1 + size]``."""
        if not self._size:
            return np.ones((count_draws(draws), 1))
        own = {name: tensor(values) for name, values in draws.items() if name.startswith("surface")}
        return self.weights(own).numpy()

    def _mixed(self, base: Term, layers: Floats) -> Term:
        values = torch.from_numpy(layers)

        def term(params: Params) -> torch.Tensor:
            weights = self.weights(params)
            return weights[0] * base(params) + weights[1:] @ values

        return term

    def density(self, events: Table, queries: Table) -> Term:
        """Return the density at each query given its mark and the earlier events, per km²."""
        flat = tensor(np.full(len(queries), 1 / self._region.area))
        base = (lambda _: flat) if self._zones is None else self._zones.density(queries.xy)
        return self._mixed(base, self._layers(events, queries)) if self._size else base

    def masses(self, shapes: Sequence[shapely.Geometry], inside: Inside, queries: Table) -> Term:
        """Integrate over shapes that tile the region, ``[queries, shapes]``, leaving out drift."""
        flat = shapely.area(np.array(shapes)) / self._region.area
        base = (lambda _: tensor(flat)) if self._zones is None else self._zones.masses(shapes)
        if not self._size:
            return lambda params: base(params).expand(len(queries), -1)
        stage = self.stage(queries.time)
        return self._mixed(base, self._layer_masses(inside, flat, queries.mark, stage))

    def _tiled(self, tiling: Tiling) -> tuple[Ints, Tiles]:
        """Return the numbers of the tiles that touch the region, and their parts inside it."""
        if tiling.side not in self._tiles:
            shapes = [polygons(s) for s in shapely.intersection(tiling.boxes(), self._region.shape)]
            used = np.flatnonzero(shapely.area(shapes) > 0)
            self._tiles[tiling.side] = used, Tiles([shapes[tile] for tile in used])
        return self._tiles[tiling.side]

    def tile_masses(self, tiling: Tiling, kinds: int) -> Term:
        """Return the mass in each tile, ``[stages · kinds, tiles]``; see :meth:`row`."""
        if (key := (tiling.side, kinds)) not in self._tile_masses:
            (used, tiles), moments = self._tiled(tiling), self.moments()
            queries = Table.of(moments.repeat(kinds), mark=np.tile(np.arange(kinds), len(moments)))
            masses = self.masses(tiles.shapes, tiles.masses, queries)
            nothing, columns = tensor(np.zeros((len(queries), len(tiling)))), torch.from_numpy(used)
            self._tile_masses[key] = lambda params: nothing.index_add(1, columns, masses(params))
        return self._tile_masses[key]

    def tile_masses_by_draw(
        self, tiling: Tiling, draws: Draws, shares: Floats, stages: Ints
    ) -> Floats:
        """Return the masses in some stages, ``[stages, draws, tiles]``, for all marks together.

        ``shares`` holds each draw's share of each mark.
        """
        used, tiles = self._tiled(tiling)
        weights, kinds = self.weights_by_draw(draws), shares.shape[1]
        base = flat = shapely.area(np.array(tiles.shapes)) / self._region.area
        if self._zones is not None:
            zoned, effects = self._zones.masses(tiles.shapes), {"zone_effect": draws["zone_effect"]}
            base = np.stack([zoned(params_at(effects, i)).numpy() for i in range(len(weights))])
        masses = np.zeros((len(stages), len(weights), len(tiling)))
        masses[:, :, used] = weights[:, :1] * base
        if self._size:
            mark = np.tile(np.arange(kinds), len(stages))
            layers = self._layer_masses(tiles.masses, flat, mark, stages.repeat(kinds))
            joint = (shares[:, :, None] * weights[:, None, 1:]).reshape(len(weights), -1)
            masses[:, :, used] += joint @ layers.reshape(len(stages), joint.shape[1], len(used))
        return masses

    def row(self, queries: Table, kinds: int) -> Ints:
        """Find each query's row of the tiles' masses."""
        return self.stage(queries.time) * kinds + queries.mark

    def draw(self, launch: Launch, events: Table, recent: Floats | None) -> Floats:
        """Draw a place for each event on a path, given any ``recent`` counts of the paths."""
        draws, draw, rng = launch.draws, launch.draw[events.sequence], launch.rng
        places, part = np.full((len(draw), 2), np.nan), np.zeros_like(draw)
        if self._size:
            part = choose(self.weights_by_draw(draws), draw, rng)
            rows = np.flatnonzero(part > 0)
            places[rows] = self._draw_layers(launch, events[rows], part[rows] - 1, recent)
        if self._zones is not None:
            places[part == 0] = self._zones.draw(draws, draw[part == 0], rng)
        rest = np.isnan(places[:, 0])
        places[rest] = self._region.uniform(np.zeros(rest.sum(), dtype=np.int64), rng)
        return places


def scatter(
    anchors: Floats, scale: Floats | float, region: Region, rng: np.random.Generator
) -> Floats:
    """Draw a place in the region from the Gaussian that a lattice gives each anchor."""
    spread = np.broadcast_to(scale, len(anchors))[:, None]
    centres, places, pending = snap(anchors, spread), np.empty_like(anchors), np.arange(len(spread))
    while len(pending):
        places[pending] = rng.normal(centres[pending], spread[pending])
        pending = pending[~region.contains_km(places[pending])]
    return places
