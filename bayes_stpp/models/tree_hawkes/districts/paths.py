"""Exact simulation of the districts' cascades.

A parent's district and mark together are its *class*, which stands in for its mark while it has
offspring. The plain model's simulator then gives each class its own branching and delay.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.kernels import Exponential
from bayes_stpp.intensities.paths import Launch, Paths, Step, count_draws
from bayes_stpp.models.hawkes.decay_likelihood import FORGOTTEN
from bayes_stpp.models.hawkes.kernel_paths import KernelPaths
from bayes_stpp.models.tree_hawkes.districts.dynamics import Dynamics
from bayes_stpp.models.tree_hawkes.districts.layout import Districts
from bayes_stpp.ops.arrays import Floats, Ints, choose
from bayes_stpp.ops.cubic import LogGrid

if TYPE_CHECKING:
    from bayes_stpp.models.tree_hawkes.districts.intensity import DistrictIntensity

#: What the history still owes is interpolated in log age at this spacing, to 2e-6.
_AGE_STEP = 0.1


def _with_marks(events: Table, mark: Ints) -> Table:
    return Table.of(events.time, events.xy, mark, sequence=events.sequence)


class _Classes:
    """Numbers each pair of a district and one of ``kinds`` marks."""

    def __init__(self, districts: Districts, kinds: int) -> None:
        self.districts, self.kinds = districts, kinds

    def added(self, events: Table) -> Table:
        return _with_marks(events, self.districts.locate(events.xy) * self.kinds + events.mark)

    def removed(self, events: Table) -> Table:
        return _with_marks(events, events.mark % self.kinds)


class _Arrivals(Paths):
    """The background's events, with their classes."""

    def __init__(self, background: Paths, classes: _Classes) -> None:
        super().__init__(background.launch)
        self._background, self._classes = background, classes

    def advance(self, start: float, end: float, level: Floats) -> Step:
        step = self._background.advance(start, end, level)
        return step._replace(events=self._classes.added(step.events))


