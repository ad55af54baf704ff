"""The report's places: their names, their numbers bin by bin, and their shapes on the map."""

import re
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib import colormaps, colors

from bayes_stpp.data.events import Labels
from bayes_stpp.data.region import Region
from bayes_stpp.errors import InputError
from bayes_stpp.evaluate.assessment import Assessment
from bayes_stpp.io.districts import commonest, labelled_rows
from bayes_stpp.io.formats.raw_table import squash
from bayes_stpp.io.output import csv_text
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.plots import style
from bayes_stpp.plots.webmap import Plane, node_places, overlay, simplified
from bayes_stpp.plots.wording import span
from bayes_stpp.predict.result import quantiles

#: The map shows at most this many past events: the latest.
_MAX_EVENTS = 2000
#: A district's name is placed by the last so many events, if it holds enough of them.
_NAMING_EVENTS, _MIN_NAMING_EVENTS = 20_000, 10
#: Columns that name grid squares unasked, the most telling first.
_NAME_COLUMNS = "neighborhood neighbourhood onstreetname streetname street block place".split()
#: Earthquake catalogues name a place by its distance and bearing from a town.
_BEARING = re.compile(r"^\d+ ?km [NESW]{1,3} of ")


def places(found: Assessment, names: str | None = None) -> dict[str, Any] | None:
    """Gather what the page's scripts need. Row 0 of each array is the whole horizon."""
    forecast, usual = found.forecast, found.usual
    cells, edges = forecast.cells, forecast.edges
    if len(cells) < 2:
        return None
    counts = np.concatenate([forecast.counts.sum(axis=1, keepdims=True), forecast.counts], axis=1)
    mean, (low, high) = counts.mean(axis=0), quantiles(counts, [0.05, 0.95])
    shown, drawing, coordinates = _map(found, mean[0] > 0)
    labels = [cells.labels[cell] for cell in shown]
    is_numbered = isinstance(cells.labels[0], int)
    called, naming = _names(found, shown, drawing, names, is_numbered)
    titles, details = [str(label) for label in labels], called
    if is_numbered:
        titles = [name or where for name, where in zip(called, coordinates, strict=True)]
        details = [
            f"{where}, cell {label}" if name else f"cell {label}"
            for name, where, label in zip(called, coordinates, labels, strict=True)
        ]
    spans = [(edges[0], edges[-1]), *pairwise(edges)]
    result = {
        "titles": titles,
        "details": details,
        "named": [bool(name) or not is_numbered for name in called],
        "naming": naming,
        "fields": _csv_fields(pd.DataFrame({"cell": labels, "name": titles})),
        "times": [span(forecast.clock, *ends) for ends in spans],
        "stamps": [[forecast.clock.label(time) for time in ends] for ends in spans],
        "mean": mean[:, shown].round(3).tolist(),
        "low": low[:, shown].tolist(),
        "high": high[:, shown].tolist(),
        "usual": None,
        "change": None,
        "map": drawing,
    }
    if usual is not None:
        change = (mean / np.where(usual.firm, usual.counts, 1) - 1).round(3)
        result["usual"] = usual.counts[:, shown].round(3).tolist()
        result["change"] = np.where(usual.firm, change.astype(object), None)[:, shown].tolist()  # type: ignore[call-overload]
    return result


def _csv_fields(frame: pd.DataFrame) -> list[str]:
    """Write each row as the library's CSV files do, so that no spreadsheet runs a name."""
    flat = frame.map(
        lambda value: " ".join(value.splitlines()) if isinstance(value, str) else value
    )
    return csv_text(flat).split("\n")[1:-1]


def _map(found: Assessment, used: np.ndarray) -> tuple[Ints, dict[str, Any] | None, list[str]]:
    """Return the cells to list, what the map draws if they are places, and where each one is."""
    cells, domain = found.forecast.cells, found.forecast.domain
    region, shown = domain.region, np.arange(len(cells))
    drawing: dict[str, Any] = {"shapes": None, "outline": None, "zones": [], "events": None}
    if cells.shapes is not None and region is not None:
        plane = Plane(region.crs, region.projection.longitude)
        shapes = simplified(cells.shapes(), region)
        is_drawn = shapely.area(shapes) > 0
        shown = np.flatnonzero(is_drawn | used)
        shapes = shapes[shown]
        middles = _middles(np.where(is_drawn[shown], shapes, region.outline))
        if isinstance(cells.labels[0], str):
            middles = _among_events(found, region, shown, middles)
        middles = plane.points(middles)
        drawing["shapes"] = [plane.rings(shape) for shape in shapes]
        drawing["outline"] = plane.rings(simplified([region.outline], region)[0])
        drawing["zones"] = _zones(region, plane)
        drawing["events"] = _past_events(found, region, plane)
        extent = plane.points(shapely.get_coordinates(region.outline))
    elif cells.points is not None and np.ptp(cells.points, axis=0).any():
        plane, middles = node_places(cells, domain)
        extent = middles
    else:
        return shown, None, [f"Cell {label}" for label in cells.labels]
    picture = found.events.context.get("map") or domain.context.get("map")
    drawing |= {
        "flat": plane.is_flat,
        "middles": middles.tolist(),
        "bounds": [extent.min(axis=0).tolist(), extent.max(axis=0).tolist()],
        "picture": picture and overlay(picture, plane, extent),
        "colours": [
            colors.to_hex(c) for c in colormaps[style.SEQUENTIAL](np.linspace(0.03, 1, 32))
        ],
    }
    return shown, drawing, [plane.label(point) for point in middles]


