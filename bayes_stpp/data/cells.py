"""The cells in which forecasts count events."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import shapely

from bayes_stpp.data.projection import Projection, polygons
from bayes_stpp.data.region import Region, Zones
from bayes_stpp.data.table import Table
from bayes_stpp.errors import InputError, listing, unknown
from bayes_stpp.ops.arrays import Floats, Ints

#: A grid finer than this is a slip of the unit more often than a wish.
MAX_CELLS = 1_000_000
#: Before it is projected, a line across the region is cut into this many parts.
_EDGE_PARTS = 64


@dataclass(frozen=True, eq=False)
class CellGrid:
    """Boxes between lines in the file's coordinates, or in km; row by row from the south-west."""

    xs: Floats
    ys: Floats
    projection: Projection
    is_in_km: bool

    def __len__(self) -> int:
        return (len(self.xs) - 1) * (len(self.ys) - 1)

    def in_file(self, cells: Ints | None = None) -> list[shapely.Geometry]:
        """Return some of the boxes, or all, in the file's coordinates."""
        boxes, projection = self._boxes(cells), self.projection
        if not self.is_in_km:
            return list(boxes)
        moved = shapely.transform(boxes, lambda xy: projection.align(projection.from_km(xy)))
        shapes = shapely.multipolygons(moved[:, None])
        for index in np.flatnonzero(~shapely.is_valid(moved)):
            shapes[index] = polygons(moved[index])
        return list(shapes)

    def in_km(self) -> np.ndarray:
        """Return all the boxes in km, with long edges bent as the projection bends them."""
        if self.is_in_km:
            return self._boxes(None)
        longest = max(np.ptp(self.xs), np.ptp(self.ys)) / _EDGE_PARTS
        if max(self.xs[1] - self.xs[0], self.ys[1] - self.ys[0]) > longest:
            boxes = shapely.segmentize(self._boxes(None), longest)
            return shapely.transform(boxes, self.projection.to_km)
        corners = np.stack(np.meshgrid(self.xs, self.ys), axis=-1)
        corners = self.projection.to_km(corners.reshape(-1, 2)).reshape(corners.shape)
        ring = corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]
        return shapely.polygons(np.stack(ring, axis=2).reshape(-1, 4, 2))

    def _boxes(self, cells: Ints | None) -> np.ndarray:
        row, column = np.divmod(np.arange(len(self)) if cells is None else cells, len(self.xs) - 1)
        return shapely.box(self.xs[column], self.ys[row], self.xs[column + 1], self.ys[row + 1])


@dataclass(frozen=True, eq=False)
class Cells:
    """Named, disjoint sets of events.

    Attributes
    ----------
    assign
        Gives each event's cell number, or -1 if it is in none.
    shapes
        Gives the cells' polygons in the file's coordinates, if they are places.
    points
        The cells' places in km, ``[cells, 2]``, if they are sites or nodes with coordinates.
    grid
        The cells' lines, if they form a grid.
    least_magnitude
        Smaller events are in no cell.
    """

    labels: tuple[str, ...] | tuple[int, ...]
    assign: Callable[[Table], Ints]
    shapes: Callable[[], list[shapely.Geometry]] | None = None
    points: Floats | None = None
    grid: CellGrid | None = None
    least_magnitude: float | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def count(self, events: Table, edges: Floats) -> Ints:
        """Count events by bin and cell, ``[bins, cells]``."""
        slot, rows = self.slots(events, edges)
        bins = len(edges) - 1
        return events[rows].tally(slot, bins * len(self)).reshape(bins, len(self))

    def at_least(self, magnitude: float) -> "Cells":
        """Count only events of this magnitude or more."""
        return replace(
            self,
            assign=lambda events: np.where(events.magnitude >= magnitude, self.assign(events), -1),
            least_magnitude=magnitude,
        )

    def slots(self, events: Table, edges: Floats) -> tuple[Ints, Ints]:
        """Return ``bin · cells + cell`` for the events that are in one, and those events' rows."""
        rows = np.flatnonzero((events.time >= edges[0]) & (events.time < edges[-1]))
        cell = self.assign(events[rows])
        rows, cell = rows[cell >= 0], cell[cell >= 0]
        return (np.searchsorted(edges, events.time[rows], "right") - 1) * len(self) + cell, rows


