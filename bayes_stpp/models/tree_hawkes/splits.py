"""Hard trees of straight cuts that separate dense cells from sparse ones: starts for a soft tree.

The best first cut is often not the one that gains most by itself, so each cut is judged with the
best cut on either side of it.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit

#: Directions over half a turn; the odd phase keeps rows of a square grid off the bins' edges.
_ANGLES = (np.arange(24) + 0.137) * np.pi / 24
#: Positions of a cut along each direction, and the stride among them when looking ahead.
_BINS, _STRIDE = 48, 2
#: Every part counts this many more events at the mean density, so that none has a rate of zero.
_PRIOR_COUNT = 1.0
#: Gains are compared to this many decimals, so that rounding cannot decide a tie.
_DECIMALS = 6
#: Two first cuts are rivals if they put this share of the area on different sides.
_DISTINCT = 0.15


class HardTree(NamedTuple):
    """Each node's direction and offset, and each leaf's density of events."""

    angle: Floats
    offset: Floats
    density: Floats


def grow(places: Floats, areas: Floats, counts: Floats, depth: int, most: int) -> list[HardTree]:
    """Grow up to ``most`` trees with different first cuts on cells, the likeliest first."""
    along = places @ np.stack([np.cos(_ANGLES), np.sin(_ANGLES)])
    usual, nodes = max(counts.sum(), 1) / areas.sum(), 2**depth - 1
    expected, ranked = areas * usual, {}

    def cuts(cells: Ints, ahead: bool) -> list[tuple[int, float]]:
        """Rank the cuts of some cells, as a direction's number and an offset."""
        low, span = along[cells].min(axis=0), np.ptp(along[cells], axis=0) + 1e-9
        bins = ((along[cells] - low) / span * (_BINS * (1 - 1e-6))).astype(np.int64)
        gains = (_gains_ahead if ahead else _gains)(bins, expected[cells], counts[cells])
        order = np.argsort(-gains.round(_DECIMALS), axis=None, kind="stable")
        directions, edges = np.divmod(order, _BINS)
        offsets = low[directions] + edges / _BINS * span[directions]
        return list(zip(directions.tolist(), offsets.tolist(), strict=True))

    roots = cuts(np.arange(len(places)), depth > 1) if depth else []
    sides: list[np.ndarray] = []
    for direction, first in roots or [(0, 0.0)]:
        side = along[:, direction] > first
        apart = (areas @ (side != other) / areas.sum() for other in sides)
        if not all(_DISTINCT < share < 1 - _DISTINCT for share in apart):
            continue
        sides.append(side)
        angle, offset, node = np.zeros(nodes), np.zeros(nodes), np.zeros(len(places), np.int64)
        for index in range(nodes):
            cells = np.flatnonzero(node == index)
            if len(cells):
                cut = cuts(cells, 4 * index + 3 < nodes)[0] if index else (direction, first)
                angle[index], offset[index] = _ANGLES[cut[0]], cut[1]
                node[cells] = 2 * index + 2 - (along[cells, cut[0]] > cut[1])
        seen, due = (np.bincount(node - nodes, part, nodes + 1) for part in (counts, expected))
        density = usual * (seen + _PRIOR_COUNT) / (due + _PRIOR_COUNT)
        fit = round(sum(map(_fit, seen, due)), _DECIMALS)
        ranked[-fit, len(sides)] = HardTree(angle, offset, density)
        if len(sides) == most:
            break
    return [ranked[key] for key in sorted(ranked)]


@njit()
def _fit(count: float, expected: float) -> float:
    """The Poisson log-likelihood of a part at its own rate, up to a constant."""
    return (count + _PRIOR_COUNT) * math.log((count + _PRIOR_COUNT) / (expected + _PRIOR_COUNT))


@njit()
def _tally(tallies: Floats, bins: Ints, expected: float, count: float) -> None:
    for direction, own in enumerate(bins):
        tallies[direction, own, 0] += count
        tallies[direction, own, 1] += expected


@njit()
def _cut(tallies: Floats) -> Floats:
    """Score every cut below a bin; one that leaves a side empty scores -inf."""
    gains = np.full(tallies.shape[:2], -np.inf)
    count, expected = tallies[0, :, 0].sum(), tallies[0, :, 1].sum()
    for direction in range(len(tallies)):
        seen = due = 0.0
        for edge in range(_BINS):
            if 1e-9 < due < expected - 1e-9 and tallies[direction, edge, 1] > 1e-9:
                gains[direction, edge] = _fit(seen, due) + _fit(count - seen, expected - due)
            seen, due = seen + tallies[direction, edge, 0], due + tallies[direction, edge, 1]
    return gains


@njit()
def _tallies(bins: Ints, expected: Floats, counts: Floats) -> Floats:
    tallies = np.zeros((bins.shape[1], _BINS, 2))
    for cell in range(len(bins)):
        _tally(tallies, bins[cell], expected[cell], counts[cell])
    return tallies


def _gains(bins: Ints, expected: Floats, counts: Floats) -> Floats:
    return _cut(_tallies(bins, expected, counts))


@njit()
def _gains_ahead(bins: Ints, expected: Floats, counts: Floats) -> Floats:
    whole, gains = _tallies(bins, expected, counts), np.full((bins.shape[1], _BINS), -np.inf)
    for direction in range(bins.shape[1]):
        below = np.zeros(whole.shape)
        for edge in range(_STRIDE, _BINS, _STRIDE):
            for cell in range(len(bins)):
                if edge - _STRIDE <= bins[cell, direction] < edge:
                    _tally(below, bins[cell], expected[cell], counts[cell])
            gains[direction, edge] = _cut(below).max() + _cut(whole - below).max()
    return gains if gains.max() > -np.inf else _cut(whole)
