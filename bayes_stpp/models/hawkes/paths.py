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
from bayes_stpp.models.hawkes.offspring_step import Kernel, Ladders, Rates, climb, descend, reach
from bayes_stpp.ops.arrays import Floats, Ints, choose, tensor
from bayes_stpp.ops.polygon import NO_OUTLINE, MassTable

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
        return reach(self.edges, self.values, scales, time, draw)


class StepFactors:
    """The offspring's cycle over the steps of a launch. It is 1 if there is no ``cycle``."""

    def __init__(self, launch: Launch, cycle: OffspringCycle | None) -> None:
        self._draws, self._cycle = launch.draws, cycle
        self._ones = np.ones((count_draws(launch.draws), 1))
        if cycle is not None:
            self._slots = cycle.calendar.slots(launch.start, launch.end)

    def __call__(self, start: float, end: float) -> Factor:
        if self._cycle is None:
            return Factor(np.array([start, end], dtype=float), self._ones)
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
        draws, self._scales = launch.draws, np.array(launch.draws["time_scale"])
        kinds = math.isqrt(draws["branching"][0].size)
        offspring = draws["branching"].reshape(-1, kinds, kinds).cumsum(axis=2)
        spread = self._scales if region is None else np.array(draws["space_scale"])
        self._kernel = Kernel(self._scales, spread, offspring)
        self._fertility = offspring[:, :, -1]
        self._history = _Inheritance(launch, self._fertility)
        self._ladders = Ladders.empty(float(launch.start), len(launch))
        #: The offspring that each path is still owed inside the region, which the level needs.
        self._owed = self._history.owed(region) if launch.tracked else np.zeros(len(launch))
        self._factor = StepFactors(launch, cycle)

    def advance(self, start: float, end: float, level: Floats) -> Step:
        launch, budget = self.launch, self.launch.budget
        arrivals = self._background.advance(start, end, level * launch.factors.background)
        factor, scale = self._factor(start, end), self._scales[launch.draw]
        rates = self._rates(level, factor)
        inherited = self._history.parents(start, rates.bound * -np.expm1((start - end) / scale))
        outline = NO_OUTLINE if self._region is None else self._region.boundary.outline
        values = descend(
            np.ascontiguousarray(arrivals.events.values), inherited.values, self._ladders,
            self._kernel, rates, outline, launch.draw, budget.left, budget.exhausted, launch.rng,
        )  # fmt: skip
        events = Table(values)
        if end < launch.end:
            counts = np.bincount(events.sequence, minlength=len(launch))
            self._ladders = self._ladders.with_room(counts, scale, end)
            climb(self._ladders, values, self._kernel, launch.draw)
        triggered = np.zeros(len(launch))
        if launch.tracked:
            triggered = self._triggered(events, start, end, factor)
        return Step(events, arrivals.integral + triggered, triggered)

    def _rates(self, level: Floats, factor: Factor) -> Rates:
        launch, factors = self.launch, self.launch.factors
        local = 1.0 if factors.local is None else factors.local
        # A cell's own noise may not make a cascade explode, any more than the level may.
        by_cell = np.minimum(level[:, None] * local, launch.ceiling[:, None])
        bound = by_cell.max(axis=1) * factor.values.max(axis=1)[launch.draw]
        layout = 0.0, 0.0, 1.0, 0
        if factors.cells is not None and (tiling := factors.cells.tiling) is not None:
            layout = float(tiling.corner[0]), float(tiling.corner[1]), tiling.side, tiling.columns
        return Rates(by_cell, *layout, factor.edges, factor.values, bound)

    def _triggered(self, events: Table, start: float, end: float, factor: Factor) -> Floats:
        """Return each path's triggered integral, and carry what it is owed to the step's end."""
        launch, path = self.launch, events.sequence
        draw = launch.draw[path]
        born = self._fertility[draw, events.mark]
        if self._region is not None:
            born *= self._region.boundary.gaussian_mass(events.xy, self._kernel.space_scale[draw])
        whole = factor.reach(np.full(len(launch), start), launch.draw, self._scales)
        own = born * factor.reach(events.time, draw, self._scales)
        triggered = self._owed * whole + np.bincount(path, own, len(launch))
        fading = np.exp((events.time - end) / self._scales[draw])
        self._owed *= np.exp((start - end) / self._scales[launch.draw])
        self._owed += np.bincount(path, born * fading, len(launch))
        return triggered
