"""Tables of results as GeoJSON."""

import itertools
import json
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd
import shapely

from bayes_stpp.data.projection import FLAT, Projection
from bayes_stpp.errors import DataWarning
from bayes_stpp.io.output import PathLike, atomic, json_text


def feature_collection(
    frame: pd.DataFrame, shapes: Sequence[shapely.Geometry], projection: Projection
) -> dict[str, Any]:
    """Give the rows these shapes in turn, moved from the file's coordinates to degrees."""
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    if projection.crs in FLAT:
        collection["crs"] = _flat_system(projection.crs)
    else:
        shapes = [projection.shape_to_degrees(shape) for shape in shapes]
    geometries = [shapely.geometry.mapping(shapely.orient_polygons(shape)) for shape in shapes]
    features = [
        {"type": "Feature", "properties": row, "geometry": geometry}
        for row, geometry in zip(json.loads(json_text(frame)), itertools.cycle(geometries))
    ]
    return collection | {"features": features}


def write_geojson(collection: dict[str, Any], path: PathLike) -> None:
    """Write a collection, whole or not at all."""
    with atomic(path) as file:
        file.write(json.dumps(collection).encode())


def _flat_system(unit: str) -> dict[str, Any]:
    """Name flat coordinates in the way that GDAL reads, and warn that other programs will not."""
    warnings.warn(
        f"The coordinates are flat {unit}, so the GeoJSON cannot be put on a map of the world. For "
        "that, read the events with the --crs of their map.",
        DataWarning,
        stacklevel=4,
    )
    name = f'LOCAL_CS["flat",UNIT["{unit}",{1000 * FLAT[unit]:g}]]'
    return {"type": "name", "properties": {"name": name}}
