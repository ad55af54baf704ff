"""The drift of fits in format 1: discounted counts in tiles. Newer fits have a local level.

Districts rise and fall over months, while the pattern within one lasts for years. So the surface
takes its fine detail from all its anchors, and each district's share from these recent counts.
"""

from dataclasses import dataclass

import numpy as np

from bayes_stpp.data.stored import storable
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.paths import Launch
from bayes_stpp.ops.arrays import Floats, Ints

#: A tile's anchors are reweighted by at most this factor, and as if it had this many more events
#: at its usual share, so that a tile with few anchors can neither dominate nor vanish.
_HIGHEST, _PRIOR_COUNT = 4.0, 5.0


@storable("drift")
@dataclass(frozen=True, eq=False)
class Drift:
    """Square tiles, whose counts are brought up to date at ``origin + k · epoch``.

    An event's weight falls by a factor e in ``memory``, counted in whole epochs.
    """

    corner: Floats
    side: float
    columns: int
    rows: int
    origin: float
    epoch: float
    memory: float

    @property
    def size(self) -> int:
        """The number of tiles."""
        return self.columns * self.rows

    def tile(self, xy: Floats) -> Ints:
        """Find the tile of each place."""
        index = np.clip((xy - self.corner) // self.side, 0, [self.columns - 1, self.rows - 1])
        return (index @ [1, self.columns]).astype(np.int64)

    def index(self, time: Floats) -> Ints:
        """Find the epoch of each time."""
        # The allowance puts a time that is on an edge, but for rounding, after it.
        return np.floor((time - self.origin) / self.epoch + 1e-9).astype(np.int64)

    def recent(self, events: Table, epochs: Ints) -> Floats:
        """Return the discounted counts before some ascending epochs, ``[epochs, tiles]``."""
        own, counts = self.index(events.time), np.zeros((len(epochs), self.size))
        row = np.searchsorted(epochs, own, side="right")
        used = row < len(epochs)
        weights = self.discount(epochs[row[used]] - own[used])
        np.add.at(counts, (row[used], self.tile(events.xy[used])), weights)
        for later in range(1, len(epochs)):
            counts[later] += counts[later - 1] * self.discount(epochs[later] - epochs[later - 1])
        return counts

    def discount(self, epochs: Ints | int) -> Floats:
        """Return the weight left after so many epochs."""
        return np.exp(-epochs * self.epoch / self.memory)


def factors(recent: Floats, usual: Floats) -> Floats:
    """Return each tile's recent count over what its ``usual`` count would lead one to expect."""
    expected = recent.sum(axis=-1, keepdims=True) * usual / max(usual.sum(), 1)
    return np.minimum((recent + _PRIOR_COUNT) / (expected + _PRIOR_COUNT), _HIGHEST)


class DriftPaths:
    """The recent counts of simulated paths, which take in each path's own events.

    Attributes
    ----------
    recent
        ``[paths, tiles]``, as of the current epoch's start.
    """

    def __init__(self, drift: Drift, launch: Launch) -> None:
        self._drift = drift
        first, last = drift.index(np.array([launch.start, launch.end]))
        now, following = drift.recent(launch.history, first + np.arange(2))
        self.recent = np.tile(now, (len(launch), 1))
        self._next = np.tile(following, (len(launch), 1))
        self._edges = drift.origin + drift.epoch * np.arange(first + 1, last + 2)
        launch.watch(self._edges, self._observe)

    def _observe(self, events: Table, end: float) -> None:
        drift = self._drift
        np.add.at(self._next, (events.sequence, drift.tile(events.xy)), drift.discount(1))
        if end >= self._edges[0]:
            self._edges = np.append(self._edges[1:], np.inf)
            self.recent, self._next = self._next, self._next * drift.discount(1)
