"""Where offspring are expected to fall, for any kernel that is round and the same everywhere.

The kernel is read through ``excitation``, from lone parents of each mark and magnitude. Its law in
space is written as a mixture of Gaussians. Every event of the history and of some simulated paths
then spreads its expected offspring over the cells, which is far less noisy than counting children.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely
from scipy import optimize, special
from torch import Tensor

from bayes_stpp.data.domain import Domain
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.expected.outlook import Outlook, each_draw
from bayes_stpp.ops.arrays import Floats, Ints

_Term = Callable[[Mapping[str, Tensor]], Tensor]
#: The kernel is averaged over this many parameter draws, and the history's share over this many.
_KERNEL_DRAWS, _SHARE_DRAWS = 8, 40
#: It is read at this many lags and distances, from these shares of the record and the region up.
_PROBES, _SHORTEST, _NEAREST = 100, 1e-9, 1e-6
#: Parents' magnitudes are grouped in steps of this size.
_MAGNITUDE_STEP = 0.5
#: Reading more pairs of a parent's class and a child's mark than this would take too long.
_MAX_PAIRS = 2000
#: Neighbouring Gaussians differ in scale by this factor, and those with less weight are dropped.
_SCALE_RATIO, _MIN_WEIGHT = 1.8, 0.01
#: Gaussians too narrow for a raster are integrated on this many nodes in all. Multiples of these
#: steps, the inverse powers of the plastic number, fill the unit square evenly.
_NODES, _EVEN_STEPS = 500_000, 1.324717957244746 ** -np.array([1.0, 2.0])
#: Past this many bins, neighbouring ones share a pattern: more of them, the later they are.
_MAX_PATTERNS = 8
#: The median distance from the centre of a Gaussian, in standard deviations.
_MEDIAN_RADIUS = 1.1774


class _Kernel(NamedTuple):
    """For each class of parent: the shares of its offspring within lags and radii, and by mark."""

    lags: Floats
    by_lag: Floats
    radii: Floats
    by_radius: Floats
    by_mark: Floats


def offspring_pattern(
    excitation: Callable[[Table, Table], _Term],
    integral: Callable[[Table, Segments], _Term],
    outlook: Outlook,
) -> Floats | None:
    """Return each column's share of a bin's offspring; ``None`` if the kernel cannot be read.

    ``integral`` integrates the excitation over the region.
    """
    simulated, cover = outlook.simulated, outlook.cover
    assert simulated is not None
    parents = Table.join([outlook.history, simulated.events])
    examples, kind = _classes(parents)
    if not len(parents) or len(examples) * cover.domain.kinds > _MAX_PAIRS:
        return None
    kernel = _read(excitation, examples, outlook)
    if not (np.isfinite(kernel.by_lag).all() and kernel.by_lag.any()):
        return None
    # The history's own children are known exactly, cycles and all. The paths have the rest.
    owed = each_draw(integral(outlook.history, outlook.segments), outlook.draws, _SHARE_DRAWS)
    inherited = outlook.by_bin(owed.mean(axis=0) * simulated.level.mean(axis=0))
    later = (outlook.by_bin(simulated.totals.mean(axis=0)) - inherited).clip(0)
    is_past = np.arange(len(parents)) < len(outlook.history)

    pattern = np.zeros((outlook.bins, len(cover)))
    for first, stop in pairwise(_groups(outlook.bins)):
        weights = _due(kernel, parents.time, kind, outlook.edges[[first, stop]])
        for rows, total in ((is_past, inherited), (~is_past, later)):
            weights[rows] *= total[first:stop].sum() / max(weights[rows].sum(), 1e-300)
        used = weights > 1e-6 * weights.mean()
        if not used.any():
            continue
        if cover.is_spatial:
            pattern[first:stop] = _in_cells(
                kernel, parents[used], kind[used], weights[used], outlook
            )
        else:
            shares = kernel.by_mark / np.maximum(kernel.by_mark.sum(axis=1, keepdims=True), 1e-300)
            pattern[first:stop] = np.bincount(kind, weights, len(shares)) @ shares / weights.sum()
    return pattern


def _groups(bins: int) -> list[int]:
    if bins <= _MAX_PATTERNS:
        return list(range(bins + 1))
    return [0, *np.unique(np.geomspace(1, bins, _MAX_PATTERNS).round().astype(int)).tolist()]


def _classes(parents: Table) -> tuple[Table, Ints]:
    """Group parents by mark and magnitude; return a typical one of each group, and their groups."""
    steps = np.floor(parents.magnitude / _MAGNITUDE_STEP).astype(np.int64)
    keys = (steps - steps.min(initial=0)) * (parents.mark.max(initial=0) + 1) + parents.mark
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    magnitude = np.bincount(kind, parents.magnitude) / np.bincount(kind)
    return Table.of(np.zeros(len(first)), 0.0, parents.mark[first], magnitude), kind


def _read(
    excitation: Callable[[Table, Table], _Term], examples: Table, outlook: Outlook
) -> _Kernel:
    """Evaluate the kernel at many lags and then at many distances, one parent to a sequence."""
    domain, now = outlook.cover.domain, outlook.start
    span = outlook.end - outlook.history.time.min(initial=now)
    lags = np.geomspace(max(_SHORTEST * span, 100 * np.spacing(abs(now))), span, _PROBES)
    radii, middle = _radii(domain)

    def rates(lag: Floats, radius: Floats) -> Floats:
        """Return ``[classes, probes, marks]``. Children share one time, and so one cycle."""
        sequence = np.arange(len(examples) * len(lag))
        own, probe = examples[sequence // len(lag)], sequence % len(lag)
        parents = Table.of(now - lag[probe], middle, own.mark, own.magnitude, sequence)
        row, mark = np.divmod(np.arange(len(sequence) * domain.kinds), domain.kinds)
        xy = middle + radius[probe[row], None] * [1.0, 0.0]
        children = Table.of(np.full(len(row), now), xy, mark, sequence=row)
        values = each_draw(excitation(parents, children), outlook.draws, _KERNEL_DRAWS)
        return values.mean(axis=0).reshape(len(examples), len(lag), domain.kinds).clip(0)

    in_time = rates(lags, np.full(len(lags), radii[0])).sum(axis=2)
    by_lag = _cumulative(in_time * lags, lags)
    typical = int((in_time * lags).sum(axis=0).argmax())
    in_space = rates(np.full(len(radii), lags[typical]), radii)
    by_radius, by_mark = np.ones((len(examples), 1)), in_space[:, 0]
    if domain.region is not None:
        masses = _cumulative(in_space.transpose(0, 2, 1) * radii**2, radii)
        by_radius, by_mark = masses.sum(axis=1), masses[:, :, -1]
    # In proportion to each class's offspring within a lag, over the whole plane.
    by_lag *= (by_mark.sum(axis=1) / np.maximum(in_time[:, typical], 1e-300))[:, None]
    return _Kernel(lags, by_lag, radii, by_radius / np.maximum(by_radius[:, -1:], 1e-300), by_mark)


def _radii(domain: Domain) -> tuple[Floats, Floats]:
    """Return the distances at which to read the kernel, and a place for the parents."""
    if domain.region is None:
        return np.zeros(1), np.zeros(2)
    shape = domain.region.shape
    width = float(np.hypot(*np.diff(np.reshape(shape.bounds, (2, 2)), axis=0)[0]))
    middle = shapely.get_coordinates(shape.point_on_surface())[0]
    return np.geomspace(_NEAREST * width, width, _PROBES), middle


def _cumulative(values: Floats, nodes: Floats) -> Floats:
    """Integrate along the last axis by the trapezium rule in the log of the nodes."""
    areas = (values[..., 1:] + values[..., :-1]) / 2 * np.diff(np.log(nodes))
    return np.concatenate([np.zeros_like(areas[..., :1]), areas.cumsum(axis=-1)], axis=-1)


def _due(kernel: _Kernel, time: Floats, kind: Ints, span: Floats) -> Floats:
    """Return each parent's offspring within a span, up to a common factor."""
    weights, log_lags = np.zeros(len(time)), np.log(kernel.lags)
    for index, by_lag in enumerate(kernel.by_lag):
        rows = np.flatnonzero((kind == index) & (time < span[1]))
        ages = np.log(np.maximum(span[:, None] - time[rows], kernel.lags[0]))
        weights[rows] = np.diff(np.interp(ages, log_lags, by_lag), axis=0)[0]
    return weights


