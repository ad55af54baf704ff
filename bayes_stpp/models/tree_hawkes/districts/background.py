"""The shared background, with a level and hours for each district.

    background(t, s, k) · f(t, district of s) / Z(t, k),    log f = level + cycle · features(t)

Z is the mean of f under the background's density at that time. So districts share the events out
differently, and the rate in the whole region stays the background's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.background.expected import background_counts
from bayes_stpp.intensities.background.local import LocalLevel
from bayes_stpp.intensities.background.mixture import Mixture
from bayes_stpp.intensities.background.separable import Background, BackgroundPaths, until_accepted
from bayes_stpp.intensities.background.tilt import Tilt
from bayes_stpp.intensities.base import Intensity, Params, Split, SplitTerms, Term, Terms, joined
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.paths import Draws, Launch, Paths, thin
from bayes_stpp.intensities.tiling import LevelCells, Tiling
from bayes_stpp.models.tree_hawkes.districts.layout import Districts
from bayes_stpp.models.tree_hawkes.districts.phases import Phases
from bayes_stpp.ops.arrays import Bools, Floats, Ints, tensor


@dataclass(frozen=True, eq=False)
class _WithinDistricts(LocalLevel):
    """Tiles whose hours depart from their district's, which would otherwise count twice."""

    district: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    @cached_property
    def by_phase(self) -> Floats:
        observed, is_fellow = self._observed, 1.0 * (self.district[:, None] == self.district)
        totals = observed.sum(axis=1, keepdims=True)
        expected = observed @ is_fellow * totals / np.maximum(totals @ is_fellow, 1)
        return np.stack([observed, expected]).reshape(2, -1, self.size)


class DistrictBackground(Intensity):
    """A ``background`` with ``kinds`` marks. Any tiles that it has must be the districts'."""

    def __init__(self, background: Background, districts: Districts, kinds: int) -> None:
        assert background.surface is not None
        self.surface, self.districts, self.kinds = background.surface, districts, kinds
        if (places := background.places) is not None:
            layout = {own.name: getattr(places, own.name) for own in fields(places)}
            places = _WithinDistricts(**layout, district=districts.of_tile)
        calendar, marks = background.calendar, background.marks
        self.background = Background(calendar, self.surface, places, marks, kinds)
        self.phases = Phases(calendar.clock, calendar.cycles)
        self.earliest, self.is_divisible = background.earliest, background.is_divisible
        # The tiles' own levels are applied with the districts', so that one sum serves both.
        self._untilted = Background(calendar, self.surface, None, marks, kinds)

    def log_factors(self, params: Params) -> Tensor:
        """Return log f, ``[..., districts, phases]``, for one value or for draws."""
        level = params["district_level"][..., None]
        if not self.phases.labels:
            return level
        return level + params["district_cycle"] @ tensor(self.phases.features.T)

    def drawn_factors(self, draws: Draws) -> Floats:
        """Return f over its highest value in each phase, ``[draws, districts, phases]``."""
        own = {name: tensor(v) for name, v in draws.items() if name.startswith("district_")}
        log_factors = self.log_factors(own).numpy()
        return np.exp(log_factors - log_factors.max(axis=1, keepdims=True))

    def log_rate(self, events: Table, queries: Table) -> Term:
        terms = self.split_terms(events, queries, Segments.none())
        return lambda params: terms(params).log_background

    def total_rate(self, events: Table, queries: Table) -> Term:
        return self.background.total_rate(events, queries)

    def integral(self, events: Table, segments: Segments) -> Term:
        return self.background.integral(events, segments)

    def terms(self, events: Table, queries: Table, segments: Segments) -> Terms:
        return joined(self.split_terms(events, queries, segments))

    def split_terms(
        self, events: Table, queries: Table, segments: Segments, cells: LevelCells | None = None
    ) -> SplitTerms:
        tiles = cells.tiling if cells else None
        if tiles is None and not len(queries):
            return self._untilted.split_terms(events, queries, segments, cells)
        surface = self.surface.given(events)
        pieces, parent = segments.cut(self._breaks(surface, segments) if tiles else np.empty(0))
        untilted = self._untilted.split_terms(events, queries, pieces, None if tiles else cells)
        middles = Table.of((pieces.start + pieces.end) / 2, sequence=pieces.sequence)
        sharing = _Sharing(self, surface, events, queries, middles if tiles else middles[:0], tiles)
        segment = torch.from_numpy(parent)

        def terms(params: Params) -> Split:
            log_rate, areas = untilted(params)[:2]
            log_factor, shares = sharing(params)
            if tiles is not None:
                areas = areas.new_zeros(len(segments), len(tiles)).index_add(
                    0, segment, areas * shares
                )
            return Split(log_rate + log_factor, areas)

        return terms

    def _breaks(self, surface: Mixture, segments: Segments) -> Floats:
        """Return the times at which the tiles' shares may change."""
        edges = self.background.slots(segments.start, segments.end).edges
        breaks = [surface.edges, self.phases.breaks(edges)]
        if self.background.places is not None:
            breaks.append(self.background.places.breaks(edges[0], edges[-1]))
        return np.unique(np.concatenate(breaks))

    def closed_form(self) -> Intensity:
        return self

    def expected_counts(self, outlook: Outlook) -> Floats:
        return background_counts(self.background, outlook, spreading=_Spreading(self, outlook))

    def paths(self, launch: Launch) -> Paths:
        return _DistrictPlaces(self, launch)


