"""Cells as polygons in the region, and their pieces on which a model's factors are constant."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from bayes_stpp.data.cells import Cells
from bayes_stpp.data.domain import Domain
from bayes_stpp.data.projection import polygons
from bayes_stpp.data.stored import without_caches
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.outlines import Outlines

#: More cells than this are cut against tiles of the region, which is faster than its whole edge.
_MANY_CELLS = 2000
#: An overlap smaller than this share of the region is rounding.
_NEGLIGIBLE = 1e-13
#: The masses of this many layers are kept for other marks, sequences and origins.
_MAX_REMEMBERED = 40


class Cover:
    """The columns in which an intensity is counted: cells that are places, or else the marks."""

    def __init__(self, cells: Cells, domain: Domain, sequences: int) -> None:
        self.cells, self.domain, self.sequences = cells, domain, sequences
        self.is_spatial = cells.shapes is not None and domain.region is not None
        self._pieces: dict[bytes, Pieces] = {}

    def __len__(self) -> int:
        return len(self.cells) if self.is_spatial else self.domain.kinds

    @cached_property
    def shapes(self) -> np.ndarray:
        """The cells in km. Where zones overlap, the land goes to the first."""
        region, cells = self.domain.region, self.cells
        assert region is not None
        assert cells.shapes is not None
        if cells.grid is not None:
            return cells.grid.in_km()
        return disjoint([region.projection.shape_to_km(shape) for shape in cells.shapes()])

    @cached_property
    def areas(self) -> Floats:
        """The area of each cell that lies in the region, in km²."""
        return self.any_pieces().uniform().sum(axis=0)[:-1]

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self) | {"_pieces": {}}

    def any_pieces(self) -> "Pieces":
        """Return pieces that are at hand, for work to which their patches do not matter."""
        return next(iter(self._pieces.values())) if self._pieces else self.pieces()

    def pieces(self, *layouts: np.ndarray) -> "Pieces":
        """Cut the cells along some layouts, each an array of polygons that covers the region."""
        key = b"".join(shapely.bounds(layout).tobytes() for layout in layouts)
        if key not in self._pieces:
            self._pieces[key] = Pieces(self, layouts)
        return self._pieces[key]

    def of_marks(self, sequence: int) -> Ints:
        """Find the cell of each mark in a sequence, if the cells are not places."""
        marks = np.arange(self.domain.kinds)
        return self.cells.assign(Table.of(np.zeros(len(marks)), mark=marks, sequence=sequence))


class Pieces:
    """The region in *patches*, and the patches divided among the cells.

    Masses are sparse arrays ``[patches, cells + 1]``, whose last column is the whole patch.

    Attributes
    ----------
    middles
        A point inside each patch.
    """

    def __init__(self, cover: Cover, layouts: Sequence[np.ndarray]) -> None:
        region = cover.domain.region
        assert region is not None
        self.region, self._cells = region, cover.cells if cover.is_spatial else None
        self._remembered: dict[int, sparse.csr_array] = {}
        count = len(cover) if cover.is_spatial else 0
        if count > _MANY_CELLS and not layouts:
            layouts = [Tiling.over(region, count).boxes()]
        patches = np.array([region.shape])
        for layout in layouts:
            patches = overlay(layout, patches, region.area)[0]
        self._patches, self._shape = patches, (len(patches), count + 1)
        self.middles = shapely.get_coordinates(shapely.point_on_surface(patches))
        shapes = patches
        self._patch, self._cell = np.arange(len(patches)), np.full(len(patches), count)
        if count:
            parts, cell, patch = overlay(cover.shapes, patches, region.area)
            shapes = np.concatenate([parts, patches])
            self._patch, self._cell = np.append(patch, self._patch), np.append(cell, self._cell)
        self._areas, self._outlines = shapely.area(shapes), Outlines(shapes)
        self.narrowest = self._outlines.narrowest
        #: The typical width of a piece, in km.
        self.side = math.sqrt(region.area / len(shapes))

    def __len__(self) -> int:
        return len(self._patches)

    def _spread(self, masses: Floats) -> sparse.csr_array:
        return sparse.csr_array((masses, (self._patch, self._cell)), shape=self._shape)

    def remembered(self, key: int, work: Callable[[], sparse.csr_array]) -> sparse.csr_array:
        """Return the masses that ``work`` gives, unless it has lately been done under this key."""
        masses = self._remembered.pop(key) if key in self._remembered else work()
        self._remembered[key] = masses
        if len(self._remembered) > _MAX_REMEMBERED:
            del self._remembered[next(iter(self._remembered))]
        return masses

    def uniform(self) -> sparse.csr_array:
        """Return the areas."""
        return self._spread(self._areas)

    def gaussians(self, centres: Floats, weights: Floats, scale: float) -> sparse.csr_array:
        """Integrate weighted Gaussians. At a scale of 0 they go where events would be counted."""
        if scale > 0:
            return self._spread(self._outlines.gaussians(centres, weights, scale))
        patch = self.region.locate(list(self._patches), centres)
        if (lost := patch < 0).any():
            patch[lost] = shapely.STRtree(self._patches).nearest(shapely.points(centres[lost]))
        cell = np.full(len(patch), -1)
        if self._cells is not None:
            cell = self._cells.assign(Table.of(np.zeros(len(centres)), centres))
        rows = np.append(patch[cell >= 0], patch)
        columns = np.append(cell[cell >= 0], np.full(len(patch), self._shape[1] - 1))
        entries = np.append(weights[cell >= 0], weights), (rows, columns)
        return sparse.csr_array(entries, shape=self._shape)

    def mesh(self, step: float) -> "Mesh":
        """Lay a square lattice over the region."""
        corner, high = self._outlines.low, self._outlines.high
        columns, rows = (np.ceil((high - corner) / step).astype(int) + 1).tolist()

        def integrate(masses: Floats, corner: Floats, step: float) -> Floats:
            inside = self._outlines.raster(masses, corner, step)
            return np.bincount(self._cell, inside, self._shape[1]).astype(float)

        return Mesh(corner, step, columns, rows, math.ceil(step / self.side), integrate)


class Mesh:
    """Integrates a smooth density over cells, from its values on a lattice.

    Attributes
    ----------
    nodes
        The lattice's points, row by row from the south-west.
    """

    def __init__(
        self,
        corner: Floats,
        step: float,
        columns: int,
        rows: int,
        parts: int,
        integrate: Callable[[Floats, Floats, float], Floats],
    ) -> None:
        self._corner, self._integrate = corner, integrate
        self._pixel = step / parts
        self._across, self._up = (_interpolation(count, parts) for count in (columns, rows))
        row, column = np.divmod(np.arange(rows * columns), columns)
        self.nodes = corner + step * np.column_stack([column, row])

    def shares(self, density: Floats) -> Floats:
        """Return each cell's share of the density's mass in the region."""
        pixels = self._up @ density.reshape(self._up.shape[1], -1) @ self._across.T
        masses = self._integrate(pixels, self._corner, self._pixel)
        return masses[:-1] / max(masses[-1], np.finfo(float).tiny)


def _interpolation(count: int, parts: int) -> sparse.csr_array:
    """Interpolate linearly from nodes to the middles of ``parts`` pixels between each two."""
    pixel = np.arange((count - 1) * parts)
    node, share = pixel // parts, (pixel % parts + 0.5) / parts
    entries = np.append(1 - share, share), (np.tile(pixel, 2), np.append(node, node + 1))
    return sparse.csr_array(entries, shape=(len(pixel), count))


def disjoint(shapes: Sequence[shapely.Geometry]) -> np.ndarray:
    """Take from each shape what the earlier ones hold."""
    given = np.array(shapes, dtype=object)
    result = given.copy()
    later, earlier = shapely.STRtree(given).query(given, "intersects")
    for own in np.unique(later[earlier < later]):
        others = given[earlier[(later == own) & (earlier < own)]]
        result[own] = polygons(given[own] - shapely.union_all(others))
    return result


def overlay(small: np.ndarray, large: np.ndarray, area: float) -> tuple[np.ndarray, Ints, Ints]:
    """Intersect two sets of polygons; also return the number in each set that a piece came from."""
    shapely.prepare(large)
    outer, inner = shapely.STRtree(small).query(large, "intersects")
    pieces = small[inner]
    cut = np.flatnonzero(~shapely.contains_properly(large[outer], pieces))
    pieces[cut] = shapely.intersection(pieces[cut], large[outer[cut]])
    is_mixed = shapely.get_type_id(pieces) == shapely.GeometryType.GEOMETRYCOLLECTION
    for index in np.flatnonzero(is_mixed):
        pieces[index] = polygons(pieces[index])
    kept = shapely.area(pieces) > _NEGLIGIBLE * area
    return pieces[kept], inner[kept], outer[kept]
