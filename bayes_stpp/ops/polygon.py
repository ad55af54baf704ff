"""The mass of a round Gaussian inside a polygon."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numba
import numpy as np
from scipy import ndimage
from torch import Tensor

from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit

#: Past this many standard deviations a Gaussian holds 2e-8 of its mass.
_REACH = 6.0
#: Three-point Gauss-Legendre rule on [0, 1].
_NODES = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))
_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)
#: Spacing in log scale of the tabulated masses; cubic interpolation then errs by about 1e-4.
_SPACING = 0.15
#: Scales from this share of the polygon's extent up are tabulated, on so many rungs, at places
#: this many of the least such scale apart.
_WIDE, _RUNGS, _TABLE_STEP = 0.01, 40, 0.3
#: The cells, along the longer side, of the raster that spots points far from the boundary.
_CLEARANCE_CELLS = 400


class Outline(NamedTuple):
    """A raster of how far inside a polygon each cell is, and the tree of the polygon's chords."""

    west: float
    south: float
    side: float
    clearances: Floats
    chords: Floats
    skips: Ints


#: Stands in for the outline where events have no places.
NO_OUTLINE = Outline(0.0, 0.0, 1.0, np.ones((1, 1)), np.empty((0, 6)), np.empty(0, np.int64))


class Boundary:
    """A polygon's rings, as a tree of chords that lets far or fine detail be passed over.

    Parameters
    ----------
    rings
        Closed ``[vertices, 2]`` rings: outer ones anticlockwise, holes clockwise.
    """

    def __init__(self, rings: Sequence[Floats]) -> None:
        chords: list[tuple[float, ...]] = []
        skips: list[int] = []

        def add(line: Floats) -> None:
            index = len(chords)
            chords.append((*line[0], *line[-1], *_bulge(line)))
            skips.append(0)
            if len(line) > 2:
                middle = len(line) // 2
                add(line[: middle + 1])
                add(line[middle:])
            skips[index] = len(chords)

        for ring in rings:
            add(ring)
        self._chords, self._skips = np.array(chords), np.array(skips, dtype=np.int64)
        vertices = np.concatenate(rings)
        self._low, self._high = vertices.min(axis=0), vertices.max(axis=0)
        self._wide = _WIDE * float((self._high - self._low).max())

    @property
    def tree(self) -> tuple[Floats, Ints]:
        """Each chord's ends, stray and sliver's area; and the next chord that is no part of it."""
        return self._chords, self._skips

    def gaussian_mass(self, centres: Floats, scale: float | Floats) -> Floats:
        """Integrate N(centre, scale² I) over the polygon, to within 3e-4.

        By Green's theorem the mass is ∮ (1 - exp(-r² / 2σ²)) dθ / 2π along the boundary, for a
        centre inside, outside or on it. A narrow kernel meets little of the boundary. A wide one
        meets all of it, but its mass varies slowly and is read from a table.
        """
        scales = np.array(np.broadcast_to(scale, len(centres)), dtype=np.float64)
        rung = np.log(scales / self._wide) / _SPACING + 1
        tabled = (rung >= 1) & (rung < _RUNGS - 2)
        tabled &= ((centres >= self._low) & (centres <= self._high)).all(axis=1)
        mass, near = np.ones(len(centres)), ~tabled & (self.clearance(centres) < _REACH * scales)
        mass[near] = _mass(self._chords, self._skips, centres[near], scales[near])
        if tabled.any():
            cell = (centres[tabled] - self._low) / (_TABLE_STEP * self._wide) + 1
            mass[tabled] = _interpolate(self._table, np.column_stack([rung[tabled], cell]))
        return mass

    def clearance(self, points: Floats) -> Floats:
        """Return a lower bound on how far inside each point is; zero if it may be outside."""
        return _clearances_at(self.outline, np.ascontiguousarray(points, dtype=np.float64))

    @cached_property
    def outline(self) -> Outline:
        """The polygon as compiled loops take it."""
        side, clear = self._clearances
        west, south = self._low.tolist()
        return Outline(west, south, side, clear, self._chords, self._skips)

    @cached_property
    def _clearances(self) -> tuple[float, Floats]:
        side = float((self._high - self._low).max()) / _CLEARANCE_CELLS
        shape = ((self._high - self._low) / side).astype(np.int64) + 1
        # Mark every cell that an edge passes through, by stepping along it in half cells.
        edges = self._chords[self._skips == np.arange(len(self._skips)) + 1]
        steps = (2 * np.hypot(*(edges[:, 2:4] - edges[:, :2]).T) / side).astype(np.int64) + 2
        along = np.concatenate([np.linspace(0, 1, count) for count in steps])[:, None]
        start, end = edges[:, :2].repeat(steps, axis=0), edges[:, 2:4].repeat(steps, axis=0)
        cells = np.clip((start + along * (end - start) - self._low) / side, 0, shape - 1)
        free = np.ones(shape, dtype=bool)
        free[tuple(cells.astype(np.int64).T)] = False
        distance = np.maximum(ndimage.distance_transform_edt(free) - 1.75, 0) * side
        # The boundary parts the other cells into patches, each wholly inside or wholly outside.
        patches, _ = ndimage.label(distance > 0)
        labels, first = np.unique(patches, return_index=True)
        centres = self._low + (np.column_stack(np.unravel_index(first, shape)) + 0.5) * side
        inside = _mass(self._chords, self._skips, centres, np.full(len(first), side / 100)) > 0.5
        return side, distance * inside[np.searchsorted(labels, patches)]

    @cached_property
    def _table(self) -> Floats:
        """Tabulate by scale, x and y. Blurring one narrow kernel's masses gives all wider ones'."""
        narrow, step = self._wide / 1.8, _TABLE_STEP * self._wide
        pad, spacing = _REACH * narrow, 0.85 * narrow
        sides = list(zip(self._low, self._high, strict=True))
        nodes = [np.arange(low - pad, high + pad, spacing) for low, high in sides]
        targets = [np.arange(low - step, high + 3 * step, step) for low, high in sides]
        places = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, 2)
        base = _mass(self._chords, self._skips, places, np.full(len(places), narrow))
        base, table = base.reshape(len(nodes[0]), -1), []
        for rung in range(_RUNGS):
            variance = (self._wide * math.exp((rung - 1) * _SPACING)) ** 2 - narrow**2
            across, up = (
                np.exp(-np.minimum((target[:, None] - node) ** 2 / (2 * variance), 100))
                for target, node in zip(targets, nodes, strict=True)
            )
            table.append(across @ base @ up.T * (spacing**2 / (2 * math.pi * variance)))
        return np.array(table)


