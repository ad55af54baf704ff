"""A point process on a window: its likelihood and its simulation, at any parameter values."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import shapely
import torch
from torch import Tensor

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.stored import without_caches
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments, Window
from bayes_stpp.distributions.blockwise import Blockwise
from bayes_stpp.distributions.point_process import PointProcess
from bayes_stpp.distributions.protocol import ProcessLike
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.base import Intensity, Params, SplitTerms, Term, Terms
from bayes_stpp.intensities.level import Level
from bayes_stpp.intensities.level.adaptive import AdaptiveLevel
from bayes_stpp.intensities.level.anchored import LevelLikelihood, LevelPaths, start_anchored
from bayes_stpp.intensities.level.blocks import ceiling
from bayes_stpp.intensities.level.likelihood import AdaptiveLikelihood, Filtered, IntegralLaw
from bayes_stpp.intensities.level.paths import AdaptivePaths, with_levels
from bayes_stpp.intensities.paths import Budget, Draws, Launch, Paths, Step
from bayes_stpp.ops.arrays import Floats, Ints, tensor
from bayes_stpp.workers.pool import Workers

#: With no level factor, paths advance in steps of about this many events over the whole batch.
_EVENTS_PER_STEP = 500_000
#: NumPy draws no Poisson count with a mean much above this.
_MAX_MEAN = 1e18


class Stride(NamedTuple):
    """A step of simulated paths, its span, and each path's level and factor on the background."""

    start: float
    end: float
    level: Floats
    slow: Floats | float
    step: Step


@dataclass(frozen=True, eq=False)
class Process:
    """An intensity and its level factor, on the window and history of ``data``."""

    intensity: Intensity
    level: Level | None
    data: Observation

    @cached_property
    def observed(self) -> Tensor:
        """The events in the window as ``[events, 6]``: the value to observe."""
        return torch.from_numpy(self.data.scored.values)

    @cached_property
    def likelihood(self) -> "Likelihood":
        """The likelihood of the observed events, prepared once."""
        return Likelihood(self, self.data.scored)

    def likelihood_of(self, value: Tensor) -> "Likelihood":
        """Prepare the likelihood of any events in the window."""
        if value is self.observed or torch.equal(tensor(value), self.observed):
            return self.likelihood
        if value.dim() != 2 or value.shape[1] != self.observed.shape[1]:
            raise InputError(f"Events must be a tensor of shape [events, 6], not {value.shape}.")
        events, domain = self.table_of(value), self.data.domain
        valid = np.isin(events.values[:, 5], np.arange(len(self.data.window)))
        valid &= np.isin(events.values[:, 3], np.arange(domain.kinds))
        valid[valid] = self.data.window.holds(events.time[valid], events[valid].sequence)
        if domain.region is not None:
            # The allowance is for events on an edge, which projection moves a little.
            slack = 1e-4 * domain.area**0.5
            valid &= shapely.dwithin(domain.region.shape, shapely.points(events.xy), slack)
        if not valid.all():
            raise InputError(
                f"{(~valid).sum()} of the events lie outside the process's window, region or marks."
            )
        return Likelihood(self, events.sorted())

    def distribution(self, params: Params, max_events: int | None = None) -> Any:
        """Return the Pyro distribution of the events in the window; its ``sample`` takes a seed."""
        return PointProcess(self, params, max_events)

    def table_of(self, value: Tensor) -> Table:
        """Return the events that a value of the distribution holds."""
        return Table(tensor(value).detach().numpy())

    def check_bins(self, edges: Floats) -> None:
        """Refuse bins that the process cannot be counted in. In continuous time any will do."""

    def segments(self, cuts: Floats) -> Segments:
        """Divide the window at ``cuts``, with the level's blocks and history if there is one."""
        cuts = np.union1d(cuts, self.data.window.gaps)
        if self.level is None:
            return self.data.window.segments(cuts)
        return self.level.segments(self.data.window, self.intensity.earliest, cuts)

    def simulate(
        self, sequence: int, draws: Draws, draw: Ints, budget: Budget, rng: np.random.Generator
    ) -> Iterator[Table]:
        """Continue one sequence's history over its window, once for each entry of ``draw``.

        Yields the events step by step, with the path's number in the sequence column.
        """
        for stride in self.strides(sequence, draws, draw, budget, rng):
            yield stride.step.events

    def strides(
        self,
        sequence: int,
        draws: Draws,
        draw: Ints,
        budget: Budget,
        rng: np.random.Generator,
        cuts: Floats | None = None,
    ) -> Iterator[Stride]:
        """Simulate as :meth:`simulate` does. With ``cuts``, stop there and report integrals."""
        data = self.data.select(sequence, sequence + 1)
        start, end = float(data.window.start[0]), float(data.window.end[0])
        if end <= start:
            return
        highest, levels = np.ones(len(draw)), None
        if self.level is None:
            steps = int(np.ceil(data.domain.rate * (end - start) * len(draw) / _EVENTS_PER_STEP))
            edges = np.linspace(start, end, steps + 1)
            edges = np.union1d(edges, data.window.gaps.clip(start, end))
        else:
            edges = self.level.edges(start, end)
            levels, highest = self.start_levels(self.level, data, draws, draw)
        tracked = cuts is not None or (levels is not None and edges[1] < end)
        launch = Launch(draws, draw, data.history, start, end, highest, tracked, budget, rng)
        paths = self.intensity.paths(launch)
        for low, high in pairwise(np.clip(edges, start, end).tolist()):
            if low >= end or budget.exhausted.all():
                break
            level = np.ones(len(draw)) if levels is None else levels.draw(launch)
            inner = [] if cuts is None else cuts[(cuts > low) & (cuts < high)].tolist()
            taken = []
            for first, last in pairwise([low, *inner, high]):
                with torch.no_grad():
                    taken.append(_advance(launch, paths, data.window, first, last, level))
                yield Stride(first, last, level, launch.factors.background, taken[-1])
            if levels is not None:
                step = Step.join(taken)
                counts = np.bincount(step.events.sequence, minlength=len(draw))
                levels.observe(counts, step.integral, step.triggered)

    def start_levels(
        self, level: Level, data: Observation, draws: Draws, draw: Ints
    ) -> tuple[AdaptivePaths | LevelPaths, Floats]:
        """Return each path's level at the start of one sequence's window, and its ceiling."""
        if not isinstance(level, AdaptiveLevel):
            return start_anchored(level, self.intensity, data, draws, draw)
        levels = AdaptivePaths(level, self.intensity, data, draws, draw)
        return levels, levels.ceiling

    def at_origins(
        self, draws: Draws, origins: Floats, workers: Workers | None = None
    ) -> Sequence[Draws]:
        """Return draws to simulate from each origin, with the work that they share done once."""
        if isinstance(self.level, AdaptiveLevel) and len(self.data.window) == 1:
            return with_levels(self.level, self.intensity, self.data, draws, origins, workers)
        return [draws] * len(origins)