class DistrictPaths(KernelPaths):
    """The plain model's local offspring by class, and spillover, which waits in the same queue."""

    def __init__(self, intensity: "DistrictIntensity", launch: Launch) -> None:
        self._classes = classes = _Classes(intensity.districts, intensity.background.kinds)
        dynamics = Dynamics.drawn(launch.draws, intensity.time.floor)
        super().__init__(
            _by_class(launch, dynamics, classes, type(intensity.time.kernel) is Exponential),
            _Arrivals(intensity.background.paths(launch), classes),
            intensity.region,
            intensity.local.cycle,
            replace(intensity.time, by_mark=True),
            intensity.space,
            intensity.masses,
        )
        self._uniform = intensity.uniform
        self._rates_by_mark = launch.draws["rate"].reshape(count_draws(launch.draws), -1)
        self._spillover = dynamics.spillover.numpy()
        self._spilled = self._spillover.sum(axis=2)
        self._delay = launch.draws["spillover_delay"]
        owed = _decayed_counts(launch, intensity.districts) * self._spilled
        #: The spillover that each path is still owed.
        self._spillover_owed = owed.sum(axis=1)[launch.draw]
        expected = self._spillover_owed * launch.ceiling * self._peak[launch.draw]
        launch.budget.exhausted |= launch.budget.affordable(expected / 20) < 1
        counts = launch.rng.poisson(np.where(launch.budget.exhausted, 0.0, expected))
        path = np.repeat(np.arange(len(launch)), counts)
        source = choose(owed, launch.draw[path], launch.rng)
        self.queue(self._spill(path, source, np.full(len(path), launch.start)))

    def advance(self, start: float, end: float, level: Floats) -> Step:
        step = super().advance(start, end, level)
        return step._replace(events=self._classes.removed(step.events))

    def _spillover_of(self, events: Table, draw: Ints) -> Floats:
        return self._spilled[draw, events.mark // self._classes.kinds]

    def fertility(self, events: Table, draw: Ints) -> Floats:
        return super().fertility(events, draw) + self._spillover_of(events, draw) * self._peak[draw]

    def factor_at(self, candidates: Table, level: Floats) -> Floats:
        return super().factor_at(self._classes.removed(candidates), level)

    def children(self, parents: Table, draw: Ints) -> Table:
        chance = self.launch.rng.random(len(parents)) * self.fertility(parents, draw)
        is_local = chance < super().fertility(parents, draw)
        rest = parents[~is_local]
        spilled = self._spill(rest.sequence, rest.mark // self._classes.kinds, rest.time)
        return Table.join([super().children(parents[is_local], draw[is_local]), spilled])

    def _placed(self, parents: Table, time: Floats) -> Table:
        return self._classes.added(super()._placed(parents, time))

    def _spill(self, path: Ints, source: Ints, since: Floats) -> Table:
        """Draw one candidate for each entry, and keep those that come before the end."""
        launch, rng, count = self.launch, self.launch.rng, len(self._classes.districts)
        time = since + rng.exponential(self._delay[launch.draw[path]])
        time = np.maximum(time, np.nextafter(since, np.inf))
        if not (is_due := time < launch.end).any():
            return Table.join([])
        path, draw = path[is_due], launch.draw[path[is_due]]
        target = choose(self._spillover.reshape(-1, count), draw * count + source[is_due], rng)
        mark = target * self._classes.kinds + choose(self._rates_by_mark, draw, rng)
        return Table.of(time[is_due], self._uniform(target, rng), mark, sequence=path)

    def triggered(self, step: Step, start: float, end: float) -> Floats:
        launch, events, delay = self.launch, step.events, self._delay
        path, draw = events.sequence, launch.draw[events.sequence]
        born = self._spillover_of(events, draw)
        reach = self._factor.reach(np.full(len(launch), start), launch.draw, delay)
        spilled = self._spillover_owed * reach
        spilled += np.bincount(
            path, born * self._factor.reach(events.time, draw, delay), len(launch)
        )
        left = born * np.exp((events.time - end) / delay[draw])
        self._spillover_owed *= np.exp((start - end) / delay[launch.draw])
        self._spillover_owed += np.bincount(path, left, len(launch))
        return super().triggered(step, start, end) + spilled


def _by_class(launch: Launch, dynamics: Dynamics, classes: _Classes, forgets: bool) -> Launch:
    """Return the launch of a plain model whose marks are the classes.

    Every offspring is given a class of the first district, which its place then puts right.
    """
    count, kinds = count_draws(launch.draws), classes.kinds
    shared = launch.draws["branching"].reshape(count, 1, kinds, kinds)
    rows = (dynamics.factor.numpy()[:, :, None, None] * shared).reshape(count, -1, kinds)
    branching = np.pad(rows, [(0, 0), (0, 0), (0, rows.shape[1] - kinds)])
    time_scale = dynamics.time_scale.numpy().repeat(kinds, axis=1)
    history = launch.history
    if forgets:
        history = history[history.time > launch.start - FORGOTTEN * time_scale.max()]
    draws = {**launch.draws, "branching": branching, "time_scale": time_scale}
    return replace(launch, draws=draws, history=classes.added(history))


def _decayed_counts(launch: Launch, districts: Districts) -> Floats:
    """Sum exp(-age / spillover_delay) over each district's history, ``[draws, districts]``."""
    delay = launch.draws["spillover_delay"]
    history = launch.history[launch.history.time > launch.start - FORGOTTEN * delay.max()]
    if not len(history):
        return np.zeros((len(delay), len(districts)))
    grid = LogGrid(launch.start - history.time, _AGE_STEP)
    by_node = grid.weights.T @ np.eye(len(districts))[districts.locate(history.xy)]
    return (np.exp(-grid.nodes.numpy() / delay[:, None]) @ by_node).clip(0)