class _Sharing:
    """The log factor on λ at some queries, and the shares of larger ``tiles`` at some moments.

    A *part* is where a district meets one of those tiles. Queries and moments in one *state* agree
    in all that the parts' shares depend on.
    """

    def __init__(
        self,
        intensity: DistrictBackground,
        surface: Mixture,
        events: Table,
        queries: Table,
        moments: Table,
        tiles: Tiling | None,
    ) -> None:
        districts, places = intensity.districts, intensity.background.places
        both, count = Table.join([queries, moments]), len(queries)
        base, phase = surface.row(both, intensity.kinds), intensity.phases.index(both.time)
        columns = [base, phase]
        if places is not None:
            epoch = places.index(both.time)
            columns += [both.sequence, epoch - epoch.min(initial=0), places.stratum(both.time)]
        keys = np.ravel_multi_index(columns, [column.max(initial=0) + 1 for column in columns])
        _, first, state = np.unique(keys, return_index=True, return_inverse=True)

        centres = districts.tiling.centres()
        cell = np.zeros(len(centres), np.int64) if tiles is None else tiles.locate(centres)
        parts, part = np.unique(cell * len(districts) + districts.of_tile, return_inverse=True)
        part_cell, part_district = np.divmod(parts, len(districts))
        self._plain = _plain_shares(intensity, surface, events, both, count, first, part)
        self._log_factors = intensity.log_factors
        self._in_cells = tensor(np.eye(1 if tiles is None else len(tiles))[part_cell])
        own = districts.locate(queries.xy) * len(intensity.phases.features) + phase[:count]
        self._own, self._district, self._phase, self._of_queries, self._of_moments = map(
            torch.from_numpy, (own, part_district, phase[first], state[:count], state[count:])
        )

    def __call__(self, params: Params) -> tuple[Tensor, Tensor]:
        log_tilt, shares = self._plain(params)
        log_factors = self._log_factors(params)
        factors = log_factors.exp().index_select(0, self._district).T.index_select(0, self._phase)
        sums = (shares * factors) @ self._in_cells
        means = sums.sum(1)
        log_factor = log_factors.reshape(-1).index_select(0, self._own) + log_tilt
        log_factor = log_factor - means.log().index_select(0, self._of_queries)
        return log_factor, (sums / means[:, None]).index_select(0, self._of_moments)


def _plain_shares(
    intensity: DistrictBackground,
    surface: Mixture,
    events: Table,
    points: Table,
    queries: int,
    states: Ints,
    part: Ints,
) -> Callable[[Params], tuple[Tensor | float, Tensor]]:
    """Prepare the tiles' log factor at the first points, and the parts' shares at some others."""
    background = intensity.background
    masses = surface.tile_masses(intensity.districts.tiling, intensity.kinds)
    base = surface.row(points, intensity.kinds)
    if background.places is None:
        members, row = tensor(np.eye(part.max() + 1)[part]), torch.from_numpy(base[states])
        return lambda params: (0.0, (masses(params) @ members).index_select(0, row))
    rows = np.append(base[:queries], base[states])
    where = points[:queries], points[states], rows, part
    tilt = Tilt(background.places, events, *where, surface.stage)
    usual = background.usual(background.places, surface)
    return lambda params: tilt(params, masses(params), usual(params))


class _DistrictPlaces(BackgroundPaths):
    """The background's times and marks. A place is proposed again until its district keeps it."""

    def __init__(self, intensity: DistrictBackground, launch: Launch) -> None:
        super().__init__(intensity.background, launch)
        self._intensity = intensity
        self._chances = intensity.drawn_factors(launch.draws)

    def _place(self, events: Table) -> Table:
        return until_accepted(super()._place, events, self._accept)

    def _accept(self, candidates: Table) -> Bools:
        district = self._intensity.districts.locate(candidates.xy)
        phase = self._intensity.phases.index(candidates.time)
        chances = self._chances[self.launch.draw[candidates.sequence], district, phase]
        return thin(chances, np.ones(len(chances)), self.launch.rng)


class _Spreading:
    """Shares expected events out over patches, none of which crosses a tile's edge."""

    def __init__(self, intensity: DistrictBackground, outlook: Outlook) -> None:
        self._districts, self._phases = intensity.districts, intensity.phases
        self._factors = intensity.drawn_factors(outlook.draws)
        slots = intensity.background.calendar.slots(outlook.start, outlook.end)
        self.steps = self._phases.breaks(slots.edges)
        self.boxes = self._districts.tiling.boxes()
        self.lay_out(np.empty((0, 2)))

    def lay_out(self, middles: Floats) -> None:
        self._district = self._districts.locate(middles)

    def __call__(self, totals: Floats, times: Floats, masses: Floats) -> Floats:
        factors = self._factors[:, :, self._phases.index(times)]
        means = masses @ np.eye(len(self._districts))[self._district] @ factors
        return ((totals[:, None] / means) @ factors.transpose(0, 2, 1))[:, :, self._district]
