"""A Poisson intensity that separates into a rate, a course in time and a surface.

λ(t, s, k) = rate[k] · course(t) · density(s | k)

Local levels then tilt the marks' shares and each mark's density, and leave the total as it is.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.background.calendar import Calendar, Slots
from bayes_stpp.intensities.background.drift import DriftPaths
from bayes_stpp.intensities.background.expected import background_counts
from bayes_stpp.intensities.background.local import NO_DISTRICTS, LocalLevel, LocalPaths, Usual
from bayes_stpp.intensities.background.mixture import Mixture
from bayes_stpp.intensities.background.placing import place
from bayes_stpp.intensities.background.tilt import Tilt
from bayes_stpp.intensities.base import Intensity, Params, Split, SplitTerms, Term, Terms, joined
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.paths import Draws, Launch, Paths, Step, thin, times_within
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.ops.arrays import Bools, Floats, Ints, choose

#: A round of fewer proposals than this costs little less, so its events get several tries each.
_SMALL_ROUND, _MOST_TRIES = 1500, 100
#: Gives the log factor on λ at some queries, and the cells' shares at some moments.
_Shares = Callable[[Params], tuple[Tensor | float, Tensor]]


class Background(Intensity):
    """The separable background. ``surface`` is ``None`` in time alone."""

    def __init__(
        self,
        calendar: Calendar,
        surface: Mixture | None,
        places: LocalLevel | None = None,
        marks: LocalLevel | None = None,
        kinds: int = 1,
    ) -> None:
        self.calendar, self.surface = calendar, surface
        self.places, self.marks, self._kinds = places, marks, kinds
        self.is_divisible = surface is None or surface.drift is None
        if calendar.covariates:
            self.earliest = float(calendar.covariates.edges[0])

    def slots(self, *times: Floats) -> Slots:
        """Return the slots that cover all these times."""
        return self.calendar.covering(*times)

    def log_rate(self, events: Table, queries: Table) -> Term:
        terms = self.split_terms(events, queries, Segments.none())
        return lambda params: terms(params).log_background

    def total_rate(self, events: Table, queries: Table) -> Term:
        slots = self.slots(queries.time, np.nextafter(queries.time, np.inf))
        slot = torch.from_numpy(slots.index(queries.time))
        return lambda params: params["rate"].sum() * slots.log_course(params).exp()[slot]

    def integral(self, events: Table, segments: Segments) -> Term:
        slots = self.slots(segments.start, segments.end)
        integrate = slots.integrator(segments.start, segments.end)
        return lambda params: params["rate"].sum() * integrate(slots.log_course(params))

    def terms(self, events: Table, queries: Table, segments: Segments) -> Terms:
        return joined(self.split_terms(events, queries, segments))

    def split_terms(
        self, events: Table, queries: Table, segments: Segments, cells: LevelCells | None = None
    ) -> SplitTerms:
        after = np.nextafter(queries.time, np.inf)
        slots = self.slots(segments.start, segments.end, queries.time, after)
        slot, mark = torch.from_numpy(slots.index(queries.time)), torch.from_numpy(queries.mark)
        density, surface = None, self.surface and self.surface.given(events)
        if surface is not None and len(queries):
            density = surface.density(events, queries)
        pieces, parent = segments.cut(self._breaks(surface, slots, cells))
        integrate, segment = slots.integrator(pieces.start, pieces.end), torch.from_numpy(parent)
        middles = Table.of((pieces.start + pieces.end) / 2, sequence=pieces.sequence)
        by_tile = cells is not None and cells.tiling is not None
        by_mark = cells is not None and not by_tile
        of_places = self._of_places(surface, events, queries, middles, cells if by_tile else None)
        of_marks = self._of_marks(events, queries, middles if by_mark else middles[:0])

        def terms(params: Params) -> Split:
            log_course, rate = slots.log_course(params), params["rate"]
            log_rate = log_course.index_select(0, slot) + (rate[mark] if rate.dim() else rate).log()
            if density is not None:
                log_rate = log_rate + density(params).log()
            areas = (rate.sum() * integrate(log_course))[:, None]
            for tilt, divides in ((of_places, by_tile), (of_marks, by_mark)):
                if tilt is not None:
                    log_factor, shares = tilt(params)
                    log_rate = log_rate + log_factor
                    areas = areas * shares if divides else areas
            if len(pieces) > len(segments):
                areas = areas.new_zeros(len(segments), areas.shape[1]).index_add(0, segment, areas)
            return Split(log_rate, areas)

        return terms

    def _breaks(self, surface: Mixture | None, slots: Slots, cells: LevelCells | None) -> Floats:
        """Return the times at which the cells' shares may change."""
        if cells is None:
            return np.empty(0)
        local = self.marks if cells.tiling is None else self.places
        breaks = np.empty(0) if local is None else local.breaks(slots.edges[0], slots.edges[-1])
        # The folds of a surface that does not grow end with epochs.
        if surface is None or not (local is None or local.follows_surface):
            return breaks
        return np.union1d(breaks, surface.edges)

    def _of_places(
        self,
        surface: Mixture | None,
        events: Table,
        queries: Table,
        moments: Table,
        cells: LevelCells | None,
    ) -> _Shares | None:
        kinds, tiles = self._kinds, cells.tiling if cells else None
        if surface is None or (self.places is None and tiles is None):
            return None
        if self.places is None:
            assert tiles is not None
            plain, row = surface.tile_masses(tiles, 1), torch.from_numpy(surface.row(moments, 1))
            return lambda params: (0.0, plain(params).index_select(0, row))
        tiling = self.places.tiling
        assert tiling is not None
        cell = np.zeros(len(tiling), np.int64) if tiles is None else tiles.locate(tiling.centres())
        moments = moments[:0] if tiles is None else moments
        base = np.concatenate([surface.row(queries, kinds), surface.row(moments, kinds)])
        tilt = Tilt(self.places, events, queries, moments, base, cell, surface.stage)
        masses = surface.tile_masses(tiling, kinds)

        def tilted(params: Params) -> tuple[Tensor, Tensor]:
            shares = masses(params)
            return tilt(params, shares, _over_marks(params, shares))

        return tilted

    def _of_marks(self, events: Table, queries: Table, moments: Table) -> _Shares | None:
        def shares(params: Params) -> Tensor:
            return params["rate"].reshape(1, -1) / params["rate"].sum()

        if self.marks is None:
            return (lambda params: (0.0, shares(params))) if len(moments) else None
        cell = np.arange(self._kinds) * (len(moments) > 0)
        base = np.zeros(len(queries) + len(moments), dtype=np.int64)
        tilt = Tilt(self.marks, events, queries, moments, base, cell)
        usual = self.usual(self.marks, None)
        return lambda params: tilt(params, shares(params), usual(params))

    def usual(self, local: LocalLevel, surface: Mixture | None) -> Term:
        """Return the share that a local level expects of each unit, ``[stages, units]``."""
        if local.tiling is None or surface is None:
            return lambda params: torch.from_numpy(local.usual)
        masses = surface.tile_masses(local.tiling, self._kinds)
        return lambda params: _over_marks(params, masses(params))

    def usual_by_draw(self, local: LocalLevel, surface: Mixture | None) -> Usual:
        """Return :meth:`usual` for many draws at once, in just the rows that are asked for."""

        def usual(draws: Draws, rows: Ints) -> Floats:
            rate = draws["rate"].reshape(len(draws["rate"]), -1)
            if local.tiling is None or surface is None:
                return local.usual[rows, None].repeat(len(rate), axis=1)
            shares = rate / rate.sum(axis=1, keepdims=True)
            return surface.tile_masses_by_draw(local.tiling, draws, shares, rows)

        return usual

    def closed_form(self) -> Intensity | None:
        return self if self.is_divisible else None

    def expected_counts(self, outlook: Outlook) -> Floats:
        return background_counts(self, outlook)

    def paths(self, launch: Launch) -> "BackgroundPaths":
        return BackgroundPaths(self, launch)


