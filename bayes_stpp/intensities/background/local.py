"""Local levels: how districts, or marks, rise and fall against the rest, and keep their own hours.

    factor(t, unit) = drift(epoch of t, unit) · cycle(phase of t, unit)

Each is the posterior mean of a gamma factor, (1 + v · observed) / (1 + v · expected). Its variance
v is learned, and at 0 the factor is 1. The drift observes the discounted counts of earlier epochs,
and expects a district to have its share of the surface, and a mark its share of the training.
The cycle observes the training counts of the folds before t, so that no event explains itself.

The usual shares are only estimates. So events after the training window first bring them up to
date, as further training events would, and the drift is a departure from that. A growing surface
does so for districts by itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.clock import HOUR, Clock
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.stored import storable
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.calendar import weekday
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import Draws, Launch, thin
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.ops.arrays import Bools, Floats, Ints, tensor
from bayes_stpp.ops.scan import linear_scan

#: Neither factor goes above this, so that a unit with next to no events cannot take over.
HIGHEST = 8.0
#: Later events are weighed against a unit's training events, and this many more.
_STEADYING = 5.0
#: A fold has at least this many epochs, and an epoch lasts at most so many days.
_EPOCHS_PER_FOLD, _LONGEST_EPOCH = 3, 14.0
#: The kinds of day (all seven, weekdays and weekends, or one) and the parts of a day, finest first.
_PHASES = ((7, 24), (7, 12), (2, 12), (2, 6), (2, 3), (7, 1), (2, 1), (1, 12), (1, 6), (1, 3))
#: A cycle needs this many training events for each phase and unit.
_EVENTS_PER_PHASE = 2.0
#: Finds a surface's stage at each time.
Stage = Callable[[Floats], Ints]
#: Gives some rows of the share that is expected of each unit, ``[rows, draws, units]``.
Usual = Callable[[Draws, Ints], Floats]


@storable("local level")
@dataclass(frozen=True, eq=False)
class LocalLevel:
    """The factors of the tiles of a ``tiling``, or of the marks if there is none.

    Attributes
    ----------
    folds, epochs
        The edges in time of the folds, and the number of epochs in each.
    days, hours
        The kinds of day and the parts of a day, which together make the phases.
    training
        The fold, phase and unit of each training event, as one number.
    causal
        If not, as in formats 1 and 2, a fold sees later folds too, and the surface does not grow.
    """

    tiling: Tiling | None
    size: int
    clock: Clock
    folds: Floats
    epochs: int
    days: int = 1
    hours: int = 1
    training: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    causal: bool = False

    @classmethod
    def of(
        cls, data: Observation, tiling: Tiling | None, folds: Floats, cycles: tuple[str, ...]
    ) -> "LocalLevel":
        """Choose epochs, and the finest phases that the training events can fill."""
        events, clock = data.scored, data.domain.clock
        size = data.domain.kinds if tiling is None else len(tiling)
        epochs = math.ceil((folds[1] - folds[0]) / _LONGEST_EPOCH) if clock.dated else 0
        layout = tiling, size, clock, folds, max(epochs, _EPOCHS_PER_FOLD)
        usable = (
            (days, hours)
            for days, hours in _PHASES
            if (days == 1 or "weekly" in cycles)
            and (hours == 1 or "daily" in cycles)
            and days * hours * size * _EVENTS_PER_PHASE <= len(events)
        )
        days, hours = next(usable, (1, 1))
        bare = cls(*layout, days, hours)
        training = bare.stratum(events.time) * size + bare.locate(events)
        return cls(*layout, days, hours, training, causal=True)

    @property
    def name(self) -> str:
        """The first word of its parameters' names."""
        return "mark" if self.tiling is None else "place"

    @property
    def phases(self) -> int:
        """The number of phases; 1 if there is no cycle."""
        return self.days * self.hours

    @property
    def epoch(self) -> float:
        """The time between updates of the drift."""
        return float(self.folds[1] - self.folds[0]) / self.epochs

    def locate(self, events: Table) -> Ints:
        """Find the unit of each event."""
        return events.mark if self.tiling is None else self.tiling.locate(events.xy)

    def index(self, time: Floats) -> Ints:
        """Find the epoch of each time."""
        # The allowance puts a time that is on an edge, but for rounding, after it.
        epoch = np.floor((time - self.folds[0]) / self.epoch + 1e-9).astype(np.int64)
        # But a window may end just after its last event, which is still in the last fold.
        return epoch - (self.is_later(epoch) & (time < self.folds[-1]))

    def fold(self, epoch: Ints) -> Ints:
        """Find the fold of each epoch, from 1. All time outside the training window is fold 0."""
        fold = epoch // self.epochs + 1
        return np.where((fold > 0) & (fold < len(self.folds)), fold, 0)

    def stratum(self, time: Floats) -> Ints:
        """Number the fold and the phase of each time together."""
        phase = np.zeros(len(time), dtype=np.int64)
        if self.phases > 1:
            wall = self.clock.local(time) + 1e-9
            day = {7: weekday(wall), 2: weekday(wall) // 5, 1: phase}[self.days]
            phase = day * self.hours + (wall % 1 * self.hours).astype(np.int64)
        return self.fold(self.index(time)) * self.phases + phase

    def epoch_edges(self, start: float, end: float) -> Floats:
        """Return the edges of the epochs, from the first after ``start`` to past ``end``."""
        first, last = self.index(np.array([start, end]))
        numbers = np.arange(first + 1, last + 2)
        ends_training = self.is_later(numbers) & ~self.is_later(numbers - 1)
        return np.where(ends_training, self.folds[-1], self.folds[0] + self.epoch * numbers)

    def breaks(self, start: float, end: float) -> Floats:
        """Return the times at which a factor may change."""
        edges = self.epoch_edges(start, end)
        if self.phases == 1:
            return edges
        midnight = self.clock.floor(float(self.folds[0]))
        hours = self.clock.grid(midnight, HOUR, start, end)
        phase = self.stratum(hours) % self.phases
        return np.union1d(edges, hours[1:][np.diff(phase) != 0])

    @cached_property
    def _observed(self) -> Floats:
        """The training counts that each fold sees, ``[folds + 1, phases, units]``."""
        shape = len(self.folds), self.phases, self.size
        counts = np.bincount(self.training, minlength=math.prod(shape)).reshape(shape)
        seen = counts.sum(axis=0) - counts
        if self.causal:
            seen[1:] = counts[:-1].cumsum(axis=0)
        return seen.astype(float)

    @cached_property
    def _shares(self) -> Floats:
        counts = self._observed.sum(axis=1)
        return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)

    @cached_property
    def usual(self) -> Floats:
        """Each unit's share of the training events, for each fold, ``[folds + 1, units]``."""
        return self._shares[[0] * len(self.folds)] if self.causal else self._shares

    @cached_property
    def by_phase(self) -> Floats:
        """The observed and the expected counts of the cycle, ``[2, strata, units]``."""
        expected = self._observed.sum(axis=2, keepdims=True) * self._shares[:, None]
        return np.stack([self._observed, expected]).reshape(2, -1, self.size)

    @property
    def follows_surface(self) -> bool:
        """Whether its usual shares are those of a growing surface."""
        return self.causal and self.tiling is not None

    def usual_row(self, epoch: Ints, stage: Stage | None) -> Ints:
        """Find each epoch's row of the usual shares: its fold, or the stage at its start."""
        if stage is None or not self.follows_surface:
            return self.fold(epoch)
        return stage(self.folds[0] + self.epoch * (epoch + 1e-6))

    def is_later(self, epoch: Ints) -> Bools:
        """Tell which epochs follow the training window."""
        return epoch >= self.epochs * (len(self.folds) - 1)

    def drift(self, sd: Any, recent: Any, later: Any | None, usual: Any) -> Any:
        """Return the drift from ``[..., units]`` counts: discounted, and since the training."""
        update = 1.0
        if later is not None and not self.follows_surface:
            known = len(self.training) * usual + _STEADYING
            update = ((known + later) / (known + later.sum(-1)[..., None] * usual)).clip(
                max=HIGHEST
            )
        expected = recent.sum(-1)[..., None] * usual * update
        return (update * ratio(sd, recent, expected)).clip(max=HIGHEST)

    def counts(self, events: Table, row: Ints, rows: int) -> Floats:
        """Count events by their ``row`` and unit."""
        slot = row * self.size + self.locate(events)
        return events.tally(slot, rows * self.size).reshape(rows, self.size).astype(float)


