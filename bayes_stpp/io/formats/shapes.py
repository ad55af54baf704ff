"""Regions and zones from GeoJSON, shapefiles, GeoPackages, boxes and shapely objects."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from bayes_stpp.data.projection import DEGREES, FLAT, is_angular, parse_crs, polygons
from bayes_stpp.data.region import Region, Zones
from bayes_stpp.errors import InputError, listing
from bayes_stpp.io.formats import files, gis
from bayes_stpp.io.formats.json_text import check_nesting, documents, geojson_crs

_FARTHEST = 1e12
_MALFORMED = (
    AttributeError,
    LookupError,
    TypeError,
    ValueError,
    OverflowError,
    shapely.errors.ShapelyError,
)


def split_suffix(text: str) -> tuple[str, str | None]:
    """Split ``FILE:NAMES``, unless the colon is part of the file's own name."""
    path, colon, names = text.rpartition(":")
    return (path, names) if colon and len(path) > 1 and not Path(text).exists() else (text, None)


def read_region(source: Any, crs: str) -> Region:
    """Read a region for events in ``crs``: a file, ``W,S,E,N``, a shapely polygon or a Region."""
    if isinstance(source, Region):
        return source
    if isinstance(source, shapely.Geometry):
        return Region.from_outline(source, crs)
    if isinstance(source, str) and re.fullmatch(r"[-+\d.,eE\s]+", source):
        source = source.split(",")
    if isinstance(source, list | tuple | np.ndarray):
        try:
            west, south, east, north = (float(edge) for edge in source)
        except (TypeError, ValueError):
            raise InputError(f"A box is four numbers W,S,E,N, not {listing(source)}.") from None
        return Region.from_box(west, south, east, north, crs)
    return Region.from_zones(read_zones(source, crs))


def read_zones(source: Any, crs: str) -> Zones:
    """Read polygons into ``crs``. A file that names no system is in degrees if it can be."""
    if isinstance(source, Zones):
        return source.to_crs(crs)
    name, document = "the region", getattr(source, "__geo_interface__", source)
    if isinstance(document, Mapping):
        check_nesting([document], name)
        shapes, properties, own = _from_geojson(document, name)
        own = own or (parse_crs(str(source.crs)) if getattr(source, "crs", None) else None)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"Cannot use a {type(source).__name__} as a region or as zones.")
    elif (name := Path(source).name).lower().endswith((".shp", ".gpkg", ".zip")):
        shapes, properties, own = _from_gis(files.require_file(source))
    else:
        shapes, properties, own = _from_geojson(_document(source, name), name)
    if not (np.abs(shapely.get_coordinates(shapes)) < _FARTHEST).all():
        raise InputError(f"{name} has coordinates that are missing or infinite. Export it again.")
    mended = tuple(
        shapely.MultiPolygon() if s is None else polygons(shapely.force_2d(s)) for s in shapes
    )
    if all(shape.is_empty for shape in mended):
        raise InputError(f"{name} holds no polygons.")
    west, south, east, north = shapely.total_bounds(mended)
    degrees = max(-west, east) <= 360 and max(-south, north) <= 90
    if own is None:
        own = crs if crs in FLAT or not degrees else DEGREES
    if is_angular(own) and not degrees:
        raise InputError(
            f"The coordinates in {name} are not degrees of longitude and latitude, and it does not "
            "name their system. Save it with its coordinate system (a shapefile needs its .prj)."
        )
    return Zones(mended, own, properties).to_crs(crs)


_Parsed = tuple[list[Any], dict[str, tuple[str, ...]], str | None]


def _text(value: Any) -> str:
    return (
        ""
        if value is None or value != value
        else str(value).removesuffix(".0" * isinstance(value, float))
    )


def _from_geojson(document: Any, name: str) -> _Parsed:
    try:
        features = document.get("features", [document])
        geometries = [feature.get("geometry", feature) for feature in features]
        shapes = [shapely.geometry.shape(geometry) if geometry else None for geometry in geometries]
        records = [feature.get("properties") or {} for feature in features]
        keys = dict.fromkeys(key for record in records for key in record)
        properties = {key: tuple(_text(record.get(key)) for record in records) for key in keys}
    except _MALFORMED as error:
        raise InputError(f"{name} does not hold GeoJSON polygons ({error}).") from None
    return shapes, properties, geojson_crs(document)


def _from_gis(path: Path) -> _Parsed:
    layer = gis.read_layer(path, "Polygon")
    properties = {name: tuple(map(_text, cells.tolist())) for name, cells in layer.fields.items()}
    return list(layer.shapes), properties, layer.crs


def _document(path: Any, name: str) -> Any:
    text = files.decode_text(files.read_bytes(path), name, None)[0]
    parsed = documents(text, name, "GeoJSON, a shapefile or a GeoPackage")
    return parsed[0] if len(parsed) == 1 else {"features": parsed}
