"""A surface that knows only earlier events, and goes on learning after its training.

An event's offspring come after it, so they are never its evidence for a hot spot, and the
likelihood is a true one. Three things keep excitation from standing in for a young or blunt
surface:

- A layer with few anchors passes weight to the coarsest of its set, and that to a uniform density.
  It keeps as much as its anchors' coverage, against that at the end of the training.
- The finest scales have a second layer, of places that have *recurred*. A first visit hardly
  counts in it, each further one counts for less, and kernels move to the middle of the visits.
  ``surface_recurring`` is its share. It needs two visits, so it keeps the square of the coverage,
  and passes the rest to the plain layer of its scale.
- Smoothing flattens peaks. So the coarsest scale has a second layer too, whose kernels move to the
  middle of their earlier neighbours (Choi and Hall, "Data sharpening as a prelude to density
  estimation"). ``surface_sharpened`` is its share.

If districts drift, a share ``surface_recent`` of the whole goes to the coarsest smoothing of recent
events. It follows a shift that is too wide and thin for any one district to show. Addresses come
and go too, so a share ``surface_fading`` of the whole goes to the finest smoothing of later ones.

Simulated events do not become anchors: a path keeps the surface that its history gives.
"""

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.context.covariates import ZoneCovariates
from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.anchors import MOVED, Pool, Sample
from bayes_stpp.intensities.background.mixture import Blobs, Inside, Mixture, scatter
from bayes_stpp.intensities.background.placing import LayerTable
from bayes_stpp.intensities.background.record import PlaceRecord
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import Launch
from bayes_stpp.ops.arrays import Floats, Ints


class _Layer(NamedTuple):
    """A set of anchors at one scale, and the layer that it passes weight to; -1 is uniform."""

    name: str
    scale: int
    parent: int


def recurring_scales(sets: tuple[str, ...], scales: Floats) -> Floats:
    """Return the scales that have a layer of places that have recurred."""
    return scales[: 3 if "training" in sets else 0]


