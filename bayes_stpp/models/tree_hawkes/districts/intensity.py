"""A Hawkes process whose offspring depend on their parent's district d_j.

    λ(t, s, k) = background(t, s, k) + cycle(t) · Σ_{t_j < t} (local + spillover)
    local = factor[d_j] · branching[k_j, k] · f(t - t_j; time_scale[d_j]) · g(s - s_j)
    spillover = Γ[d_j, d] · exp(-(t - t_j) / τ) / τ · rate[k] / Σ rate / area[d]

d is the district of s, and τ is ``spillover_delay``. Each district's local offspring are the plain
model's, at that district's values. Spillover is a Hawkes process in time, with districts for marks.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from bayes_stpp.data.region import UniformSampler
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.additive import Additive
from bayes_stpp.intensities.base import Params, Term
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.kernels import SpaceKernel, TimeKernel
from bayes_stpp.intensities.kernels.scaled import Scaled
from bayes_stpp.intensities.paths import Launch, Paths
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.models.hawkes.intensity import HawkesIntensity, spectral_radius
from bayes_stpp.models.hawkes.kernel_masses import KernelMasses
from bayes_stpp.models.tree_hawkes.districts.background import DistrictBackground
from bayes_stpp.models.tree_hawkes.districts.dynamics import Dynamics, time_scales
from bayes_stpp.models.tree_hawkes.districts.expected import district_pattern
from bayes_stpp.models.tree_hawkes.districts.paths import DistrictPaths
from bayes_stpp.ops.arrays import Floats, tensor


class DistrictIntensity(Additive):
    """The ``local`` offspring of a plain model, whose kernels are ``time`` and ``space``."""

    background: DistrictBackground

    def __init__(
        self,
        background: DistrictBackground,
        local: HawkesIntensity,
        time: Scaled[TimeKernel],
        space: Scaled[SpaceKernel],
    ) -> None:
        assert local.region is not None
        self.background, self.districts = background, background.districts
        self.local, self.time, self.space, self.region = local, time, space, local.region
        self.spillover = HawkesIntensity(background, None, local.cycle)
        self.earliest, self.is_divisible = background.earliest, background.is_divisible

    @cached_property
    def masses(self) -> KernelMasses:
        """The kernel's masses in the region, which one origin's paths keep for the next."""
        return KernelMasses(self.region)

    @cached_property
    def uniform(self) -> UniformSampler:
        """Draws places evenly within districts."""
        return UniformSampler(self.districts.shapes(self.region))

    def by_district(self, params: Params) -> tuple[list[Params], Params]:
        """Return the plain model's parameters in each district, and those of the spillover."""
        dynamics = Dynamics.at(params, self.time.floor)
        local: list[Params] = [
            {**params, "branching": factor * params["branching"], "time_scale": time_scale}
            for factor, time_scale in zip(dynamics.factor, dynamics.time_scale, strict=True)
        ]
        spillover = {"branching": dynamics.spillover, "time_scale": params["spillover_delay"]}
        return local, {**params, **spillover}

    def _summed(self, events: Table, prepare: Callable[[Table], Term], spillover: Term) -> Term:
        """Add a term of the spillover to the plain model's term for each district's events."""
        district = self.districts.locate(events.xy)
        terms = [prepare(events[district == own]) for own in range(len(self.districts))]

        def term(params: Params) -> Tensor:
            local, spilled = self.by_district(params)
            parts = (own(values) for own, values in zip(terms, local, strict=True))
            return sum(parts, spillover(spilled))

        return term

    def excitation(self, events: Table, queries: Table) -> Term:
        targets = self.districts.as_marks(queries)
        in_district = self.spillover.excitation(self.districts.as_marks(events), targets)
        density, mark = (
            tensor(1 / self.districts.areas[targets.mark]),
            torch.from_numpy(queries.mark),
        )

        def spillover(params: Params) -> Tensor:
            return in_district(params) * density * _mark_shares(params).index_select(0, mark)

        return self._summed(events, lambda own: self.local.excitation(own, queries), spillover)

    def _triggered_total(self, events: Table, queries: Table) -> Term:
        spillover = self.spillover._triggered_total(self.districts.as_marks(events), queries)
        return self._summed(
            events, lambda own: self.local._triggered_total(own, queries), spillover
        )

    def _triggered_integral(self, events: Table, segments: Segments) -> Term:
        by_cell = self._triggered_by_cell(events, segments, None)
        return lambda params: by_cell(params)[:, 0]

    def _triggered_by_cell(
        self, events: Table, segments: Segments, cells: LevelCells | None
    ) -> Term:
        def local(own: Table) -> Term:
            return self.local._triggered_by_cell(own, segments, cells)

        return self._summed(events, local, self._spillover_by_cell(events, segments, cells))

    def spillover_by_district(self, events: Table, segments: Segments) -> Term:
        """Integrate the spillover into each district, ``[segments, districts]``."""
        targets = LevelCells(None, len(self.districts))
        return self.spillover._triggered_by_cell(self.districts.as_marks(events), segments, targets)

    def _spillover_by_cell(
        self, events: Table, segments: Segments, cells: LevelCells | None
    ) -> Term:
        if cells is not None and cells.tiling is not None:
            by_district = self.spillover_by_district(events, segments)
            shares = tensor(self.districts.shares_in(cells.tiling))
            return lambda params: by_district(params) @ shares
        total = self.spillover._triggered_by_cell(self.districts.as_marks(events), segments, None)
        return total if cells is None else lambda params: total(params) * _mark_shares(params)

    def _typical_delay(self, params: Params) -> Params:
        """Return the parameters of a plain model whose offspring are about as prompt."""
        delays = time_scales(params, self.time.floor)
        return {**params, "time_scale": delays.reciprocal().mean().reciprocal()}

    def growth(self, params: Params) -> Tensor:
        radius = spectral_radius(Dynamics.at(params, self.time.floor).interaction)
        return self.local.growth({**self._typical_delay(params), "branching": radius})

    def delay(self, params: Params) -> Tensor | None:
        return self.local.delay(self._typical_delay(params))

    def remainder_pattern(self, outlook: Outlook) -> Floats | None:
        return district_pattern(self, outlook)

    def paths(self, launch: Launch) -> Paths:
        return DistrictPaths(self, launch)


def _mark_shares(params: Params) -> Tensor:
    return params["rate"].reshape(-1) / params["rate"].sum()
