"""A background plus excitation by any kernel in time and any round kernel in space.

    λ(t, s, k) = background(t, s, k)
        + cycle(t) · Σ_{t_j < t} branching[k_j, k] · f(t - t_j; k_j) · g(|s - s_j|; k_j)

f and g are densities, whose scales may depend on the parent's mark k_j.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.background.offspring_cycle import OffspringCycle
from bayes_stpp.intensities.base import Intensity, Params, Term
from bayes_stpp.intensities.kernels import Exponential, SpaceKernel, TimeKernel
from bayes_stpp.intensities.kernels.scaled import Scaled
from bayes_stpp.intensities.paths import Launch, Paths
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.models.hawkes.intensity import HawkesIntensity, spectral_radius
from bayes_stpp.models.hawkes.kernel_integral import KernelIntegral
from bayes_stpp.models.hawkes.kernel_masses import KernelMasses
from bayes_stpp.models.hawkes.kernel_paths import KernelPaths
from bayes_stpp.models.hawkes.kernel_sums import kernel_sums, weighted_sums
from bayes_stpp.ops.arrays import Bools

#: Offspring that come within this many days multiply within one busy part of a day.
_PROMPT = 0.1


class KernelIntensity(HawkesIntensity):
    """Excitation on any ``background``. ``region`` and ``space`` are ``None`` in time alone."""

    def __init__(
        self,
        background: Intensity,
        region: Region | None,
        cycle: OffspringCycle | None,
        time: Scaled[TimeKernel],
        space: Scaled[SpaceKernel] | None,
        kinds: int,
    ) -> None:
        super().__init__(background, region, cycle)
        self.time, self.space, self.kinds = time, space, kinds
        self.masses = None if region is None else KernelMasses(region)

    def _for_mark(self, params: Params, mark: int) -> Params:
        """Return ``branching``, and both kernels' parameters for parents of one mark."""
        in_space = {} if self.space is None else self.space.at(params, mark)
        return {"branching": params["branching"]} | self.time.at(params, mark) | in_space

    def _groups(self, events: Table) -> Iterator[tuple[int, Table]]:
        """Divide the events into those that share their kernels, each with one of its marks."""
        if not self.time.by_mark:
            yield 0, events
            return
        for mark in range(self.kinds):
            yield mark, events[events.mark == mark]

    def excitation(self, events: Table, queries: Table) -> Term:
        width = 1.0 if self.region is None else math.sqrt(self.region.area)
        kernels = self.time.kernel, None if self.space is None else self.space.kernel
        by_source = [
            kernel_sums(*kernels, events[events.mark == mark], queries, width)
            for mark in range(self.kinds)
        ]
        target = torch.from_numpy(queries.mark)

        def term(params: Params) -> Tensor:
            sums = [each(self._for_mark(params, mark)) for mark, each in enumerate(by_source)]
            branching = torch.atleast_2d(params["branching"]).index_select(1, target)
            return (torch.stack(sums) * branching).sum(0)

        return self._cycled(term, queries)

    def _by_cell(self, events: Table, cells: LevelCells | None) -> Term:
        """Return each event's expected offspring, ``[events, cells]``, from ``_for_mark``."""
        mark, locate = torch.from_numpy(events.mark), self._whereabouts(events, cells)
        by_target = cells is not None and cells.tiling is None

        def term(params: Params) -> Tensor:
            branching = torch.atleast_2d(params["branching"])
            branching = branching if by_target else branching.sum(1, keepdim=True)
            return branching.index_select(0, mark) * locate(params)

        return term

    def _whereabouts(
        self, events: Table, cells: LevelCells | None
    ) -> Callable[[Params], Tensor | float]:
        """Return each event's mass in the region or in each tile, ``[events, tiles]``."""
        masses, space = self.masses, self.space
        if masses is None or space is None:
            return lambda params: 1.0
        weights, place = masses.in_region(events.xy)
        tiling = None if cells is None else cells.tiling
        tiles = None if tiling is None else masses.in_tiles(tiling, events.xy)

        def term(params: Params) -> Tensor:
            within = masses.within(space.kernel, params)
            inside = (weights @ within).index_select(0, place)[:, None]
            if tiles is None:
                return inside
            by_tile = (tiles[0] @ within).clamp(min=1e-300)
            return inside * (by_tile / by_tile.sum(1, keepdim=True)).index_select(0, tiles[1])

        return term

    def offspring(self, events: Table) -> Term:
        marks = range(self.kinds if self.time.by_mark else 1)
        by_cell = self._by_cell(events, None)
        group = torch.from_numpy(events.mark * self.time.by_mark)[:, None]

        def term(params: Params) -> Tensor:
            by_group = torch.hstack([by_cell(self._for_mark(params, mark)) for mark in marks])
            return by_group.gather(1, group)[:, 0]

        return term

    def _triggered_by_cell(
        self, events: Table, segments: Segments, cells: LevelCells | None
    ) -> Term:
        groups = []
        for mark, members in self._groups(events):
            integrate = KernelIntegral(members, segments, self.cycle)
            groups.append((mark, integrate, self._by_cell(integrate.events, cells)))

        def term(params: Params) -> Tensor:
            parts = []
            for mark, integrate, weight in groups:
                own = self._for_mark(params, mark)
                parts.append(integrate(params, weight(own), *self.time.kernel.exponentials(own)))
            return torch.stack(parts).sum(0)

        return term

    def _triggered_total(self, events: Table, queries: Table) -> Term:
        groups = []
        for mark, members in self._groups(events):
            weight = partial(_first_column, self._by_cell(members, None))
            groups.append((mark, weighted_sums(self.time.kernel, members, queries, weight)))

        def term(params: Params) -> Tensor:
            return torch.stack([sums(self._for_mark(params, mark)) for mark, sums in groups]).sum(0)

        return self._cycled(term, queries)

    def summed_terms(self, events: Table, scored: Bools, segments: Segments) -> None:
        return None

    def growth(self, params: Params) -> Tensor:
        radius = spectral_radius(params["branching"])
        if self.cycle is None:
            return radius
        # The delay of the exponential that has as many prompt offspring, for the fastest mark.
        own = self.time.at(params, int(params["time_scale"].argmin()))
        rates, shares = self.time.kernel.exponentials(own)
        late = (shares @ torch.exp(-_PROMPT * rates)).clamp(1e-12, 1 - 1e-12)
        return radius * self.cycle.peak(params, -_PROMPT / late.log())

    def delay(self, params: Params) -> Tensor | None:
        return params["time_scale"].min() if type(self.time.kernel) is Exponential else None

    def paths(self, launch: Launch) -> Paths:
        background = self.background.paths(launch)
        return KernelPaths(
            launch, background, self.region, self.cycle, self.time, self.space, self.masses
        )


def _first_column(term: Term, params: Params) -> Tensor:
    return term(params)[:, 0]
