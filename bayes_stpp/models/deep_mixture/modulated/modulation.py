"""The mixture as a factor on each step of time and each square.

    M(m, c) = notice(m, c) · Σ_r time_r(m) · place_r(c)

time_r and place_r are the networks' weights on the lattice, averaged under the Gaussian kernel
about the middle of the step and of the square. So weights of 1 give exactly 1. Each place_r is
scaled to a mean of 1 over the places where events usually are.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.grid import Grid
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.modulated.steps import Modulation, Patterns, Steps
from bayes_stpp.models.deep_mixture.convolution import lattice_sum
from bayes_stpp.models.deep_mixture.kernel import TIME_CUT
from bayes_stpp.models.deep_mixture.modulated.patterns import PatternNetworks
from bayes_stpp.models.deep_mixture.points import NoticeBoard, Times
from bayes_stpp.ops.arrays import Floats, tensor


@dataclass(frozen=True, eq=False)
class MixtureModulation(Modulation):
    """The lattice, its networks and the squares. The ``board``, if any, is seen by the squares."""

    times: Times
    grid: Grid
    networks: PatternNetworks
    board: NoticeBoard | None

    def covering(self, *times: Floats) -> Steps:
        every = np.concatenate(times)
        if not len(every):
            earliest = self.times.covariates.edges[0] if self.times.covariates else -np.inf
            every = np.array([max(self.times.origin, earliest)])
        return _MixtureSteps(self, float(every.min()), float(every.max()))


class _MixtureSteps(Steps):
    def __init__(self, modulation: MixtureModulation, start: float, end: float) -> None:
        self._modulation, times = modulation, modulation.times
        edges = times.clock.grid(times.origin, times.step, start, end)
        super().__init__(edges, len(modulation.squares))
        first = round(float(times.position(self.edges[:2].mean())))
        own = range(first, first + len(self.edges) - 1)
        reached = times.around(start, end, TIME_CUT)
        self._time_weights = modulation.networks.shares_in_time(times, reached)
        self._in_time = np.column_stack([np.zeros(len(own)), np.array(own) - reached.start])
        self._in_space = modulation.grid.position(modulation.squares.grid.centres)
        self._usual = tensor(modulation.squares.usual)
        self._noticed = None if modulation.board is None else modulation.board.noticed(times, own)
        if self._noticed is not None:
            self.step, self.square = self._noticed.time, self._noticed.place

    def __call__(self, params: Params) -> Patterns:
        """Run the networks, and smooth their weights."""
        modulation, grid = self._modulation, self._modulation.grid
        width = params["time_bandwidth"] / modulation.times.step
        weights = _with_ones(self._time_weights(params))
        time = _averaged(lattice_sum(weights[None], width, self._in_time, TIME_CUT))
        weights = _with_ones(modulation.networks.place_weights(params))
        lattice = weights.new_zeros(grid.columns * grid.rows, weights.shape[1])
        lattice = lattice.index_copy(0, torch.from_numpy(grid.cells), weights)
        width = params["space_bandwidth"] / grid.spacing
        lattice = lattice.view(grid.columns, grid.rows, -1)
        place = _averaged(lattice_sum(lattice, width, self._in_space))
        place = place / (self._usual @ place)
        if self._noticed is None or not len(self.step):
            return Patterns(time, place, time.new_zeros(0), time.sum(1))
        step, square = torch.from_numpy(self.step), torch.from_numpy(self.square)
        plain = (time.index_select(0, step) * place.index_select(0, square)).sum(1)
        added = plain * modulation.networks.notice_effects(params, self._noticed).expm1()
        total = time.sum(1).index_add(0, step, added * self._usual[square])
        return Patterns(time, place, added, total)


def _with_ones(weights: Tensor) -> Tensor:
    return torch.cat([weights, torch.ones_like(weights[:, :1])], dim=1)


def _averaged(sums: Tensor) -> Tensor:
    """Divide smoothed weights by the smoothed ones. Where no kernel reaches, the weight is 1."""
    return (sums[:, :-1] + 1e-200) / (sums[:, -1:] + 1e-200)
