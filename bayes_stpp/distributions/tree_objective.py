"""The training objective of the printed Tree-Hawkes, which need not be a likelihood.

    mean over horizons of  Σ_i log λ(t_i, s_i) - weight · (a Riemann or Monte Carlo sum of λ)

Only fitting sees it. Scores are by block, and use the likelihood with an accurate integral.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.region import UniformSampler
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.process import Likelihood, Process
from bayes_stpp.intensities.base import Params, Term
from bayes_stpp.intensities.partition import Nodes
from bayes_stpp.intensities.tree_softplus import SoftplusTree
from bayes_stpp.ops.arrays import Floats, tensor

#: A Monte Carlo sum pairs each of its times with this many uniform places.
_RANDOM_PLACES = 256


@dataclass(frozen=True, eq=False)
class TrainedProcess(Process):
    """A process that is fitted by the objective above, over its ``variants``: one a horizon."""

    variants: tuple[SoftplusTree, ...]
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
        self._log_rates = [tree.log_rate(self._events, scored) for tree in process.variants]

    def _sums(self, shifts: Floats, nodes: Nodes | None) -> list[Term]:
        """Sum λ at one time in each of equal parts of the recorded window, laid end to end."""
        ends, pieces = self._widths.cumsum(), self._pieces
        step = ends[-1] / len(shifts)
        along = (np.arange(len(shifts)) + shifts) * step
        piece = np.minimum(np.searchsorted(ends, along, side="right"), len(ends) - 1)
        queries = Table.of(
            pieces.end[piece] - (ends[piece] - along), sequence=pieces.sequence[piece]
        )
        totals = [tree.total_rate(self._events, queries, nodes) for tree in self._process.variants]
        return [_weighted(total, step) for total in totals]

    @cached_property
    def _fixed(self) -> list[Term]:
        if self._process.integration != "exact":
            return self._sums(np.full(self._process.times, 0.5), None)
        integrals = [tree.integral(self._events, self._pieces) for tree in self._process.variants]
        return [_weighted(integral, self._widths > 0) for integral in integrals]

    @cached_property
    def _uniform(self) -> UniformSampler:
        return UniformSampler([self._process.variants[0].partition.region.shape])

    def __call__(self, params: Params) -> Tensor:
        process = self._process
        if process.integration == "monte-carlo" and torch.is_grad_enabled():
            rng = np.random.default_rng(int(torch.randint(2**62, ())))
            places = self._uniform(np.zeros(_RANDOM_PLACES, dtype=np.int64), rng)
            integrals = self._sums(rng.random(process.times), Nodes(places, np.ones(len(places))))
        else:
            integrals = self._fixed
        pairs = zip(self._log_rates, integrals, strict=True)
        terms = [rate(params).sum() - process.weight * area(params) for rate, area in pairs]
        return torch.stack(terms).mean()


def _weighted(term: Term, weights: object) -> Term:
    return lambda params: (term(params) * tensor(weights)).sum()
