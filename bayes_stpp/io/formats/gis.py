"""Layers of GeoPackages and shapefiles, which GDAL reads through the ``gis`` extra."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from bayes_stpp.data.projection import parse_crs
from bayes_stpp.errors import InputError, listing, unknown
from bayes_stpp.io.formats import files
from bayes_stpp.io.formats.raw_table import RawTable, check_rows, column_names

#: How a GeoPackage and a shapefile begin.
SIGNATURES = (b"SQLite format 3\x00", b"\x00\x00\x27\x0a")
_LAYER_FILE = r"(?i)(?!__MACOSX).*\.(shp|gpkg)"


class Layer(NamedTuple):
    """Each feature's shape or ``None``, its fields by name, and any stated coordinate system."""

    shapes: np.ndarray
    fields: dict[str, np.ndarray]
    crs: str | None


def holds_layers(path: Path, member: str | None) -> bool:
    """Tell whether a file is a GeoPackage or a shapefile, or a zip of one with no plain table."""
    try:
        if not path.is_file():  # A pipe can be read only once.
            return False
        with open(path, "rb") as file:
            head = file.read(16)
        if not head.startswith(b"PK"):
            return head.startswith(SIGNATURES)
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False  # Reading it as a table names the fault.
    layers = [name for name in names if re.fullmatch(_LAYER_FILE, name)]
    tables = [name for name in names if name.lower().endswith(files.DATA_ENDINGS)]
    return member in layers or bool(layers and not tables)


def read_points(path: Path, wanted: str | None, encoding: str | None) -> RawTable:
    """Read a layer of points as a table with the column ``geometry``."""
    layer = read_layer(path, "Point", wanted, encoding)
    names = column_names(["geometry", *layer.fields])
    columns = dict(zip(names, [point_texts(layer.shapes), *layer.fields.values()], strict=True))
    frame = pd.DataFrame(columns, index=range(1, len(layer.shapes) + 1))
    return RawTable(path.name, frame, hints={"x": "geometry", "crs": layer.crs})


def point_texts(shapes: np.ndarray) -> np.ndarray:
    """Write points as WKT. Any other shape is only named, which makes it unreadable as a place."""
    counts = shapely.get_num_coordinates(shapes)
    points = shapely.points(shapely.get_coordinates(shapes[counts == 1]))
    texts = np.full(len(shapes), "", dtype=object)
    texts[counts == 1] = shapely.to_wkt(points, rounding_precision=-1)
    texts[counts > 1] = [shape.geom_type for shape in shapes[counts > 1]]
    return texts


def read_layer(
    path: Path, kind: str, wanted: str | None = None, encoding: str | None = None
) -> Layer:
    """Read the ``wanted`` layer, or the only one whose shapes are of this ``kind``."""
    try:
        import pyogrio
    except ImportError:
        raise InputError(
            f"Reading {path.name} needs the gis extra of bayes_stpp: pip install pyogrio."
        ) from None
    try:
        target = _target(path, wanted)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(file extension|Measured)")
            listed = {name: shape for name, shape in pyogrio.list_layers(target) if shape}
            inner = None if wanted and target.endswith(f"/{wanted}") else wanted
            layer = _choose(listed, kind, inner, path.name)
            check_rows(pyogrio.read_info(target, layer=layer)["features"], path.name)
            meta, _, geometries, columns = pyogrio.raw.read(
                target, layer=layer, encoding=encoding, datetime_as_string=True
            )
        shapes = shapely.from_wkb(geometries, on_invalid="fix")
    except InputError:
        raise
    except (RuntimeError, ValueError, LookupError, OSError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path.name}: {error}") from None
    fields = dict(zip(map(str, meta["fields"]), columns, strict=True))
    # GeoPackage has two systems that stand for an unknown one.
    is_stated = meta["crs"] and "Undefined" not in meta["crs"]
    return Layer(shapes, fields, parse_crs(meta["crs"]) if is_stated else None)


def _target(path: Path, wanted: str | None) -> str:
    """Name the file for GDAL, which reads a zip's member in place."""
    files.check_bytes(path.stat().st_size, path)
    if not zipfile.is_zipfile(path):
        return str(path.resolve())
    with zipfile.ZipFile(path) as archive:
        files.check_bytes(sum(item.file_size for item in archive.infolist()), path)
        names = archive.namelist()
    inner = [name for name in names if re.fullmatch(_LAYER_FILE, name)]
    inner = inner or [name for name in names if re.fullmatch(r"(?i)(?!__MACOSX).*json", name)]
    if wanted in inner:
        inner = [wanted]
    if len(inner) != 1:
        raise InputError(
            f"{path.name} must hold one shapefile, but has {listing(inner)}. Unpack it, and name "
            "the one to read."
        )
    return f"/vsizip/{{{path.resolve()}}}/{inner[0]}"


def _choose(listed: dict[str, str], kind: str, wanted: str | None, name: str) -> str:
    if wanted is not None:
        if wanted not in listed:
            raise unknown(f"layer in {name}:", wanted, listed)
        return wanted
    layers = [layer for layer, shape in listed.items() if kind in shape] or list(listed)
    if len(layers) != 1:
        remedy = "Choose one with --sheet." if kind == "Point" and layers else "Export one alone."
        raise InputError(
            f"{name} must hold one layer of {kind.lower()}s, not {listing(layers)}. {remedy}"
        )
    return layers[0]
