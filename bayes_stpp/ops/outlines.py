"""Integrals over many polygons at once, by Green's theorem.

    ∬ f dx dy = ∮ F dy,   where F(x, y) is f summed along its row up to x

So the cost is that of one raster and the polygons' edges, whatever their number, size or shape.
"""

import math

import numpy as np
import shapely

from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit

#: Past this many standard deviations along an axis a Gaussian holds 3e-7 of its mass.
_REACH = 5.0
#: The pixels to a standard deviation. At the least, a Gaussian's mass is right to about 4e-3.
_MIN_SHARPNESS, _MAX_SHARPNESS = 3.0, 32.0
#: A raster has about this many pixels for each polygon, within the limits that follow.
_PIXELS_PER_POLYGON, _MIN_PIXELS, _MAX_PIXELS = 8, 20_000, 8_000_000
#: Gaussians too narrow for a raster are matched with their polygons this many at a time.
_CHUNK = 50_000
#: An edge is followed in steps that move this many standard deviations sideways.
_STRIDE = 0.1


class Outlines:
    """Polygons or multipolygons, which may overlap."""

    def __init__(self, shapes: np.ndarray) -> None:
        self._shapes = shapes
        self.low, self.high = shapely.total_bounds(shapes).reshape(2, 2)
        self._edges, owner = _oriented_edges(shapes)
        self._first = np.searchsorted(owner, np.arange(len(shapes) + 1))
        #: Narrower Gaussians would need too large a raster, and are matched with polygons instead.
        self.narrowest = _MIN_SHARPNESS * math.sqrt((self.high - self.low).prod() / _MAX_PIXELS)

    def __len__(self) -> int:
        return len(self._shapes)

    def raster(self, masses: Floats, corner: Floats, step: float) -> Floats:
        """Integrate square pixels, ``[rows, columns]``, each with its mass spread evenly."""
        sums = np.zeros((len(masses), masses.shape[1] + 1))
        np.cumsum(masses, axis=1, out=sums[:, 1:])
        return _around(sums, (self._edges - np.tile(corner, 2)) / step, self._first).clip(0)

    def gaussians(self, centres: Floats, weights: Floats, scale: float) -> Floats:
        """Integrate Σ weight · N(centre, scale² I) over each polygon."""
        if scale < self.narrowest:
            return self._narrow(centres, weights, scale)
        sides = self.high - self.low
        wanted = min(max(_PIXELS_PER_POLYGON * len(self), _MIN_PIXELS), _MAX_PIXELS)
        step = math.sqrt(sides.prod() / wanted)
        step = min(max(step, scale / _MAX_SHARPNESS), scale / _MIN_SHARPNESS)
        columns, rows = (math.ceil(side / step) for side in sides)
        # Gathering mass into pixels and spreading it again each add a variance of 1/12.
        width = math.sqrt((scale / step) ** 2 - 1 / 6)
        masses = _paint((centres - self.low) / step, weights, width, rows, columns)
        return self.raster(masses, self.low, step)

    def _narrow(self, centres: Floats, weights: Floats, scale: float) -> Floats:
        tree = shapely.STRtree(self._shapes)
        masses = np.zeros(len(self))
        for first in range(0, len(centres), _CHUNK):
            some = centres[first : first + _CHUNK]
            boxes = shapely.box(*(some - _REACH * scale).T, *(some + _REACH * scale).T)
            centre, shape = tree.query(boxes)
            inside = _pairs(some[centre], shape, self._edges, self._first, scale)
            masses += np.bincount(shape, inside * weights[first + centre], len(self))
        return masses.clip(0)


def _oriented_edges(shapes: np.ndarray) -> tuple[Floats, Ints]:
    """Return the edges that are not level, with the inside on their left, and each one's shape."""
    # Most shapes are one ring, and taking those apart would cost more than all the integrals.
    is_ring = shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON
    is_ring &= shapely.get_num_interior_rings(shapes) == 0
    parts, part = shapely.get_parts(shapes[~is_ring], return_index=True)
    rings, polygon = shapely.get_rings(parts, return_index=True)
    owner = np.append(np.flatnonzero(is_ring), np.flatnonzero(~is_ring)[part[polygon]])
    is_hole = np.append(np.zeros(is_ring.sum(), bool), np.diff(polygon, prepend=-1) == 0)
    vertices, ring = shapely.get_coordinates(np.append(shapes[is_ring], rings), return_index=True)
    is_edge = (ring[1:] == ring[:-1]) & (vertices[1:, 1] != vertices[:-1, 1])
    edges, ring = np.hstack([vertices[:-1], vertices[1:]])[is_edge], ring[:-1][is_edge]
    areas = np.bincount(ring, (edges[:, 0] + edges[:, 2]) * (edges[:, 3] - edges[:, 1]), len(owner))
    backwards = ((areas < 0) != is_hole)[ring]
    edges[backwards] = edges[backwards][:, [2, 3, 0, 1]]
    order = np.argsort(owner[ring], kind="stable")
    return edges[order], owner[ring[order]]