def _advance(
    launch: Launch, paths: Paths, window: Window, start: float, end: float, level: Floats
) -> Step:
    """Move over a stretch. Where it was not recorded nothing happens, as the likelihood has it."""
    gaps = window.gaps.ravel()
    steps = []
    for low, high in pairwise([start, *gaps[(gaps > start) & (gaps < end)].tolist(), end]):
        if window.recorded(np.array([low]))[0]:
            steps.append(launch.advance(paths, low, high, level))
        else:
            nothing = launch.advance(paths, low, high, np.zeros_like(level))
            steps.append(Step(nothing.events, np.zeros_like(level)))
    return Step.join(steps)


def continuous(process: ProcessLike) -> Process:
    """Return the process if it is one of single events, and else refuse it."""
    if not isinstance(process, Process):
        raise no_intensity()
    return process


def no_intensity() -> InputError:
    """Build the error for asking a rate in continuous time of counts in bins."""
    return InputError(
        "This fit is to counts in bins, so it has no rate in continuous time. Use forecast, "
        "score or backtest."
    )


class Likelihood(Blockwise):
    """The log-likelihood of sorted events, with all that is free of parameters done once.

    It is reported by block: a whole sequence if there are several, else a stretch of time.

    Attributes
    ----------
    blocks
        The segment that each block covers.
    """

    def __init__(self, process: Process, scored: Table) -> None:
        data = process.data
        window, self._intensity, self._scored = data.window, process.intensity, scored
        cuts = np.empty(0)
        if len(window) == 1:
            cuts = data.domain.blocks(window.start[0], window.end[0])
        self.blocks, self._segments = window.segments(cuts), process.segments(cuts)
        self._events = data.table
        if scored is not data.scored or len(data.history) + len(scored) < len(data.table):
            self._events = Table.join([data.history, scored]).sorted()
        is_scored = self._events.time >= window.start[self._events.sequence]
        self._magnitudes = process.intensity.log_magnitude_density(scored)
        recorded = window.recorded(self._segments.start)
        self._recorded = tensor(recorded)
        self._summed = None
        self._anchored = None
        self._adaptive = None
        if isinstance(process.level, AdaptiveLevel):
            given = self._intensity, self._segments, self._events, recorded
            self._adaptive = AdaptiveLikelihood(process.level, *given)
        else:
            self._summed = self._intensity.summed_terms(self._events, is_scored, self._segments)
            if process.level is not None:
                counts = self._segments.counts(self._events)
                self._anchored = LevelLikelihood(process.level, self._segments, counts)
        block = self.blocks.locate(Table.of(self._segments.start, sequence=self._segments.sequence))
        self._in_window = torch.from_numpy(np.flatnonzero(block >= 0))
        self._segment_block = torch.from_numpy(block[block >= 0])

    @cached_property
    def _terms(self) -> Terms:
        return self._intensity.terms(self._events, self._scored, self._segments)

    @cached_property
    def _split_terms(self) -> SplitTerms:
        cells = None if self._adaptive is None else self._adaptive.cells
        return self._intensity.split_terms(self._events, self._scored, self._segments, cells)

    @cached_property
    def _event_block(self) -> Tensor:
        return torch.from_numpy(self.blocks.locate(self._scored))

    @cached_property
    def _event_segment(self) -> Tensor:
        return torch.from_numpy(self._segments.locate(self._scored))

    def parts(self, params: Params) -> tuple[Tensor, Tensor]:
        """Return log λ at each event, and each segment's survival term: -Λ if there is no level."""
        return self._parts(params, temporal=False)[0][0]

    def _parts(
        self, params: Params, temporal: bool
    ) -> tuple[list[tuple[Tensor, Tensor]], Tensor | Filtered]:
        """Return the parts, if ``temporal`` those of the times alone too, and the integrals."""
        if self._adaptive is None:
            log_rate, integrals = self._terms(params)
            survival = self._survival(params, integrals)
            times = [(self._total(params).log(), survival)] if temporal else []
            return [(log_rate, survival), *times], integrals
        split = self._split_terms(params)
        filtered = self._adaptive.filter(params, split)
        slow, survival = self._adaptive(params, filtered)
        slow = slow.index_select(0, self._event_segment)
        log_rate = split.log_background
        if split.excitation is not None:
            log_rate = (slow * log_rate.exp() + split.excitation).log()
        parts = [(log_rate, survival[self._in_window])]
        if temporal:
            total = self._total(params)
            if split.excitation is not None:
                total = total + (slow - 1) * self._background_total(params)
            survival = self._adaptive(params, filtered, totals_only=True)[1]
            parts.append((total.log(), survival[self._in_window]))
        return parts, filtered

    def _survival(self, params: Params, integrals: Tensor) -> Tensor:
        integrals = integrals * self._recorded
        if self._anchored is None:
            return -integrals
        return self._anchored(params, integrals, self._intensity.growth(params))[self._in_window]

    def __call__(self, params: Params) -> Tensor:
        """Return the log-likelihood."""
        if self._summed is None:
            log_rate, survival = self.parts(params)
        else:
            log_rate, integrals = self._summed(params)
            survival = self._survival(params, integrals)
        return log_rate.sum() + survival.sum() + self.magnitudes(params)

    def share(self, part: int, parts: int) -> Term:
        """Return the terms of every ``parts``-th event, with that share of the survival term."""
        some = copy.copy(self)
        some.__dict__ = without_caches(self)
        some._scored = self._scored[part::parts]
        some._magnitudes = self._intensity.log_magnitude_density(some._scored)

        def term(params: Params) -> Tensor:
            log_rate, survival = some.parts(params)
            return log_rate.sum() + survival.sum() / parts + some.magnitudes(params)

        return term

    def magnitudes(self, params: Params) -> Tensor | float:
        """Return the log density of the magnitudes, which ``by_block`` leaves out."""
        return 0.0 if self._magnitudes is None else self._magnitudes(params).sum()

    def by_block(self, params: Params, temporal: bool = False) -> Tensor:
        """Return each block's log-likelihood given all earlier events, ``[blocks]``.

        If ``temporal``, a second row holds that of the times alone, whatever the places and marks.
        """
        rows = [self._sum_by_block(*parts) for parts in self._parts(params, temporal)[0]]
        return torch.stack(rows) if temporal else rows[0]

    def _with_law(self, params: Params) -> list[Tensor]:
        """Return ``by_block``, and then the integrals: alone, or as an ``IntegralLaw``."""
        (parts,), integrals = self._parts(params, temporal=False)
        logs = self._sum_by_block(*parts)
        if isinstance(integrals, Filtered):
            assert self._adaptive is not None
            return [logs, *self._adaptive.integral_law(integrals)]
        integrals = integrals * self._recorded
        if self._anchored is None:
            return [logs, integrals]
        shape, rate = self._anchored.gamma(params, integrals).T
        highest = ceiling(self._intensity.growth(params))
        return [logs, *IntegralLaw(integrals, shape[None], rate[None], tensor(0.0), highest)]

    def _draw_counts(self, law: list[Floats], rng: np.random.Generator) -> Ints:
        means = law[0] if len(law) == 1 else IntegralLaw(*law).draw(rng)
        totals = np.bincount(self._segment_block, means[self._in_window.numpy()], len(self.blocks))
        return rng.poisson(np.fmin(totals, _MAX_MEAN).clip(0))

    def background_chances(self, params: Params) -> Tensor:
        """Return each event's chance that no earlier event triggered it."""
        split = self._split_terms(params)
        if split.excitation is None:
            return torch.ones_like(split.log_background)
        background = split.log_background.exp()
        if self._adaptive is not None:
            slow = self._adaptive.predict(self._adaptive.filter(params, split)).slow
            background = background * slow.index_select(0, self._event_segment)
        return background / (background + split.excitation)

    @cached_property
    def _total(self) -> Term:
        return self._intensity.total_rate(self._events, self._scored)

    @cached_property
    def _background_total(self) -> Term:
        return self._intensity.background_rate(self._events, self._scored)
