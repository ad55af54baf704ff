"""The background's expected counts in any bins and cells, with no simulation.

Each layer of the surface is integrated over the cells once. The region is cut into patches on which
the other factors are constant: districts' levels, zone covariates, and any field. A count is then a
weighted sum over patches and layers. A drift follows the expected counts of each epoch to come.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import shapely
from scipy import sparse

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.local import LocalLevel, LocalPaths, Stage, Usual, ratio
from bayes_stpp.intensities.background.mixture import Blobs, Mixture
from bayes_stpp.intensities.background.zones import ZoneBase
from bayes_stpp.intensities.expected.cover import Pieces, disjoint
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.paths import Budget, Launch, count_draws
from bayes_stpp.ops.arrays import Floats, Ints

if TYPE_CHECKING:
    from bayes_stpp.intensities.background.separable import Background


class StepFactor(NamedTuple):
    """A further factor on the background, constant between ``cuts`` and on each of some ``boxes``.

    ``at`` takes a time and ``[n, 2]`` places, and gives ``[draws, n]``.
    """

    cuts: Floats
    boxes: np.ndarray | None
    at: Callable[[float, Floats], Floats]


class Spreading(Protocol):
    """Moves the background's events among some ``boxes``, in a way that changes at ``steps``."""

    steps: Floats
    boxes: np.ndarray

    def lay_out(self, middles: Floats) -> None:
        """Take note of a point in each patch."""

    def __call__(self, totals: Floats, times: Floats, masses: Floats) -> Floats:
        """Share ``[draws, times]`` events out over ``[draws, marks, patches]``, per unit mass."""


def background_counts(
    background: "Background",
    outlook: Outlook,
    factor: StepFactor | None = None,
    spreading: Spreading | None = None,
) -> Floats:
    """Integrate a background, times any ``factor``, as ``[rows, bins, columns]``."""
    surface = background.surface and background.surface.given(outlook.history)
    noise = outlook.local
    layers = _Layers(surface, outlook, _layouts(background, outlook, factor or spreading))
    rates = outlook.draws["rate"].reshape(count_draws(outlook.draws), -1)
    patches = Table.of(np.zeros(len(layers.middles)), layers.middles)
    kinds = Table.of(np.zeros(rates.shape[1]), mark=np.arange(rates.shape[1]))
    places = _Drift.of(background, surface, background.places, outlook, patches)
    marks = _Drift.of(background, surface, background.marks, outlook, kinds)
    drifts = [drift for drift in (places, marks) if drift is not None]

    # Within a stretch only the course and the phase of the local cycles change.
    stages = np.empty(0) if surface is None else surface.edges
    cuts = [outlook.edges, stages, *(drift.epochs for drift in drifts)]
    cuts += [np.array([noise.until])] if noise else []
    cuts += [factor.cuts] if factor else []
    edges = np.unique(np.clip(np.concatenate([[outlook.start], *cuts]), outlook.start, outlook.end))
    breaks = [drift.level.breaks(outlook.start, outlook.end) for drift in drifts]
    if spreading is not None:
        spreading.lay_out(layers.middles)
        breaks.append(spreading.steps)
    segments, parent = outlook.segments.cut(np.concatenate([edges, *breaks]))
    totals = outlook.each(background.integral(outlook.history[:0], segments))
    totals *= outlook.level[:, parent]
    middles = (segments.start + segments.end) / 2

    counts = outlook.zeros()
    for start, end in pairwise(edges.tolist()):
        own = slice(*np.searchsorted(segments.start, [start, end]))
        layers.update(start)
        given = totals[:, own], middles[own], rates, layers.masses
        expected = _stretch(*given, places, marks, spreading)
        if factor is not None:
            expected *= factor.at((start + end) / 2, layers.middles)[:, None]
        if noise is not None and start < noise.until:
            is_by_mark = noise.cells.tiling is None
            by_cell = noise.factors[:, noise.cells.locate(kinds if is_by_mark else patches)]
            expected *= by_cell[:, :, None] if is_by_mark else by_cell[:, None]
        in_patches = expected * layers.masses
        if places is not None:
            places.advance(in_patches.sum(axis=1), start, end)
        if marks is not None:
            marks.advance(in_patches.sum(axis=2), start, end)
        if (index := np.searchsorted(outlook.edges, start, side="right") - 1) >= 0:
            is_spatial = outlook.cover.is_spatial
            added = layers.in_cells(expected) if is_spatial else outlook.rows(in_patches.sum(2))
            counts[:, index] += added
    return counts


