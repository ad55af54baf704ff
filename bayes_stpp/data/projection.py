"""A file's coordinates, and their equal-area projection to kilometres."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pyproj
import shapely
import shapely.affinity

from bayes_stpp.data.stored import storable
from bayes_stpp.errors import InputError
from bayes_stpp.ops.arrays import Floats

DEGREES = "EPSG:4326"
#: Flat coordinates that are not tied to the globe, and the kilometres in one of their units.
FLAT = {"km": 1.0, "m": 0.001}
#: An azimuthal projection tears at the antipode, so wider regions get a cylindrical one.
_WIDEST_AZIMUTHAL = 150.0


def parse_crs(value: str | int) -> str:
    """Check a coordinate system's name and return its usual form."""
    if str(value).lower() in FLAT:
        return str(value).lower()
    try:
        crs = pyproj.CRS.from_user_input(value)
    except (pyproj.exceptions.CRSError, UnicodeError):
        raise InputError(
            f"Unknown coordinate system {value!r}. Give a code such as EPSG:3435, or km or m for "
            "flat coordinates."
        ) from None
    if crs.is_engineering and crs.axis_info:
        unit = crs.axis_info[0].unit_conversion_factor / 1000
        if flat := [name for name, size in FLAT.items() if size == unit]:
            return flat[0]
    if not (crs.is_geographic or crs.is_projected):
        raise InputError(
            f"{crs.name} is a {crs.type_name}, in which two numbers are not a place on a map. Give "
            "a geographic or projected system, such as EPSG:4326 or EPSG:3435."
        )
    return DEGREES if crs.equals(DEGREES, ignore_axis_order=True) else crs.to_string()


@cache
def is_angular(crs: str) -> bool:
    """Tell whether coordinates are longitude and latitude."""
    return crs not in FLAT and pyproj.CRS(crs).is_geographic


@cache
def _transformer(source: str, target: str) -> pyproj.Transformer:
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"Coordinates in {source} cannot be put in {target}. Check --crs."
        ) from None


def area_of_use(crs: str) -> tuple[float, float, float, float] | None:
    """Return the W, S, E, N that a projected system was made for, if it states them."""
    area = None if crs in FLAT or is_angular(crs) else pyproj.CRS(crs).area_of_use
    return None if area is None else area.bounds


def convert(points: Floats, source: str, target: str) -> Floats:
    """Move ``[n, 2]`` points between coordinate systems."""
    if source == target or not len(points):
        return points
    if source in FLAT and target in FLAT:
        return points * FLAT[source] / FLAT[target]
    if source in FLAT or target in FLAT:
        raise InputError(
            f"Coordinates in {source} cannot be matched with coordinates in {target}. Name the "
            "events' coordinate system with --crs."
        )
    # pyproj takes an array of one element for a scalar, which NumPy deprecates.
    x, y = points.T.tolist() if len(points) == 1 else points.T
    return np.column_stack(_transformer(source, target).transform(x, y))


def unwrap(points: Floats, longitude: float) -> Floats:
    """Shift longitudes by whole turns to lie within half a turn of ``longitude``."""
    turns = np.rint((points[:, 0] - longitude) / 360)
    return np.column_stack([points[:, 0] - 360 * turns, points[:, 1]])


def middle_longitude(longitudes: Floats) -> float:
    """Return the middle of the shortest arc that holds all the longitudes."""
    around = np.unique(longitudes % 360)
    gaps = np.diff(around, append=around[0] + 360)
    widest = gaps.argmax()
    return float((around[widest] + gaps[widest] / 2) % 360 - 180)


def bounds_of(points: Floats, crs: str) -> tuple[float, float, float, float]:
    """Return west, south, east and north; in degrees unless the coordinates are flat."""
    along = points[:, 0]
    if crs not in FLAT:
        points = convert(points, crs, DEGREES)
        along = unwrap(points, middle_longitude(points[:, 0]))[:, 0]
    west, east = points[along.argmin(), 0], points[along.argmax(), 0]
    return float(west), float(points[:, 1].min()), float(east), float(points[:, 1].max())


