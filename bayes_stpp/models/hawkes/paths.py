"""Exact simulation of an exponential Hawkes process, a step and a generation at a time.

The kernel has no memory, so all that matters of a parent is the offspring that it is still owed.
A step draws candidates from those at its highest factor, and thins them to the factor at each.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.offspring_cycle import OffspringCycle
from bayes_stpp.intensities.paths import Launch, Paths, Step, count_draws, thin
from bayes_stpp.models.hawkes.decay_likelihood import FORGOTTEN
from bayes_stpp.ops.arrays import Floats, Ints, choose, tensor
from bayes_stpp.ops.polygon import MassTable

#: A simulated parent is dropped once it is owed fewer offspring than this.
_SPENT = 1e-10
#: The cycle's peak is sought in so many slots at a time.
_SLOTS = 1000


class Factor(NamedTuple):
    """The offspring's cycle over one step: the edges of its slots, and ``[draws, slots]``."""

    edges: Floats
    values: Floats

    def slot(self, time: Floats) -> Ints:
        return np.searchsorted(self.edges[1:-1], time, side="right")

    def reach(self, time: Floats, draw: Ints, scales: Floats) -> Floats:
        """Return ∫ factor(u) · exp(-(u - time) / τ) / τ du to the end of the step."""
        after = np.zeros_like(self.values)
        for later in range(after.shape[1] - 1, 0, -1):
            kept = np.exp((self.edges[later] - self.edges[later + 1]) / scales)
            after[:, later - 1] = self.values[:, later] * (1 - kept) + kept * after[:, later]
        slot = self.slot(time)
        kept = np.exp((time - self.edges[slot + 1]) / scales[draw])
        return self.values[draw, slot] * (1 - kept) + kept * after[draw, slot]


class StepFactors:
    """The offspring's cycle over the steps of a launch. It is 1 if there is no ``cycle``."""

    def __init__(self, launch: Launch, cycle: OffspringCycle | None) -> None:
        self._draws, self._cycle = launch.draws, cycle
        self._ones = np.ones((count_draws(launch.draws), 1))
        if cycle is not None:
            self._slots = cycle.calendar.slots(launch.start, launch.end)

    def __call__(self, start: float, end: float) -> Factor:
        if self._cycle is None:
            return Factor(np.array([start, end]), self._ones)
        first, last = self._slots.index(np.array([start, np.nextafter(end, -np.inf)]))
        values = self._cycle.by_draw(self._draws, self._slots, slice(first, last + 1))
        return Factor(np.clip(self._slots.edges[first : last + 2], start, end), values)

    def peak(self) -> Floats:
        """Return each draw's highest factor in the whole launch."""
        if self._cycle is None:
            return self._ones[:, 0]
        firsts = range(0, len(self._slots.edges) - 1, _SLOTS)
        parts = (
            self._cycle.by_draw(self._draws, self._slots, slice(i, i + _SLOTS)) for i in firsts
        )
        return np.max([part.max(axis=1) for part in parts], axis=0)


class _Inheritance:
    """The parents in the history, which all paths share.

    Draws whose time scales are within a factor of two share one list of weights, made for the
    longest scale among them, and thin what they take from it.
    """

    def __init__(self, launch: Launch, fertility: Floats) -> None:
        self._launch, self._fertility = launch, fertility
        self._scales = scales = launch.draws["time_scale"]
        ages = (launch.start - launch.history.time)[::-1]
        self._ages = ages[: np.searchsorted(ages, FORGOTTEN * scales.max())]
        self._parents = launch.history[::-1][: len(self._ages)]
        octaves, self._group = np.unique(np.floor(np.log2(scales)), return_inverse=True)
        self._longest = np.array([scales[self._group == g].max() for g in range(len(octaves))])
        self._weights = np.exp(-self._ages / self._longest[:, None])
        self._bound = (self._weights.sum(axis=1)[self._group] * fertility.max(axis=1))[launch.draw]

    def owed(self, region: Region | None) -> Floats:
        """Return the offspring that each path is owed inside the region, at the launch."""
        owed = np.zeros(len(self._scales))
        if not len(self._parents):
            return owed[self._launch.draw]
        mass = None if region is None else MassTable(region.boundary, self._parents.xy)
        for draw, scale in enumerate(self._scales):
            used = np.searchsorted(self._ages, FORGOTTEN * scale)
            own = self._fertility[draw, self._parents.mark[:used]]
            if mass is not None:
                own = own * mass(tensor(self._launch.draws["space_scale"][draw])).numpy()[:used]
            owed[draw] = own @ np.exp(-self._ages[:used] / scale)
        return owed[self._launch.draw]

    def parents(self, start: float, share: Floats) -> Table:
        """Draw a parent for each candidate, if paths take a ``share`` of what is owed by now."""
        launch = self._launch
        expected = self._bound * share * np.exp((launch.start - start) / self._scales[launch.draw])
        counts = launch.rng.poisson(expected * launch.budget.affordable(expected / 50))
        if not counts.any():
            return Table.join([])
        path = np.repeat(np.arange(len(launch)), counts)
        draw = launch.draw[path]
        parent = choose(self._weights, self._group[draw], launch.rng)
        faster = 1 / self._scales[draw] - 1 / self._longest[self._group[draw]]
        own = self._fertility[draw, self._parents.mark[parent]]
        bound = self._fertility.max(axis=1)[draw]
        kept = thin(own * np.exp(-self._ages[parent] * faster), bound, launch.rng)
        return self._parents[parent[kept]].in_sequence(path[kept])


