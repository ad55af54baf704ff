"""Districts as sets of square tiles, on which every integral over them is exact."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import KDTree

from bayes_stpp.data.projection import polygons
from bayes_stpp.data.region import Region
from bayes_stpp.data.stored import storable
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.ops.arrays import Floats, Ints


@storable("districts")
@dataclass(frozen=True, eq=False)
class Districts:
    """The district of each tile, numbered from 0.

    Attributes
    ----------
    tile_areas
        The area of each tile that lies in the region.
    doubt
        The chance that a tile lies across a border from where it was put.
    """

    tiling: Tiling
    of_tile: Ints
    tile_areas: Floats
    doubt: Floats

    @classmethod
    def of(cls, tiling: Tiling, leaf: Ints, areas: Floats, doubt: Floats) -> "Districts":
        """Number the leaves that hold any of the region. Tiles outside it join the nearest."""
        centres, inside = tiling.centres(), areas > 0
        nearest = KDTree(centres[inside]).query(centres)[1]
        return cls(tiling, np.unique(leaf[inside], return_inverse=True)[1][nearest], areas, doubt)

    def __len__(self) -> int:
        return int(self.of_tile.max()) + 1

    @cached_property
    def areas(self) -> Floats:
        """The area of each district, in km²."""
        return np.bincount(self.of_tile, self.tile_areas).astype(float)

    def locate(self, xy: Floats) -> Ints:
        """Find the district of each place."""
        return self.of_tile[self.tiling.locate(xy)]

    def as_marks(self, events: Table) -> Table:
        """Return the events with their districts in place of their marks."""
        return Table.of(events.time, events.xy, self.locate(events.xy), sequence=events.sequence)

    def shapes(self, region: Region) -> list[shapely.Geometry]:
        """Return the districts as polygons in km."""
        boxes = self.tiling.boxes()
        unions = (shapely.union_all(boxes[self.of_tile == own]) for own in range(len(self)))
        return [polygons(union & region.shape) for union in unions]

    def shares_in(self, cells: Tiling) -> Floats:
        """Return each district's share of its area in larger tiles, ``[districts, cells]``."""
        shares = np.zeros((len(self), len(cells)))
        np.add.at(shares, (self.of_tile, cells.locate(self.tiling.centres())), self.tile_areas)
        return shares / self.areas[:, None]


def tile_areas(tiling: Tiling, region: Region) -> Floats:
    """Return the area of each tile that lies in the region, leaving out slivers from rounding."""
    areas = shapely.area(shapely.intersection(tiling.boxes(), region.shape))
    return np.where(areas > 1e-9 * tiling.side**2, areas, 0.0)


def within_borders(tiling: Tiling, region: Region, borders: Sequence[Sequence[float]]) -> Districts:
    """Send each tile's middle down a tree of given borders, each an angle and an offset.

    Node n has the children 2n + 1 and 2n + 2, and its angle points to the first.
    """
    centre = shapely.get_coordinates(region.shape.centroid)[0]
    places = (tiling.centres() - centre) / math.sqrt(region.area)
    node = np.zeros(len(tiling), np.int64)
    for index, (angle, offset) in enumerate(borders):
        is_first = places @ [math.cos(angle), math.sin(angle)] > offset
        node = np.where(node == index, 2 * index + 2 - is_first, node)
    return Districts.of(tiling, node, tile_areas(tiling, region), np.zeros(len(tiling)))
