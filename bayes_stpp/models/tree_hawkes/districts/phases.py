"""The hours and kinds of day in which a district's share of the background may differ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_stpp.data.clock import Clock
from bayes_stpp.intensities.background.calendar import harmonics, weekday
from bayes_stpp.ops.arrays import Floats, Ints

_WAVES = ("cos 1", "sin 1", "cos 2", "sin 2")
#: Higher harmonics are expected to be weaker.
_WAVE_SPREADS = np.array([1.0, 1.0, 0.5, 0.5])


@dataclass(frozen=True, eq=False)
class Phases:
    """Each hour of a weekday and of a weekend day, as far as the background has those ``cycles``.

    Every feature averages zero over a week.
    """

    clock: Clock
    cycles: tuple[str, ...]

    @property
    def _hours(self) -> int:
        return 24 if "daily" in self.cycles else 1

    @cached_property
    def _columns(self) -> dict[str, tuple[Floats, float]]:
        """By its label, each feature's value in every phase and its relative spread a priori."""
        day, hour = np.divmod(np.arange((1 + ("weekly" in self.cycles)) * self._hours), self._hours)
        columns = {}
        if "daily" in self.cycles:
            waves = zip(_WAVES, harmonics((hour + 0.5) / 24, 2).T, _WAVE_SPREADS, strict=True)
            columns = {label: (wave, spread) for label, wave, spread in waves}
        if "weekly" in self.cycles:
            weekend = day - 2 / 7
            daily = {f"weekend {label}": (weekend * w, s) for label, (w, s) in columns.items()}
            columns |= {"weekend": (weekend, 1.0)} | daily
        return columns

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the features; none if there are no cycles."""
        return tuple(self._columns)

    @property
    def spreads(self) -> Floats:
        """The relative spread of each feature's coefficient a priori."""
        return np.array([spread for _, spread in self._columns.values()])

    @cached_property
    def features(self) -> Floats:
        """``[phases, features]``."""
        columns = [values for values, _ in self._columns.values()]
        return np.column_stack(columns) if columns else np.empty((1, 0))

    def index(self, time: Floats) -> Ints:
        """Find the phase of each time."""
        if not self.labels:
            return np.zeros(len(time), np.int64)
        # The allowance puts a time that is on the hour, but for rounding, after it.
        wall = self.clock.local(time) + 1e-9
        is_weekend = (weekday(wall) >= 5) & ("weekly" in self.cycles)
        return is_weekend * self._hours + (wall % 1 * self._hours).astype(np.int64)

    def breaks(self, edges: Floats) -> Floats:
        """Return those of the calendar's ``edges`` at which the phase changes."""
        return edges[1:-1][np.diff(self.index((edges[1:] + edges[:-1]) / 2)) != 0]
