"""The masses of round Gaussians in many small polygons."""

import math

import numpy as np
import shapely
from scipy import sparse

from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.polygon import Boundary, mass_around

#: Past this many standard deviations along an axis a Gaussian holds 3e-7 of its mass.
_REACH = 5.0
#: A rectangle needs no tree of chords.
_NO_TREE = np.empty((0, 6)), np.empty(0, np.int64)


def boundary_of(shape: shapely.Geometry) -> Boundary:
    """Prepare a polygon or multipolygon for kernel masses."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    return Boundary([shapely.get_coordinates(ring) for ring in rings])


class Tiles:
    """Polygons, most of them upright rectangles, whose masses are products of error functions."""

    def __init__(self, shapes: list[shapely.Geometry]) -> None:
        self.shapes = shapes
        self._bounds = shapely.bounds(np.array(shapes)).reshape(-1, 2, 2)
        trees = [
            _NO_TREE if shape.area > (1 - 1e-9) * shape.envelope.area else boundary_of(shape).tree
            for shape in shapes
        ]
        self._first = np.cumsum([0, *(len(chords) for chords, _ in trees)])
        self._chords, self._skips = map(np.concatenate, zip(_NO_TREE, *trees, strict=True))

    def masses(self, centres: Floats, scale: float) -> sparse.csr_array:
        """Integrate N(centre, scale² I) over each tile, ``[centres, tiles]``."""
        centres = np.ascontiguousarray(centres, dtype=np.float64)
        starts, tiles = _near(self._bounds, centres, _REACH * scale)
        trees = self._first, self._chords, self._skips
        values = _masses(self._bounds, *trees, centres, float(scale), starts, tiles)
        return sparse.csr_array((values, tiles, starts), shape=(len(centres), len(self.shapes)))


@njit()
def _near(bounds: Floats, centres: Floats, reach: float) -> tuple[Ints, Ints]:
    """List the tiles within reach of each centre, as a sparse array's rows."""
    starts, tiles = np.zeros(len(centres) + 1, np.int64), np.empty(0, np.int64)
    for is_listing in (False, True):
        found = 0
        for point in range(len(centres)):
            x, y = centres[point, 0], centres[point, 1]
            for tile in range(len(bounds)):
                if not bounds[tile, 0, 1] - reach < y < bounds[tile, 1, 1] + reach:
                    continue
                if bounds[tile, 0, 0] - reach < x < bounds[tile, 1, 0] + reach:
                    if is_listing:
                        tiles[found] = tile
                    found += 1
            starts[point + 1] = found
        if not is_listing:
            tiles = np.empty(found, np.int64)
    return starts, tiles


@njit(error_model="numpy")
def _masses(
    bounds: Floats, first: Ints, chords: Floats, skips: Ints, centres: Floats, scale: float,
    starts: Ints, tiles: Ints,
) -> Floats:  # fmt: skip
    masses, unit = np.ones(len(tiles)), 1 / (scale * math.sqrt(2))
    for point in range(len(centres)):
        for entry in range(starts[point], starts[point + 1]):
            tile = tiles[entry]
            low, high = first[tile], first[tile + 1]
            if low < high:
                x, y = centres[point, 0], centres[point, 1]
                masses[entry] = mass_around(chords[low:high], skips[low:high], x, y, scale)
                continue
            for axis in range(2):
                above = math.erfc((centres[point, axis] - bounds[tile, 1, axis]) * unit)
                below = math.erfc((centres[point, axis] - bounds[tile, 0, axis]) * unit)
                masses[entry] *= (above - below) / 2
    return masses
