"""The polygon in which events are observed, and named zones within it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely

from bayes_stpp.data.projection import (
    Projection,
    convert,
    is_angular,
    middle_longitude,
    polygons,
    unwrap,
)
from bayes_stpp.data.stored import storable
from bayes_stpp.errors import InputError
from bayes_stpp.ops.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from bayes_stpp.ops.polygon import Boundary

#: A gap between zones narrower than this share of the region's width is a digitising sliver.
_SLIVER = 2e-4
#: Detail finer than this share of the width, half a metre in a city, only slows every integral.
_DETAIL = 2e-5
#: In radii that hold 90% of places: a place is stray beyond an empty ring this wide, or this far.
_STRAY_LEAP, _STRAY_REACH = 1.0, 10.0
#: A west edge less than this many degrees beyond the east one is a slip, not a box round the world.
_SLIP = 30.0


@storable("zones")
@dataclass(frozen=True, eq=False)
class Zones:
    """Polygons in file order, with their properties as text."""

    shapes: tuple[shapely.Geometry, ...]
    crs: str
    properties: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def to_crs(self, crs: str) -> "Zones":
        """Express the zones in another coordinate system."""
        if crs == self.crs:
            return self
        moved = shapely.transform(np.array(self.shapes), lambda xy: convert(xy, self.crs, crs))
        return Zones(tuple(polygons(shape) for shape in moved), crs, self.properties)


@storable("region")
@dataclass(frozen=True, eq=False)
class Region:
    """A polygon in the file's coordinates, with its projection to kilometres."""

    outline: shapely.Geometry
    projection: Projection
    inferred: bool = False
    zones: Zones | None = None

    @classmethod
    def from_outline(cls, outline: shapely.Geometry, crs: str) -> "Region":
        """Build a region from one polygon or multipolygon."""
        outline = polygons(outline)
        if outline.is_empty:
            raise InputError("The region has no area. Give a polygon, or a box as W,S,E,N.")
        return cls(outline, Projection.around(outline.bounds, crs))

    @classmethod
    def from_box(cls, west: float, south: float, east: float, north: float, crs: str) -> "Region":
        """Build a box. In degrees, a west edge beyond the east one crosses the date line."""
        if is_angular(crs) and (west > 0 > east or west - east >= _SLIP):
            east += 360
        if not (west < east and south < north and np.isfinite([west, south, east, north]).all()):
            raise InputError(
                f"The box {west:g},{south:g},{east:g},{north:g} is empty. Give its edges in the "
                "order west, south, east, north."
            )
        if is_angular(crs) and (max(-south, north) > 90 or east - west > 360):
            raise InputError(
                f"The box {west:g},{south:g},{east:g},{north:g} is not in degrees of longitude "
                "and latitude, but the events are. Give it as W,S,E,N."
            )
        return cls.from_outline(shapely.box(west, south, east, north), crs)

    @classmethod
    def from_zones(cls, zones: Zones) -> "Region":
        """Join zones, closing the slivers between them but keeping real holes."""
        parts = shapely.get_parts(np.array(zones.shapes))
        west, _, east, _ = shapely.total_bounds(parts)
        if is_angular(zones.crs) and east - west > 180:  # Perhaps split at the date line.
            centres = shapely.get_coordinates(shapely.centroid(parts))
            moved = unwrap(centres, middle_longitude(centres[:, 0])) - centres
            parts = [shapely.transform(p, d.__add__) for p, d in zip(parts, moved, strict=True)]
        joined = polygons(shapely.union_all(parts))
        widest = _SLIVER * math.sqrt(joined.area)

        def is_real(ring: shapely.LinearRing) -> bool:
            return 2 * shapely.Polygon(ring).area / ring.length > widest

        filled = [
            shapely.Polygon(part.exterior, list(filter(is_real, part.interiors)))
            for part in joined.geoms
        ]
        region = cls.from_outline(shapely.union_all(filled), zones.crs)
        return cls(region.outline, region.projection, zones=zones)

    @classmethod
    def infer(cls, points: Floats, crs: str) -> "Region":
        """Take the convex hull of the places, less stray geocodes, with a small margin."""
        places = distinct(points)
        if len(places) < 3:
            raise InputError(
                f"A region cannot be inferred from {len(places)} distinct place(s). Give one with "
                "--region, or leave the coordinates out with --no-space."
            )
        if is_angular(crs):
            places = unwrap(places, middle_longitude(places[:, 0]))
        places = places[~strays(places, crs)]
        if is_angular(crs):
            places = unwrap(places, middle_longitude(places[:, 0]))
        hull = shapely.multipoints(places).convex_hull
        # Without a margin the outermost events would sit on the edge, and later ones beyond it.
        margin = max(0.25 * math.sqrt(hull.area / len(places)), 1e-4 * hull.length)
        outline = hull.buffer(margin, quad_segs=2)
        if is_angular(crs):
            middle = (hull.bounds[0] + hull.bounds[2]) / 2
            outline &= shapely.box(middle - 179.9999, -90, middle + 179.9999, 90)
        region = cls.from_outline(outline, crs)
        return cls(region.outline, region.projection, inferred=True)

    @cached_property
    def shape(self) -> shapely.MultiPolygon:
        """The region in kilometres."""
        shape = self.projection.shape_to_km(self.outline)
        shape = polygons(shape.simplify(_DETAIL * math.sqrt(shape.area)))
        shapely.prepare(shape)
        return shape

    @property
    def crs(self) -> str:
        """The coordinate system of the outline."""
        return self.projection.crs

    @property
    def area(self) -> float:
        """The area in km²."""
        return float(self.shape.area)

    @cached_property
    def boundary(self) -> "Boundary":
        """The rings in kilometres, ready for kernel masses."""
        from bayes_stpp.ops.polygon import Boundary

        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(self.shape)))
        return Boundary([shapely.get_coordinates(ring) for ring in rings])

    @cached_property
    def uniform(self) -> "UniformSampler":
        """Draws places in kilometres from the whole region, which is its shape 0."""
        return UniformSampler([self.shape])

    def covers(self, points: Floats) -> Bools:
        """Tell which points, in file coordinates, lie in the region or on its edge."""
        shapely.prepare(self.outline)
        return shapely.intersects_xy(self.outline, *self.projection.align(points).T)

    def contains_km(self, points: Floats) -> Bools:
        """Tell which points, in kilometres, lie in the region."""
        inside = self.boundary.clearance(points) > 0
        inside[~inside] = shapely.intersects_xy(self.shape, *points[~inside].T)
        return inside

    def zones_km(self, zones: Zones) -> list[shapely.Geometry]:
        """Project zones as the region is projected."""
        return [self.projection.shape_to_km(s) for s in zones.to_crs(self.crs).shapes]

    def locate(self, shapes: list[shapely.Geometry], points: Floats) -> Ints:
        """Find the first shape that holds each point, all in kilometres; -1 if none does.

        A point in a sliver between shapes goes to the nearest.
        """
        found = np.full(len(points), -1)
        order = np.argsort(points[:, 0])
        x, y = points[order, 0], points[order, 1]
        for index, shape in reversed(list(enumerate(shapes))):
            if not shape.is_empty:
                shapely.prepare(shape)
                west, south, east, north = shape.bounds
                low, high = np.searchsorted(x, west), np.searchsorted(x, east, side="right")
                near = low + np.flatnonzero((y[low:high] >= south) & (y[low:high] <= north))
                found[order[near[shapely.intersects_xy(shape, x[near], y[near])]]] = index
        lost = np.flatnonzero(found < 0)
        if len(lost):
            point, nearest = shapely.STRtree(shapes).query(
                shapely.points(points[lost]), "dwithin", _SLIVER * math.sqrt(self.area)
            )
            found[lost[point]] = nearest
        return found