@numba.njit(inline="always", error_model="numpy")
def _clearance(outline: Outline, x: float, y: float) -> float:
    column = (x - outline.west) / outline.side
    row = (y - outline.south) / outline.side
    if 0 <= column < outline.clearances.shape[0] and 0 <= row < outline.clearances.shape[1]:
        return outline.clearances[int(column), int(row)]
    return 0.0


@njit(error_model="numpy")
def _clearances_at(outline: Outline, points: Floats) -> Floats:
    clearances = np.empty(len(points))
    for point in range(len(points)):
        clearances[point] = _clearance(outline, points[point, 0], points[point, 1])
    return clearances


@numba.njit(inline="always", error_model="numpy")
def holds(outline: Outline, x: float, y: float) -> bool:
    """Tell whether a point is inside the polygon, in a compiled loop."""
    return _clearance(outline, x, y) > 0 or _is_enclosed(outline.chords, outline.skips, x, y)


@njit(error_model="numpy")
def _is_enclosed(chords: Floats, skips: Ints, x: float, y: float) -> bool:
    """Count crossings to the east. A line crosses as its chord does, unless the point is near."""
    inside, node = False, 0
    while node < len(chords):
        ax, ay = chords[node, 0] - x, chords[node, 1] - y
        bx, by = chords[node, 2] - x, chords[node, 3] - y
        gap = max(min(ax, bx), -max(ax, bx), min(ay, by), -max(ay, by))
        if gap <= chords[node, 4] and skips[node] > node + 1:
            node += 1
            continue
        if (ay > 0) != (by > 0) and (ax * by > ay * bx) == (by > 0):
            inside = not inside
        node = skips[node]
    return inside


@njit(error_model="numpy")
def _interpolate(table: Floats, positions: Floats) -> Floats:
    values, weights = np.zeros(len(positions)), np.empty((3, 4))
    for point in range(len(positions)):
        for axis in range(3):
            u = positions[point, axis] % 1
            weights[axis, 0] = -u * (u - 1) * (u - 2) / 6
            weights[axis, 1] = (u + 1) * (u - 1) * (u - 2) / 2
            weights[axis, 2] = -(u + 1) * u * (u - 2) / 2
            weights[axis, 3] = (u + 1) * u * (u - 1) / 6
        rung, x, y = int(positions[point, 0]), int(positions[point, 1]), int(positions[point, 2])
        total = 0.0
        for i in range(4):
            for j in range(4):
                weight = weights[0, i] * weights[1, j]
                for k in range(4):
                    total += weight * weights[2, k] * table[rung + i - 1, x + j - 1, y + k - 1]
        values[point] = min(max(total, 0.0), 1.0)
    return values


