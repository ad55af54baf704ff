"""Exact simulation of the modulated background.

Times and marks are the background's, at the modulated total. Each event's place is proposed from
the surface until one is kept, with a chance in proportion to M times the district's own level. The
two share one bound for each path and slot of time, which is far tighter than a product of two.
"""

from functools import partial

import numpy as np

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.calendar import Slots
from bayes_stpp.intensities.background.separable import Background, BackgroundPaths, until_accepted
from bayes_stpp.intensities.modulated.drawn import DrawnModulation
from bayes_stpp.intensities.paths import Launch, thin
from bayes_stpp.ops.arrays import Bools, Floats, Ints

#: A path is given up as exhausted if placing one event takes about this many proposals.
_MAX_PROPOSALS = 1e4
#: Bounds are found for this many pairs of a path and a slot at once.
_BLOCK = 500


class ModulatedPaths(BackgroundPaths):
    """The background's paths, on slots within which no factor changes."""

    def __init__(self, background: Background, drawn: DrawnModulation, launch: Launch) -> None:
        super().__init__(background, launch)
        self._drawn = drawn
        # The districts' levels are taken over from the background's own thinning.
        self._levels, self._places = self._places, None
        cuts = [self.slots.edges, drawn.cuts]
        if background.places is not None:
            cuts.append(background.places.breaks(launch.start, launch.end))
        edges = np.unique(np.concatenate(cuts).clip(launch.start, launch.end))
        self._middles = (edges[1:] + edges[:-1]) / 2
        self._step = drawn.steps.index(self._middles)
        self._totals = super().totals()[:, self.slots.index(self._middles)]
        self._totals *= drawn.total[:, self._step]
        self.slots = Slots(edges, np.empty((len(self._middles), 0)), ())

        # Each pattern's peak in each district, [2, draws, patterns, districts]: without the
        # surface's error, and with it.
        places = np.stack([drawn.place, drawn.place * drawn.errors[:, :, None]])
        places = np.pad(places, [(0, 0), (0, 0), (0, 1), (0, 0)])
        peaks = np.zeros_like(places[:, :, drawn.squares.members[:, 0]])
        for member in drawn.squares.members.T:
            np.maximum(peaks, places[:, :, member], out=peaks)
        self._peaks = np.ascontiguousarray(peaks.transpose(0, 1, 3, 2))
        self._most_added = np.zeros_like(drawn.total)
        added = drawn.added * drawn.errors[:, drawn.steps.square].clip(1)
        np.maximum.at(self._most_added.T, drawn.steps.step, added.T)

    def totals(self, slots: slice = slice(None)) -> Floats:
        return self._totals[:, slots]

    def _bounds(self, path: Ints, slot: Ints) -> Floats:
        """Bound the factor over the region."""
        draw, step = self.launch.draw[path], self._step[slot]
        is_later = (self._middles[slot] >= self._drawn.later).astype(np.int64)
        peaks = (self._drawn.time[draw, step, None] @ self._peaks[is_later, draw])[:, 0]
        peaks += self._most_added[draw, step, None]
        if self._levels is not None:
            peaks *= self._levels.factor_at(path, self._middles[slot], slice(None))
        bounds = peaks.max(axis=1)
        is_hopeless = ~(bounds <= _MAX_PROPOSALS * self._drawn.total[draw, step])
        self.launch.budget.exhausted[path[is_hopeless]] = True
        return bounds

    def _keys(self, events: Table) -> Ints:
        return events.sequence * len(self._middles) + self.slots.index(events.time)

    def _place(self, events: Table) -> Table:
        keys = np.unique(self._keys(events))
        blocks = np.array_split(keys, len(keys) // _BLOCK + 1)
        bounds = [self._bounds(*np.divmod(block, len(self._middles))) for block in blocks]
        accept = partial(self._accept, keys, np.concatenate(bounds))
        return until_accepted(super()._place, events, accept)

    def _accept(self, keys: Ints, bounds: Floats, candidates: Table) -> Bools:
        own, squares = self._keys(candidates), self._drawn.squares
        path = candidates.sequence
        square = squares.locate(candidates.xy)
        factor = self._drawn.at(self.launch.draw[path], candidates.time, square)
        if self._levels is not None:
            factor *= self._levels.factor_at(path, candidates.time, squares.district[square])
        kept = self.launch.budget.exhausted[path]
        bound = bounds[np.searchsorted(keys, own)]
        kept[~kept] = thin(factor[~kept], bound[~kept], self.launch.rng)
        return kept
