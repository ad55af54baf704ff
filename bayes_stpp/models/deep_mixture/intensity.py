"""The deep mixture: kernels on a lattice of points in time and space, weighted by networks.

    λ(t, s, k) = rate[k] / area · course(t) · Σ_m Σ_l f(m, l) · k(t - τ_m, s - r_l) / ∫ k

The integral of k is in steps of the lattice, so that weights of 1 give a flat intensity. The time
points go on for ever, and every one whose kernel reaches a window counts in it.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import shapely
import torch
from torch import Tensor

from bayes_stpp.data.grid import Grid
from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.background.calendar import Calendar
from bayes_stpp.intensities.base import Intensity, Params, Term, Terms
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.paths import Launch, Paths
from bayes_stpp.models.deep_mixture.convolution import Nodes, lattice_sum, node_sum
from bayes_stpp.models.deep_mixture.expected import mixture_counts
from bayes_stpp.models.deep_mixture.fusion import Fusion, Plan, Weights
from bayes_stpp.models.deep_mixture.kernel import Kernel
from bayes_stpp.models.deep_mixture.paths import MixturePaths
from bayes_stpp.models.deep_mixture.points import NoticeBoard, Times
from bayes_stpp.models.deep_mixture.temporal_profile import ProfilePaths, TemporalProfile
from bayes_stpp.ops.arrays import Floats, tensor

#: The width, in steps, that stands for the uniform kernel's infinite one.
_FLAT = 1e6
#: A ball kernel needs every weight in memory, and this many take 160 MB.
_MAX_WEIGHTS = 20_000_000

Shares = Callable[[Tensor], Tensor]


class MixtureIntensity(Intensity):
    """The mixture on a region. ``board`` is ``None`` if there are no notices."""

    def __init__(
        self,
        times: Times,
        grid: Grid,
        region: Region,
        kernel: Kernel,
        fusion: Fusion,
        board: NoticeBoard | None,
        calendar: Calendar,
    ) -> None:
        self.times, self.grid, self.region = times, grid, region
        self.kernel, self.fusion, self.board, self.calendar = kernel, fusion, board, calendar
        self._latest: Stretch | None = None
        if times.covariates:
            self.earliest = float(times.covariates.edges[0])

    @cached_property
    def shares(self) -> Shares:
        """Gives the share of each point's kernel that lies in the region."""
        return self.kernel.shares(self.grid, self.region.shape)

    def widths(self, params: Params) -> Tensor:
        """Return the kernel's standard deviations in time and space, in steps."""
        if "time_bandwidth" not in params:
            return tensor([_FLAT, _FLAT])
        time, space = params["time_bandwidth"], params["space_bandwidth"]
        return torch.stack([time / self.times.step, space / self.grid.spacing])

    def stretch(self, *times: Floats) -> "Stretch":
        """Prepare the points whose kernels reach any of these times."""
        every = np.concatenate(times)
        if not len(every):
            every = np.array([max(self.times.origin, self.earliest)])
        points = self.times.around(float(every.min()), float(every.max()), self.kernel.cut)
        if self._latest is None or self._latest.points != points:  # Minibatches share one.
            self._latest = Stretch(self, points)
        return self._latest

    def log_rate(self, events: Table, queries: Table) -> Term:
        stretch = self.stretch(queries.time, np.nextafter(queries.time, np.inf))
        log_rate, course = stretch.log_rate(queries), TemporalProfile(self.calendar, queries.time)
        return lambda params: (
            log_rate(params, stretch.plan.weights(params)) + course.log_factor(params)
        )

    def total_rate(self, events: Table, queries: Table) -> Term:
        stretch = self.stretch(queries.time, np.nextafter(queries.time, np.inf))
        near, lag, time = stretch.neighbours(queries.time)
        course = TemporalProfile(self.calendar, queries.time)

        def term(params: Params) -> Tensor:
            totals = stretch.totals(params, stretch.plan.weights(params), self.shares)
            rates = (totals[near] * self.kernel.profile(lag, *self.widths(params))).sum((1, 2))
            return rates[time] * course.log_factor(params).exp()

        return term

    def integral(self, events: Table, segments: Segments) -> Term:
        return self._integral(segments, self.shares)

    def integral_within(self, shape: shapely.Geometry, segments: Segments) -> Term:
        """Integrate over each segment and over a polygon, in km, that lies in the region."""
        return self._integral(segments, self.kernel.shares(self.grid, shape))

    def _integral(self, segments: Segments, shares: Shares) -> Term:
        stretch = self.stretch(segments.start, segments.end)
        course = TemporalProfile(self.calendar, np.empty(0), segments)
        parts = stretch.integral(course.pieces, shares)
        return lambda params: course.integral(params, parts(params, stretch.plan.weights(params)))

    def terms(self, events: Table, queries: Table, segments: Segments) -> Terms:
        stretch = self.stretch(segments.start, segments.end, queries.time)
        course = TemporalProfile(self.calendar, queries.time, segments)
        log_rate, parts = stretch.log_rate(queries), stretch.integral(course.pieces, self.shares)

        def terms(params: Params) -> tuple[Tensor, Tensor]:
            weights = stretch.plan.weights(params)
            integral = course.integral(params, parts(params, weights))
            return log_rate(params, weights) + course.log_factor(params), integral

        return terms

    def closed_form(self) -> Intensity:
        return self

    def expected_counts(self, outlook: Outlook) -> Floats:
        return mixture_counts(self, outlook)

    def paths(self, launch: Launch) -> Paths:
        return ProfilePaths(self.calendar, MixturePaths(self, launch))


