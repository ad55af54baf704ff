"""A map from a PNG or JPEG with a world file, or from a GeoTIFF."""

import math
import os
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from PIL import Image

from bayes_stpp.data.context import Context
from bayes_stpp.data.context.maps import MapImage
from bayes_stpp.data.events import Events
from bayes_stpp.data.projection import DEGREES, FLAT, bounds_of, is_angular
from bayes_stpp.errors import InputError, listing
from bayes_stpp.io.formats.files import require_file
from bayes_stpp.io.formats.georeference import georeference
from bayes_stpp.io.options import ReadOptions
from bayes_stpp.ops.arrays import Bools, Floats

#: A picture with more pixels is refused before it is decoded. This many take 256 MB.
MAX_PIXELS = 64_000_000
#: The part around the region is kept, with this share of its size as a margin for patches, and is
#: shrunk until neither side is longer than this, since it is saved with the fit.
_MARGIN, _LONGEST_SIDE = 0.25, 3000
#: The TIFF tag in which GDAL writes, as text, the value that stands for no data.
_NODATA = 42113


def read_map(events: Events, options: ReadOptions, notes: list[str]) -> Context:
    """Read ``options.map``, adding to ``notes`` what was assumed."""
    trips = events.context.get("pairs")
    if trips is not None and np.isfinite(trips.place).any():  # The report draws nodes on the map.
        placed = trips.place[np.isfinite(trips.place).all(axis=1)]
        events = replace(events, place=placed, crs=trips.crs)
    if events.place is None:
        raise InputError("A map needs events with coordinates. Name them with --x and --y.")
    if not isinstance(options.map, str | os.PathLike):
        raise InputError(f"The map must be the path of a file, not a {type(options.map).__name__}.")
    path = require_file(options.map)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # Ours is stricter.
            with Image.open(path, formats=["PNG", "JPEG", "TIFF"]) as picture:
                if picture.width * picture.height > MAX_PIXELS:
                    raise Image.DecompressionBombError
                return {"map": _around_events(picture, path, events, notes)}
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(
            f"{path.name} has more than {MAX_PIXELS:,} pixels, which is the limit. Crop it to the "
            "region, or export it at a lower resolution."
        ) from None
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(
            f"{path.name} is not a PNG, JPEG or TIFF that can be read, or it is damaged. Export "
            "the map again in RGB or grey."
        ) from error


def _around_events(picture: Image.Image, path: Path, events: Events, notes: list[str]) -> MapImage:
    transform, crs = georeference(path, getattr(picture, "tag_v2", {}))
    size = np.array(picture.size)
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * size @ transform[:, :2].T
    corners += transform[:, 2]
    if crs is None:
        crs = _assumed_crs(corners, events.crs, path)
        notes.append(f"{path.name} names no coordinate system, so it was taken to be in {crs}.")
    places = events.place
    if events.region is not None:
        places = shapely.get_coordinates(events.region.outline)
    assert places is not None
    blank = np.broadcast_to(np.uint8(0), (picture.height, picture.width, 3))
    position = MapImage(blank, transform, crs).position(places, events.crs)
    low, high = position.min(axis=0), position.max(axis=0)
    if (high <= 0).any() or (low >= size).any():
        own, wanted = (
            listing(f"{edge:.6g}" for edge in bounds_of(*pair))
            for pair in ((corners, crs), (places, events.crs))
        )
        raise InputError(
            f"{path.name} misses the region: its bounds (west, south, east, north) are {own}, and "
            f"the region's are {wanted}. Check its world file and .prj, or give another --map."
        )
    margin = _MARGIN * (high - low).max() + 1
    low, high = (np.clip(e, 0, size).astype(int) for e in (low - margin, high + margin))
    factor = math.ceil((high - low).max() / _LONGEST_SIDE)
    if factor > 1:
        notes.append(f"{path.name} was shrunk by a factor of {factor}.")
    part = picture.crop((low[0], low[1], high[0], high[1]))
    part = _colours(part, _nodata(picture)).reduce(factor)
    transform = np.column_stack([factor * transform[:, :2], transform @ [*low, 1]])
    return MapImage(np.array(part), transform, crs)


def _assumed_crs(corners: Floats, crs: str, path: Path) -> str:
    if crs not in FLAT and (np.abs(corners) <= [361, 91]).all():
        return DEGREES
    if is_angular(crs):
        raise InputError(
            f"The coordinates of {path.name} are not degrees, and nothing says what they are. Put "
            f"its coordinate system in {path.with_suffix('.prj').name}; web maps use EPSG:3857."
        )
    return crs


def _nodata(picture: Image.Image) -> float:
    text = getattr(picture, "tag_v2", {}).get(_NODATA, "nan")
    return float(str(text).strip("\x00 ") or "nan")


def _missing(picture: Image.Image, nodata: float) -> Bools:
    """Flag the pixels in which every band has the value that stands for no data."""
    if math.isnan(nodata):
        return np.zeros((picture.height, picture.width), dtype=bool)
    slack = 1e-5 * abs(nodata) if picture.mode == "F" else 0  # The tag's text is often rounded.
    cells = np.atleast_3d(np.asarray(picture))
    low, high = np.float64(nodata - slack), np.float64(nodata + slack)
    return np.asarray(((cells >= low) & (cells <= high)).all(axis=2))


def _colours(picture: Image.Image, nodata: float) -> Image.Image:
    """Convert to RGB on white paper. Measurements, such as heights, are stretched to greys."""
    missing = _missing(picture, nodata)
    if picture.mode == "F" or picture.mode.startswith("I"):
        values = np.array(picture, dtype=np.float32)
        values[missing] = np.nan
        known = values[np.isfinite(values)]
        low, high = np.quantile(known, [0.001, 0.999]) if len(known) else (0, 0)
        values = np.nan_to_num((values - low) / ((high - low) or 1), nan=1.0)
        picture = Image.fromarray((255 * values.clip(0, 1)).astype(np.uint8))
    if picture.has_transparency_data:
        paper = Image.new("RGBA", picture.size, "white")
        picture = Image.alpha_composite(paper, picture.convert("RGBA"))
    picture = picture.convert("RGB")
    picture.paste("white", mask=Image.fromarray(missing))
    return picture