@njit(error_model="numpy")
def _normal(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


@njit(error_model="numpy")
def _bell(centre: float, width: float, count: int, masses: Floats) -> tuple[int, int]:
    """Write a Gaussian's mass in the pixels that it reaches along an axis, and return those."""
    first = min(max(math.floor(centre - _REACH * width), 0), count)
    stop = max(min(math.ceil(centre + _REACH * width), count), first)
    below = _normal((first - centre) / width)
    for pixel in range(first, stop):
        above = _normal((pixel + 1 - centre) / width)
        masses[pixel] = above - below
        below = above
    return first, stop


@njit(error_model="numpy", fastmath={"contract"})
def _paint(centres: Floats, weights: Floats, width: float, rows: int, columns: int) -> Floats:
    masses = np.zeros((rows, columns))
    across, up = np.empty(columns), np.empty(rows)
    for point in range(len(centres)):
        left, right = _bell(centres[point, 0], width, columns, across)
        bottom, top = _bell(centres[point, 1], width, rows, up)
        bell = across[left:right]
        for row in range(bottom, top):
            line, weight = masses[row, left:right], weights[point] * up[row]
            for column in range(len(bell)):
                line[column] += weight * bell[column]
    return masses


@njit(error_model="numpy")
def _at(sums: Floats, x: float) -> float:
    x = min(max(x, 0.0), len(sums) - 1)
    column = min(int(x), len(sums) - 2)
    return sums[column] + (x - column) * (sums[column + 1] - sums[column])


@njit(error_model="numpy")
def _mean(sums: Floats, left: float, right: float) -> float:
    """Average a row's running sums, which are linear within a pixel, over a stretch."""
    if right - left < 1e-9:
        return _at(sums, left)
    total, x = 0.0, left
    while x < right:
        following = min(math.floor(x) + 1.0, right)
        total += (following - x) * _at(sums, (x + following) / 2)
        x = following
    return total / (right - left)


@njit(error_model="numpy")
def _around(sums: Floats, edges: Floats, first: Ints) -> Floats:
    masses = np.zeros(len(first) - 1)
    for shape in range(len(masses)):
        for edge in range(first[shape], first[shape + 1]):
            x0, y0, x1, y1 = edges[edge]
            slope = (x1 - x0) / (y1 - y0)
            bottom, top, total = min(y0, y1), max(y0, y1), 0.0
            for row in range(max(math.floor(bottom), 0), min(math.ceil(top), len(sums))):
                low, high = max(bottom, row), min(top, row + 1)
                enters, leaves = x0 + slope * (low - y0), x0 + slope * (high - y0)
                total += (high - low) * _mean(sums[row], min(enters, leaves), max(enters, leaves))
            masses[shape] += total if y1 > y0 else -total
    return masses


@njit(error_model="numpy")
def _pairs(centres: Floats, shapes: Ints, edges: Floats, first: Ints, scale: float) -> Floats:
    """Integrate each Gaussian over its own polygon, as ∮ Φ(x) dΦ(y)."""
    masses = np.zeros(len(shapes))
    for pair, shape in enumerate(shapes):
        x, y = centres[pair]
        for edge in range(first[shape], first[shape + 1]):
            y0, y1 = (edges[edge, 1] - y) / scale, (edges[edge, 3] - y) / scale
            enters, leaves = min(max(y0, -_REACH), _REACH), min(max(y1, -_REACH), _REACH)
            if enters == leaves:
                continue
            x0, x1 = (edges[edge, 0] - x) / scale, (edges[edge, 2] - x) / scale
            slope = (x1 - x0) / (y1 - y0)
            masses[pair] += _edge(x0 + slope * (enters - y0), enters, leaves, slope)
    return masses


@njit(error_model="numpy")
def _edge(x: float, enters: float, leaves: float, slope: float) -> float:
    """Follow a line from (x, ``enters``), in one step wherever Φ(x) is 0 or 1."""
    shift = slope * (leaves - enters)
    start, end = min(max(x, -_REACH), _REACH), min(max(x + shift, -_REACH), _REACH)
    steps = math.ceil(abs(end - start) / _STRIDE)
    if steps <= 1:
        return _piece(x, enters, leaves, slope)
    y = enters + (start - x) / slope
    total = _normal(start) * (_normal(y) - _normal(enters))
    stride = (end - start) / steps
    for step in range(steps):
        total += _piece(start + step * stride, y, y + stride / slope, slope)
        y += stride / slope
    return total + _normal(end) * (_normal(leaves) - _normal(y))


@njit(error_model="numpy")
def _piece(x: float, enters: float, leaves: float, slope: float) -> float:
    """Integrate along a nearly upright line, taking Φ(x) where the mass in y has its mean."""
    mass = _normal(leaves) - _normal(enters)
    if abs(mass) < 1e-12:
        return 0.0
    moment = (math.exp(-(enters**2) / 2) - math.exp(-(leaves**2) / 2)) / math.sqrt(2 * math.pi)
    y = min(max(moment / mass, min(enters, leaves)), max(enters, leaves))
    return _normal(x + slope * (y - enters)) * mass
