"""The network's integral in each tile, for a level that has noise of its own in each.

The total is exact, and only its division is approximate. A kernel is cut off at the region's
bounding box, and a window's kernels are spread over the tiles as on average in the segment.
"""

import math

import numpy as np
import shapely
import torch
from torch import Tensor

from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.models.neural.attention.nearby import Nearby
from bayes_stpp.ops.arrays import Floats, Ints, search_within, tensor
from bayes_stpp.ops.caches import njit


class TileShares:
    """Divides the parts of the density among tiles, over pieces with these ``parent`` segments."""

    def __init__(
        self,
        region: Region,
        tiling: Tiling,
        nearby: Nearby | None,
        events: Table,
        pieces: Segments,
        parent: Ints,
    ) -> None:
        self._parent = parent
        self._xy = tensor(np.vstack([events.xy, region.shape.representative_point().coords[0]]))
        high = region.shape.bounds[2:]
        self._edges = [
            tensor(np.minimum(tiling.corner[axis] + tiling.side * np.arange(count + 1), high[axis]))
            for axis, count in enumerate((tiling.columns, tiling.rows))
        ]
        land = shapely.area(shapely.intersection(tiling.boxes(), region.shape))
        self._land = tensor(land / land.sum())
        self._windows = None if nearby is None else self._of_windows(nearby, events, pieces)

    def _strips(self, rows: Tensor | slice, scales: Tensor) -> list[Tensor]:
        """Return kernels' shares of the columns and of the rows, ``[events, scales, strips]``."""
        shares = []
        for edges, centres in zip(self._edges, self._xy[rows].T, strict=True):
            below = ((edges - centres[:, None, None]) / (math.sqrt(2) * scales[:, None])).erf()
            shares.append(below.diff(dim=2) / (below[..., -1:] - below[..., :1]))
        return shares

    def _of_windows(self, nearby: Nearby, events: Table, pieces: Segments) -> Tensor:
        """Return the mean shares of each window and width, ``[segments, kernels, tiles]``."""
        seen = np.nextafter(pieces.start, np.inf)
        first = np.searchsorted(events.sequence, pieces.sequence)
        stop = search_within(events.sequence, events.time, pieces.sequence, seen)
        distinct, which = np.unique(nearby.widths, return_inverse=True)
        across, up = self._strips(slice(0, int(stop.max(initial=0))), tensor(distinct))
        sums = _sweep(
            across.numpy(),
            up.numpy(),
            which.reshape(nearby.widths.shape),
            nearby.windows,
            first,
            stop,
            pieces.end - pieces.start,
            self._parent,
        )
        sums = sums.clip(0).reshape(len(sums), which.size, len(self._land)) + 1e-200
        return tensor(sums / sums.sum(axis=2, keepdims=True))

    def __call__(
        self, params: Params, piece: Tensor, held: Tensor, areas: tuple[Tensor, Tensor, Tensor]
    ) -> Tensor:
        """Return ``[pieces, tiles]``, with a segment's integrals all in its first piece.

        ``held`` is the event in each slot. The ``areas`` are the pieces' integrals of the uniform,
        of the slots' kernels ``[pieces, slots, heads]``, and of the windows' ``[pieces, kernels]``.
        """
        uniform, of_slots, of_windows = areas
        segments, first, segment = map(
            torch.from_numpy,
            np.unique(self._parent[piece.numpy()], return_index=True, return_inverse=True),
        )
        count = len(self._xy)
        keys = segment[:, None] * count + held.clamp(0, count - 1)
        pairs, pair = map(torch.from_numpy, np.unique(keys.numpy().ravel(), return_inverse=True))
        weights = _sum_by(of_slots.flatten(0, 1), pair, len(pairs))
        across, up = self._strips(pairs % count, params["space_scale"])
        by_pair = (up * weights[..., None]).transpose(1, 2) @ across
        sums = _sum_by(by_pair.flatten(1), pairs // count, len(segments))
        sums = sums + _sum_by(uniform, segment, len(segments))[:, None] * self._land
        if self._windows is not None:
            weights = _sum_by(of_windows, segment, len(segments))
            sums = sums + (weights[:, None] @ self._windows[segments])[:, 0]
        return _sum_by(sums, first, len(piece))


def _sum_by(values: Tensor, group: Tensor, groups: int) -> Tensor:
    return values.new_zeros(groups, *values.shape[1:]).index_add(0, group, values)


@njit(fastmath=True, error_model="numpy")
def _add_kernels(
    held: Floats, across: Floats, up: Floats, widths: Ints, low: int, high: int, sign: float
) -> None:
    for event in range(low, high):
        for step in range(len(widths)):
            width = widths[step]
            for row in range(held.shape[1]):
                share = up[event, width, row]
                if share > 0:
                    for column in range(held.shape[2]):
                        held[step, row, column] += sign * share * across[event, width, column]


@njit(fastmath=True, error_model="numpy")
def _sweep(
    across: Floats, up: Floats, widths: Ints, windows: Ints,
    first: Ints, stop: Ints, duration: Floats, parent: Ints,
) -> Floats:  # fmt: skip
    """Slide each window along the pieces, and integrate its kernels' shares over each segment."""
    held = np.zeros((widths.shape[1], up.shape[2], across.shape[2]))
    sums = np.zeros((parent.max() + 1, len(windows), held.size))
    flat = held.reshape(-1)
    for window in range(len(windows)):
        low = high = -1
        for piece in range(len(stop)):
            begin = max(stop[piece] - windows[window], first[piece])
            if not (low <= begin < high <= stop[piece]):
                held[:] = 0
                low = high = begin
            _add_kernels(held, across, up, widths[window], low, begin, -1.0)
            _add_kernels(held, across, up, widths[window], high, stop[piece], 1.0)
            low, high = begin, stop[piece]
            total = sums[parent[piece], window]
            for entry in range(len(flat)):
                total[entry] += duration[piece] * flat[entry]
    return sums
