"""How coarsely a file records times and places."""

from dataclasses import dataclass

import numpy as np

from bayes_stpp.data.clock import HOUR, MONTH, Clock
from bayes_stpp.data.months import PERIODS
from bayes_stpp.data.region import distinct
from bayes_stpp.data.stored import storable
from bayes_stpp.data.table import Table
from bayes_stpp.ops.arrays import Floats

#: Half a short city block, in km: geocoders move an event about this far to reach an address.
ADDRESS_SCALE = 0.05
#: Fewer exact repeats than this share of events, or than three, are taken for chance.
_CHANCE_REPEATS = 0.002
_TICKS = {
    "the day": 1.0,
    "the hour": HOUR,
    "the half hour": HOUR / 2,
    "the quarter hour": HOUR / 4,
    "five minutes": HOUR / 12,
    "the minute": HOUR / 60,
    "the second": HOUR / 3600,
}


@storable("resolution")
@dataclass(frozen=True)
class Resolution:
    """The scales below which a kernel would fit rounding and not the process.

    Attributes
    ----------
    time
        The tick that most times lie on, in days; zero if there is none.
    space
        The least spatial scale in km; zero if places do not repeat.
    repeats
        The share of events at exactly the place of an event at another time.
    """

    time: float = 0.0
    space: float = 0.0
    repeats: float = 0.0

    @classmethod
    def detect(
        cls, events: Table, clock: Clock, spatial: bool, on_earth: bool, months: int = 0
    ) -> "Resolution":
        """Measure the resolution of events in model units. ``months`` is as in ``Events``."""
        tick = months * MONTH or (_tick(events.time, clock) if len(events) else 0.0)
        if not (spatial and len(events)):
            return cls(tick)
        places = distinct(events.xy)
        # Rows that repeat both time and place are one incident, and cannot excite each other.
        ordered = events.values[np.lexsort(events.values[:, :3].T), :3]
        visits = 1 + int(np.diff(ordered, axis=0).any(axis=1).sum())
        repeats = 1 - len(places) / visits
        if visits - len(places) < 3 or repeats < _CHANCE_REPEATS or len(places) < 2:
            return cls(tick, 0.0, repeats)
        from scipy.spatial import KDTree

        # With few repeats most places are seen once, so only the closest show the true spacing.
        # Gaussians half a spacing wide sum to a flat surface, with no spike on a repeat.
        spacing = np.quantile(KDTree(places).query(places, k=2)[0][:, 1], min(repeats, 0.5))
        return cls(tick, max(float(spacing) / 2, ADDRESS_SCALE if on_earth else 0.0), repeats)

    def describe(self, clock: Clock) -> list[str]:
        """Say what was found, a sentence each for time and place."""
        notes = []
        if clock.dated and (period := PERIODS.get(round(self.time / MONTH))):
            notes.append(f"Times are known only to the {period}, so models spread them over it.")
        elif self.time:
            names = {tick: name for name, tick in _TICKS.items()} if clock.dated else {}
            notes.append(f"Most times are rounded to {names.get(self.time, f'{self.time:.3g}')}.")
        if self.space:
            notes.append(
                f"{self.repeats:.1%} of events repeat a place exactly, so places are taken as "
                f"rounded to about {self.space:.3g} km."
            )
        return notes


def _tick(times: Floats, clock: Clock) -> float:
    if clock.dated:
        wall = clock.local(times)
        for tick in _TICKS.values():
            if (np.abs(wall / tick - np.rint(wall / tick)) * tick < 1e-10).mean() > 0.5:
                return tick
        return 0.0
    gaps = np.diff(np.unique(times))
    if len(gaps) < 10:
        return 0.0
    steps = gaps / gaps.min()
    return float(f"{gaps.min():.6g}") if np.abs(steps - np.rint(steps)).max() < 1e-3 else 0.0