def _layouts(
    background: "Background", outlook: Outlook, factor: StepFactor | Spreading | None
) -> list[np.ndarray]:
    """List the sets of polygons across whose edges some factor changes."""
    domain, layouts = outlook.cover.domain, []
    if background.places is not None and background.places.tiling is not None:
        layouts.append(background.places.tiling.boxes())
    elif outlook.local is not None and outlook.local.cells.tiling is not None:
        layouts.append(outlook.local.cells.tiling.boxes())  # Districts lie within these cells.
    if factor is not None and factor.boxes is not None:
        layouts.append(factor.boxes)
    if "zone_effect" in outlook.draws and domain.region is not None:
        zones = domain.region.zones_km(domain.context["zone_covariates"].zones)
        layouts.append(disjoint([*zones, shapely.envelope(domain.region.shape)]))
    return layouts


def _stretch(
    totals: Floats,
    times: Floats,
    rates: Floats,
    masses: Floats,
    places: "_Drift | None",
    marks: "_Drift | None",
    spreading: Spreading | None,
) -> Floats:
    """Return the events that a unit of the surface's mass expects, ``[draws, marks, patches]``."""
    strata = [drift.level.stratum(times) for drift in (places, marks) if drift is not None]
    phases = np.reshape(strata, (len(strata), len(times)))
    _, first, phase = np.unique(phases.T, return_index=True, return_inverse=True, axis=0)
    expected = np.zeros(masses.shape)
    for index, time in enumerate(times[first].tolist()):
        shares = rates if marks is None else rates * marks.factor(time)
        own = phase.ravel() == index
        total = totals[:, own].sum(axis=1, keepdims=True) if spreading is None else 1.0
        by_mark = (total * shares / shares.sum(axis=1, keepdims=True))[:, :, None]
        if spreading is not None:
            tilts = 1.0 if places is None else places.factor(time)[:, None]
            expected += by_mark * tilts * spreading(totals[:, own], times[own], masses * tilts)
        elif places is None:
            expected += by_mark
        else:
            tilt = places.factor(time)
            expected += by_mark / (masses @ tilt[:, :, None]) * tilt[:, None]
    return expected


class _Part(NamedTuple):
    """A density in one mark's surface: its masses, and its weight by draw and perhaps by patch."""

    mark: int
    masses: sparse.csr_array
    weight: Floats


class _Layers:
    """The surface's layers in patches and cells.

    Attributes
    ----------
    masses
        The whole surface's mass in each patch, ``[draws, marks, patches]``.
    """

    def __init__(
        self, surface: Mixture | None, outlook: Outlook, layouts: list[np.ndarray]
    ) -> None:
        self._surface, self._outlook = surface, outlook
        domain, draws = outlook.cover.domain, count_draws(outlook.draws)
        self.middles, self.masses = np.zeros((1, 2)), np.ones((draws, domain.kinds, 1))
        if surface is None or domain.region is None:
            return
        self._pieces = outlook.cover.pieces(*layouts)
        self.middles, self._stage = self._pieces.middles, -1
        self._weights = np.ones((draws, 1))
        if "surface" in outlook.draws:
            self._weights = outlook.each(surface.weights)
        #: The base's density in each patch, over that of a uniform one.
        self._heights = np.ones((draws, len(self.middles)))
        if "zone_effect" in outlook.draws:
            zones = ZoneBase(domain.context["zone_covariates"], domain.region)
            self._heights = domain.area * outlook.each(zones.density(self.middles))
        self._parts: list[_Part] = []

    def update(self, time: float) -> None:
        """Take the layers as they are from this time on."""
        surface = self._surface
        if surface is None or (stage := surface.stage(np.array([time]))[0]) == self._stage:
            return
        self._stage, self._parts = stage, []
        base = self._pieces.uniform() / self._pieces.region.area
        kinds = self.masses.shape[1]
        for mark in range(kinds):
            self._parts.append(_Part(mark, base, self._weights[:, :1] * self._heights))
            if self._weights.shape[1] > 1:
                blobs, shares = surface.blobs(self._outlook.history, time, mark)
                for own, weight in zip(blobs, (self._weights[:, 1:] @ shares).T, strict=True):
                    if weight.any():
                        masses = _integrate(self._pieces, own)
                        self._parts.append(_Part(mark, masses, weight[:, None]))
        self.masses = np.zeros((len(self._weights), kinds, len(self.middles)))
        for part in self._parts:
            self.masses[:, part.mark] += part.weight * part.masses[:, [-1]].toarray().T

    def in_cells(self, expected: Floats) -> Floats:
        """Share ``[draws, marks, patches]`` among the cells, as ``[rows, cells]``."""
        # Most layers are the same for every mark, and then need one product for all.
        weights: dict[int, Floats] = {}
        for part in self._parts:
            own = self._outlook.rows(expected[:, part.mark] * part.weight)
            weights[id(part.masses)] = weights.get(id(part.masses), 0) + own
        distinct = {id(part.masses): part.masses for part in self._parts}
        stacked = sparse.vstack(list(distinct.values()), format="csr")
        return (np.hstack(list(weights.values())) @ stacked)[:, :-1]