class GrowingSurface(Mixture):
    """Layers for ``sets`` by scale, then the recurring, sharpened, recent and fading ones."""

    def __init__(
        self,
        region: Region,
        record: PlaceRecord,
        sets: tuple[str, ...],
        scales: Floats,
        covariates: ZoneCovariates | None = None,
    ) -> None:
        count = len(scales)
        self._plan = [
            _Layer(name, scale, (index + 1) * count - 1 if scale + 1 < count else -1)
            for index, name in enumerate(sets)
            for scale in range(count)
        ]
        self._recurring = len(recurring_scales(sets, scales))
        self._plan += [_Layer("recurring", scale, scale) for scale in range(self._recurring)]
        #: The place among the weights of the layer that shares with a sharpened one; else 0.
        self._sharpened = count if record.sharpens and "training" in sets else 0
        self._plan += [_Layer("sharpened", count - 1, count - 1)] * bool(self._sharpened)
        self._moved = [layer for layer in self._plan if layer.name in MOVED]
        self._plan += [_Layer("recent", count - 1, -1)] * bool(record.memory)
        self._plan += [_Layer("fading", 0, 0)] * bool(record.fading)
        #: Each layer comes before the one that it passes weight to.
        self._order = np.roll(np.arange(len(self._plan)), -len(sets) * count).tolist()
        super().__init__(region, covariates, len(self._plan), record.edges)
        self._record = record
        self._pool = Pool(record, scales, region)
        #: The surface before any later event, and the one that was last grown from it.
        self._trained, self._last = self, self
        #: The pool to grow from. One that runs past a backtest's origins serves them all.
        self._longest = self._pool
        #: The events that it was last given, and what became of it.
        self._shown: tuple[Table, GrowingSurface] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_last": self, "_longest": self._pool, "_shown": None}

    def given(self, events: Table) -> "GrowingSurface":
        trained = self._trained
        if trained._shown is None or trained._shown[0] is not events:
            trained._shown = events, self._grown(events)
        return trained._shown[1]

    def _grown(self, events: Table) -> "GrowingSurface":
        record, trained = self._record, self._trained
        later = events[events.time >= record.edges[-1]]
        if not (record.step and len(later)) or events.sequence[0] != events.sequence[-1]:
            return trained
        for layer in self._moved:  # Found once here, they pass to every later pool.
            trained._longest.centres(layer.name, layer.scale)
        pool, last = trained._longest.with_later(later), trained._last._pool
        if len(pool.time) != len(last.time) or not pool.begins(last):
            trained._last = grown = copy.copy(trained)
            grown._pool, grown.edges = pool, pool.edges
            grown._trained, grown._tiles = trained, trained._tiles
            if not pool.begins(trained._longest):
                trained._longest = pool
        return trained._last

    def weights(self, params: Params) -> Tensor:
        weights, stop = params["surface"], 1 + self._recurring
        if self._recurring:
            fine = weights[..., 1:stop]
            moved = fine * params["surface_recurring"]
            weights = torch.cat([weights[..., :1], fine - moved, weights[..., stop:], moved], -1)
        if place := self._sharpened:
            coarse, later = weights[..., place : place + 1], weights[..., place + 1 :]
            moved = coarse * params["surface_sharpened"][..., None]
            weights = torch.cat([weights[..., :place], coarse - moved, later, moved], -1)
        for layer in self._plan:
            if layer.name in ("recent", "fading"):
                share = params[f"surface_{layer.name}"][..., None]
                weights = torch.cat([weights * (1 - share), share], -1)
        return weights

    def stage(self, time: Floats) -> Ints:
        return np.searchsorted(self.edges, time, side="right")

    def moments(self) -> Floats:
        return np.append(-math.inf, self.edges)

    def _sample(self, layer: _Layer) -> Sample:
        return self._pool.sample(layer.name, layer.scale)

    @cached_property
    def _trust(self) -> list[Floats]:
        """The share of its weight that each layer keeps, ``[groups, stages]``."""
        shares, full = [], len(self._record.edges)
        for layer in self._plan:
            plain = "training" if layer.name in (*MOVED, "recent", "fading") else layer.name
            count = self._pool.sample(plain, layer.scale).totals
            at_end = self._record.coverage(layer.scale, count[:, full, None].clip(1))
            share = (self._record.coverage(layer.scale, count) / at_end).clip(max=1)
            if layer.name == "recurring":
                total = self._sample(layer).totals
                share = share**2 * total / (total + 0.5)
            shares.append(share)
        return shares

    def _kept(self, index: int, mark: Ints, stage: Ints) -> Floats:
        return self._trust[index][self._sample(self._plan[index]).group(mark), stage]

    def _backed(self, own: list[Floats], flat: Any, mark: Ints, stage: Ints) -> list[Floats]:
        """Blend each layer's ``[..., queries]`` values with those that it passes weight to."""
        blended = {-1: flat}
        for index in reversed(self._order):
            kept = self._kept(index, mark, stage)
            blended[index] = kept * own[index] + (1 - kept) * blended[self._plan[index].parent]
        return [blended[index] for index in range(self._size)]

    def _layers(self, events: Table, queries: Table) -> Floats:
        grown = self.given(events)
        mark, stage, xy = queries.mark, grown.stage(queries.time), queries.xy
        own = [grown._pool.density(p.name, p.scale, mark, stage, xy) for p in self._plan]
        return np.stack(grown._backed(own, 1 / self._region.area, mark, stage))

    def _layer_masses(self, inside: Inside, flat: Floats, mark: Ints, stage: Ints) -> Floats:
        sums = self._pool.masses([(layer.name, layer.scale) for layer in self._plan], inside)
        pairs = zip(sums, self._plan, strict=True)
        own = [masses[self._sample(layer).group(mark), stage].T for masses, layer in pairs]
        return np.stack([m.T for m in self._backed(own, flat[:, None], mark, stage)], axis=1)

    def blobs(self, events: Table, time: float, mark: int) -> tuple[list[Blobs], Floats]:
        grown, exact = self.given(events), self._record.exact
        marks, stage = np.array([mark]), grown.stage(np.array([time]))
        blobs, parts = [Blobs(np.empty((0, 2)), np.empty(0), 1.0)], []
        for layer in self._plan:
            points, smooth = grown._pool.blobs(layer.name, layer.scale, marks, stage)
            sharp = 0.0 if layer.scale else exact
            parts.append([(len(blobs), 1 - sharp)] + [(len(blobs) + 1, sharp)] * (sharp > 0))
            blobs += [smooth, points] if sharp else [smooth]
        unit = np.eye(len(blobs))[:, :, None]
        own = [np.sum([share * unit[index] for index, share in part], axis=0) for part in parts]
        return blobs, np.stack(grown._backed(own, unit[0], marks, stage))[:, :, 0]

    @cached_property
    def table(self) -> LayerTable | None:
        if self._zones is not None or not self._plan:
            return None
        plan, pool = self._plan, self._pool
        samples = [self._sample(layer) for layer in plan]
        groups = max(len(sample.totals) for sample in samples)
        mark, stage = np.indices((groups, len(self.edges) + 1))
        distinct = list(dict.fromkeys(samples))  # The scales of a set share one sample.
        starts = np.cumsum([0, *(len(sample.running) for sample in distinct)])
        seen = [np.add(own.seen(mark, stage), starts[distinct.index(own)]) for own in samples]
        first, stop = np.stack(seen, axis=1)
        moved = (pool.centres(layer.name, layer.scale) for layer in self._moved)
        sources = {layer: number for number, layer in enumerate(self._moved, start=1)}
        return LayerTable(
            kept=np.stack([self._kept(index, mark, stage) for index in range(len(plan))]),
            first=first,
            stop=stop,
            parent=np.array([layer.parent for layer in plan]),
            width=pool.widths[[layer.scale for layer in plan]],
            exact=np.array([0.0 if layer.scale else self._record.exact for layer in plan]),
            source=np.array([sources.get(layer, 0) for layer in plan]),
            members=np.concatenate([np.append(sample.members, 0) for sample in distinct]),
            running=np.concatenate([sample.running for sample in distinct]),
            centres=np.stack([pool.xy, *moved]),
        )

    def _draw_layers(
        self, launch: Launch, events: Table, layer: Ints, recent: Floats | None
    ) -> Floats:
        grown, rng, layer = self.given(launch.history), launch.rng, layer.copy()
        mark, stage = events.mark, grown.stage(events.time)
        places = np.full((len(events), 2), np.nan)
        for index in self._order:
            if not len(rows := np.flatnonzero(layer == index)):
                continue
            own = self._plan[index]
            kept = rng.random(len(rows)) < grown._kept(index, mark[rows], stage[rows])
            layer[rows[~kept]], rows = own.parent, rows[kept]
            anchor = grown._sample(own).choose(mark[rows], stage[rows], rng)
            centres = grown._pool.centres(own.name, own.scale)[anchor]
            places[rows] = scatter(centres, self._pool.widths[own.scale], self._region, rng)
            if own.scale == 0:
                is_exact = rng.random(len(rows)) < self._record.exact
                places[rows[is_exact]] = grown._pool.xy[anchor[is_exact]]
        return places