class HawkesPaths(Paths):
    """The events of any ``background``, and all their descendants and the history's."""

    def __init__(
        self, launch: Launch, background: Paths, region: Region | None, cycle: OffspringCycle | None
    ) -> None:
        super().__init__(launch)
        self._background, self._region = background, region
        branching, self._scales = launch.draws["branching"], launch.draws["time_scale"]
        kinds = math.isqrt(branching[0].size)
        self._matrix = branching.reshape(len(branching) * kinds, kinds)
        self._fertility = self._matrix.sum(axis=1).reshape(len(branching), kinds)
        self._history = _Inheritance(launch, self._fertility)
        #: The simulated parents, and the offspring that each is still owed anywhere.
        self._parents, self._due = Table.join([]), np.empty(0)
        #: The offspring that each path is still owed inside the region, which the level needs.
        self._owed = self._history.owed(region) if launch.tracked else np.zeros(len(launch))
        self._factor = StepFactors(launch, cycle)

    def advance(self, start: float, end: float, level: Floats) -> Step:
        launch = self.launch
        arrivals = self._background.advance(start, end, level * launch.factors.background)
        factor, scale = self._factor(start, end), self._scales[launch.draw]
        bound = np.minimum(level * launch.factors.peak(), launch.ceiling)
        bound = bound * factor.values.max(axis=1)[launch.draw]
        share = bound * -np.expm1((start - end) / scale)
        owing = self._breed(self._parents, self._due * share[self._parents.sequence])
        parents = Table.join([self._history.parents(start, share), owing])
        older = self._children(parents, np.full(len(parents), start), end, level, factor, bound)
        found = [Table.join([arrivals.events, older])]
        while len(generation := found[-1]):
            path = generation.sequence
            share = bound[path] * -np.expm1((generation.time - end) / scale[path])
            parents = self._breed(generation, self._fertility_of(generation) * share)
            found.append(self._children(parents, parents.time, end, level, factor, bound))
        events = Table.join(found)
        triggered = self._carry(events, start, end, factor)
        return Step(events, arrivals.integral + triggered, triggered)

    def _fertility_of(self, events: Table) -> Floats:
        return self._fertility[self.launch.draw[events.sequence], events.mark]

    def _breed(self, parents: Table, expected: Floats) -> Table:
        """Repeat each parent a Poisson number of times."""
        launch = self.launch
        # Many candidates are thinned away, so a path is hopeless only far beyond its budget.
        affordable = launch.budget.affordable(
            np.bincount(parents.sequence, expected, len(launch)) / 20
        )
        launch.budget.exhausted |= affordable < 1
        ladder = np.cumsum(np.where(launch.budget.exhausted[parents.sequence], 0.0, expected))
        total = ladder[-1] if len(ladder) else 0.0
        picks = np.sort(launch.rng.random(launch.rng.poisson(total))) * total
        return parents[np.searchsorted(ladder, picks)]

    def _children(
        self, parents: Table, after: Floats, end: float, level: Floats, factor: Factor,
        bound: Floats,
    ) -> Table:  # fmt: skip
        """Draw one candidate for each row between ``after`` and ``end``, and thin them."""
        launch, rng, path = self.launch, self.launch.rng, parents.sequence
        draw = launch.draw[path]
        scale = self._scales[draw]
        time = after - scale * np.log1p(np.expm1((after - end) / scale) * rng.random(len(path)))
        time = np.maximum(time, np.nextafter(after, np.inf))
        mark = choose(self._matrix, draw * self._fertility.shape[1] + parents.mark, rng)
        children = Table.of(time, mark=mark, sequence=path)
        if self._region is not None:
            xy = rng.normal(parents.xy, launch.draws["space_scale"][draw, None])
            children = Table.of(time, xy, mark, sequence=path)
        # A cell's own noise may not make a cascade explode, any more than the level may.
        local = np.minimum(level[path] * launch.factors.at(children), launch.ceiling[path])
        kept = thin(local * factor.values[draw, factor.slot(time)], bound[path], rng) & (time < end)
        if self._region is not None:
            kept[kept] = self._region.contains_km(children.xy[kept])
        kept[kept] = launch.budget.spend(path[kept])
        return children[kept]

    def _carry(self, events: Table, start: float, end: float, factor: Factor) -> Floats:
        """Carry what is owed to the step's end, and return each path's triggered integral."""
        launch, path = self.launch, events.sequence
        if end >= launch.end and not launch.tracked:
            return np.zeros(len(launch))
        kept = np.exp((start - end) / self._scales[launch.draw])
        draw, born = launch.draw[path], self._fertility_of(events)
        fading = np.exp((events.time - end) / self._scales[draw])
        due = np.concatenate([self._due * kept[self._parents.sequence], born * fading])
        self._parents, self._due = Table.join([self._parents, events]), due
        if 2 * (due <= _SPENT).sum() > len(due):
            self._parents, self._due = self._parents[due > _SPENT], due[due > _SPENT]
        if not launch.tracked:
            return np.zeros(len(launch))
        if self._region is not None:
            scale = launch.draws["space_scale"][draw]
            born = born * self._region.boundary.gaussian_mass(events.xy, scale)
        triggered = self._owed * factor.reach(
            np.full(len(launch), start), launch.draw, self._scales
        )
        own = born * factor.reach(events.time, draw, self._scales)
        self._owed = self._owed * kept + np.bincount(path, born * fading, len(launch))
        return triggered + np.bincount(path, own, len(launch))
