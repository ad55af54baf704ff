"""The shared background, modulated by a factor M.

    λ(t, s, k) = background(t, s, k) · M(t, s) · total(t) / Z(t, k)

Z is the mean of M under the background's density at that time, and ``total`` its mean over the
places of the training events. The two are nearly equal. With their ratio, the rate in the whole
region is the background's times ``total``, whatever the surface has learned since. If M is 1, λ is
the background.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.background.expected import background_counts
from bayes_stpp.intensities.background.local import LocalFactors
from bayes_stpp.intensities.background.mixture import Mixture
from bayes_stpp.intensities.background.separable import Background, BackgroundPaths
from bayes_stpp.intensities.base import Intensity, Params, Split, SplitTerms, Term, Terms, joined
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.modulated.drawn import DrawnModulation
from bayes_stpp.intensities.modulated.expected import ModulatedSpreading
from bayes_stpp.intensities.modulated.paths import ModulatedPaths
from bayes_stpp.intensities.modulated.steps import Modulation, Patterns, Steps
from bayes_stpp.intensities.modulated.sums import pattern_products, pattern_sums
from bayes_stpp.intensities.modulated.surface_error import SurfaceError
from bayes_stpp.intensities.paths import Launch
from bayes_stpp.intensities.tiling import LevelCells, Tiling
from bayes_stpp.ops.adjoint import by_hand
from bayes_stpp.ops.arrays import Floats, Ints, tensor


class ModulatedIntensity(Intensity):
    """A background with ``kinds`` marks, its modulation, and any ``error`` of its surface."""

    def __init__(
        self, background: Background, modulation: Modulation, error: SurfaceError | None, kinds: int
    ) -> None:
        assert background.surface is not None
        self.background, self.modulation, self.error = background, modulation, error
        self.surface, self.kinds = background.surface, kinds
        self.earliest, self.is_divisible = background.earliest, background.is_divisible
        # The districts' levels are applied with the modulation, so that one sum normalises both.
        self._untilted = Background(
            background.calendar, self.surface, None, background.marks, kinds
        )

    def log_rate(self, events: Table, queries: Table) -> Term:
        terms = self.split_terms(events, queries, Segments.none())
        return lambda params: terms(params).log_background

    def total_rate(self, events: Table, queries: Table) -> Term:
        plain = self.background.total_rate(events, queries)
        steps = self.modulation.covering(queries.time)
        step = torch.from_numpy(steps.index(queries.time))
        return lambda params: plain(params) * steps(params).total.index_select(0, step)

    def integral(self, events: Table, segments: Segments) -> Term:
        terms = self.terms(events, events[:0], segments)
        return lambda params: terms(params)[1]

    def terms(self, events: Table, queries: Table, segments: Segments) -> Terms:
        return joined(self.split_terms(events, queries, segments))

    def split_terms(
        self, events: Table, queries: Table, segments: Segments, cells: LevelCells | None = None
    ) -> SplitTerms:
        steps = self.modulation.covering(segments.start, segments.end, queries.time)
        surface, tiles = self.surface.given(events), cells.tiling if cells else None
        cuts = [steps.edges[1:-1]]
        if tiles is not None:
            cuts.append(surface.edges)
        if tiles is not None and self.background.places is not None:
            cuts.append(self.background.places.breaks(steps.edges[0], steps.edges[-1]))
        pieces, parent = segments.cut(np.concatenate(cuts))
        middles = Table.of((pieces.start + pieces.end) / 2, sequence=pieces.sequence)
        untilted = self._untilted.split_terms(events, queries, pieces, None if tiles else cells)
        moments = middles[:0] if tiles is None else middles
        reshaping = None
        if len(queries) or len(moments):
            reshaping = _Reshaping(self, steps, surface, events, queries, moments, tiles)
        of_pieces, segment = torch.from_numpy(steps.index(middles.time)), torch.from_numpy(parent)

        def terms(params: Params) -> Split:
            log_rate, areas = untilted(params)[:2]
            patterns = steps(params)
            areas = areas * patterns.total.index_select(0, of_pieces)[:, None]
            if reshaping is not None:
                log_factor, shares = reshaping(params, patterns)
                log_rate = log_rate + log_factor
                areas = areas if tiles is None else areas * shares
            sums = areas.new_zeros(len(segments), areas.shape[1])
            return Split(log_rate, sums.index_add(0, segment, areas))

        return terms

    def closed_form(self) -> Intensity:
        return self

    def expected_counts(self, outlook: Outlook) -> Floats:
        span = outlook.start, outlook.end
        drawn = DrawnModulation(self.modulation, self.error, outlook.draws, *span)
        return background_counts(self.background, outlook, spreading=ModulatedSpreading(drawn))

    def paths(self, launch: Launch) -> BackgroundPaths:
        drawn = DrawnModulation(self.modulation, self.error, launch.draws, launch.start, launch.end)
        return ModulatedPaths(self.background, drawn, launch)


class _Reshaping:
    """The factor on the surface at some queries, and the shares of ``tiles`` at some moments.

    A *state* is a row of the surface's masses, a step, an epoch of the drift and a phase of the
    local cycle. Queries and moments in one state share its sum over the region.
    """

    def __init__(
        self,
        intensity: ModulatedIntensity,
        steps: Steps,
        surface: Mixture,
        events: Table,
        queries: Table,
        moments: Table,
        tiles: Tiling | None,
    ) -> None:
        squares, kinds = intensity.modulation.squares, intensity.kinds
        both, count = Table.join([queries, moments]), len(queries)
        self._districts, self._error = len(squares.districts), intensity.error
        self._local: tuple[LocalFactors, Term] | None = None
        epoch = stratum = np.zeros(len(both), np.int64)
        if (places := intensity.background.places) is not None:
            factors = LocalFactors(places, events, both, surface.stage)
            self._local = factors, intensity.background.usual(places, surface)
            epoch, stratum = factors.row, factors.stratum
        bases, base = np.unique(surface.row(both, kinds), return_inverse=True)
        step = steps.index(both.time)
        states, state = _distinct_rows([base, step, epoch, stratum])
        cell = np.zeros(self._districts, np.int64)
        if tiles is not None:
            cell = tiles.locate(squares.districts.centres())
        self._sums = partial(pattern_sums, states, cell)
        self._masses = surface.tile_masses(squares.tiling, kinds)
        self._bases, self._tiles, self._members = _tensors(bases, squares.tiles, squares.members)
        self._of_queries, self._of_moments = _tensors(state[:count], state[count:])

        square = squares.locate(queries.xy)
        pairs, pair = _distinct_rows([step[:count], square])
        self._step, self._pair = _tensors(pairs[:, 0], pair)
        self._products = partial(pattern_products, pairs)
        self._listed = _tensors(*steps.listed(*pairs.T))
        self._in_tilt = self._in_local(epoch[:count], stratum[:count], squares.district[square])

        # Each state's sum takes in what the notices of its step add.
        owner, entry = steps.during(states[:, 1])
        noticed, district = steps.square[entry], squares.district[steps.square[entry]]
        in_masses = states[owner, 0] * len(squares) + noticed
        self._notices = _tensors(entry, in_masses, owner * (cell.max() + 1) + cell[district])
        self._notices_in_tilt = self._in_local(states[owner, 2], states[owner, 3], district)

        start = np.inf if self._error is None else self._error.start
        self._is_later = surface.moments()[bases // kinds] >= start
        self._later_square = np.where(queries.time >= start, square, -1)

    def _in_local(self, epoch: Ints, stratum: Ints, district: Ints) -> tuple[Tensor, ...]:
        return _tensors(epoch * self._districts + district, stratum * self._districts + district)

    def __call__(self, params: Params, patterns: Patterns) -> tuple[Tensor, Tensor]:
        """Return the log factor on each query's λ, and ``[moments, cells]`` shares."""
        drift = cycle = patterns.time.new_ones(1, self._districts)
        if self._local is not None:
            factors, usual = self._local
            drift, cycle = factors(params, usual(params))
        masses = self._masses(params).index_select(0, self._bases).index_select(1, self._tiles)
        factor = _tilt(drift, cycle, *self._in_tilt)
        errors = self._error.factor(params) if self._error and self._is_later.any() else None
        if errors is not None:
            masses = masses * tensor(np.where(self._is_later[:, None], errors, 1.0))
            factor = factor * tensor(np.append(errors, 1.0)[self._later_square])

        sums = by_hand(self._sums, self._by_district(masses, patterns), patterns.time, drift, cycle)
        mixed = by_hand(self._products, patterns.time, patterns.place)
        if len(patterns.added):
            rows, entries = self._listed
            mixed = mixed.index_add(0, rows, patterns.added.index_select(0, entries))
            entries, in_masses, in_sums = self._notices
            added = patterns.added.index_select(0, entries) * masses.take(in_masses)
            added = added * _tilt(drift, cycle, *self._notices_in_tilt)
            sums = sums.view(-1).index_add(0, in_sums, added).view_as(sums)
        means = sums.sum(1)
        mixed = mixed * patterns.total.index_select(0, self._step)
        factor = factor * mixed.index_select(0, self._pair)
        log_factor = (factor / means.index_select(0, self._of_queries)).log()
        return log_factor, (sums / means[:, None]).index_select(0, self._of_moments)

    def _by_district(self, masses: Tensor, patterns: Patterns) -> Tensor:
        """Sum mass · place over each district's squares, ``[bases, patterns, districts]``."""
        by_member = []
        for values in (masses.T, patterns.place):
            padded = torch.cat([values, torch.zeros_like(values[:1])])
            by_member.append(padded.index_select(0, self._members.view(-1)))
        left, right = (values.view(*self._members.shape, -1) for values in by_member)
        return (left.transpose(1, 2) @ right).permute(1, 2, 0)


def _tilt(drift: Tensor, cycle: Tensor, in_drift: Tensor, in_cycle: Tensor) -> Tensor:
    return drift.view(-1).index_select(0, in_drift) * cycle.view(-1).index_select(0, in_cycle)


def _tensors(*arrays: Ints) -> tuple[Tensor, ...]:
    return tuple(torch.from_numpy(np.ascontiguousarray(array)) for array in arrays)


def _distinct_rows(columns: list[Ints]) -> tuple[Ints, Ints]:
    """Return the distinct rows of some columns, and which of them each row is."""
    sizes = [int(column.max(initial=0)) + 1 for column in columns]
    keys, which = np.unique(np.ravel_multi_index(tuple(columns), sizes), return_inverse=True)
    return np.column_stack(np.unravel_index(keys, sizes)), which
