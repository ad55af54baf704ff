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
#: Neighbours are counted for at most this many events.
_SAMPLE = 4000
#: Places crowd within a radius if near pairs are this many times those out to twice as far. In a
#: plane chance gives a third, and along a road 1. It must also concern this share of the places.
_CROWDING, _CROWDED_SHARE = 1.5, 0.01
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
    near_repeats
        If too few do so, the share of events that do within metres.
    """

    time: float = 0.0
    space: float = 0.0
    repeats: float = 0.0
    near_repeats: float = 0.0

    @property
    def recurs(self) -> bool:
        """Whether events come back to the same addresses, and a least scale blurs those."""
        return self.space > 0 and max(self.repeats, self.near_repeats) >= _CHANCE_REPEATS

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
            near = crowding(places, ADDRESS_SCALE / 2) if on_earth else 0.0
            return cls(tick, ADDRESS_SCALE if near else 0.0, repeats, near)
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
            how = "within metres" if self.near_repeats else "exactly"
            notes.append(
                f"{self.near_repeats or self.repeats:.1%} of events repeat a place {how}, so "
                f"places are taken as rounded to about {self.space:.3g} km."
            )
        return notes


def spaced_sample(xy: Floats) -> Floats:
    """Take a few thousand of some places, the same whatever their order."""
    if len(xy) <= _SAMPLE:
        return xy
    return xy[np.lexsort(xy.T)[np.linspace(0, len(xy) - 1, _SAMPLE).astype(np.int64)]]


def neighbours(xy: Floats, sample: Floats, radii: list[float]) -> Floats:
    """Count the others within each radius of a sample of some places, ``[radii, sample]``."""
    from scipy.spatial import KDTree

    tree = KDTree(xy, balanced_tree=False, compact_nodes=False)
    return np.array([tree.query_ball_point(sample, r, return_length=True) for r in radii]) - 1.0


def crowding(places: Floats, radius: float) -> float:
    """Return the share of distinct places that repeat one within a radius; 0 if chance would do."""
    sample = spaced_sample(places)
    inner, outer = neighbours(places, sample, [radius, 2 * radius])
    # Each place has one vote, so that one crowd does not speak for all.
    near, far = (inner / outer.clip(1)).sum(), ((outer - inner) / outer.clip(1)).sum()
    least = max(_CROWDING * far + 4 * np.sqrt(near + far), _CROWDED_SHARE * len(sample))
    return float(np.mean(inner / (1 + inner))) if near > least else 0.0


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
