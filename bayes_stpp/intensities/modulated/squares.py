"""The small squares on each of which a modulation is constant."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import KDTree

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.grid import Grid
from bayes_stpp.data.region import Region
from bayes_stpp.data.stored import storable
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.ops.arrays import Floats, Ints

#: Every layer of the surface is integrated over every square at every stage, so there are at most
#: about this many in the region.
_MAX_SQUARES = 20_000
#: The usual shares are those of the training events, and this much of a uniform density.
_EVEN_SHARE = 0.05


@storable("mixture squares")
@dataclass(frozen=True, eq=False)
class Squares:
    """The background's ``districts``, each divided into ``parts`` squares along both sides.

    Attributes
    ----------
    tiles
        The numbers in ``tiling`` of the squares that overlap the region. Only those are in use.
    land, counts
        The share of the region in each square, and its training events.
    """

    districts: Tiling
    parts: int
    tiles: Ints
    land: Floats
    counts: Floats

    @classmethod
    def of(cls, data: Observation, region: Region, spacing: float) -> "Squares":
        """Divide the districts into squares of about ``spacing`` km."""
        districts = Tiling.over(region, len(data.scored) // data.domain.kinds)
        side = max(spacing, math.sqrt(region.area / _MAX_SQUARES))
        parts = max(math.ceil(districts.side / side - 0.25), 1)
        tiling = _divided(districts, parts)
        land = shapely.area(shapely.intersection(tiling.boxes(), region.shape))
        tiles = np.flatnonzero(land > 0)
        bare = cls(districts, parts, tiles, land[tiles] / land.sum(), np.empty(0))
        counts = np.bincount(bare.locate(data.scored.xy), minlength=len(tiles))
        return cls(districts, parts, tiles, bare.land, counts.astype(float))

    def __len__(self) -> int:
        return len(self.tiles)

    @cached_property
    def tiling(self) -> Tiling:
        """All the squares, in use or not."""
        return _divided(self.districts, self.parts)

    @cached_property
    def grid(self) -> Grid:
        """The squares in use, in their order, as cells of a grid."""
        tiling = self.tiling
        row, column = np.divmod(self.tiles, tiling.columns)
        corner = tiling.corner + tiling.side / 2
        return Grid(corner, tiling.side, tiling.columns, tiling.rows, column * tiling.rows + row)

    @cached_property
    def district(self) -> Ints:
        """The district of each square."""
        return self.districts.locate(self.grid.centres)

    @cached_property
    def members(self) -> Ints:
        """Each district's squares, ``[districts, parts²]``, filled out with ``len(self)``."""
        row, column = np.divmod(self.tiles, self.tiling.columns)
        members = np.full((len(self.districts), self.parts**2), len(self))
        within = row % self.parts * self.parts + column % self.parts
        members[self.district, within] = np.arange(len(self))
        return members

    @property
    def usual(self) -> Floats:
        """Roughly each square's share of the events."""
        shares = self.counts + _EVEN_SHARE * max(self.counts.sum(), 1) * self.land
        return shares / shares.sum()

    @cached_property
    def _numbers(self) -> Ints:
        numbers = np.full(len(self.tiling), -1)
        numbers[self.tiles] = np.arange(len(self))
        return numbers

    def locate(self, xy: Floats) -> Ints:
        """Find the square of each place. One on the region's edge gets the nearest in use."""
        square = self._numbers[self.tiling.locate(xy)]
        if (outside := square < 0).any():
            square[outside] = KDTree(self.grid.centres).query(xy[outside])[1]
        return square


def _divided(districts: Tiling, parts: int) -> Tiling:
    columns, rows = districts.columns * parts, districts.rows * parts
    return Tiling(districts.corner, districts.side / parts, columns, rows)