def total_cell() -> Cells:
    """Put all events in one cell."""
    return Cells(("total",), lambda events: np.zeros(len(events), dtype=np.int64))


def numbered_cells(column: str, labels: tuple[str, ...]) -> Cells:
    """Make a cell of each mark or each sequence."""
    return Cells(labels, lambda events: getattr(events, column))


def grid_cells(region: Region, columns: int, rows: int) -> Cells:
    """Divide the region's bounds in the file's coordinates, row by row from the south-west."""
    _check_size(columns, rows)
    west, south, east, north = region.outline.bounds
    xs, ys = np.linspace(west, east, columns + 1), np.linspace(south, north, rows + 1)
    projection = region.projection

    def assign(events: Table) -> Ints:
        # Rounding undoes the projection's own, which would move an event on a line across it.
        places = projection.align(projection.from_km(events.xy))
        return _grid_cell(places + 1e-7 * np.array([east - west, north - south]), xs, ys)

    grid = CellGrid(xs, ys, projection, is_in_km=False)
    return Cells(tuple(range(len(grid))), assign, grid.in_file, grid=grid)


def square_cells(region: Region, side: float) -> Cells:
    """Cover the region with squares of ``side`` km, row by row from the south-west."""
    west, south, east, north = region.shape.bounds
    columns, rows = (math.ceil(span / side - 1e-9) for span in (east - west, north - south))
    _check_size(columns, rows)
    xs, ys = west + side * np.arange(columns + 1), south + side * np.arange(rows + 1)
    grid = CellGrid(xs, ys, region.projection, is_in_km=True)
    return Cells(
        tuple(range(len(grid))),
        lambda events: _grid_cell(events.xy, xs, ys),
        grid.in_file,
        grid=grid,
    )


def zone_cells(region: Region, zones: Zones, name: str | None) -> Cells:
    """Use zones in file order, labelled by the property ``name`` or else by number.

    Zones that share a label form one cell.
    """
    if name is not None and name not in zones.properties:
        raise unknown("zone property", name, zones.properties)
    shapes = region.zones_km(zones)
    if not shapely.intersects(region.shape, np.array(shapes)).any():
        raise InputError(
            f"None of the {len(shapes)} zones touches the region, whose bounds are "
            f"{listing(f'{edge:.4f}' for edge in region.outline.bounds)}."
        )
    own = range(len(shapes)) if name is None else zones.properties[name]
    number = {label: index for index, label in enumerate(dict.fromkeys(own))}
    cell = np.array([*(number[label] for label in own), -1])

    def outlines() -> list[shapely.Geometry]:
        parts = np.array(zones.to_crs(region.crs).shapes)
        joined = (shapely.union_all(parts[cell[:-1] == index]) for index in number.values())
        return [region.projection.align_shape(shape) for shape in joined]

    labels: tuple = tuple(number)
    return Cells(labels, lambda events: cell[region.locate(shapes, events.xy)], outlines)


def _check_size(columns: int, rows: int) -> None:
    if not 0 < columns * rows <= MAX_CELLS:
        raise InputError(
            f"A grid of {columns:,} by {rows:,} cells is not possible: it must have between 1 and "
            f"{MAX_CELLS:,} cells."
        )


def _grid_cell(places: Floats, xs: Floats, ys: Floats) -> Ints:
    column = np.searchsorted(xs[1:-1], places[:, 0], side="right")
    return np.searchsorted(ys[1:-1], places[:, 1], side="right") * (len(xs) - 1) + column
