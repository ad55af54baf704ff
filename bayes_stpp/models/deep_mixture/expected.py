"""The deep mixture's expected counts in bins and cells, with no simulation.

Time is integrated exactly, and so is the region or a lone cell. Many cells share the total in
proportion to the density on a lattice that is several times finer than the kernel.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import KDTree
from torch import Tensor

from bayes_stpp.data.projection import polygons
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.models.deep_mixture.temporal_profile import TemporalProfile
from bayes_stpp.ops.arrays import Floats, tensor

if TYPE_CHECKING:
    from bayes_stpp.models.deep_mixture.intensity import MixtureIntensity

#: The lattice's steps to a Gaussian's standard deviation, and to a ball's radius.
_PER_WIDTH, _PER_RADIUS = 6, 20
#: It has at most this many steps across the region.
_MAX_ACROSS = 1000

#: From ``[bins, points, rings]`` offspring of the points and the kernel's width, to cells' shares.
_Spread = Callable[[Floats, float], Floats]


def mixture_counts(mixture: "MixtureIntensity", outlook: Outlook) -> Floats:
    """Integrate the mixture as ``[rows, bins, columns]``."""
    cover, segments = outlook.cover, outlook.segments
    if cover.is_spatial and len(cover) == 1:
        shape = polygons(cover.shapes[0] & mixture.region.shape)
        return outlook.rows(outlook.totals(mixture.integral_within(shape, segments)))[:, :, None]
    totals = outlook.totals(mixture.integral(outlook.history, segments))
    if not cover.is_spatial:
        rates = outlook.draws["rate"].reshape(len(totals), 1, -1)
        return outlook.rows(totals[:, :, None] * rates / rates.sum(axis=2, keepdims=True))
    weights = _point_weights(mixture, outlook)
    spread = (_gaussians if math.isinf(mixture.kernel.radius) else _balls)(mixture, outlook)

    def counts(draw: int, params: Params) -> Floats:
        width = float(mixture.widths(params)[1]) * mixture.grid.spacing
        return totals[draw, :, None] * spread(weights(draw, params), width)

    return outlook.gather(counts)


def _point_weights(
    mixture: "MixtureIntensity", outlook: Outlook
) -> Callable[[int, Params], Floats]:
    """Prepare the mass of each point's rings in each bin, up to a factor."""
    segments, kernel = outlook.segments, mixture.kernel
    stretch = mixture.stretch(segments.start, segments.end)
    pieces = TemporalProfile(mixture.calendar, np.empty(0), segments).pieces
    course = TemporalProfile(mixture.calendar, pieces.start)
    parent = np.searchsorted(segments.start, pieces.start, side="right") - 1
    # Each piece of time is paired with the time points whose kernels reach it.
    low, high = stretch.position(pieces.start), stretch.position(pieces.end)
    times = np.arange(len(stretch.points))
    first = np.searchsorted(times, low - kernel.cut)
    reached = (np.searchsorted(times, high + kernel.cut) - first) * (outlook.bin[parent] >= 0)
    piece = np.repeat(np.arange(len(pieces)), reached)
    point = first[piece] + np.arange(len(piece)) - (np.cumsum(reached) - reached)[piece]
    lags = tensor(np.stack([low[piece] - point, high[piece] - point]))
    slot = torch.from_numpy(outlook.bin[parent[piece]] * len(times) + point)
    when, where = torch.from_numpy(stretch.plan.time), torch.from_numpy(stretch.plan.place)

    def masses(draw: int, params: Params) -> Floats:
        factor = tensor(outlook.level[draw, parent]) * course.log_factor(params).exp()
        parts: Tensor = kernel.cumulative(lags, *mixture.widths(params)).diff(dim=0)[0]
        by_time = parts.new_zeros(outlook.bins * len(times), parts.shape[1])
        by_time.index_add_(0, slot, parts * factor[piece, None])
        by_time = by_time.view(outlook.bins, len(times), -1)
        weights = stretch.plan.weights(params)
        by_point = weights.place @ (weights.time.T @ by_time)
        return by_point.index_add(1, where, by_time[:, when] * weights.listed[:, None]).numpy()

    return masses


def _gaussians(mixture: "MixtureIntensity", outlook: Outlook) -> _Spread:
    grid = mixture.grid
    step = float(np.median(outlook.draws["space_bandwidth"])) / _PER_WIDTH
    width = math.sqrt(mixture.region.area)
    mesh = outlook.cover.any_pieces().mesh(min(max(step, width / _MAX_ACROSS), width / 50))
    offsets = [
        np.unique(mesh.nodes[:, axis])[:, None] - grid.corner[axis] - grid.spacing * np.arange(size)
        for axis, size in enumerate((grid.columns, grid.rows))
    ]

    def spread(masses: Floats, width: float) -> Floats:
        across, up = (np.exp(-((offset / width) ** 2) / 2) for offset in offsets)
        lattice = np.zeros((len(masses), grid.columns * grid.rows))
        lattice[:, grid.cells] = masses[:, :, 0]
        densities = (up @ own.reshape(grid.columns, -1).T @ across.T for own in lattice)
        return np.array([mesh.shares(density) for density in densities])

    return spread


def _balls(mixture: "MixtureIntensity", outlook: Outlook) -> _Spread:
    radius = mixture.kernel.radius * mixture.grid.spacing
    step = max(radius / _PER_RADIUS, math.sqrt(mixture.region.area) / _MAX_ACROSS)
    mesh = outlook.cover.any_pieces().mesh(step)
    points = KDTree(mixture.grid.centres)
    pairs = KDTree(mesh.nodes).sparse_distance_matrix(points, radius, output_type="ndarray")
    rings = len(mixture.kernel.halves(tensor(1.0), tensor(1.0)))
    ring = np.minimum(pairs["v"] / radius * rings, rings - 1).astype(np.int64)
    # A ring's area is in proportion to 2 · ring + 1.
    entries = 1 / (2 * ring + 1), (pairs["i"], pairs["j"] * rings + ring)
    heights = sparse.csr_array(entries, shape=(len(mesh.nodes), points.n * rings))
    return lambda masses, _: np.array([mesh.shares(heights @ own.ravel()) for own in masses])
