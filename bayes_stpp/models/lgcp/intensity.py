"""The log-Gaussian Cox intensity: a separable background times the exponential of a field.

    λ(t, s, k) = background(t, s, k) · exp(y(t, s)) / mean of exp(y) in the training window

The field is constant on each period and cell, so the integral is a sum of the background's
masses in those, which are worked out once.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np
import shapely
import torch
from torch import Tensor

from bayes_stpp.data.projection import polygons
from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.background.expected import StepFactor, background_counts
from bayes_stpp.intensities.background.separable import Background
from bayes_stpp.intensities.base import Intensity, Params, Term, Terms
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.paths import (
    Launch,
    Paths,
    Step,
    count_draws,
    params_at,
    thin,
    times_within,
)
from bayes_stpp.models.lgcp.field import GaussianField
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.tiles import Tiles

#: Thinning holds about this many candidates at once.
_CANDIDATES = 1_000_000
#: A path whose field has so high a peak that it needs this many candidates for each event of its
#: budget is given up as exhausted.
_MAX_WASTE = 50


class CoxIntensity(Intensity):
    """A background modulated by a field. Its surface changes at the times ``folds``."""

    def __init__(
        self,
        background: Background,
        field: GaussianField,
        region: Region | None,
        folds: Floats,
        kinds: int,
    ) -> None:
        self.background, self.field, self.earliest = background, field, background.earliest
        self._region, self._folds, self._kinds = region, folds, kinds

    @cached_property
    def _masses(self) -> Term | None:
        """The surface's mass in each cell, ``[(folds + 1) · marks, cells]``."""
        grid, surface = self.field.grid, self.background.surface
        if grid is None or surface is None or self._region is None:
            return None
        tiles = Tiles([polygons(s) for s in shapely.intersection(grid.boxes, self._region.shape)])
        times = np.append(-np.inf, self._folds).repeat(self._kinds)
        queries = Table.of(times, mark=np.arange(len(times)) % self._kinds)
        return surface.masses(tiles.shapes, tiles.masses, queries)

    def cuts(self, until: float) -> Floats:
        """Return the times at which the field or the surface changes."""
        return np.union1d(self.field.edges(until), self._folds)

    def mean_factor(self, times: Floats) -> Callable[[Params, Tensor], Tensor]:
        """Return a function from the log factor to its mean under the background at each time."""
        fold = np.searchsorted(self._folds, times, side="right")
        period, masses, grid = self.field.period(times), self._masses, self.field.grid
        if masses is None or grid is None:
            return lambda params, log_factor: log_factor.exp()[period, 0]
        cells = torch.from_numpy(grid.cells)
        pair = torch.from_numpy(period * (len(self._folds) + 1) + fold)

        def mean(params: Params, log_factor: Tensor) -> Tensor:
            mass = masses(params)
            if self._kinds > 1:
                mass = (
                    params["rate"]
                    / params["rate"].sum()
                    @ mass.reshape(-1, self._kinds, len(cells))
                )
            return (log_factor.index_select(1, cells).exp() @ mass.T).take(pair)

        return mean

    def _periods(self, *times: Floats) -> int:
        return int(self.field.period(np.concatenate(times)).max(initial=0)) + 1

    def _index(self, queries: Table) -> Tensor:
        grid = self.field.grid
        cells = 1 if grid is None else grid.columns * grid.rows
        period = self.field.period(queries.time)
        return torch.from_numpy(period * cells + self.field.cell(queries.xy))

    def log_rate(self, events: Table, queries: Table) -> Term:
        base, index = self.background.log_rate(events, queries), self._index(queries)
        periods = self._periods(queries.time)
        return lambda params: base(params) + self.field.log_factor(params, periods).take(index)

    def total_rate(self, events: Table, queries: Table) -> Term:
        base, mean = self.background.total_rate(events, queries), self.mean_factor(queries.time)
        periods = self._periods(queries.time)
        return lambda params: base(params) * mean(params, self.field.log_factor(params, periods))

    def integral(self, events: Table, segments: Segments) -> Term:
        terms = self.terms(events, events[:0], segments)
        return lambda params: terms(params)[1]

    def terms(self, events: Table, queries: Table, segments: Segments) -> Terms:
        pieces, parent = segments.cut(self.cuts(segments.end.max(initial=self.field.start)))
        base, index = self.background.terms(events, queries, pieces), self._index(queries)
        mean, periods = self.mean_factor(pieces.start), self._periods(queries.time, pieces.start)
        owner, zeros = torch.from_numpy(parent), torch.zeros(len(segments), dtype=torch.float64)

        def terms(params: Params) -> tuple[Tensor, Tensor]:
            (log_rate, integral), log_factor = base(params), self.field.log_factor(params, periods)
            integral = zeros.index_add(0, owner, integral * mean(params, log_factor))
            return log_rate + log_factor.take(index), integral

        return terms

    def closed_form(self) -> Intensity | None:
        return None if self.background.closed_form() is None else self

    def expected_counts(self, outlook: Outlook) -> Floats:
        field = self.field
        first, last = field.period(np.array([outlook.start, outlook.end]))
        log_factors = outlook.each(lambda params: field.log_factor(params, last + 1)[first:])

        def factor(time: float, xy: Floats) -> Floats:
            return np.exp(log_factors[:, field.period(np.array([time]))[0] - first, field.cell(xy)])

        boxes = None if field.grid is None else field.grid.boxes
        steps = StepFactor(field.edges(outlook.end), boxes, factor)
        return background_counts(self.background, outlook, steps)

    def paths(self, launch: Launch) -> Paths:
        return CoxPaths(self, launch)


