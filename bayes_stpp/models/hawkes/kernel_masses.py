"""Where a round kernel's offspring fall: inside the region, and in which tile of it."""

import math

import numpy as np
import shapely
import torch
from torch import Tensor

from bayes_stpp.data.region import Region
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.kernels.base import SpaceKernel, diameter
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.ops import rings
from bayes_stpp.ops.arrays import Floats, tensor
from bayes_stpp.ops.polygon import Boundary

#: Tiles are cut into about so many squares in all, and between so many along each tile's side.
_SQUARES, _FEWEST, _MOST = 1000, 4, 12
#: Tiles follow the region's outline to this share of their side.
_OUTLINE = 0.02


class KernelMasses:
    """Weights on a ladder of radii, whose product with a kernel's mass at them is its mass."""

    def __init__(self, region: Region) -> None:
        self._region, self._diameter = region, diameter(region)
        self.radii = tensor(rings.radii(self._diameter))
        # Each origin of a backtest asks for nearly the places that the last one did.
        self._known = np.empty(0, dtype=complex), np.empty((0, len(self.radii)))
        self._tiles: tuple[Tiling, Tiling, Tensor] | None = None

    def within(self, kernel: SpaceKernel, params: Params) -> Tensor:
        """Return the kernel's mass within each radius."""
        return kernel.mass_at_nodes(self.radii, rings.STEP, params)

    def in_region(self, centres: Floats) -> tuple[Tensor, Tensor]:
        """Return the weights ``[places, radii]``, and the place of each centre."""
        places, place = np.unique(centres @ np.array([1, 1j]), return_inverse=True)
        known, known_weights = self._known
        is_known, weights = np.isin(places, known), np.empty((len(places), len(self.radii)))
        weights[is_known] = known_weights[np.searchsorted(known, places[is_known])]
        new = np.column_stack([places.real, places.imag])[~is_known]
        weights[~is_known] = rings.ring_weights(self._region.boundary, new, self._diameter)
        if 2 * len(places) > len(known):
            self._known = places, weights
        return torch.from_numpy(weights), torch.from_numpy(place)

    def in_tiles(self, tiling: Tiling, centres: Floats) -> tuple[Tensor, Tensor]:
        """Return the weights ``[squares, tiles, radii]``, and the small square of each centre.

        A centre is taken to lie in the middle of its square, so these only share a mass out.
        """
        if self._tiles is None or self._tiles[0] is not tiling:
            self._tiles = tiling, *self._tabulate(tiling)
        _, squares, weights = self._tiles
        return weights, torch.from_numpy(squares.locate(centres))

    def _tabulate(self, tiling: Tiling) -> tuple[Tiling, Tensor]:
        cuts = int(np.clip(math.sqrt(_SQUARES / len(tiling)), _FEWEST, _MOST))
        squares = Tiling(
            tiling.corner, tiling.side / cuts, tiling.columns * cuts, tiling.rows * cuts
        )
        middles = squares.centres()
        weights = np.zeros((len(squares), len(tiling), len(self.radii)))
        outline = self._region.shape.simplify(_OUTLINE * tiling.side)
        for tile, piece in enumerate(shapely.intersection(tiling.boxes(), outline)):
            parts = shapely.get_parts(shapely.orient_polygons(piece))
            if len(edges := shapely.get_rings(parts[shapely.area(parts) > 0])):
                boundary = Boundary([shapely.get_coordinates(ring) for ring in edges])
                weights[:, tile] = rings.ring_weights(boundary, middles, self._diameter)
        # If a square's middle is outside the region, a narrow kernel stays in the square's tile.
        weights[np.arange(len(squares)), tiling.locate(middles), -1] += 1e-4
        return squares, torch.from_numpy(weights)
