"""The anchors of a growing surface, and sums over those that come before each stage."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayes_stpp.data.region import Region
from bayes_stpp.data.stored import without_caches
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.mixture import Blobs, Inside
from bayes_stpp.intensities.background.record import PlaceRecord
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.lattice import SNAP_VARIANCE, Lattice

#: The layers whose kernels lie at the middle of the earlier anchors around them.
MOVED = ("recurring", "sharpened")
#: A place has as likely recurred as not at this many times its chance visits, and this many more.
_OVER_CHANCE, _DOUBT = 2.0, 0.3
#: Recent anchors gain weight for this many memories either side of the training's end.
_MOST_MEMORIES = 600
#: The sums of this many ways to divide the region are kept for the next pool to build on.
_REMEMBERED = 4


class Sample:
    """Weighted anchors, sorted by group and stage. A query sees its group's earlier stages.

    Attributes
    ----------
    totals
        The weight seen, ``[groups, stages]``. The last group of a sample by mark is empty.
    running
        The weight before each member, and after the last.
    """

    def __init__(self, weights: Floats, mark: Ints | None, stage: Ints, stages: int) -> None:
        self._groups = 1 if mark is None else int(mark.max()) + 2
        cell = stage if mark is None else mark * stages + stage
        self.members = np.flatnonzero(weights > 0)
        self.members = self.members[np.argsort(cell[self.members], kind="stable")]
        self.cell, self.weights = cell[self.members], weights[self.members]
        self._is_even = bool((self.weights == 1).all())
        cells = np.arange(self._groups * stages).reshape(-1, stages)
        self._stops = np.searchsorted(self.cell, cells)
        self.running = np.append(0, np.cumsum(self.weights))
        self.totals = self.running[self._stops] - self.running[self._stops[:, :1]]

    def group(self, mark: Ints) -> Ints:
        """Find the group that each mark sees."""
        return np.minimum(mark, self._groups - 1)

    def seen(self, mark: Ints, stage: Ints) -> tuple[Ints, Ints]:
        """Return the range of members that each query sees."""
        group = self.group(mark)
        return self._stops[group, 0], self._stops[group, stage]

    def choose(self, mark: Ints, stage: Ints, rng: np.random.Generator) -> Ints:
        """Draw by weight one anchor that each query sees."""
        first, stop = self.seen(mark, stage)
        if self._is_even:
            return self.members[first + (rng.random(len(first)) * (stop - first)).astype(np.int64)]
        point = rng.uniform(self.running[first], self.running[stop])
        member = np.searchsorted(self.running, point, side="right") - 1
        return self.members[np.clip(member, first, stop - 1)]


class Pool:
    """The places of a record, and of any events that follow it.

    A pool that is grown from another takes over what was worked out for the anchors they share.
    """

    def __init__(self, record: PlaceRecord, scales: Floats, region: Region) -> None:
        self._record, self._region = record, region
        #: Moving to a node spreads the anchors, so kernels are narrower by as much (Sheppard).
        self.widths = scales * math.sqrt(1 - SNAP_VARIANCE)
        self.time, self.xy, self.mark = record.time, record.xy, record.mark
        self.edges = record.edges
        #: For the first anchors: each kernel's mass in the region, and rows of ``_recurring``.
        self._masses: dict[tuple[bool, int], Floats] = {}
        self._recurrence: dict[int, Floats] = {}
        #: By division of the region: how many anchors are summed, and each layer's sums by stage.
        self._sums: dict[Inside, tuple[int, list[Floats]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self) | {"_sums": {}}

    def begins(self, other: "Pool") -> bool:
        """Tell whether its anchors are the first of another pool's."""
        return self._in_common(other) == len(self.time)

    def _in_common(self, other: "Pool") -> int:
        """Count the first anchors that two pools share."""
        both = slice(min(len(other.time), len(self.time)))
        same = (other.time[both] == self.time[both]) & (other.mark[both] == self.mark[both])
        same &= (other.xy[both] == self.xy[both]).all(axis=1)
        return int(np.append(same, False).argmin())

    def with_later(self, later: Table) -> "Pool":
        """Return the pool of the record and these events; this very one if it has just those."""
        record, pool = self._record, copy.copy(self)
        pool.time, pool.mark = np.append(record.time, later.time), np.r_[record.mark, later.mark]
        pool.xy = np.vstack([record.xy, later.xy])
        if (shared := self._in_common(pool)) == len(self.time) == len(pool.time):
            return self
        # The allowance puts a time that is on an edge, but for rounding, after it.
        steps = np.arange(1, (later.time[-1] - record.edges[-1]) // record.step + 3) - 1e-9
        pool.edges = np.append(record.edges, record.edges[-1] + record.step * steps)
        pool._masses = {key: own[:shared] for key, own in self._masses.items()}
        pool._recurrence = {scale: own[:shared] for scale, own in self._recurrence.items()}
        pool._sums = {key: (min(n, shared), sums) for key, (n, sums) in self._sums.items()}
        return pool

    @cached_property
    def _stage(self) -> Ints:
        return np.searchsorted(self.edges, self.time, side="right")

    @cached_property
    def _lattices(self) -> dict[tuple[bool, int], Lattice]:
        return {}

    @cached_property
    def _samples(self) -> dict[tuple[str, int], Sample]:
        return {}

    def centres(self, name: str, scale: int) -> Floats:
        """Return where each anchor's kernel lies in a layer."""
        return self._recurring(scale)[:, 1:] if name in MOVED else self.xy

    def _lattice(self, name: str, scale: int) -> Lattice:
        if (key := (name in MOVED, scale)) not in self._lattices:
            self._lattices[key] = Lattice(self.centres(name, scale), self.widths[scale])
        return self._lattices[key]

    def sample(self, name: str, scale: int) -> Sample:
        """Return the anchors of a layer."""
        if (key := (name, scale * (name == "recurring"))) not in self._samples:
            weights = np.ones(len(self.time))
            if name == "training":
                weights[: self._record.older] = 0
            elif name == "history":
                weights *= self.time < self._record.start
            elif name in ("recent", "fading"):
                memory = self._record.memory if name == "recent" else self._record.fading
                ahead = (self.time - self._record.edges[-1]) / memory
                weights = np.exp(ahead.clip(-_MOST_MEMORIES, _MOST_MEMORIES))
            elif name == "recurring":
                weights = self._recurring(scale)[:, 0]
            mark = self.mark if name == "same mark" else None
            self._samples[key] = Sample(weights, mark, self._stage, len(self.edges) + 1)
        return self._samples[key]

    def _recurring(self, scale: int) -> Floats:
        """Return each anchor's weight as a place that has recurred, and that place's middle.

        The weight is the chance that the anchor repeats a place, over the visits to the place.
        """
        known = self._recurrence.get(scale, np.empty((0, 3)))
        if len(known) < len(self.time):
            lattice, xy = self._lattice("training", scale), self.xy[len(known) :]
            seen = np.searchsorted(self._stage, self._stage[len(known) :])
            area, queries = 4 * math.pi * lattice.scale**2, (np.zeros_like(seen), seen, xy)
            values = np.vstack([np.ones(len(self.time)), *self.xy.T])
            visits, east, north = area * lattice.running(lattice.node, values, *queries)
            doubt = _OVER_CHANCE * area * (seen + 1) / self._region.area + _DOUBT
            weight = visits**2 / (visits**2 + doubt**2) / (1 + visits)
            middle = (np.column_stack([east, north]) + xy) / (1 + visits[:, None])
            self._recurrence[scale] = known = np.vstack([known, np.column_stack([weight, middle])])
        return known

    def _mass(self, name: str, scale: int) -> Floats:
        known = self._masses.get(key := (name in MOVED, scale), np.empty(0))
        if len(known) < len(self.time):
            lattice = self._lattice(name, scale)
            nodes, node = np.unique(lattice.node[len(known) :], return_inverse=True)
            mass = self._region.boundary.gaussian_mass(lattice.centres[nodes], lattice.scale)
            self._masses[key] = known = np.append(known, mass[node])
        return known

    def density(self, name: str, scale: int, mark: Ints, stage: Ints, xy: Floats) -> Floats:
        """Return one layer's kernel estimate at some queries; 0 where they see no anchor."""
        sample, lattice = self.sample(name, scale), self._lattice(name, scale)
        heights = sample.weights / self._mass(name, scale)[sample.members]
        sums = lattice.running(lattice.node[sample.members], heights, *sample.seen(mark, stage), xy)
        total = sample.totals[sample.group(mark), stage]
        return np.divide(sums, total, out=np.zeros(len(sums)), where=total > 0)

    def masses(self, layers: list[tuple[str, int]], inside: Inside) -> list[Floats]:
        """Integrate layers over shapes that tile the region: ``[groups, stages, shapes]`` each."""
        summed, earlier = self._sums.pop(inside, (0, []))
        # The stage of the last anchor in common may have had others, so it is summed again.
        opened = int(self._stage[summed - 1]) if summed else 0
        opened = max(opened, len(self._record.edges)) if summed >= len(self._record.time) else 0
        first, within, sums, means = int(np.searchsorted(self._stage, opened)), {}, [], []
        for index, (name, scale) in enumerate(layers):
            if (key := (name in MOVED, scale)) not in within:
                lattice = Lattice(self.centres(name, scale)[first:], self.widths[scale])
                within[key] = inside(lattice.centres, lattice.scale), lattice.node
            sample, (mass, node) = self.sample(name, scale), within[key]
            new = sample.members >= first
            column = node[sample.members[new] - first]
            entries = sample.weights[new] / mass.sum(axis=1)[column], (sample.cell[new], column)
            weights = sparse.csr_array(entries, shape=(sample.totals.size, mass.shape[0]))
            own = (weights @ mass).toarray().reshape(*sample.totals.shape, -1)
            if opened:
                kept = earlier[index][: len(own), :opened]
                own[: len(kept), :opened] = kept
            sums.append(own)
            before = np.pad(own[:, :-1].cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
            means.append(before / np.maximum(before.sum(axis=2, keepdims=True), 1e-300))
        self._sums = dict([*self._sums.items(), (inside, (len(self.time), sums))][-_REMEMBERED:])
        return means

    def blobs(self, name: str, scale: int, mark: Ints, stage: Ints) -> tuple[Blobs, Blobs]:
        """Return the anchors that one query sees, as points and as Gaussians."""
        sample, lattice = self.sample(name, scale), self._lattice(name, scale)
        seen = slice(*np.ravel(sample.seen(mark, stage)))
        members, weights = sample.members[seen], sample.weights[seen] / sample.weights[seen].sum()
        nodes, node = np.unique(lattice.node[members], return_inverse=True)
        smooth = Blobs(
            lattice.centres[nodes], np.bincount(node, weights).astype(float), lattice.scale
        )
        return Blobs(self.xy[members], weights, 0.0), smooth
