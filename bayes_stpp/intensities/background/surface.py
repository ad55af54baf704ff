"""The background's density in space: a learned mixture of smoothings of the observed places.

    density(s) = w₀ · base(s) + Σ_c w_c · layer_c(s)

The base is uniform, or log-linear in zone covariates. Each layer is a Gaussian kernel estimate
at one scale from one set of *anchors*, every kernel normalised to the region. The training window
is cut into folds of time, and within a fold the layers leave out that fold's own anchors.
Otherwise each event would explain itself and its offspring, and the finest layer would always win.

In a fit of format 1, a drift reweights the anchors towards where events have lately been.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely
import torch
from scipy import sparse
from torch import Tensor

from bayes_stpp.data.context.covariates import ZoneCovariates, weighted_moments
from bayes_stpp.data.projection import polygons
from bayes_stpp.data.region import Region, UniformSampler
from bayes_stpp.data.stored import storable, without_caches
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.drift import Drift, factors
from bayes_stpp.intensities.base import Params, Term
from bayes_stpp.intensities.paths import Draws, Launch
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.ops.arrays import Floats, Ints, choose, tensor
from bayes_stpp.ops.lattice import Lattice, snap
from bayes_stpp.ops.tiles import Tiles

#: Given centres and a scale, each Gaussian's mass in each of some shapes, ``[centres, shapes]``.
Inside = Callable[[Floats, float], sparse.csr_array]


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


class Blobs(NamedTuple):
    """A layer as Gaussians, each cut to the region and scaled back up to its weight.

    The weights sum to 1. A scale of 0 stands for points. With no blobs the layer is uniform.
    """

    centres: Floats
    weights: Floats
    scale: float


class Layers:
    """Kernel estimates from one set of anchors. Where a query sees no anchor they are uniform."""

    def __init__(
        self, anchors: Anchors, scales: Floats, region: Region, folds: int, drift: Drift | None
    ) -> None:
        self._anchors, self._region, self._stride = anchors, region, folds + 1
        self._scales, self._drift = scales, drift

    @cached_property
    def _lattices(self) -> list[Lattice]:
        return [Lattice(self._anchors.xy, scale) for scale in self._scales]

    @cached_property
    def _masses(self) -> list[Floats]:
        mass = self._region.boundary.gaussian_mass
        return [mass(lattice.centres, lattice.scale) for lattice in self._lattices]

    @cached_property
    def _tiles(self) -> tuple[Ints, Floats]:
        """Each anchor's tile, and the anchors that each fold sees in each tile."""
        assert self._drift is not None
        tile, counts = (
            self._drift.tile(self._anchors.xy),
            np.zeros((self._stride, self._drift.size)),
        )
        np.add.at(counts, (self._anchors.cell % self._stride, tile), 1)
        return tile, counts.sum(axis=0) - counts * (np.arange(self._stride) > 0)[:, None]

    def _visible(self, mark: Ints, fold: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """Return each query's range of anchors, and the range within it that is left out."""
        group = mark * self._anchors.by_mark * self._stride
        bounds = (group, group + self._stride, group + fold, group + fold + (fold > 0))
        first, stop, skip, resume = np.searchsorted(self._anchors.cell, np.stack(bounds))
        return first, stop, skip, resume

    def density(self, queries: Table, fold: int, recent: Floats | None) -> Floats:
        """Evaluate in one fold, ``[scales, queries]``, weighting anchors by ``recent`` counts."""
        density = np.full((len(self._scales), len(queries)), 1 / self._region.area)
        group = queries.mark * self._anchors.by_mark
        weights = np.ones(len(self._anchors.xy))
        if recent is not None:
            tile, usual = self._tiles
            weights = factors(recent, usual[fold])[tile]
        marks = np.unique(group)
        for mark, first, stop, skip, resume in zip(
            marks, *self._visible(marks, np.full(len(marks), fold)), strict=True
        ):
            rows, seen = group == mark, weights[first:stop].copy()
            seen[skip - first : resume - first] = 0
            if total := seen.sum():
                for row, lattice, mass in zip(density, self._lattices, self._masses, strict=True):
                    on_nodes = np.bincount(lattice.node[first:stop], seen, len(mass)) / mass
                    row[rows] = lattice.density(on_nodes, queries.xy[rows]) / total
        return density

    def blobs(self, mark: int, fold: int) -> list[Blobs]:
        """Return each layer as one mark sees it in one fold."""
        first, stop, skip, resume = np.ravel(self._visible(np.array([mark]), np.array([fold])))
        seen, blobs = np.r_[first:skip, resume:stop], []
        for lattice in self._lattices:
            nodes, counts = np.unique(lattice.node[seen], return_counts=True)
            blobs.append(Blobs(lattice.centres[nodes], counts / max(len(seen), 1), lattice.scale))
        return blobs

    def masses(self, inside: Inside, flat: Floats, mark: Ints, fold: Ints) -> Floats:
        """Integrate over shapes that tile the region, ``[queries, scales, shapes]``."""
        group = mark * self._anchors.by_mark
        cells = (
            max(group.max(initial=0), self._anchors.cell[-1] // self._stride) + 1
        ) * self._stride

        def visible(sums: np.ndarray) -> Floats:
            by_fold = sums.reshape(-1, self._stride, sums.shape[1])
            return by_fold.sum(axis=1)[group] - by_fold[group, fold] * (fold > 0)[:, None]

        seen = visible(np.bincount(self._anchors.cell, minlength=cells)[:, None])
        masses = np.empty((len(mark), len(self._scales), len(flat)))
        for scale, lattice in enumerate(self._lattices):
            within = inside(lattice.centres, lattice.scale)
            entries = 1 / within.sum(axis=1)[lattice.node], (self._anchors.cell, lattice.node)
            weights = sparse.csr_array(entries, shape=(cells, within.shape[0]))
            sums = visible((weights @ within).toarray()).clip(0)
            masses[:, scale] = np.where(seen > 0, sums / np.maximum(seen, 1), flat)
        return masses

    def draw(
        self,
        events: Table,
        fold: Ints,
        scale: Ints,
        recent: Floats | None,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw places; NaN where no anchor is visible, for the caller to draw uniformly.

        ``recent`` is ``[paths, tiles]``, and the events' sequence column holds their path.
        """
        first, stop, skip, resume = self._visible(events.mark, fold)
        seen, anchor = stop - first - (resume - skip), np.zeros(len(events), dtype=np.int64)
        for value in np.unique(fold):
            pending = np.flatnonzero((seen > 0) & (fold == value))
            if recent is not None:
                tile, usual = self._tiles
                paths, path = np.unique(events.sequence, return_inverse=True)
                chance = factors(recent[paths], usual[value]) * (usual[value] > 0)
                chance /= np.maximum(chance.max(axis=1, keepdims=True), 1e-300)
            while len(pending):
                tried = first[pending] + rng.integers(seen[pending])
                anchor[pending] = tried = (
                    tried + (tried >= skip[pending]) * (resume - skip)[pending]
                )
                if recent is None:
                    break
                pending = pending[rng.random(len(pending)) >= chance[path[pending], tile[tried]]]
        places, pending = np.full((len(events), 2), np.nan), np.flatnonzero(seen > 0)
        spread = self._scales[scale, None]
        centres = snap(self._anchors.xy[anchor], spread)
        while len(pending):
            places[pending] = rng.normal(centres[pending], spread[pending])
            pending = pending[~self._region.contains_km(places[pending])]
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
        drift: Drift | None = None,
    ) -> None:
        self._region, self.folds, self._scales, self.drift = region, folds, len(scales), drift
        self._sets = [Layers(own, scales, region, len(folds) - 1, drift) for own in anchors]
        self._zones = None if covariates is None else ZoneBase(covariates, region)
        self._tile_masses: dict[tuple[float, int], Term] = {}

    @cached_property
    def _uniform(self) -> Callable[[Ints, np.random.Generator], Floats]:
        return UniformSampler([self._region.shape])

    def _fold(self, time: Floats) -> Ints:
        return np.searchsorted(self.folds, time, side="right") % len(self.folds)

    def _layers(self, events: Table, queries: Table) -> Floats:
        """Evaluate every layer at queries of one sequence, ``[layers, queries]``."""
        group, recent = self._fold(queries.time), None
        if self.drift is not None:
            epochs, epoch = np.unique(self.drift.index(queries.time), return_inverse=True)
            group, recent = group + len(self.folds) * epoch, self.drift.recent(events, epochs)
        layers = np.empty((len(self._sets) * self._scales, len(queries)))
        for value in np.unique(group):
            (row, fold), rows = divmod(value, len(self.folds)), np.flatnonzero(group == value)
            counts = None if recent is None else recent[row]
            layers[:, rows] = np.vstack(
                [s.density(queries[rows], fold, counts) for s in self._sets]
            )
        return layers

    def density(self, events: Table, queries: Table) -> Term:
        """Return the density at each query given its mark and the earlier events, per km²."""
        flat = tensor(np.full(len(queries), 1 / self._region.area))
        base = (lambda _: flat) if self._zones is None else self._zones.density(queries.xy)
        if not self._sets:
            return base
        values = np.empty((len(self._sets) * self._scales, len(queries)))
        apart = queries.sequence * (self.drift is not None)  # Only drift tells sequences apart.
        for sequence in np.unique(apart):
            rows = apart == sequence
            values[:, rows] = self._layers(events[events.sequence == sequence], queries[rows])
        layers = torch.from_numpy(values)
        return lambda params: params["surface"][0] * base(params) + params["surface"][1:] @ layers

    def masses(self, shapes: Sequence[shapely.Geometry], inside: Inside, queries: Table) -> Term:
        """Integrate over shapes that tile the region, ``[queries, shapes]``, leaving out drift."""
        flat = shapely.area(np.array(shapes)) / self._region.area
        base = (lambda _: tensor(flat)) if self._zones is None else self._zones.masses(shapes)
        if not self._sets:
            return lambda params: base(params).expand(len(queries), -1)
        fold = self._fold(queries.time)
        layers = tensor(np.hstack([s.masses(inside, flat, queries.mark, fold) for s in self._sets]))
        return lambda params: params["surface"][0] * base(params) + params["surface"][1:] @ layers

    def blobs(self, events: Table, time: float, mark: int) -> list[Blobs]:
        """Return the layers at a time, given the earlier events, leaving out drift."""
        fold = int(self._fold(np.array([time]))[0])
        return [blobs for layers in self._sets for blobs in layers.blobs(mark, fold)]

    def tile_masses(self, tiling: Tiling, kinds: int) -> Term:
        """Return the mass in each tile, ``[(folds + 1) · kinds, tiles]``; see :meth:`row`."""
        if (key := (tiling.side, kinds)) not in self._tile_masses:
            shapes = [polygons(s) for s in shapely.intersection(tiling.boxes(), self._region.shape)]
            used = np.flatnonzero(shapely.area(shapes) > 0)
            tiles = Tiles([shapes[tile] for tile in used])
            middles = np.append(np.inf, (self.folds[1:] + self.folds[:-1]) / 2)
            queries = Table.of(middles.repeat(kinds), mark=np.tile(np.arange(kinds), len(middles)))
            masses, columns = (
                self.masses(tiles.shapes, tiles.masses, queries),
                torch.from_numpy(used),
            )
            nothing = tensor(np.zeros((len(queries), len(tiling))))
            self._tile_masses[key] = lambda params: nothing.index_add(1, columns, masses(params))
        return self._tile_masses[key]

    def row(self, queries: Table, kinds: int) -> Ints:
        """Find each query's row of the tiles' masses."""
        return self._fold(queries.time) * kinds + queries.mark

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self) | {"_tile_masses": {}}

    def draw(self, launch: Launch, events: Table, recent: Floats | None) -> Floats:
        """Draw a place for each event on a path, given any ``recent`` counts of the paths."""
        draws, draw, rng = launch.draws, launch.draw[events.sequence], launch.rng
        places, fold = np.full((len(draw), 2), np.nan), self._fold(events.time)
        part = choose(draws["surface"], draw, rng) if self._sets else np.zeros_like(draw)
        own, scale = np.divmod(part - 1, max(self._scales, 1))
        for index, layers in enumerate(self._sets):
            if len(rows := np.flatnonzero(own == index)):
                places[rows] = layers.draw(events[rows], fold[rows], scale[rows], recent, rng)
        if self._zones is not None:
            places[part == 0] = self._zones.draw(draws, draw[part == 0], rng)
        rest = np.isnan(places[:, 0])
        places[rest] = self._uniform(np.zeros(rest.sum(), dtype=np.int64), rng)
        return places