class CoxPaths(Paths):
    """Thins candidates from the background, raised to the field's peak in each period."""

    def __init__(self, intensity: CoxIntensity, launch: Launch) -> None:
        super().__init__(launch)
        self._field, self._base = intensity.field, intensity.background.paths(launch)
        cuts = intensity.cuts(launch.end)
        self._starts = np.append(launch.start, cuts[(cuts > launch.start) & (cuts < launch.end)])
        period, mean = self._field.period(self._starts), intensity.mean_factor(self._starts)
        factors, means = [], []
        with torch.no_grad():
            for draw in range(count_draws(launch.draws)):
                params = params_at(launch.draws, draw)
                log_factor = self._field.log_factor(params, int(period[-1]) + 1)
                factors.append(log_factor[period[0] : period[-1] + 1].exp().numpy())
                means.append(mean(params, log_factor).numpy())
        self._factors, self._means = np.array(factors), np.array(means)
        self._period = period - period[0]

    def advance(self, start: float, end: float, level: Floats) -> Step:
        draw, slots, grid = self.launch.draw, self._base.slots, self._field.grid
        inner = self._starts[(self._starts > start) & (self._starts < end)]
        integral, found = np.zeros(len(draw)), []
        for low, high in pairwise([start, *inner, end]):
            stretch = np.searchsorted(self._starts, low, side="right") - 1
            first, last = slots.index(np.array([low, np.nextafter(high, -np.inf)]))
            totals = self._base.totals(slice(first, last + 1))
            widths = np.diff(np.clip(slots.edges[first : last + 2], low, high))
            integral += (totals @ widths * self._means[:, stretch])[draw]
            factor = self._factors[:, self._period[stretch]]
            peak = (factor if grid is None else factor[:, grid.cells]).max(axis=1)[draw]
            expected = level * totals.max(axis=1)[draw] * peak * (high - low)
            self.launch.budget.exhausted |= self.launch.budget.affordable(expected / _MAX_WASTE) < 1
            expected = np.where(self.launch.budget.exhausted, 0.0, expected)
            rounds = math.ceil(expected.sum() / _CANDIDATES)
            for _ in range(rounds):
                path = np.repeat(np.arange(len(draw)), self.launch.rng.poisson(expected / rounds))
                time = times_within(low, high, len(path), self.launch.rng)
                rate = totals[draw[path], slots.index(time) - first]
                kept = thin(rate, totals.max(axis=1)[draw[path]], self.launch.rng)
                found.append(self._thin_in_space(path[kept], time[kept], factor, peak))
        return Step(Table.join(found), integral)

    def _thin_in_space(self, path: Ints, time: Floats, factor: Floats, peak: Floats) -> Table:
        launch, events = self.launch, self._base.dress(path, time)
        own = factor[launch.draw[path], self._field.cell(events.xy)]
        kept = thin(own, peak[path], launch.rng)
        kept[kept] = launch.budget.spend(path[kept])
        return events[kept]