def _middles(shapes: np.ndarray) -> np.ndarray:
    return shapely.get_coordinates(shapely.point_on_surface(shapes))


def _among_events(found: Assessment, region: Region, shown: Ints, middles: Floats) -> Floats:
    """Move each district's name to its most central event, for its outline may be mostly empty."""
    table = found.data.table[-_NAMING_EVENTS:]
    cell, middles = found.forecast.cells.assign(table), middles.copy()
    for index, own in enumerate(shown):
        if len(xy := table.xy[cell == own]) >= _MIN_NAMING_EVENTS:
            central = xy[[np.hypot(*(xy - np.median(xy, axis=0)).T).argmin()]]
            middles[index] = region.projection.align(region.projection.from_km(central))[0]
    return middles


def _zone_names(region: Region) -> tuple[str, ...] | None:
    """Choose the property that best names the region's zones."""
    properties = {} if region.zones is None else region.zones.properties

    def merit(key: str) -> tuple[bool, int, int]:
        values = properties[key]
        return "name" in key.lower(), len(set(values)), -max(map(len, values))

    worded = [key for key, values in properties.items() if _are_words(values)]
    return properties[max(worded, key=merit)] if worded else None


def _are_words(values: tuple[str, ...]) -> bool:
    text = "".join(values)
    return len(set(values)) > 1 and sum(map(str.isalpha, text)) > len(text) / 2


def _zones(region: Region, plane: Plane) -> list[dict[str, Any]]:
    if region.zones is None or (names := _zone_names(region)) is None:
        return []
    aligned = [region.projection.align_shape(s) for s in region.zones.to_crs(region.crs).shapes]
    return [
        {
            "name": name,
            "rings": plane.rings(shape),
            "middle": plane.points(_middles(shape))[0].tolist(),
        }
        for name, shape in zip(names, simplified(aligned, region), strict=True)
        if not shape.is_empty
    ]


def _past_events(found: Assessment, region: Region, plane: Plane) -> dict[str, Any] | None:
    table = found.data.table
    rows = np.flatnonzero(table.time < found.origin)
    latest = table[rows[np.argsort(table.time[rows], kind="stable")[-_MAX_EVENTS:]]]
    if not len(latest):
        return None
    points = plane.points(region.projection.align(region.projection.from_km(latest.xy)))
    since = found.forecast.clock.label(float(latest.time[0])).partition(" ")[0]
    return {"points": points.tolist(), "label": f"{len(latest):,} past events, since {since}"}


def _names(
    found: Assessment, shown: Ints, drawing: dict[str, Any] | None, column: str | None, guess: bool
) -> tuple[list[str], str]:
    """Name cells by their events' commonest value in a column, or by their zone; and say how."""
    cells, domain, source = found.forecast.cells, found.forecast.domain, found.events.reading.source
    region, is_asked = domain.region, column is not None
    zone_names = None if region is None else _zone_names(region)
    if guess and not is_asked and zone_names is None and source is not None:
        header = {squash(name): name for name in source.header}
        column = next((header[name] for name in _NAME_COLUMNS if name in header), None)
    if column is not None:
        try:
            rows, labels = labelled_rows(column, found.events, domain)
        except InputError:
            if is_asked:
                raise
        else:
            if not is_asked:
                shortened = np.array([_BEARING.sub("", name) for name in labels.names], object)
                labels = Labels.of(shortened[labels.codes])
            best = commonest(cells.assign(rows), labels.codes).reindex(shown, fill_value=-1)
            called = [labels.names[code] if code >= 0 else "" for code in best]
            return called, f"Places are named by the commonest {column} among their events."
    if guess and region and region.zones and zone_names and drawing and cells.shapes:
        shapes = np.array(cells.shapes())[shown]
        inside = simplified(shapes, region)
        middles = _middles(np.where(shapely.is_empty(inside), shapes, inside))
        zone = region.locate(region.zones_km(region.zones), region.projection.to_km(middles))
        called = [zone_names[index] if index >= 0 else "" for index in zone]
        return called, "Places are named by the zone at their middle."
    return [""] * len(shown), ""
