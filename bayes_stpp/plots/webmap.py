"""What the report's map draws, in the coordinates that Leaflet takes."""

import base64
import html
import io
import re
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
import shapely
from PIL import Image

from bayes_stpp.data.cells import Cells
from bayes_stpp.data.context.maps import MapImage
from bayes_stpp.data.domain import Domain
from bayes_stpp.data.projection import DEGREES, FLAT, convert, middle_longitude, polygons, unwrap
from bayes_stpp.data.region import Region
from bayes_stpp.errors import InputError
from bayes_stpp.ops.arrays import Floats

OPENSTREETMAP = "https://tile.openstreetmap.org/{z}/{x}/{y}.png"
_OPENSTREETMAP_CREDIT = (
    '© <a href="https://www.openstreetmap.org/copyright">OpenStreetMap</a> contributors'
)
#: Web Mercator stops at this latitude.
_POLE = 85.05
#: The longer side of the user's map in the page, and the share of the region's width that an
#: outline may be off by.
_PIXELS, _DETAIL = 1600, 2e-4


def leaflet(file: str) -> str:
    """Return Leaflet's script or style sheet."""
    text = resources.files("xstatic.pkg.leaflet").joinpath("data", file).read_text("utf-8")
    return re.sub(r"//# sourceMappingURL=\S+", "", text)


def tile_server(url: str | None, credit: str | None) -> dict[str, Any] | None:
    """Check the address of street tiles. The credit is HTML, in which the user's is escaped."""
    if url is None or url.lower() == "none":
        return None
    fields = set(re.findall(r"\{([^}]*)\}", url.replace("{-y}", "{y}")))
    if not re.match(r"https?://", url) or fields - {"s", "r"} != {"x", "y", "z"}:
        raise InputError(
            f"Cannot use {url!r} for --tiles. Give none, or an address with {{z}}, {{x}} and {{y}} "
            f"and any key filled in, such as {OPENSTREETMAP}."
        )
    is_openstreetmap = re.match(r"https?://([^/]*\.)?openstreetmap\.org/", url) is not None
    if not credit and not is_openstreetmap:
        raise InputError("Give --tiles-credit too: the attribution that the tile server asks for.")
    credits = [_OPENSTREETMAP_CREDIT] * is_openstreetmap + [html.escape(credit or "")]
    return {
        "url": url,
        "credit": ", ".join(filter(None, credits)),
        "host": url.split("/")[2].rpartition("@")[2].replace("{s}.", ""),
        # Its usage policy asks for a Referer, which a page opened from a file does not send.
        "needsReferer": is_openstreetmap,
    }


@dataclass(frozen=True)
class Plane:
    """The map's coordinates: degrees about ``longitude``, or metres if ``crs`` is flat."""

    crs: str
    longitude: float = 0.0

    @property
    def is_flat(self) -> bool:
        """Whether the coordinates are not tied to the globe."""
        return self.crs in FLAT

    def points(self, places: Floats) -> Floats:
        """Convert places to ``[n, 2]``, north first, with no jump at the date line."""
        if self.is_flat:
            return convert(places, self.crs, "m")[:, ::-1].round(4)
        degrees = places if self.crs == DEGREES else convert(places, self.crs, DEGREES)
        # Shapes in degrees are aligned already, and one that circles the globe must stay whole.
        if self.crs != DEGREES:
            degrees = unwrap(degrees, self.longitude)
        return np.column_stack([degrees[:, 1].clip(-_POLE, _POLE), degrees[:, 0]]).round(5)

    def rings(self, shape: shapely.Geometry) -> list[Any]:
        """Convert a shape to a list of polygons, each a list of rings."""
        return [
            [self.points(shapely.get_coordinates(r)[:-1]).tolist() for r in shapely.get_rings(part)]
            for part in polygons(shape).geoms
        ]

    def label(self, point: Floats) -> str:
        """Write a converted point as a person would look it up."""
        north, east = point
        if self.is_flat:
            return "x {:,.6g}, y {:,.6g}".format(*np.array([east, north]) / 1000 / FLAT[self.crs])
        east = (east + 180) % 360 - 180
        return f"{abs(north):.3f}°{'NS'[int(north < 0)]} {abs(east):.3f}°{'EW'[int(east < 0)]}"


def simplified(shapes: Any, region: Region) -> np.ndarray:
    """Cut shapes to the region, and drop detail that no one would see."""
    west, south, east, north = region.outline.bounds
    tolerance = _DETAIL * max(east - west, north - south)
    outline = region.outline.simplify(tolerance)
    mended = shapely.make_valid(shapely.simplify(np.array(shapes), tolerance))
    return np.array([polygons(shape) for shape in shapely.intersection(mended, outline)])


def node_places(cells: Cells, domain: Domain) -> tuple[Plane, Floats]:
    """Return the places of cells that are sites or nodes; on the globe, if that is known."""
    assert cells.points is not None
    context = domain.context
    if "pairs" in context:
        trips = context["pairs"]
        names, places, crs = trips.nodes, trips.place, trips.crs
    elif (network := context.get("network")) is not None and network.places is not None:
        names, places, crs = network.sites, network.places, network.crs
    else:
        return Plane("km"), Plane("km").points(cells.points)
    places = places[[names.index(str(label)) for label in cells.labels]]
    if crs not in FLAT:
        places, crs = convert(places, crs, DEGREES), DEGREES
        places = unwrap(places, middle_longitude(places[:, 0]))
    return Plane(crs), Plane(crs).points(places)


def overlay(picture: MapImage, plane: Plane, points: Floats) -> dict[str, Any] | None:
    """Resample the user's map onto the page's projection, around some converted points."""
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.4 * (high - low).max()
    low, high = low - margin, high + margin
    corners = np.array([low, high])
    if not plane.is_flat:  # Rows are evenly spaced in Mercator's ordinate.
        corners[:, 0] = corners[:, 0].clip(-_POLE, _POLE)
        low[0], high[0] = np.degrees(np.arcsinh(np.tan(np.radians(corners[:, 0]))))
    rows, columns = np.ceil(_PIXELS * (high - low) / (high - low).max()).astype(int)
    north = high[0] - (np.arange(rows) + 0.5) * (high[0] - low[0]) / rows
    east = low[1] + (np.arange(columns) + 0.5) * (high[1] - low[1]) / columns
    if not plane.is_flat:
        north = np.degrees(np.arctan(np.sinh(np.radians(north))))
    places = np.stack(np.meshgrid(east, north), axis=-1).reshape(-1, 2)
    colours, covered = picture.colours(places, "m" if plane.is_flat else DEGREES)
    if not covered.any():
        return None
    pixels = np.column_stack([colours, 255 * covered]).astype(np.uint8).reshape(rows, columns, 4)
    Image.fromarray(pixels).save(content := io.BytesIO(), "webp", quality=85, method=2)
    url = f"data:image/webp;base64,{base64.b64encode(content.getvalue()).decode()}"
    return {"url": url, "bounds": corners.tolist()}
