"""A point process on a window: its likelihood and its simulation, at any parameter values."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import shapely
import torch
from torch import Tensor

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.distributions.point_process import PointProcess
from bayes_stpp.distributions.protocol import ProcessLike
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.base import Intensity, Params, Term, Terms
from bayes_stpp.intensities.level import Level, LevelLikelihood, LevelPaths, ceiling
from bayes_stpp.intensities.paths import Budget, Draws, Launch, count_draws, params_at
from bayes_stpp.ops.arrays import Floats, Ints, tensor

#: With no level factor, paths advance in steps of about this many events over the whole batch.
_EVENTS_PER_STEP = 500_000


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
        tracked = levels is not None and edges[1] < end
        launch = Launch(draws, draw, data.history, start, end, highest, tracked, budget, rng)
        paths, level = self.intensity.paths(launch), np.ones(len(draw))
        for low, high in pairwise(edges):
            if low >= end or budget.exhausted.all():
                break
            if levels is not None:
                level = levels.draw(highest, rng)
            gaps = data.window.gaps
            is_watched = not ((gaps[:, 0] <= low) & (gaps[:, 1] >= high)).any()
            with torch.no_grad():  # As in the likelihood, nothing happens in excluded time.
                step = launch.advance(paths, max(low, start), min(high, end), level * is_watched)
            if levels is not None:
                counts = np.bincount(step.events.sequence, minlength=len(draw))
                levels.observe(counts, step.integral * is_watched)
            gapless = not len(data.window.gaps)
            yield step.events if gapless else step.events[data.window.recorded(step.events.time)]

    def start_levels(
        self, level: Level, data: Observation, draws: Draws, draw: Ints
    ) -> tuple[LevelPaths, Floats]:
        """Return each path's level at the start of one sequence's window, and its ceiling."""
        start = float(data.window.start[0])
        past = data.between(start, start)
        segments = level.segments(past.window, self.intensity.earliest, past.window.gaps.ravel())
        integral = self.intensity.integral(past.table, segments) if len(segments) else None
        integrals, highest = np.zeros((count_draws(draws), len(segments))), []
        with torch.no_grad():
            for index, row in enumerate(integrals):
                params = params_at(draws, index)
                highest.append(float(ceiling(self.intensity.growth(params))))
                if integral is not None:
                    row[:] = integral(params).numpy() * past.window.recorded(segments.start)
        block = level.index(np.append(segments.start, start))
        own = {name: values[draw] for name, values in draws.items() if name.startswith("level_")}
        counts = segments.counts(past.table)
        levels = LevelPaths(level, own, block[-1] - block[:-1], counts, integrals[draw])
        return levels, np.array(highest)[draw]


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


class Likelihood:
    """The log-likelihood of sorted events, with all that is free of parameters done once.

    It is reported by block: a whole sequence if there are several, else a stretch of time.

    Attributes
    ----------
    blocks
        The segment that each block covers.
    """

    _summed: Terms | None = None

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
        self._summed = process.intensity.summed_terms(self._events, is_scored, self._segments)
        self._magnitudes = process.intensity.log_magnitude_density(scored)
        self._recorded, self._level = tensor(window.recorded(self._segments.start)), None
        if process.level is not None:
            counts = self._segments.counts(self._events)
            self._level = LevelLikelihood(process.level, self._segments, counts)
        block = self.blocks.locate(Table.of(self._segments.start, sequence=self._segments.sequence))
        self._in_window = torch.from_numpy(np.flatnonzero(block >= 0))
        self._segment_block = torch.from_numpy(block[block >= 0])

    @cached_property
    def _terms(self) -> Terms:
        return self._intensity.terms(self._events, self._scored, self._segments)

    @cached_property
    def _event_block(self) -> Tensor:
        return torch.from_numpy(self.blocks.locate(self._scored))

    def parts(self, params: Params) -> tuple[Tensor, Tensor]:
        """Return log λ at each event, and each segment's survival term: -Λ if there is no level."""
        log_rate, integrals = self._terms(params)
        return log_rate, self._survival(params, integrals)

    def _survival(self, params: Params, integrals: Tensor) -> Tensor:
        integrals = integrals * self._recorded
        if self._level is None:
            return -integrals
        return self._level(params, integrals, self._intensity.growth(params))[self._in_window]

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
        some, scored = copy.copy(self), self._scored[part::parts]
        some._terms = self._intensity.terms(self._events, scored, self._segments)
        some._magnitudes = self._intensity.log_magnitude_density(scored)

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
        log_rate, survival = self.parts(params)
        base = survival.new_zeros(len(self.blocks)).index_add(0, self._segment_block, survival)
        whole = base.index_add(0, self._event_block, log_rate)
        if not temporal:
            return whole
        return torch.stack([whole, base.index_add(0, self._event_block, self._total(params).log())])

    @cached_property
    def _total(self) -> Term:
        return self._intensity.total_rate(self._events, self._scored)
