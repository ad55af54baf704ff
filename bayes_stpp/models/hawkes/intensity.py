"""A background plus exponential × Gaussian excitation.

    λ(t, s, k) = background(t, s, k)
        + cycle(t) · Σ_{t_j < t} branching[k_j, k] · exp(-(t - t_j) / τ) / τ · N(s; s_j, σ² I)

τ is ``time_scale`` and σ is ``space_scale``. Offspring that would fall outside the region are
lost, so the integral weighs each event by its kernel's mass inside the polygon.
"""

import math

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.additive import Additive
from bayes_stpp.intensities.background.offspring_cycle import OffspringCycle
from bayes_stpp.intensities.background.separable import Background
from bayes_stpp.intensities.base import Intensity, Params, Term, Terms
from bayes_stpp.intensities.paths import Launch, Paths
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.models.hawkes.cycled_integral import CycledIntegral
from bayes_stpp.models.hawkes.decay_integral import DecayIntegral
from bayes_stpp.models.hawkes.decay_likelihood import DecayLikelihood
from bayes_stpp.models.hawkes.decay_paths import DecayPaths
from bayes_stpp.models.hawkes.excitation import DecaySum, NearSum
from bayes_stpp.models.hawkes.paths import HawkesPaths
from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Bools, Floats, search_within, tensor
from bayes_stpp.ops.pairs import Points
from bayes_stpp.ops.polygon import MassTable
from bayes_stpp.ops.scan import linear_scan


def points(table: Table) -> Points:
    """View a table as the columns that the pair and recursion kernels take."""
    return Points(table.time, table.xy, table.mark, table.sequence)


def spectral_radius(matrix: Tensor) -> Tensor:
    """Return the largest eigenvalue of a non-negative matrix; a scalar is its own."""
    if matrix.numel() == 1 or not matrix.isfinite().all():
        return matrix.sum()
    # The floor makes the eigenvalue simple, and so differentiable, for any pattern of zeros.
    return by_hand(_perron_root, matrix + 1e-12)


def _perron_root(matrix: Floats) -> tuple[Floats, Pullback]:
    values, lefts, rights = linalg.eig(matrix, left=True, check_finite=False)
    largest = values.real.argmax()
    left, right = lefts[:, largest].real, rights[:, largest].real
    return values[largest].real, lambda pull: (pull * np.outer(left, right) / (left @ right),)