def ratio(sd: Any, observed: Any, expected: Any) -> Any:
    """Return a gamma factor's posterior mean, for arrays or tensors."""
    return ((1 + sd**2 * observed) / (1 + sd**2 * expected)).clip(max=HIGHEST)


class LocalFactors:
    """The factors at some ``moments``, given the events before each.

    Attributes
    ----------
    row, stratum
        Each moment's row in the drift and in the cycle.
    """

    def __init__(
        self, level: LocalLevel, events: Table, moments: Table, stage: Stage | None
    ) -> None:
        self._level = level
        # An event first counts in the epoch after its own.
        epochs = np.concatenate([level.index(moments.time), level.index(events.time) + 1])
        sequences = np.concatenate([moments.sequence, events.sequence])
        first = epochs.min(initial=0)
        stride = epochs.max(initial=0) - first + 1
        keys, row = np.unique(sequences * stride + epochs - first, return_inverse=True)
        sequence, epoch = np.divmod(keys, stride)
        self._counts = tensor(level.counts(events, row[len(moments) :], len(keys)))
        self._continues = tensor(np.diff(sequence, prepend=-1) == 0)
        self._later = None
        if (is_later := level.is_later(epoch + first - 1)).any():
            self._later = linear_scan(self._continues, self._counts * tensor(is_later)[:, None])
        self._gap = tensor(np.diff(epoch, prepend=0).clip(0))
        self._usual_row = torch.from_numpy(level.usual_row(epoch + first, stage))
        strata, self.stratum = np.unique(level.stratum(moments.time), return_inverse=True)
        self._by_phase = tensor(level.by_phase[:, strata])
        self._has_cycle = level.phases > 1
        self.row = row[: len(moments)]

    def __call__(self, params: Params, usual: Tensor) -> tuple[Tensor, Tensor]:
        """Return the drift, ``[rows, units]``, and the cycle, ``[strata, units]``.

        ``usual`` is the share that the drift expects of each unit; see ``usual_row``.
        """
        fading = -self._level.epoch / params[f"{self._level.name}_drift_memory"]
        recent = linear_scan(self._continues * (self._gap * fading).exp(), self._counts)
        sd = params[f"{self._level.name}_drift_sd"]
        drift = self._level.drift(sd, recent, self._later, usual.index_select(0, self._usual_row))
        if not self._has_cycle:
            return drift, torch.ones_like(self._by_phase[0])
        return drift, ratio(params[f"{self._level.name}_cycle_sd"], *self._by_phase)


