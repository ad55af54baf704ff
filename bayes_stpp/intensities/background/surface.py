"""A surface whose layers leave out one fold of time, and see all the rest.

Independent sequences use it, as a place is then mostly explained by those of other sequences. So
do fits of formats 1 and 2. In format 1, a drift reweights the anchors towards where events have
lately been.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_stpp.data.context.covariates import ZoneCovariates
from bayes_stpp.data.region import Region
from bayes_stpp.data.stored import storable
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.drift import Drift, factors
from bayes_stpp.intensities.background.mixture import Blobs, Inside, Mixture, scatter
from bayes_stpp.intensities.paths import Launch
from bayes_stpp.ops.arrays import Floats, Ints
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
        places, rows = np.full((len(events), 2), np.nan), np.flatnonzero(seen > 0)
        centres = self._anchors.xy[anchor[rows]]
        places[rows] = scatter(centres, self._scales[scale[rows]], self._region, rng)
        return places


class Surface(Mixture):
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
        super().__init__(region, covariates, len(anchors) * len(scales), folds)
        self.folds, self._scales, self.drift = folds, len(scales), drift
        self._sets = [Layers(own, scales, region, len(folds) - 1, drift) for own in anchors]

    def stage(self, time: Floats) -> Ints:
        return np.searchsorted(self.folds, time, side="right") % len(self.folds)

    def moments(self) -> Floats:
        return np.append(np.inf, (self.folds[1:] + self.folds[:-1]) / 2)

    def blobs(self, events: Table, time: float, mark: int) -> tuple[list[Blobs], Floats]:
        fold = int(self.stage(np.array([time]))[0])
        blobs = [blobs for layers in self._sets for blobs in layers.blobs(mark, fold)]
        return blobs, np.eye(self._size)

    def _layers(self, events: Table, queries: Table) -> Floats:
        values = np.empty((self._size, len(queries)))
        apart = queries.sequence * (self.drift is not None)  # Only drift tells sequences apart.
        for sequence in np.unique(apart):
            rows = apart == sequence
            values[:, rows] = self._of_sequence(events[events.sequence == sequence], queries[rows])
        return values

    def _of_sequence(self, events: Table, queries: Table) -> Floats:
        group, recent = self.stage(queries.time), None
        if self.drift is not None:
            epochs, epoch = np.unique(self.drift.index(queries.time), return_inverse=True)
            group, recent = group + len(self.folds) * epoch, self.drift.recent(events, epochs)
        layers = np.empty((self._size, len(queries)))
        for value in np.unique(group):
            (row, fold), rows = divmod(value, len(self.folds)), np.flatnonzero(group == value)
            counts = None if recent is None else recent[row]
            layers[:, rows] = np.vstack(
                [s.density(queries[rows], fold, counts) for s in self._sets]
            )
        return layers

    def _layer_masses(self, inside: Inside, flat: Floats, mark: Ints, stage: Ints) -> Floats:
        return np.hstack([layers.masses(inside, flat, mark, stage) for layers in self._sets])

    def _draw_layers(
        self, launch: Launch, events: Table, layer: Ints, recent: Floats | None
    ) -> Floats:
        places, fold = np.empty((len(events), 2)), self.stage(events.time)
        own, scale = np.divmod(layer, self._scales)
        for index, layers in enumerate(self._sets):
            if len(rows := np.flatnonzero(own == index)):
                arguments = events[rows], fold[rows], scale[rows], recent, launch.rng
                places[rows] = layers.draw(*arguments)
        return places
