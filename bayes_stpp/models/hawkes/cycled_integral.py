"""The triggered integral where offspring follow a cycle, or must be counted by cell.

With R(t) = ∫ factor(u) · exp(-(u - t) / τ) / τ du from t to the end of its segment, an event adds
its weight · R(its time) to its own segment, and what is still owed adds R(start) to later ones.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.background.offspring_cycle import OffspringCycle
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.models.hawkes.decay_integral import remembered
from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, Ints, tensor
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.scan import linear_scan

#: Past this many standard deviations a Gaussian holds 1e-9 of its mass.
_REACH = 6.0


class OverPieces:
    """An integral over segments, in pieces on which the offspring's cycle is constant."""

    def _cut(self, segments: Segments, cycle: OffspringCycle | None) -> Segments:
        """Lay out the segments and their pieces, and return the pieces."""
        self._cycle, self._count = cycle, len(segments)
        pieces, parent = segments, np.arange(len(segments))
        if cycle is not None:
            self._slots = cycle.calendar.covering(segments.start, segments.end)
            pieces, parent = segments.cut(self._slots.edges)
            self._slot = torch.from_numpy(self._slots.index(pieces.start))
        self._widths = tensor(pieces.end - pieces.start)
        self._goes_on = tensor(np.diff(parent, append=-1) == 0)
        self._first_piece = torch.from_numpy(np.searchsorted(parent, np.arange(len(segments))))
        self._spans = tensor(segments.end - segments.start)
        self._continues = tensor(~segments.opens)
        return pieces


class CycledIntegral(OverPieces):
    """∫ factor(t) · Σ_j weight_j · exp(-(t - t_j) / τ) / τ dt, ``[segments, cells]``.

    An event's offspring inside the region are shared among tiles as its Gaussian is, the outermost
    tiles being open-ended.

    Attributes
    ----------
    events
        The events that matter, in the order in which weights must be given.
    """

    def __init__(
        self,
        events: Table,
        segments: Segments,
        cycle: OffspringCycle | None,
        cells: LevelCells | None,
    ) -> None:
        segment = segments.following(events)
        events, segment = events[segment >= 0], segment[segment >= 0]
        # The oldest history comes last, so that what is forgotten is a tail to slice off.
        ages = np.maximum(segments.start[segment] - events.time, 0)
        order = np.argsort(ages, kind="stable")
        self.events, segment, self._ages = events[order], segment[order], ages[order]
        pieces = self._cut(segments, cycle)

        inside = self.events[: np.searchsorted(self._ages, 0, side="right")]
        piece = pieces.following(inside)
        self._piece = torch.from_numpy(piece)
        self._to_piece_end = tensor(pieces.end[piece] - inside.time)
        is_history = self._ages > 0
        self._lag = tensor(
            np.where(is_history, self._ages, segments.end[segment] - self.events.time)
        )
        # What a segment's own events leave is owed in the next; what the history leaves, at once.
        rows = np.stack([segment, segment + len(segments) * (1 + is_history)])
        self._gather = _gatherer(self.events, rows, 3 * len(segments), cells)

    def __call__(self, params: Params, weight: Tensor) -> Tensor:
        """Integrate with ``weight`` a scalar or ``[events]``."""
        fading, factor = -1 / params["time_scale"], torch.ones_like(self._widths)
        if self._cycle is not None:
            factor = self._cycle(params, self._slots).index_select(0, self._slot)
        spent = -torch.expm1(self._widths * fading)
        reach = linear_scan(((1 - spent) * self._goes_on).flip(0), (factor * spent).flip(0)).flip(0)
        excess = reach.roll(-1) * self._goes_on - factor
        own = excess.index_select(0, self._piece) * (self._to_piece_end * fading).exp()
        own = own + factor.index_select(0, self._piece)
        used = len(own) + remembered(self._ages[len(own) :], params["time_scale"])
        own = torch.nn.functional.pad(own, (0, used - len(own)))
        values = torch.stack([own, (self._lag[:used] * fading).exp()])
        values = values * (weight[:used] if weight.dim() else weight)
        born, left, inherited = self._gather(params, values).split(self._count)
        kept = (self._spans * fading).exp().roll(1) * self._continues
        owed = linear_scan(kept, left.roll(1, 0) * self._continues[:, None] + inherited)
        return born + owed * reach.index_select(0, self._first_piece)[:, None]


