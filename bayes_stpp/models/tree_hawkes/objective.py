"""The training objective of the printed Tree-Hawkes, which need not be a likelihood.

    mean over horizons of  Σ_i log λ(t_i, s_i) - weight · (a Riemann or Monte Carlo sum of λ)

Only fitting sees it. Scores are by block, and use the likelihood with an accurate integral.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.region import UniformSampler
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.process import Likelihood, Process
from bayes_stpp.distributions.quadrature import nodes_are_random
from bayes_stpp.intensities.base import Params, Term
from bayes_stpp.models.tree_hawkes.partition import Nodes
from bayes_stpp.models.tree_hawkes.softplus import Horizons, SoftplusTree
from bayes_stpp.ops.arrays import Floats, tensor

#: A Monte Carlo sum pairs each of its times with this many uniform places.
_RANDOM_PLACES = 256


@dataclass(frozen=True, eq=False)
class TrainedProcess(Process):
    """A process that is fitted by the objective above, over some ``horizons``."""

    intensity: SoftplusTree
    horizons: Horizons
    integration: str
    times: int
    weight: float

    @cached_property
    def likelihood(self) -> Likelihood:
        return _Objective(self, self.data.scored)

    def likelihood_of(self, value: Tensor) -> Likelihood:
        found = super().likelihood_of(value)
        if isinstance(found, _Objective):
            return found
        return _Objective(self, self.table_of(value).sorted())


class _Objective(Likelihood):
    def __init__(self, process: TrainedProcess, scored: Table) -> None:
        super().__init__(process, scored)
        self._process, self._pieces = process, process.segments(np.empty(0))
        recorded = process.data.window.recorded(self._pieces.start)
        self._widths = (self._pieces.end - self._pieces.start) * recorded
        self._log_rates = process.intensity.log_rates(self._events, scored, process.horizons)

    def _sums(self, shifts: Floats, nodes: Nodes | None) -> Term:
        """Sum λ at one time in each of equal parts of the recorded window, laid end to end."""
        ends, pieces = self._widths.cumsum(), self._pieces
        step = ends[-1] / len(shifts)
        along = (np.arange(len(shifts)) + shifts) * step
        piece = np.minimum(np.searchsorted(ends, along, side="right"), len(ends) - 1)
        queries = Table.of(
            pieces.end[piece] - (ends[piece] - along), sequence=pieces.sequence[piece]
        )
        process = self._process
        totals = process.intensity.total_rates(self._events, queries, process.horizons, nodes)
        return lambda params: step * totals(params).sum(1)

    @cached_property
    def _fixed(self) -> Term:
        process = self._process
        if process.integration != "exact":
            return self._sums(np.full(process.times, 0.5), None)
        trees = [replace(process.intensity, origins=own) for own in process.horizons]
        integrals = [tree.integral(self._events, self._pieces) for tree in trees]
        recorded = tensor(self._widths > 0)
        return lambda params: torch.stack([own(params) for own in integrals]) @ recorded

    @cached_property
    def _uniform(self) -> UniformSampler:
        return UniformSampler([self._process.intensity.partition.region.shape])

    def __call__(self, params: Params) -> Tensor:
        process = self._process
        if process.integration == "monte-carlo" and nodes_are_random():
            rng = np.random.default_rng(int(torch.randint(2**62, ())))
            places = self._uniform(np.zeros(_RANDOM_PLACES, dtype=np.int64), rng)
            integrals = self._sums(rng.random(process.times), Nodes(places, np.ones(len(places))))
        else:
            integrals = self._fixed
        return (self._log_rates(params).sum(1) - process.weight * integrals(params)).mean()
