"""The blocks of time in which a level is constant, and the ceiling that keeps it from exploding."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from bayes_stpp.data.clock import Clock
from bayes_stpp.data.stored import storable
from bayes_stpp.data.window import Segments, Window
from bayes_stpp.ops.arrays import Floats, Ints, tensor

#: An anchored level looks back this many blocks; at a memory of 90, older ones weigh 3e-4.
WARM_UP = 730
#: The ceiling when nothing can explode: a finite one keeps cascades' candidates few.
_HIGHEST = 100.0


def ceiling(growth: Tensor | None) -> Tensor:
    """Return the highest level that keeps a process with this growth from exploding."""
    return tensor(np.inf) if growth is None else 1 / growth.clamp(1 / _HIGHEST, 1.0)


@storable("level")
@dataclass(frozen=True)
class Level:
    """The blocks of the level factor, with edges at ``origin + k · block``."""

    clock: Clock
    origin: float
    block: float

    def edges(self, start: float, end: float) -> Floats:
        """Return the edges of the blocks that cover a span."""
        return self.clock.grid(self.origin, self.block, start, end)

    def index(self, times: Floats) -> Ints:
        """Number the blocks that hold these times, from the earliest of them."""
        if not len(times):
            return np.zeros(0, dtype=np.int64)
        return np.searchsorted(self.edges(times.min(), times.max()), times, side="right") - 1

    def first(self, window: Window) -> Floats:
        """Return the time from which the level of each sequence learns."""
        return window.start - WARM_UP * self.block

    def segments(self, window: Window, earliest: float, cuts: Floats) -> Segments:
        """Divide a window and the history that the level needs, at block edges and at ``cuts``."""
        first = np.maximum(window.since, np.maximum(earliest, self.first(window)))
        first = np.minimum(first, window.start)
        edges = self.edges(first.min(), window.end.max())
        segments = window.segments(np.union1d(edges, cuts), first)
        return segments.split_at(window.start)