@storable("projection")
@dataclass(frozen=True)
class Projection:
    """Maps a file's coordinates to kilometres about a centre, keeping areas true."""

    crs: str
    longitude: float = 0.0
    latitude: float = 0.0
    cylindrical: bool = False

    @classmethod
    def around(cls, bounds: tuple[float, float, float, float], crs: str) -> "Projection":
        """Centre a projection on a box in the file's coordinates."""
        if crs in FLAT:
            return cls(crs)
        west, south, east, north = bounds
        centre = np.array([[(west + east) / 2, (south + north) / 2]])
        wide = is_angular(crs) and east - west > _WIDEST_AZIMUTHAL
        longitude, latitude = convert(centre, crs, DEGREES)[0]
        return cls(crs, float(longitude), float(latitude), bool(wide))

    @cached_property
    def _plane(self) -> str:
        if self.crs in FLAT:
            return "km"
        kind = "cea +lat_ts" if self.cylindrical else "laea +lat_0"
        return f"+proj={kind}={self.latitude!r} +lon_0={self.longitude!r} +datum=WGS84 +units=km"

    def align(self, points: Floats) -> Floats:
        """Write file coordinates so that they do not jump at the date line."""
        return unwrap(points, self.longitude) if is_angular(self.crs) else points

    def align_shape(self, shape: shapely.Geometry) -> shapely.Geometry:
        """Move each part of a shape by whole turns, to the side of the date line that is in use."""
        if shape.is_empty or not is_angular(self.crs):
            return shape
        parts = shapely.get_parts(shape)
        centres = shapely.get_coordinates(shapely.centroid(parts))
        moves = self.align(centres) - centres
        if not moves.any():
            return shape
        moved = [shapely.transform(p, move.__add__) for p, move in zip(parts, moves, strict=True)]
        return polygons(shapely.union_all(moved))

    def shape_to_degrees(self, shape: shapely.Geometry) -> shapely.MultiPolygon:
        """Express a shape in longitudes from -180 to 180, cut in two at the date line."""
        if self.crs != DEGREES:
            shape = shapely.transform(
                shape, lambda xy: unwrap(convert(xy, self.crs, DEGREES), self.longitude)
            )
        shape = polygons(shape)
        if shape.is_empty or (shape.bounds[0] >= -180 and shape.bounds[2] <= 180):
            return shape
        pieces = [
            shapely.affinity.translate(shape, turn) & shapely.box(-180, -90, 180, 90)
            for turn in (-360, 0, 360)
        ]
        return polygons(shapely.union_all(pieces))

    def to_km(self, points: Floats) -> Floats:
        """Project ``[n, 2]`` file coordinates."""
        return convert(points, self.crs, self._plane)

    def from_km(self, points: Floats) -> Floats:
        """Return to file coordinates."""
        return convert(points, self._plane, self.crs)

    def shape_to_km(self, shape: shapely.Geometry) -> shapely.Geometry:
        """Project a polygon, bending its long edges as the projection bends them."""
        if self.crs not in FLAT and not shape.is_empty:
            west, south, east, north = shape.bounds
            shape = shapely.segmentize(shape, max(east - west, north - south) / 64)
        return polygons(shapely.transform(shape, self.to_km))

    def shape_from_km(self, shape: shapely.Geometry) -> shapely.Geometry:
        """Return a polygon to file coordinates."""
        return polygons(shapely.transform(shape, lambda points: self.align(self.from_km(points))))


def polygons(shape: shapely.Geometry) -> shapely.MultiPolygon:
    """Mend a shape if it is invalid, and keep the parts of it that have area."""
    if not shape.is_valid:
        shape = shapely.make_valid(shape, method="structure")
    parts = shapely.get_parts(shape)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return shapely.MultiPolygon([part for part in parts if part.area > 0])