class BackgroundPaths(Paths):
    """Thins candidates drawn at the highest rate of each step."""

    def __init__(self, background: Background, launch: Launch) -> None:
        super().__init__(launch)
        self.slots = background.calendar.slots(launch.start, launch.end)
        self._surface = surface = background.surface and background.surface.given(launch.history)
        stage = surface.stage if surface else None
        self._drift = DriftPaths(surface.drift, launch) if surface and surface.drift else None
        self._places, self._marks = (
            None
            if local is None
            else LocalPaths(local, background.usual_by_draw(local, surface), launch, stage)
            for local in (background.places, background.marks)
        )
        self._rates = launch.draws["rate"].reshape(len(launch.draws["rate"]), -1)
        self._ladders = None if surface is None else surface.weights_by_draw(launch.draws).cumsum(1)

    def totals(self, slots: slice = slice(None)) -> Floats:
        """Return the total rate in some slots, ``[draws, slots]``."""
        return self._rates.sum(axis=1, keepdims=True) * self.slots.courses(self.launch.draws, slots)

    def dress(self, path: Ints, time: Floats) -> Table:
        """Draw marks and places for events at these times."""
        events = Table.of_times(time) if len(self.launch) == 1 else Table.of(time, sequence=path)
        if self._rates.shape[1] > 1:
            events = _tilted(self._mark, events, self._marks)
        return events if self._surface is None else self._place(events)

    def _mark(self, events: Table) -> Table:
        mark = choose(self._rates, self.launch.draw[events.sequence], self.launch.rng)
        return Table.of(events.time, mark=mark, sequence=events.sequence)

    def _place(self, events: Table) -> Table:
        surface, launch = self._surface, self.launch
        assert surface is not None
        if surface.table is None:
            return _tilted(self._propose, events, self._places)
        region = surface.region
        districts, stratum = NO_DISTRICTS, events.mark
        if self._places is not None:
            districts, stratum = self._places.districts(events.time)
        xy = place(
            surface.table, region.uniform.triangles, region.boundary.outline, districts,
            self._ladders, launch.draw, events.sequence, events.mark, surface.stage(events.time),
            stratum, launch.rng,
        )  # fmt: skip
        return Table.of(events.time, xy, events.mark, sequence=events.sequence)

    def _propose(self, events: Table) -> Table:
        assert self._surface is not None
        xy = self._surface.draw(self.launch, events, self._drift.recent if self._drift else None)
        return Table.of(events.time, xy, events.mark, sequence=events.sequence)

    def advance(self, start: float, end: float, level: Floats) -> Step:
        draw, rng, budget = self.launch.draw, self.launch.rng, self.launch.budget
        first, last = self.slots.index(np.array([start, np.nextafter(end, -np.inf)]))
        totals = self.totals(slice(first, last + 1))
        integral = (totals @ np.diff(np.clip(self.slots.edges[first : last + 2], start, end)))[draw]
        bound = totals.max(axis=1)[draw]
        factors = self.launch.factors
        level = level * factors.peak()
        scale = level * budget.affordable(level * integral / (1 if factors.local is None else 20))
        counts = rng.poisson(np.where(scale > 0, bound, 0.0) * scale * (end - start))
        path = np.repeat(np.arange(len(draw)), counts)
        time = times_within(start, end, len(path), rng)
        if len(draw) == 1:  # A lone path may be long, and is far cheaper to sort now than later.
            time.sort()
        if last > first:
            kept = thin(totals[draw[path], self.slots.index(time) - first], bound[path], rng)
            path, time = path[kept], time[kept]
        if factors.local is None:
            if not (kept := budget.spend(path)).all():
                path, time = path[kept], time[kept]
            return Step(self.dress(path, time), integral)
        events = self.dress(path, time)
        kept = thin(np.asarray(factors.at(events)), factors.local.max(axis=1)[events.sequence], rng)
        kept[kept] = budget.spend(events.sequence[kept])
        return Step(events[kept], integral)


def _over_marks(params: Params, masses: Tensor) -> Tensor:
    """Average ``[stages · marks, tiles]`` masses over the marks."""
    rate = params["rate"]
    if rate.numel() == 1:
        return masses
    return (rate / rate.sum()) @ masses.view(-1, len(rate), masses.shape[1])


def _tilted(propose: Callable[[Table], Table], events: Table, local: LocalPaths | None) -> Table:
    """Propose again for each event until the local level accepts."""
    return propose(events) if local is None else until_accepted(propose, events, local.accept)


def until_accepted(
    propose: Callable[[Table], Table], events: Table, accept: Callable[[Table], Bools]
) -> Table:
    """Return the first proposal for each event that is accepted."""
    values, pending = events.values.copy(), np.arange(len(events))
    while len(pending):
        rows = pending.repeat(min(1 + _SMALL_ROUND // len(pending), _MOST_TRIES))
        proposed = propose(events[rows])
        accepted = np.flatnonzero(accept(proposed))
        done, first = np.unique(rows[accepted], return_index=True)
        values[done] = proposed.values[accepted[first]]
        pending = np.setdiff1d(pending, done, assume_unique=True)
    return Table(values)