def _gatherer(
    events: Table, rows: Ints, count: int, cells: LevelCells | None
) -> Callable[[Params, Tensor], Tensor]:
    """Return a function that sums the first events' ``[2, n]`` values into ``rows``, by cell."""
    if cells is not None and (tiling := cells.tiling) is not None:
        places = (events.xy - tiling.corner) / tiling.side
        spread = partial(_spread, places, rows, (count, tiling.rows, tiling.columns))
        return lambda params, values: by_hand(spread, values, params["space_scale"] / tiling.side)
    kinds = 1 if cells is None else len(cells)
    slot = torch.from_numpy(rows * kinds + events.mark * (kinds > 1))

    def gather(params: Params, values: Tensor) -> Tensor:
        used = slot[:, : values.shape[1]].ravel()
        sums = values.new_zeros(count * kinds).index_add(0, used, values.ravel()).view(count, kinds)
        if cells is None:
            return sums
        branching = params["branching"]
        return sums @ (branching / branching.sum(1, keepdim=True).clamp(min=1e-300))

    return gather


def _spread(
    places: Floats, rows: Ints, shape: tuple[int, int, int], values: Floats, scale: Floats
) -> tuple[Floats, Pullback]:
    sums = np.zeros(shape)
    _sweep(places, rows, values, float(scale), sums, False)

    def pullback(pull: Floats) -> tuple[Floats, float]:
        return _sweep(places, rows, values, float(scale), pull.reshape(shape), True)

    return sums.reshape(shape[0], -1), pullback


@njit(error_model="numpy")
def _strips(centre: float, scale: float, masses: Floats) -> tuple[int, int]:
    """Write a Gaussian's mass in the unit strips near it, and its derivative by the scale."""
    count = masses.shape[1]
    reach = _REACH * scale if _REACH * scale < count else count
    first = min(max(math.floor(centre - reach), 0), count - 1)
    last = min(max(math.floor(centre + reach), 0), count - 1)
    below = by_scale = 0.0
    for strip in range(first, last):
        edge = (strip + 1 - centre) / scale
        mass = 0.5 * math.erfc(-edge / math.sqrt(2))
        slope = -edge * math.exp(-edge * edge / 2) / (scale * math.sqrt(2 * math.pi))
        masses[0, strip], masses[1, strip] = mass - below, slope - by_scale
        below, by_scale = mass, slope
    masses[0, last], masses[1, last] = 1 - below, -by_scale
    return first, last + 1


@njit(error_model="numpy")
def _sweep(
    places: Floats, rows: Ints, values: Floats, scale: float, grid: Floats, backward: bool
) -> tuple[Floats, float]:
    """Add the values to the ``grid``; or, going backward, pull its gradient back to them."""
    across, up = np.empty((2, grid.shape[2])), np.empty((2, grid.shape[1]))
    by_values, by_scale = np.zeros_like(values), 0.0
    for event in range(values.shape[1]):
        west, east = _strips(places[event, 0], scale, across)
        south, north = _strips(places[event, 1], scale, up)
        for part in range(2):
            row, value = rows[part, event], values[part, event]
            for y in range(south, north):
                for x in range(west, east):
                    if backward:
                        by_values[part, event] += grid[row, y, x] * up[0, y] * across[0, x]
                        slope = up[1, y] * across[0, x] + up[0, y] * across[1, x]
                        by_scale += grid[row, y, x] * value * slope
                    else:
                        grid[row, y, x] += value * up[0, y] * across[0, x]
    return by_values, by_scale
