"""Square tiles over a region, and the cells in which a level has noise of its own."""

import math
from dataclasses import dataclass, replace

import numpy as np
import shapely

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.region import Region
from bayes_stpp.data.stored import storable
from bayes_stpp.data.table import Table
from bayes_stpp.ops.arrays import Floats, Ints

#: A square of the region's area is this many tiles across, and its bounding box at most the last.
_MIN_ACROSS, _MAX_ACROSS, _MAX_ALONG = 4, 16, 64
#: Between those limits a tile holds about this many training events.
_EVENTS_PER_TILE = 20
#: Noise in a cell shows only if it expects this many events in a block.
_EVENTS_PER_CELL = 4.0
_MAX_CELLS = 100


@storable("tiling")
@dataclass(frozen=True, eq=False)
class Tiling:
    """Squares numbered row by row from the south-west ``corner``."""

    corner: Floats
    side: float
    columns: int
    rows: int

    @classmethod
    def over(cls, region: Region, events: int) -> "Tiling":
        """Tile a region as finely as so many events allow."""
        low, high = np.reshape(region.shape.bounds, (2, 2))
        across = min(max(math.sqrt(events / _EVENTS_PER_TILE), _MIN_ACROSS), _MAX_ACROSS)
        side = max(math.sqrt(region.area) / round(across), (high - low).max() / _MAX_ALONG)
        columns, rows = np.ceil((high - low) / side - 1e-9).astype(int).tolist()
        return cls(low, float(side), columns, rows)

    def __len__(self) -> int:
        return self.columns * self.rows

    def locate(self, xy: Floats) -> Ints:
        """Find the tile of each place."""
        index = np.clip((xy - self.corner) // self.side, 0, [self.columns - 1, self.rows - 1])
        return (index @ [1, self.columns]).astype(np.int64)

    def centres(self) -> Floats:
        """Return the middle of each tile, ``[tiles, 2]``."""
        row, column = np.divmod(np.arange(len(self)), self.columns)
        return self.corner + (np.column_stack([column, row]) + 0.5) * self.side

    def boxes(self) -> np.ndarray:
        """Return the tiles as polygons."""
        centres = self.centres()
        return shapely.box(*(centres - self.side / 2).T, *(centres + self.side / 2).T)

    def merged(self, factor: int) -> "Tiling":
        """Join the tiles in squares of ``factor`` to a side."""
        columns, rows = math.ceil(self.columns / factor), math.ceil(self.rows / factor)
        return replace(self, side=self.side * factor, columns=columns, rows=rows)


@storable("level cells")
@dataclass(frozen=True, eq=False)
class LevelCells:
    """The tiles of a ``tiling``, or the marks if there is none.

    Attributes
    ----------
    concentration
        The chance that two events of one block share a cell. It is the share of a cell's
        relative variance that shows in the total.
    """

    tiling: Tiling | None
    size: int
    concentration: float = 0.0

    @classmethod
    def of(cls, data: Observation, block: float) -> "LevelCells | None":
        """Choose the finest cells in which noise would show; ``None`` if events are too sparse."""
        domain, events = data.domain, data.scored
        most = min(domain.rate * block / _EVENTS_PER_CELL, _MAX_CELLS)
        candidates = [cls(None, domain.kinds)]
        if domain.kinds == 1 and domain.region is not None:
            tiles = Tiling.over(domain.region, len(events))
            coarser = (tiles.merged(factor) for factor in range(1, _MAX_ALONG))
            candidates = [cls(tiling, len(tiling)) for tiling in coarser]
        cells = next((cells for cells in candidates if 1 < cells.size <= most), None)
        if cells is None:
            return None
        _, row = np.unique(events.sequence + 1j * (events.time // block), return_inverse=True)
        by_cell = np.bincount(row * cells.size + cells.locate(events)).astype(float)
        by_block = np.bincount(row).astype(float)
        pairs = max(by_block @ (by_block - 1), 1.0)
        return replace(cells, concentration=float(by_cell @ (by_cell - 1) / pairs))

    def __len__(self) -> int:
        return self.size

    def locate(self, events: Table) -> Ints:
        """Find the cell of each event."""
        return events.mark if self.tiling is None else self.tiling.locate(events.xy)
