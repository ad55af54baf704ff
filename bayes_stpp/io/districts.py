"""Cells from a column of the events' own table, such as a district or a postcode.

A simulated event has a place but no such column, so it takes the district of the nearest place in
the table. A place that was given several districts has its commonest.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from bayes_stpp.data.cells import Cells
from bayes_stpp.data.domain import Domain
from bayes_stpp.data.events import Events, Labels
from bayes_stpp.data.projection import convert, polygons
from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.errors import DataWarning, InputError
from bayes_stpp.ops.arrays import Floats, Ints

#: Outlines are drawn around at most about this many places. Counting uses all.
_MAX_OUTLINED = 30_000
#: A column is doubted if neighbours share its value less than this far from chance to always.
_MIN_AGREEMENT = 0.3


def labelled_rows(column: str, events: Events | None, domain: Domain) -> tuple[Table, Labels]:
    """Return the rows that have a value in ``column``, in model units, and those values."""
    if domain.bins is not None:
        raise InputError(
            f"A trip has two ends, so the column {column!r} cannot place it. Use --by origin or "
            "--by destination."
        )
    if domain.region is None and not domain.marks:
        raise InputError(f"The column {column!r} needs a fit with coordinates, sites or marks.")
    if events is None or events.reading.source is None:
        raise InputError(
            f"A fit does not keep the column {column!r}. Give the file of events too, as a file "
            "and not through a pipe."
        )
    rows = events.reading.source.labelled(column, events)
    xy, mark = np.zeros((len(rows.time), 2)), np.zeros(len(rows.time), np.int64)
    if domain.region is not None:
        rows = rows.inside(domain.region)
        xy = domain.region.projection.to_km(convert(rows.place, rows.crs, domain.region.crs))
        mark = mark[: len(xy)]
    if domain.marks:
        mark = pd.Index(domain.marks).get_indexer(rows.mark.names)[rows.mark.codes]
    if not (known := mark >= 0).any():
        raise InputError(f"No event that the fit covers has a value in the column {column!r}.")
    return Table.of(rows.time, xy, mark)[known], Labels.of(rows.sequence.texts[known])


def commonest(keys: np.ndarray, values: Ints) -> pd.Series:
    """Return the commonest value for each key; of tied ones, the least."""
    counts = pd.DataFrame({"key": keys, "value": values}).groupby(["key", "value"]).size()
    best = counts.sort_values(ascending=False, kind="stable").reset_index().drop_duplicates("key")
    return best.set_index("key")["value"]


def district_cells(column: str, events: Events | None, domain: Domain) -> Cells:
    """Make a cell of each value of a column."""
    rows, labels = labelled_rows(column, events, domain)
    region = domain.region
    if region is None:
        return _of_sites(column, rows, labels, domain)
    # Places within a centimetre are one, or their outlines could not be told apart.
    distinct, place = np.unique(rows.xy.round(5) @ np.array([1, 1j]), return_inverse=True)
    places = np.column_stack([distinct.real, distinct.imag])
    district = commonest(place, labels.codes).sort_index().to_numpy()
    tree = KDTree(places)
    _warn_if_scattered(column, tree, district)
    outlines = cache(lambda: _outlines(region, places, district, len(labels.names)))
    return Cells(labels.names, lambda table: district[tree.query(table.xy)[1]], lambda: outlines())


def _of_sites(column: str, rows: Table, labels: Labels, domain: Domain) -> Cells:
    found = commonest(rows.mark, labels.codes).reindex(range(len(domain.marks)), fill_value=-1)
    district, names = found.to_numpy(), labels.names
    if (district[rows.mark] != labels.codes).mean() > 0.1:
        warnings.warn(
            f"The column {column!r} varies within a site or mark. Each is counted whole under its "
            "commonest value.",
            DataWarning,
            stacklevel=4,
        )
    if (district < 0).any():
        district, names = np.where(district < 0, len(names), district), (*names, f"no {column}")
    return Cells(names, lambda table: district[table.mark])


def _warn_if_scattered(column: str, tree: KDTree, district: Ints) -> None:
    chance = float(((np.bincount(district) / len(district)) ** 2).sum())
    if chance == 1:
        return
    some = slice(None, None, len(district) // _MAX_OUTLINED + 1)
    neighbour = tree.query(tree.data[some], k=[2])[1][:, 0]
    agreement = float((district[neighbour] == district[some]).mean())
    if agreement - chance < _MIN_AGREEMENT * (1 - chance):
        warnings.warn(
            f"The column {column!r} does not look like districts: only {agreement:.0%} of places "
            "share its value with their nearest neighbour. If it is a kind of event, fit with "
            "--mark and use --by mark.",
            DataWarning,
            stacklevel=4,
        )


def _outlines(region: Region, places: Floats, district: Ints, count: int) -> list[shapely.Geometry]:
    """Join each district's Voronoi polygons within the region, in the file's coordinates."""
    some = np.arange(0, len(places), len(places) // _MAX_OUTLINED + 1)
    some = np.union1d(some, np.unique(district, return_index=True)[1])
    parts = np.array([region.shape])
    if len(some) > 1:
        points = shapely.multipoints(places[some])
        diagram = shapely.voronoi_polygons(points, extend_to=region.shape, ordered=True)
        parts = shapely.make_valid(shapely.get_parts(diagram))
    joined = (shapely.union_all(parts[district[some] == own]) for own in range(count))
    return [region.projection.shape_from_km(polygons(polygons(s) & region.shape)) for s in joined]