class HawkesIntensity(Additive):
    """Excitation on top of any ``background``. ``region`` is ``None`` in time alone."""

    def __init__(
        self, background: Intensity, region: Region | None, cycle: OffspringCycle | None = None
    ) -> None:
        self.background, self.region, self.cycle = background, region, cycle
        self.earliest, self.is_divisible = background.earliest, background.is_divisible

    def _cycled(self, term: Term, queries: Table) -> Term:
        """Multiply by the offspring's cycle at each query."""
        if (cycle := self.cycle) is None:
            return term
        slots = cycle.calendar.covering(queries.time, np.nextafter(queries.time, np.inf))
        slot = torch.from_numpy(slots.index(queries.time))
        return lambda params: term(params) * cycle(params, slots).index_select(0, slot)

    def excitation(self, events: Table, queries: Table) -> Term:
        """Return the triggered part of λ at each query."""
        kernel = (DecaySum if self.region is None else NearSum)(points(events), points(queries))

        def term(params: Params) -> Tensor:
            scales, volume = [params["time_scale"]], params["time_scale"]
            if self.region is not None:
                scales.append(params["space_scale"])
                volume = volume * (2 * math.pi) * params["space_scale"] ** 2
            return kernel(torch.atleast_2d(params["branching"] / volume), torch.stack(scales))

        return self._cycled(term, queries)

    def offspring(self, events: Table) -> Term:
        """Return each event's expected offspring inside the region; a scalar if all are alike."""
        mark = torch.from_numpy(events.mark)
        mass = None if self.region is None else MassTable(self.region.boundary, events.xy)

        def term(params: Params) -> Tensor:
            branching = params["branching"]
            total = branching.sum(1)[mark] if branching.dim() else branching
            return total if mass is None else total * mass(params["space_scale"])

        return term

    def _triggered_integral(self, events: Table, segments: Segments) -> Term:
        by_cell = self._triggered_by_cell(events, segments, None)
        return lambda params: by_cell(params)[:, 0]

    def _triggered_by_cell(
        self, events: Table, segments: Segments, cells: LevelCells | None
    ) -> Term:
        if self.cycle is None and cells is None:
            plain = DecayIntegral(events, segments)
            weight = self.offspring(plain.events)
            return lambda params: plain(weight(params), params["time_scale"])[:, None]
        integrate = CycledIntegral(events, segments, self.cycle, cells)
        offspring = self.offspring(integrate.events)
        return lambda params: integrate(params, offspring(params))

    def _triggered_total(self, events: Table, queries: Table) -> Term:
        offspring = self.offspring(events)
        # A row of padding in front stands for "no earlier event".
        time, sequence = np.append(0.0, events.time), np.append(-1, events.sequence)
        gap = tensor(np.where(np.diff(sequence, prepend=-2) == 0, np.diff(time, prepend=0), 0))
        continues = tensor(np.diff(sequence, prepend=-2) == 0)
        last = search_within(events.sequence, events.time, queries.sequence, queries.time)
        last[sequence[last] != queries.sequence] = 0
        lag = tensor(np.where(last > 0, queries.time - time[last], 0))

        def term(params: Params) -> Tensor:
            scale = params["time_scale"]
            gain = torch.cat([tensor([0.0]), offspring(params).expand(len(events))])
            state = linear_scan(continues * torch.exp(-gap / scale), gain)
            return state[last] * torch.exp(-lag / scale) / scale

        return self._cycled(term, queries)

    def summed_terms(self, events: Table, scored: Bools, segments: Segments) -> Terms | None:
        if self.region is not None or not isinstance(self.background, Background):
            return None
        if self.cycle is not None or self.background.marks is not None:
            return None
        slots = self.background.slots(segments.start, segments.end)
        integrate = slots.integrator(segments.start, segments.end)
        edges = np.column_stack([segments.start, segments.end]).ravel()
        probes = edges, segments.sequence.repeat(2)
        sweep = DecayLikelihood(points(events), scored, slots.index(events.time), *probes)
        kinds = int(events.mark.max(initial=0)) + 1
        segment = segments.locate(events)
        cell = np.where(segment >= 0, segment * kinds + events.mark, -1)
        born = tensor(events.tally(cell, len(segments) * kinds).reshape(-1, kinds))

        def terms(params: Params) -> tuple[Tensor, Tensor]:
            rate, branching = (
                torch.atleast_1d(params["rate"]),
                torch.atleast_2d(params["branching"]),
            )
            scale, log_course = params["time_scale"], slots.log_course(params)
            total, left = sweep(rate, log_course.exp(), branching / scale, scale)
            # What a segment's events and earlier ones were owed, less what is still owed after it.
            offspring = branching.sum(1)
            triggered = born @ offspring[:kinds] + (left[::2] - left[1::2]) @ offspring
            return total, rate.sum() * integrate(log_course) + triggered

        return terms

    def growth(self, params: Params) -> Tensor:
        radius = spectral_radius(params["branching"])
        if self.cycle is None:
            return radius
        return radius * self.cycle.peak(params, params["time_scale"])

    def delay(self, params: Params) -> Tensor | None:
        return params["time_scale"]

    def paths(self, launch: Launch) -> Paths:
        background = self.background.paths(launch)
        if self.region is None and self.cycle is None and "level_local_sd" not in launch.draws:
            return DecayPaths(launch, background)
        return HawkesPaths(launch, background, self.region, self.cycle)
