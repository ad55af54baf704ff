"""The cells that expect the most events."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from bayes_stpp.data.cells import Cells
from bayes_stpp.data.clock import DurationLike, TimeLike
from bayes_stpp.data.domain import Domain
from bayes_stpp.data.events import Events
from bayes_stpp.data.projection import is_angular, unwrap
from bayes_stpp.errors import InputError
from bayes_stpp.io.cells import CellsLike, read_cells
from bayes_stpp.io.geojson import feature_collection, write_geojson
from bayes_stpp.io.output import write_table
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.predict.expected import expect
from bayes_stpp.predict.forecast import Future, warn_about
from bayes_stpp.predict.posterior import Posterior
from bayes_stpp.predict.result import check_levels, quantile_columns

#: Intervals are worked out for about this many paths × cells at a time.
_BLOCK_ENTRIES = 1 << 22


class _Places:
    """The ranked cells' polygons by label, which copies of a table share."""

    def __init__(self, domain: Domain, shapes: dict[Any, shapely.Geometry]) -> None:
        self.domain, self.shapes = domain, shapes

    def __deepcopy__(self, memo: Any) -> "_Places":
        return self


class Hotspots(pd.DataFrame):
    """A DataFrame of ranked cells that also knows their outlines.

    Attributes
    ----------
    rank, cell, mean
        ``mean`` is the column of expected counts, as from :func:`expected_counts`.
    median, lower_50, upper_50, lower_90, upper_90
        Of the count that will occur, as in a forecast: not of its mean.
    share
        The cell's share of the events that all the cells expect.
    longitude, latitude, x, y
        One pair of these is the cell's middle in the events' coordinates, if it has a place.
    start, end
        The span of the forecast.

    Examples
    --------
    >>> top = stpp.hotspots(fit, horizon="7d", by="grid:500m", top=3)
    >>> top.save("hotspots.geojson")
    """

    _metadata = ["_places"]  # noqa: RUF012  pandas carries these through slices and copies.
    _places: _Places | None = None

    @property
    def _constructor(self) -> type["Hotspots"]:
        return Hotspots

    def outlines(self) -> tuple[Domain, list[shapely.Geometry]]:
        """Return the fit's domain, and each row's polygon in the events' coordinates."""
        if self._places is None or "cell" not in self:
            raise InputError("A map or GeoJSON needs hot spots by grid or by zones, as grid:250m.")
        return self._places.domain, [self._places.shapes[cell] for cell in self["cell"]]

    def to_geojson(self) -> dict[str, Any]:
        """Return the rows as polygons in longitude and latitude, for a GIS."""
        domain, shapes = self.outlines()
        assert domain.region is not None
        return feature_collection(self, shapes, domain.region.projection)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as CSV, Parquet, xlsx, JSON or GeoJSON, by the file's ending."""
        if str(path).lower().endswith(".geojson"):
            write_geojson(self.to_geojson(), path)
        else:
            write_table(self, path)


def hotspots(
    fit: Posterior,
    events: Events | None = None,
    *,
    horizon: DurationLike,
    by: CellsLike,
    top: int = 100,
    start: TimeLike | None = None,
    levels: Sequence[float] = (50, 90),
    draws: int = 400,
    seed: int = 0,
    max_events: int | None = None,
) -> Hotspots:
    """Rank cells by their expected count over the horizon, and tabulate the first ``top``.

    Parameters
    ----------
    fit, events, horizon, start, seed, max_events
        As for :func:`forecast`.
    by
        The cells, such as ``"grid:250m"``. Those outside the region are not ranked.
    top
        How many to keep.
    levels
        The central intervals, in percent.
    draws
        The number of paths. The intervals need them, and the ranking hardly does.

    Returns
    -------
    Hotspots
        The table, with the highest expected count first.

    Examples
    --------
    >>> top = stpp.hotspots(fit, horizon="7d", by="grid:500m", top=3)
    >>> top["rank"].tolist()
    [1, 2, 3]
    """
    check_top(top, least=1)
    check_levels(levels)
    future = Future.of(fit, events, start, horizon)
    future.warn_about(fit, events)
    domain = future.process.data.domain
    record = fit.program.events if events is None else events
    cells = read_cells(by, future.process.data, None, record)
    if len(cells) < 2:
        raise InputError("There is only one cell to rank. Give --by several, such as grid:250m.")
    expectation = expect(fit, future, cells, horizon, draws, seed, max_events, True)
    means = expectation.counts[0].sum(axis=0)
    order = np.argsort(-means, kind="stable")
    if expectation.cover.is_spatial:
        order = order[expectation.cover.areas[order] > 0]
    order = order[:top]
    warn_about(fit, expectation.tally.exhausted)

    counts = expectation.tally.counts[:, order].tocsc()
    size = max(_BLOCK_ENTRIES // draws, 1)
    blocks = (counts[:, first : first + size].toarray() for first in range(0, len(order), size))
    intervals = pd.concat(pd.DataFrame(quantile_columns(block, levels)) for block in blocks)
    labels = [cells.labels[cell] for cell in order]
    columns: dict[str, Any] = {"rank": np.arange(1, len(order) + 1), "cell": labels}
    columns["mean"] = means[order]
    columns |= {name: intervals[name].to_numpy() for name in intervals}
    columns["share"] = means[order] / max(means.sum(), np.finfo(float).tiny)
    shapes = _shapes(cells, order)
    columns |= _coordinates(cells, domain, labels, shapes)
    columns["start"], columns["end"] = domain.clock.stamps(expectation.edges[[0, -1]])
    table = Hotspots(columns)
    if shapes is not None:
        table._places = _Places(domain, dict(zip(labels, shapes, strict=True)))
    return table


def check_top(top: int, least: int) -> None:
    """Refuse a number of hot spots that is not a whole number of cells."""
    if not isinstance(top, int | np.integer) or top < least:
        raise InputError(f"--top counts cells, so give a whole number from {least} up, not {top}.")


def _shapes(cells: Cells, order: Ints) -> np.ndarray | None:
    if cells.grid is not None:
        return np.array(cells.grid.in_file(order))
    return None if cells.shapes is None else np.array(cells.shapes())[order]


def _coordinates(
    cells: Cells, domain: Domain, labels: list[Any], shapes: np.ndarray | None
) -> dict[str, Floats]:
    """Place each cell: a polygon at its centroid if that is inside it, and a site where it is."""
    network, trips = domain.context.get("network"), domain.context.get("pairs")
    if shapes is not None and domain.region is not None:
        middles = shapely.centroid(shapes)
        outside = ~shapely.intersects(shapes, middles)
        middles[outside] = shapely.point_on_surface(shapes[outside])
        places, crs = shapely.get_coordinates(middles), domain.region.crs
    elif cells.points is not None and trips is not None and trips.place is not None:
        places, crs = trips.place[pd.Index(trips.nodes).get_indexer(labels)], trips.crs
    elif cells.points is not None and network is not None and network.places is not None:
        places, crs = network.places[pd.Index(network.sites).get_indexer(labels)], network.crs
    else:
        return {}
    if is_angular(crs):
        return dict(zip(("longitude", "latitude"), unwrap(places, 0.0).T, strict=True))
    return dict(zip(("x", "y"), places.T, strict=True))