def distinct(points: Floats) -> Floats:
    """Return the distinct rows of ``[n, 2]`` points."""
    places = np.unique(points @ np.array([1, 1j]))
    return np.column_stack([places.real, places.imag])


def strays(places: Floats, crs: str) -> Bools:
    """Flag distinct places that are far from the rest, or outlying and alone."""
    from scipy.spatial import KDTree

    offsets = places - np.median(places, axis=0)
    if is_angular(crs):
        offsets[:, 0] *= math.cos(math.radians(np.median(places[:, 1])))
    distance = np.hypot(*offsets.T)
    radius = np.quantile(distance, 0.9, method="lower")
    if len(places) < 10:
        return np.zeros(len(places), dtype=bool)
    ladder = np.sort(distance[distance >= radius])
    leaps = np.flatnonzero(np.diff(ladder) > _STRAY_LEAP * radius)
    stray = distance > min(ladder[leaps[0]] if len(leaps) else np.inf, _STRAY_REACH * radius)
    if len(places) >= 200:  # With fewer, being alone is no sign of error.
        outlying = np.flatnonzero(distance > 1.5 * radius)
        neighbours = 3 + min(len(places) // 500, 20)
        company = KDTree(offsets).query(offsets[outlying], k=[neighbours + 1])[0][:, 0]
        stray[outlying[company > 0.5 * radius]] = True
    return stray


class Triangles(NamedTuple):
    """The corners of triangles, ``[triangles, 3, 2]``, and the area before each and after all."""

    corners: Floats
    ladder: Floats


class UniformSampler:
    """Draws points uniformly from any of several shapes, by way of their triangles."""

    def __init__(self, shapes: list[shapely.Geometry]) -> None:
        meshes = shapely.constrained_delaunay_triangles(np.array(shapes))
        triangles, owner = shapely.get_parts(meshes, return_index=True)
        corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3].copy()
        self.triangles = Triangles(corners, np.append(0, np.cumsum(shapely.area(triangles))))
        self._first = np.searchsorted(owner, np.arange(len(shapes) + 1))

    def __call__(self, shape: Ints, rng: np.random.Generator) -> Floats:
        """Draw one point from each of the shapes named."""
        corners, ladder = self.triangles
        first, stop = self._first[shape], self._first[shape + 1]
        position = rng.uniform(ladder[first], ladder[stop])
        triangle = np.clip(np.searchsorted(ladder, position) - 1, first, stop - 1)
        weights = rng.dirichlet(np.ones(3), len(shape))
        return np.einsum("nc,ncd->nd", weights, corners[triangle])