def _bulge(line: Floats) -> tuple[float, float]:
    """Return how far a line strays from its chord, and the signed area between them."""
    if len(line) == 2:
        return 0.0, 0.0
    offset = line - line[0]
    chord = offset[-1]
    along = np.clip(offset @ chord / max(chord @ chord, 1e-300), 0, 1)
    stray = np.hypot(*(offset - along[:, None] * chord).T).max()
    area = (offset[:-1, 0] @ offset[1:, 1] - offset[:-1, 1] @ offset[1:, 0]) / 2
    return stray, area


@njit(error_model="numpy")
def _mass(chords: Floats, skips: Ints, centres: Floats, scales: Floats) -> Floats:
    mass = np.empty(len(centres))
    for point in range(len(centres)):
        x, y = centres[point, 0], centres[point, 1]
        mass[point] = mass_around(chords, skips, x, y, scales[point])
    return mass


@njit(error_model="numpy")
def mass_around(chords: Floats, skips: Ints, x: float, y: float, scale: float) -> float:
    """Integrate one Gaussian over the polygon of a :attr:`Boundary.tree`."""
    unit = 1 / scale
    angle, node = 0.0, 0
    while node < len(chords):
        ax, ay = (chords[node, 0] - x) * unit, (chords[node, 1] - y) * unit
        bx, by = (chords[node, 2] - x) * unit, (chords[node, 3] - y) * unit
        stray = chords[node, 4] * unit
        length = math.sqrt((bx - ax) ** 2 + (by - ay) ** 2)
        cross = ax * by - ay * bx
        if length > 0:
            height = cross / length
            first = (ax * (bx - ax) + ay * (by - ay)) / length
        else:
            height, first = math.sqrt(ax * ax + ay * ay), 0.0
        last = first + length
        if height**2 + max(first, -last, 0.0) ** 2 > (_REACH + stray) ** 2:
            angle += math.atan2(cross, ax * bx + ay * by)
        elif stray < 1e-5 or (stray < 0.01 and length < 0.5):
            # The sliver between line and chord is small enough to weigh at its middle.
            middle = ((ax + bx) ** 2 + (ay + by) ** 2) / 4
            angle += chords[node, 5] * unit**2 * math.exp(-middle / 2)
            if length > 0:
                angle += _edge(height, first, last)
        else:
            node += 1
            continue
        node = skips[node]
    return min(max(angle / (2 * math.pi), 0.0), 1.0)


@njit(error_model="numpy")
def _edge(height: float, first: float, last: float) -> float:
    """Integrate (1 - exp(-r² / 2)) dθ along a straight edge at a signed distance ``height``."""
    if height == 0:
        return 0.0
    low, high = min(max(first, -_REACH), last), max(min(last, _REACH), first)
    angle = 0.0
    if first < low:
        angle += math.atan(low / height) - math.atan(first / height)
    if high < last:
        angle += math.atan(last / height) - math.atan(high / height)
    pieces = math.ceil(high - low)
    for piece in range(pieces):
        step = (high - low) / pieces
        for node in range(3):
            squared = height**2 + (low + (piece + _NODES[node]) * step) ** 2 + 1e-300
            angle -= _WEIGHTS[node] * step * height * math.expm1(-squared / 2) / squared
    return angle


class MassTable:
    """Gaussian mass inside a polygon around fixed centres, differentiable in the scale.

    Masses are computed on a ladder of scales as they are needed, and interpolated.
    """

    def __init__(self, boundary: Boundary, centres: Floats) -> None:
        self._boundary = boundary
        places, self._place = np.unique(centres @ np.array([1, 1j]), return_inverse=True)
        self._places = np.column_stack([places.real, places.imag])
        self._rungs: dict[int, Floats] = {}
        self._around: tuple[int, Floats] | None = None

    def __call__(self, scale: Tensor) -> Tensor:
        """Return the mass around each centre, ``[centres]``."""
        return by_hand(self._apply, scale)

    def _apply(self, scale: Floats) -> tuple[Floats, Pullback]:
        position = np.log(scale) / _SPACING
        rung = math.floor(position) if np.isfinite(position) else 0
        if self._around is None or self._around[0] != rung:
            self._around = rung, _CUBIC @ [self._rung(rung + step) for step in (-1, 0, 1, 2)]
        offset, coefficients = position - rung, self._around[1]
        slopes = np.array([0, 1, 2 * offset, 3 * offset**2]) / (scale * _SPACING)
        return offset ** np.arange(4) @ coefficients, lambda pull: (slopes @ (coefficients @ pull),)

    def _rung(self, rung: int) -> Floats:
        if rung not in self._rungs:
            mass = self._boundary.gaussian_mass(self._places, math.exp(rung * _SPACING))
            self._rungs[rung] = mass[self._place]
        return self._rungs[rung]


#: Maps values at -1, 0, 1 and 2 to the coefficients of the cubic through them.
_CUBIC = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0], increasing=True))