def _integrate(pieces: Pieces, blobs: Blobs) -> sparse.csr_array:
    """Integrate blobs, each cut to the region and scaled back up."""
    region = pieces.region

    def work() -> sparse.csr_array:
        if not len(blobs.centres):
            return pieces.uniform() / region.area
        inside = region.boundary.gaussian_mass(blobs.centres, blobs.scale) if blobs.scale else 1
        masses = pieces.gaussians(blobs.centres, blobs.weights / inside, blobs.scale)
        return masses / masses[:, [-1]].sum()

    key = hash((blobs.centres.tobytes(), blobs.weights.tobytes(), blobs.scale))
    return pieces.remembered(key, work)


class _Drift(LocalPaths):
    """A local level with one path for each draw, on which counts are what is expected."""

    def __init__(
        self, level: LocalLevel, usual: Usual, stage: Stage | None, outlook: Outlook, units: Table
    ) -> None:
        draw = np.arange(count_draws(outlook.draws))
        launch = Launch(
            outlook.draws,
            draw,
            outlook.history,
            outlook.start,
            outlook.end,
            ceiling=np.ones(len(draw)),
            tracked=False,
            budget=Budget(len(draw), 0),
            rng=np.random.default_rng(0),  # Nothing is drawn.
        )
        super().__init__(level, usual, launch, stage)
        self.level, self._simulated = level, outlook.simulated
        self.epochs = level.epoch_edges(outlook.start, outlook.end)
        self._unit: Ints = level.locate(units)

    @classmethod
    def of(
        cls,
        background: "Background",
        surface: Mixture | None,
        level: LocalLevel | None,
        outlook: Outlook,
        units: Table,
    ) -> "_Drift | None":
        """Follow a level, if there is one, at the patches or the marks in ``units``."""
        if level is None:
            return None
        stage = None if surface is None else surface.stage
        return cls(level, background.usual_by_draw(level, surface), stage, outlook, units)

    def factor(self, time: float) -> Floats:
        """Return the drift times the cycle, ``[draws, patches or marks]``."""
        if self.level.phases == 1:
            return self.drift[:, self._unit]
        counts = self.level.by_phase[:, self.level.stratum(np.array([time]))[0]]
        return (self.drift * ratio(self._cycle_sd[:, None], *counts))[:, self._unit]

    def advance(self, expected: Floats, start: float, end: float) -> None:
        """Take in a stretch's counts: the background's, and any others that paths have."""
        arrived = np.zeros_like(self._arrived)
        np.add.at(arrived.T, self._unit, expected.T)
        if (simulated := self._simulated) is not None:
            events = simulated.events[slice(*np.searchsorted(simulated.events.time, [start, end]))]
            counts = np.bincount(self.level.locate(events), minlength=self.level.size)
            mean, share = counts / len(simulated.draw), simulated.share
            # The paths' counts are noisy, so they get weight only as the other events matter.
            evidence = share**2 * counts.mean()
            weight = max(share, evidence / (1 + evidence))
            arrived = (1 - weight) * (arrived + share * mean) + weight * mean
        self._arrived += arrived
        self._observe(Table.join([]), end)