def _in_cells(
    kernel: _Kernel, parents: Table, kind: Ints, weights: Floats, outlook: Outlook
) -> Floats:
    """Spread each parent's weight, and return the cells' shares of what falls in the region."""
    commonest = kernel.by_radius[np.bincount(kind, weights).argmax()]
    median = np.exp(np.interp(0.5, commonest, np.log(kernel.radii)))
    scales = median / _MEDIAN_RADIUS * _SCALE_RATIO ** np.arange(-6, 16)
    scales = scales[scales <= max(kernel.radii[-1], scales[0])]
    # The Gaussians are integrated as the kernel was, so that the rule's error cancels.
    squared = (kernel.radii / scales[:, None]) ** 2
    within = _cumulative(squared * np.exp(-squared / 2), kernel.radii).T
    mixtures = np.array([optimize.nnls(within, own, maxiter=1000)[0] for own in kernel.by_radius])
    pieces, counts = outlook.cover.any_pieces(), np.zeros(len(outlook.cover) + 1)
    for scale, shares in zip(scales, mixtures.T, strict=True):
        own = weights * shares[kind]
        if (share := own.sum() / weights.sum()) < _MIN_WEIGHT:
            continue
        if scale < pieces.narrowest:
            points = _nodes(parents.xy, own, scale, int(share * _NODES))
            points = points[pieces.region.contains_km(points)]
            cell = outlook.cover.cells.assign(Table.of(np.zeros(len(points)), points))
            found = np.append(np.bincount(cell[cell >= 0], minlength=len(counts) - 1), len(cell))
            counts += found * own.sum() / int(share * _NODES)
        else:
            merged = _merge(parents.xy[own > 0], own[own > 0], scale)
            counts += pieces.gaussians(*merged, scale).sum(axis=0)
    return counts[:-1] / max(counts[-1], 1e-300)


def _nodes(places: Floats, weights: Floats, scale: float, count: int) -> Floats:
    """Stand in for weighted Gaussians by equal points, which are spread evenly within each."""
    ladder = np.cumsum(weights)
    parent = np.searchsorted(ladder, (np.arange(count) + 0.5) * ladder[-1] / count)
    uniform = (0.5 + np.arange(count)[:, None] * _EVEN_STEPS) % 1
    return places[parent] + scale * special.ndtri(uniform.clip(1e-9, 1 - 1e-9))


def _merge(places: Floats, weights: Floats, scale: float) -> tuple[Floats, Floats]:
    """Join places that lie within half a scale of each other, at their centre of mass."""
    column, row = np.floor((places - places.min(axis=0)) / (scale / 2)).astype(np.int64).T
    _, group = np.unique(column * (row.max() + 1) + row, return_inverse=True)
    totals = np.bincount(group, weights).astype(float)
    moments = [np.bincount(group, weights * axis) for axis in places.T]
    return np.column_stack(moments) / totals[:, None], totals
