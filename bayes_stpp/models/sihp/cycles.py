"""The period of binned counts, and the periodic curves that their background is made of."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_stpp.data.clock import Clock
from bayes_stpp.data.stored import storable
from bayes_stpp.ops.arrays import Floats, Ints

#: Knots in a day, in any longer period, and in one node's week: hourly, and every four hours.
_DAY_KNOTS, _MAX_KNOTS, _NODE_WEEK_KNOTS = 24, 168, 42
#: In periods of at least this many bins, the bins on either side of the same one count too.
_SMOOTH_SLOTS = 12


def dates_of(clock: Clock, edges: Floats) -> Floats:
    """Return the local date of each bin's middle, in days since 1970."""
    return np.floor(clock.local((edges[1:] + edges[:-1]) / 2))


class Curve(NamedTuple):
    """A piecewise linear curve that repeats every ``length`` bins.

    Its ``owner`` is the network, each origin or each destination. If ``split``, the knots are there
    twice: for Monday to Friday, then for weekends.
    """

    owner: str
    axis: str
    length: int
    knots: int
    split: bool = False

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.knots * (1 + self.split)

    def basis(self, numbers: Ints) -> Floats:
        """Return each coefficient's weight in the bins with these numbers, ``[size, bins]``."""
        low, rest = np.divmod(numbers % self.length * self.knots, self.length)
        first = self.knots * (self.split & (numbers // self.length % 7 >= 5))
        basis, bins = np.zeros((self.size, len(numbers))), np.arange(len(numbers))
        basis[first + low, bins] = 1 - rest / self.length
        basis[first + (low + 1) % self.knots, bins] += rest / self.length
        return basis


@storable("cycles")
@dataclass(frozen=True)
class Cycles:
    """A period of ``slots`` bins, or none if that is 0. If it is a day, there is a week too."""

    slots: int
    daily: bool

    @property
    def curves(self) -> dict[str, Curve]:
        """The curves of the pooled background by parameter name, the broadest first."""
        if self.slots < 2:
            return {}
        knots, week = min(self.slots, _DAY_KNOTS if self.daily else _MAX_KNOTS), 7 * self.slots
        curves = {"cycle": Curve("network", "knot", self.slots, knots)}
        if self.daily:
            curves["weekly_cycle"] = Curve("network", "week_knot", week, min(week, _MAX_KNOTS))
        for end in ("origin", "destination"):
            curves[f"{end}_cycle"] = Curve(end, "node_knot", self.slots, knots, self.daily)
        for end in ("origin", "destination") if self.daily else ():
            knots = min(week, _NODE_WEEK_KNOTS)
            curves[f"{end}_weekly_cycle"] = Curve(end, "node_week_knot", week, knots)
        return curves

    @property
    def side(self) -> float:
        """The weight of the bins on either side in previous periods, unless it is learned."""
        return 0.5 if self.slots >= _SMOOTH_SLOTS else 0.0

    def on_sunday(self, numbers: Ints) -> Ints:
        """Return the number of the bin at the same time of day on a Sunday."""
        return 6 * self.slots + self.phase(numbers)

    def phase(self, numbers: Ints) -> Ints:
        """Return each bin's place in its period."""
        return numbers % max(self.slots, 1)

    def opens(self, numbers: Ints) -> np.ndarray:
        """Tell which bins are the first of their period."""
        return np.diff(numbers // self.slots, prepend=numbers[:1] // self.slots) > 0

    def previous(self, numbers: Ints, periods: int, alike: bool) -> tuple[Ints, Ints]:
        """Find the same bin one period back, and ``periods`` + 1 back; -1 where there is none.

        If ``alike``, weekdays look back only to weekdays, and weekends to weekends.
        """
        kind = self.phase(numbers) * 2
        if alike and self.daily:
            kind += numbers // self.slots % 7 >= 5
        # An hour that the clock repeats must not take its own first passing for yesterday.
        bins = pd.Series(np.arange(len(numbers)))
        kind = np.where(pd.Index(numbers).duplicated(), -1 - bins, kind)
        last, expired = (bins.groupby(kind).shift(by, fill_value=-1) for by in (1, periods + 1))
        return last.to_numpy(np.int64, copy=True), expired.to_numpy(np.int64, copy=True)
