"""Exact simulation of a Hawkes process with any kernels, by their own samplers.

Candidates are drawn as if the level stood at its ceiling and the offspring's cycle at its peak, and
are thinned when their time comes.
"""

import math

import numpy as np
import torch

from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.offspring_cycle import OffspringCycle
from bayes_stpp.intensities.branching import BranchingPaths
from bayes_stpp.intensities.kernels import SpaceKernel, TimeKernel
from bayes_stpp.intensities.kernels.scaled import Scaled
from bayes_stpp.intensities.paths import Launch, Paths, Step
from bayes_stpp.models.hawkes.kernel_masses import KernelMasses
from bayes_stpp.models.hawkes.paths import Factor, StepFactors
from bayes_stpp.ops.arrays import Floats, Ints, choose, tensor
from bayes_stpp.ops.cubic import LogGrid

#: A band of the history is as wide as this share of its age, or of the launch's span if more.
_BAND = 0.125
#: What the history still owes is interpolated in log age at this spacing, to 2e-6.
_AGE_STEP = 0.1
#: Factors below exp(-100) would only slow the processor down.
_STEEPEST = 100.0


class KernelPaths(BranchingPaths):
    """The events of any ``background``, and all their descendants and the history's."""

    def __init__(
        self,
        launch: Launch,
        background: Paths,
        region: Region | None,
        cycle: OffspringCycle | None,
        time: Scaled[TimeKernel],
        space: Scaled[SpaceKernel] | None,
        masses: KernelMasses | None,
    ) -> None:
        super().__init__(launch, background, region)
        self._time, self._space, self._masses = time, space, masses
        branching = launch.draws["branching"]
        self._kinds = kinds = math.isqrt(branching[0].size)
        self._matrix = branching.reshape(len(branching) * kinds, kinds)
        self._fertility = self._matrix.sum(axis=1).reshape(len(branching), kinds)
        self._factors = StepFactors(launch, cycle)
        self._peak = self._factors.peak()
        self._draws = np.arange(len(branching))
        for mark in range(kinds):
            self._inherit(launch.history[launch.history.mark == mark], mark)
        if launch.tracked:
            self._start_tracking()

    def advance(self, start: float, end: float, level: Floats) -> Step:
        self._factor = self._factors(start, end)
        return super().advance(start, end, level)

    def fertility(self, events: Table, draw: Ints) -> Floats:
        return self._fertility[draw, events.mark] * self._peak[draw]

    def factor_at(self, candidates: Table, level: Floats) -> Floats:
        launch, path = self.launch, candidates.sequence
        # A cell's own noise may not make a cascade explode, any more than the level may.
        local = np.minimum(level[path] * launch.factors.at(candidates), launch.ceiling[path])
        draw, slot = launch.draw[path], self._factor.slot(candidates.time)
        return local * self._factor.values[draw, slot] / self._peak[draw]

    def children(self, parents: Table, draw: Ints) -> Table:
        time = parents.time + self._sample(self._time, draw, parents.mark)
        return self._placed(parents, np.maximum(time, np.nextafter(parents.time, np.inf)))

    def _sample(
        self, law: Scaled[TimeKernel] | Scaled[SpaceKernel], draw: Ints, mark: Ints
    ) -> Floats:
        if not len(draw):
            return np.empty(0)
        params = law.drawn(self.launch.draws, draw, mark)
        return law.kernel.sample({k: value.numpy() for k, value in params.items()}, self.launch.rng)

    def _placed(self, parents: Table, time: Floats) -> Table:
        """Give a place and a mark to each offspring that comes before the end."""
        launch, is_due = self.launch, time < self.launch.end
        parents, time = parents[is_due], time[is_due]
        draw, xy = launch.draw[parents.sequence], parents.xy
        mark = choose(self._matrix, draw * self._kinds + parents.mark, launch.rng)
        if self._space is not None:
            angle = launch.rng.uniform(0, 2 * np.pi, len(parents))
            distance = self._sample(self._space, draw, parents.mark)
            xy = xy + distance[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
        return Table.of(time, xy, mark, sequence=parents.sequence)

    def _inherit(self, history: Table, mark: int) -> None:
        """Queue the offspring that the history's events of one mark have yet to produce.

        The events of a band of ages draw delays from the range that could bring any of them into
        the span. Those that miss it are dropped, so the cost does not grow with the history.
        """
        if not len(history):
            return
        launch, rng, span = self.launch, self.launch.rng, self.launch.end - self.launch.start
        ages = launch.start - history.time
        position = np.where(ages < span, ages / span, 1 + np.log(np.maximum(ages / span, 1)))
        first = np.flatnonzero(np.diff(position // _BAND, prepend=-1))
        sizes = np.diff(first, append=len(ages))
        low, high = ages[first + sizes - 1], ages[first] + span
        kernel, params = (
            self._time.kernel,
            self._time.drawn(launch.draws, self._draws[:, None], mark),
        )
        chance = kernel.mass(tensor(high), params) - kernel.mass(tensor(low), params)
        due = sizes * chance.numpy().clip(0) * (self._fertility[:, mark] * self._peak)[:, None]
        expected = launch.ceiling * due.sum(axis=1)[launch.draw]
        # Most candidates are thinned away, so a path is hopeless only far beyond its budget.
        launch.budget.exhausted |= launch.budget.affordable(expected / 20) < 1
        counts = rng.poisson(np.where(launch.budget.exhausted, 0.0, expected))
        if not len(path := np.repeat(np.arange(len(launch)), counts)):
            return
        band = choose(due, launch.draw[path], rng)
        parents = history[first[band] + rng.integers(sizes[band])].in_sequence(path)
        params = self._time.drawn(launch.draws, launch.draw[path], mark)
        time = parents.time + kernel.sample_between(low[band], high[band], params, rng)
        self.queue(self._placed(parents[time >= launch.start], time[time >= launch.start]))

    def _start_tracking(self) -> None:
        """Work out what each path is owed in the region, by group of marks and by exponential."""
        launch, history = self.launch, self.launch.history
        groups = np.arange(self._kinds if self._time.by_mark else 1)
        params = self._time.drawn(launch.draws, self._draws[:, None], groups)
        self._rates, self._shares = (x.numpy() for x in self._time.kernel.exponentials(params))
        owed = np.zeros(self._rates.shape)
        for mark in np.unique(history.mark).tolist():
            parents, group = history[history.mark == mark], mark * self._time.by_mark
            grid = LogGrid(launch.start - parents.time, _AGE_STEP)
            inside = self._inside_by_age(parents, mark, grid) * self._fertility[:, mark, None]
            for term, rate in enumerate(self._rates[:, group].T):
                owed[:, group, term] += (inside * _decay(np.outer(rate, grid.nodes))).sum(axis=1)
        self._owed = (owed * self._shares)[launch.draw]

    def _inside_by_age(self, parents: Table, mark: int, grid: LogGrid) -> Floats:
        """Spread the parents' masses in the region over nodes in age, ``[draws, nodes]``."""
        if self._space is None or self._masses is None:
            return grid.weights.sum(axis=0)[None]
        weights, place = self._masses.in_region(parents.xy)
        params = self._space.drawn(self.launch.draws, self._draws[:, None], mark)
        within = self._space.kernel.mass(self._masses.radii, params).numpy()
        return within @ (grid.weights.T @ weights[place].numpy()).T

    def triggered(self, step: Step, start: float, end: float) -> Floats:
        launch, events, factor = self.launch, step.events, self._factor
        path, group = events.sequence, events.mark * self._time.by_mark
        draw = launch.draw[path]
        born = self._fertility[draw, events.mark]
        if self._space is not None and self.region is not None and len(events):
            params = self._space.drawn(launch.draws, draw, events.mark)
            with torch.no_grad():
                born = born * self._space.kernel.inside(self.region, events.xy, params)
        after = _reaches(factor, self._rates)
        triggered = (self._owed * after[0, launch.draw]).sum(axis=(1, 2))
        slot, rates = factor.slot(events.time), self._rates[draw, group]
        kept = _decay((factor.edges[slot + 1] - events.time)[:, None] * rates)
        reach = factor.values[draw, slot, None] * (1 - kept) + kept * after[slot + 1, draw, group]
        owed = born[:, None] * self._shares[draw, group]
        self._owed *= _decay((end - start) * self._rates)[launch.draw]
        np.add.at(self._owed, (path, group), owed * _decay((end - events.time)[:, None] * rates))
        triggered += np.bincount(path, (owed * reach).sum(axis=1), len(launch))
        return triggered.clip(0)


def _decay(x: Floats) -> Floats:
    return np.exp(-np.minimum(x, _STEEPEST))


def _reaches(factor: Factor, rates: Floats) -> Floats:
    """Integrate factor · an exponential from each edge to the last, ``[edges, *rates.shape]``."""
    after = np.zeros((len(factor.edges), *rates.shape))
    for slot, width in reversed(list(enumerate(np.diff(factor.edges)))):
        kept = _decay(width * rates)
        after[slot] = factor.values[:, slot, None, None] * (1 - kept) + kept * after[slot + 1]
    return after
