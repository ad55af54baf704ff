"""The masses of round Gaussians in many small polygons."""

import numpy as np
import shapely
from scipy import sparse, special

from bayes_stpp.ops.arrays import Floats
from bayes_stpp.ops.polygon import Boundary

#: Past this many standard deviations along an axis a Gaussian holds 3e-7 of its mass.
_REACH = 5.0


def boundary_of(shape: shapely.Geometry) -> Boundary:
    """Prepare a polygon or multipolygon for kernel masses."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    return Boundary([shapely.get_coordinates(ring) for ring in rings])


class Tiles:
    """Polygons, most of them upright rectangles, whose masses are products of error functions."""

    def __init__(self, shapes: list[shapely.Geometry]) -> None:
        self.shapes = shapes
        self._bounds = shapely.bounds(np.array(shapes)).reshape(-1, 2, 2)
        self._boundaries = [
            None if shape.area > (1 - 1e-9) * shape.envelope.area else boundary_of(shape)
            for shape in shapes
        ]

    def masses(self, centres: Floats, scale: float) -> sparse.csr_array:
        """Integrate N(centre, scale² I) over each tile, ``[centres, tiles]``."""
        rows, values, (x, y), reach = [], [], centres.T.copy(), _REACH * scale
        for (low, high), boundary in zip(self._bounds, self._boundaries, strict=True):
            near = np.flatnonzero((x > low[0] - reach) & (x < high[0] + reach))
            near = near[(y[near] > low[1] - reach) & (y[near] < high[1] + reach)]
            rows.append(near)
            if boundary is None:
                upper, lower = (special.ndtr((e - centres[near]) / scale) for e in (high, low))
                values.append((upper - lower).prod(axis=1))
            else:
                values.append(boundary.direct_mass(centres[near], scale))
        columns = np.repeat(np.arange(len(rows)), [len(near) for near in rows])
        entries = np.concatenate(values), (np.concatenate(rows), columns)
        return sparse.csr_array(entries, shape=(len(centres), len(rows)))