class Stretch:
    """The mixture before its course, on a range of time points. Positions count from the first."""

    def __init__(self, mixture: MixtureIntensity, points: range) -> None:
        self._mixture, self.points, board = mixture, points, mixture.board
        noticed = None if board is None else board.noticed(mixture.times, points)
        self.plan: Plan = mixture.fusion.plan(mixture.times.features(points), noticed)
        self._when, self._where = (
            torch.from_numpy(self.plan.time),
            torch.from_numpy(self.plan.place),
        )

    def position(self, times: Floats) -> Floats:
        """Express times in steps."""
        return self._mixture.times.position(times) - self.points.start

    def neighbours(self, times: Floats) -> tuple[Tensor, Tensor, Tensor]:
        """Return the time points near each distinct time, its lags, and which each time is."""
        distinct, which = np.unique(times, return_inverse=True)
        position, reach = self.position(distinct)[:, None], math.ceil(self._mixture.kernel.cut)
        near = np.floor(position).astype(np.int64) + np.arange(1 - reach, reach + 1)
        return torch.from_numpy(near), tensor(position - near), torch.from_numpy(which)

    def height(self, params: Params) -> Tensor:
        """Return what turns Σ f · k into an intensity, for one unit of ``rate``."""
        mixture = self._mixture
        return 0.5 / (mixture.region.area * mixture.kernel.halves(*mixture.widths(params)).sum())

    def totals(self, params: Params, weights: Weights, shares: Shares) -> Tensor:
        """Sum over places, as ``[times, rings]``: times the kernel's profile, it is a rate."""
        mixture = self._mixture
        inside = shares(mixture.widths(params)[1])
        totals = weights.time @ (weights.place.T @ inside)
        if len(weights.listed):
            listed = weights.listed[:, None] * inside.index_select(0, self._where)
            totals = totals.index_add(0, self._when, listed)
        return totals * (params["rate"].sum() * self.height(params) * mixture.grid.spacing**2)

    def integral(self, segments: Segments, shares: Shares) -> Callable[[Params, Weights], Tensor]:
        """Prepare the integral over each segment."""
        kernel, step = self._mixture.kernel, self._mixture.times.step
        near, lag, edge = self.neighbours(np.concatenate([segments.start, segments.end]))

        def integral(params: Params, weights: Weights) -> Tensor:
            totals, widths = self.totals(params, weights, shares), self._mixture.widths(params)
            halves = kernel.halves(*widths)
            wholes = totals @ (2 * halves)
            partial = (totals[near] * (halves + kernel.cumulative(lag, *widths))).sum((1, 2))
            low, high = (partial + (wholes.cumsum(0) - wholes)[near[:, 0]])[edge].view(2, -1)
            return step * (high - low).clamp(min=0)

        return integral

    def log_rate(self, queries: Table) -> Callable[[Params, Weights], Tensor]:
        """Prepare log λ at the queries."""
        mark, kernel = torch.from_numpy(queries.mark), self._mixture.kernel
        places = self._mixture.grid.position(queries.xy)
        positions = np.column_stack([self.position(queries.time), places])
        summed = (self._factored if math.isinf(kernel.radius) else self._unfactored)(positions)

        def log_rate(params: Params, weights: Weights) -> Tensor:
            own = (params["rate"] * self.height(params)).log()
            value = summed(weights, self._mixture.widths(params)).log()
            return value + (own[mark] if own.dim() else own)

        return log_rate

    def _nodes(self, time: np.ndarray, place: np.ndarray) -> Nodes:
        grid, starts = self._mixture.grid, np.searchsorted(time, np.arange(len(self.points) + 1))
        return Nodes(starts, grid.cells[place], grid.columns, grid.rows)

    def _factored(self, positions: Floats) -> Callable[[Weights, Tensor], Tensor]:
        """Smooth each pattern in time and in space apart, once for each distinct time and place."""
        grid, cut = self._mixture.grid, self._mixture.kernel.cut
        nodes, cells = self._nodes(self.plan.time, self.plan.place), torch.from_numpy(grid.cells)
        (times, time), (places, place) = (
            _pooled(positions[:, 0] * 1j),
            _pooled(positions[:, 1:] @ [1, 1j]),
        )

        def summed(weights: Weights, widths: Tensor) -> Tensor:
            total, patterns = tensor(0.0), weights.time.shape[1]
            if patterns:
                surface = weights.place.new_zeros(grid.columns * grid.rows, patterns)
                surface = surface.index_copy(0, cells, weights.place).view(-1, grid.rows, patterns)
                in_time = lattice_sum(weights.time[None], widths[0], times, cut)
                in_space = lattice_sum(surface, widths[1], places)
                total = (in_time.index_select(0, time) * in_space.index_select(0, place)).sum(1)
            if len(weights.listed):
                total = total + node_sum(weights.listed, widths, nodes, positions, cut, math.inf)
            return total

        return summed

    def _unfactored(self, positions: Floats) -> Callable[[Weights, Tensor], Tensor]:
        """Work out every weight, and sum the few whose balls hold each position."""
        kernel, count = self._mixture.kernel, len(self._mixture.grid)
        if len(self.points) * count > _MAX_WEIGHTS:
            raise InputError(
                f"This kernel needs the weights of {len(self.points):,} times × {count:,} places "
                "at once, which is too many. Use a longer time_step, fewer points or "
                "kernel='gaussian'."
            )
        nodes, listed = self._every_node, self._when * count + self._where

        def summed(weights: Weights, widths: Tensor) -> Tensor:
            every = (weights.time @ weights.place.T).ravel().index_add(0, listed, weights.listed)
            return node_sum(every, widths, nodes, positions, kernel.cut, kernel.radius)

        return summed

    @cached_property
    def _every_node(self) -> Nodes:
        count = len(self._mixture.grid)
        return self._nodes(*np.divmod(np.arange(len(self.points) * count), count))


def _pooled(points: np.ndarray) -> tuple[Floats, Tensor]:
    """Return the distinct complex numbers as ``[n, 2]``, and which of them each one is."""
    distinct, which = np.unique(points, return_inverse=True)
    return np.column_stack([distinct.real, distinct.imag]), torch.from_numpy(which)