class Districts(NamedTuple):
    """A tiling and the factors of some paths, as compiled loops take them."""

    west: float
    south: float
    side: float
    columns: int
    rows: int
    drift: Floats
    cycle_sd: Floats
    by_phase: Floats
    peak: Floats


#: Stands in for them where districts have no levels of their own.
NO_DISTRICTS = Districts(
    0.0, 0.0, 1.0, 0, 0, np.empty((0, 0)), np.empty(0), np.empty((2, 0, 0)), np.empty(0)
)


class LocalPaths:
    """The factors of simulated paths, whose drift takes in each path's own events."""

    def __init__(
        self, level: LocalLevel, usual: Usual, launch: Launch, stage: Stage | None
    ) -> None:
        self._level, self._launch = level, launch
        draws, draw, history = launch.draws, launch.draw, launch.history
        self._sd = draws[f"{level.name}_drift_sd"][draw, None]
        self._now = int(level.index(np.array([launch.start]))[0])
        ages, row = np.unique(self._now - level.index(history.time), return_inverse=True)
        counts = level.counts(history, row, len(ages))
        kept = np.exp(-level.epoch / draws[f"{level.name}_drift_memory"])[:, None]
        self._kept = kept[draw]
        self._recent = (kept ** (ages[ages > 0] - 1) @ counts[ages > 0])[draw]
        self._arrived = np.tile(counts[ages == 0].sum(axis=0), (len(draw), 1))
        later = counts[(ages > 0) & level.is_later(self._now - ages)].sum(axis=0)
        self._later = np.tile(later, (len(draw), 1))
        self._cycle_sd = np.zeros(len(draw))
        if level.phases > 1:
            self._cycle_sd = draws[f"{level.name}_cycle_sd"][draw]
        self._cycle_peak = ratio(self._cycle_sd.max(), *level.by_phase).max(axis=0).clip(1)
        self._edges, self._first = level.epoch_edges(launch.start, launch.end), self._now
        epochs = self._now + np.arange(len(self._edges) + 1)
        rows, self._row = np.unique(level.usual_row(epochs, stage), return_inverse=True)
        self._usual = usual(draws, rows)
        launch.watch(self._edges, self._observe)

    @cached_property
    def drift(self) -> Floats:
        """``[paths, units]``, in the current epoch."""
        draw = self._launch.draw
        distinct = own = np.arange(len(draw))
        if self._now == self._first:  # The paths of one draw have not yet parted.
            _, distinct, own = np.unique(draw, return_index=True, return_inverse=True)
        usual = self._usual[self._row[self._now - self._first], draw[distinct]]
        known = self._sd[distinct], self._recent[distinct], self._later[distinct]
        return self._level.drift(*known, usual)[own]

    @cached_property
    def _peak(self) -> Floats:
        return (self.drift * self._cycle_peak).max(axis=1)

    def _observe(self, events: Table, end: float) -> None:
        slot = events.sequence * self._level.size + self._level.locate(events)
        np.add.at(self._arrived.reshape(-1), slot, 1.0)
        if end >= self._edges[0]:
            self._later += self._arrived * self._level.is_later(np.array(self._now))
            self._edges, self._now = np.append(self._edges[1:], np.inf), self._now + 1
            self._recent = self._recent * self._kept + self._arrived
            self._arrived = np.zeros_like(self._arrived)
            for stale in ("drift", "_peak"):
                vars(self).pop(stale, None)

    def districts(self, time: Floats) -> tuple[Districts, Ints]:
        """Return the factors in the current epoch, and the stratum of each time."""
        level, tiling = self._level, self._level.tiling
        assert tiling is not None
        west, south = tiling.corner.tolist()
        layout = west, south, tiling.side, tiling.columns, tiling.rows
        factors = self.drift, self._cycle_sd, level.by_phase, self._peak
        stratum = level.stratum(time) if level.phases > 1 else np.zeros(len(time), np.int64)
        return Districts(*layout, *factors), stratum

    def accept(self, candidates: Table) -> Bools:
        """Keep each candidate in proportion to its factor."""
        path = candidates.sequence
        factor = self.factor_at(path, candidates.time, self._level.locate(candidates))
        return thin(factor, self._peak[path], self._launch.rng)

    def factor_at(self, path: Ints, time: Floats, unit: Ints | slice) -> Floats:
        """Return the factor of one unit on each path, or of a slice as ``[paths, units]``."""
        level, drift = self._level, self.drift[path, unit]
        if level.phases == 1:
            return drift
        sd = self._cycle_sd[path] if drift.ndim == 1 else self._cycle_sd[path, None]
        return drift * ratio(sd, *level.by_phase[:, level.stratum(time), unit])
