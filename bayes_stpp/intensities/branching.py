"""Exact simulation of a self-exciting process, a generation at a time."""

from abc import abstractmethod

import numpy as np

from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.paths import Launch, Paths, Step, thin
from bayes_stpp.ops.arrays import Floats, Ints


class BranchingPaths(Paths):
    """Background events and all their descendants.

    An event's candidate offspring are drawn when it occurs, as if the level stood at its ceiling.
    Each waits in a queue, and is thinned by level / ceiling once the level at its time is known.
    A subclass supplies the kernel, and queues the candidates that the history still owes.
    """

    def __init__(self, launch: Launch, background: Paths, region: Region | None) -> None:
        super().__init__(launch)
        self.region, self._background = region, background
        self._waiting: list[Table] = []

    @abstractmethod
    def fertility(self, events: Table, draw: Ints) -> Floats:
        """Return each event's expected offspring over all time and the whole plane."""

    @abstractmethod
    def children(self, parents: Table, draw: Ints) -> Table:
        """Draw one strictly later offspring for each row, on the same path."""

    @abstractmethod
    def triggered(self, step: Step, start: float, end: float) -> Floats:
        """Integrate each path's triggered rate over the step that has just been simulated."""

    def factor_at(self, candidates: Table, level: Floats) -> Floats:
        """Return the factor on each candidate's rate, which may not exceed its path's ceiling."""
        return level[candidates.sequence]

    def queue(self, candidates: Table) -> None:
        """Hold candidates until their time comes."""
        self._waiting.append(candidates[candidates.time < self.launch.end])

    def advance(self, start: float, end: float, level: Floats) -> Step:
        launch, rng, budget = self.launch, self.launch.rng, self.launch.budget
        generation, integral, _ = self._background.advance(
            start, end, level * launch.factors.background
        )
        found, candidates = [generation], Table.join(self._waiting)
        self._waiting = []
        while len(generation) or len(candidates):
            parents = generation[~budget.exhausted[generation.sequence]]
            draw = launch.draw[parents.sequence]
            expected = self.fertility(parents, draw) * launch.ceiling[parents.sequence]
            totals = np.bincount(parents.sequence, expected, len(launch))
            # Most candidates are thinned away or fall past the end, so allow for many.
            factor = budget.affordable(totals / 20)
            budget.exhausted |= factor < 1
            expected *= factor[parents.sequence]
            parent = np.repeat(np.arange(len(parents)), rng.poisson(expected))
            candidates = Table.join([candidates, self.children(parents[parent], draw[parent])])
            due = candidates.time < end
            self.queue(candidates[~due])
            generation, candidates = candidates[due], Table.join([])
            path = generation.sequence
            kept = thin(self.factor_at(generation, level), launch.ceiling[path], rng)
            kept &= ~budget.exhausted[path]
            if self.region is not None:
                kept[kept] = self.region.contains_km(generation.xy[kept])
            kept[kept] = budget.spend(path[kept])
            generation = generation[kept]
            found.append(generation)
        step = Step(Table.join(found), integral)
        if not launch.tracked:
            return step
        triggered = self.triggered(step, start, end)
        return Step(step.events, integral + triggered, triggered)
