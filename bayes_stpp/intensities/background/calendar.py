"""The background's course in time: cycles of the local clock, holidays and covariates.

    log course(t) = Σ features(t) · coefficients

The features are held constant within each hour, or each day if nothing changes faster, so that
the integral is a finite sum and times rounded to the hour cannot be fitted as spikes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.clock import HOUR, Clock
from bayes_stpp.data.context.covariates import TimeCovariates
from bayes_stpp.intensities.background.holidays import HolidayTerms
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import Draws, count_draws
from bayes_stpp.ops.arrays import Floats, Ints, tensor

YEAR = 365.2425
DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_HOLIDAY_EFFECTS = ("holiday_effect", "holiday_own")


def weekday(wall: Floats) -> Ints:
    """Number the days from Monday as 0; 1970 began on a Thursday."""
    return (np.floor(wall).astype(np.int64) + 3) % 7


def harmonics(turns: Floats, count: int) -> Floats:
    """Return cos and sin of 1 to ``count`` times the phase, ``[times, 2 · count]``."""
    angle = 2 * np.pi * (turns % 1)[:, None] * np.arange(1, count + 1)
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1).reshape(len(turns), 2 * count)


class Cycle(NamedTuple):
    """One group of features: their labels, their prior standard deviations, and their values."""

    labels: tuple[str, ...]
    spreads: Floats
    features: Callable[[Floats], Floats]


def _waves(count: int, spread: float, features: Callable[[Floats], Floats]) -> Cycle:
    orders = np.repeat(np.arange(1, count + 1), 2)
    labels = tuple(f"{('cos', 'sin')[i % 2]} {order}" for i, order in enumerate(orders))
    return Cycle(labels, spread / orders, features)  # Higher harmonics are expected to be weaker.


def _weekend(wall: Floats) -> Floats:
    return harmonics(wall, 3) * (np.where(weekday(wall) >= 5, 5, -2) / 7)[:, None]


#: Each feature averages zero over its period, so that the cycles leave the overall rate alone.
CYCLES = {
    "daily": _waves(6, 1.0, lambda wall: harmonics(wall, 6)),
    "weekly": Cycle(DAYS, np.full(7, 0.3), lambda wall: (np.eye(7) - 1 / 7)[weekday(wall)]),
    "weekend": _waves(3, 0.5, _weekend),
    "yearly": _waves(3, 0.3, lambda wall: harmonics(wall / YEAR, 3)),
}


@dataclass(frozen=True, eq=False)
class Calendar:
    """The cycles and time covariates in use. Covariates enter as (value - mean) / spread."""

    clock: Clock
    origin: float
    cycles: tuple[str, ...] = ()
    covariates: TimeCovariates | None = None
    mean: Floats | float = 0.0
    spread: Floats | float = 1.0
    holidays: HolidayTerms | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that hold the coefficients, in the features' order."""
        return self.cycles + (("time_effect",) if self.covariates else ())

    def covering(self, *times: Floats) -> "Slots":
        """Return the slots that cover all these times."""
        every = np.concatenate(times)
        if not len(every):
            earliest = self.covariates.edges[0] if self.covariates else -np.inf
            every = np.array([max(self.origin, earliest)])
        return self.slots(float(every.min()), float(every.max()))

    def slots(self, start: float, end: float) -> "Slots":
        """Divide a span into the slots on which the course is constant."""
        edges = np.array([start, end])
        if self.cycles or self.holidays:
            hourly = "daily" in self.cycles or self.clock.timezone
            edges = self.clock.grid(self.origin, HOUR if hourly else 1.0, start, end)
        if self.covariates:
            self.covariates.require(start, end, self.clock)
        middle = (edges[1:] + edges[:-1]) / 2
        wall = self.clock.local(middle) if self.cycles else middle
        columns = [np.empty((len(wall), 0)), *(CYCLES[c].features(wall) for c in self.cycles)]
        features = np.hstack(columns)
        if self.covariates and end > start:
            steps = self.covariates.edges
            finer = np.union1d(edges, steps[(steps > start) & (steps < end)])
            features = features[np.searchsorted(edges, finer[:-1], side="right") - 1]
            edges = finer
        if self.covariates:
            values = (self.covariates.at(np.maximum(edges[:-1], start)) - self.mean) / self.spread
            features = np.hstack([features, values])
        if self.holidays is None:
            return Slots(edges, features, self.names)
        dates = np.floor(self.clock.local((edges[1:] + edges[:-1]) / 2)).astype(np.int64)
        days, day = np.unique(dates, return_inverse=True)
        return Slots(edges, features, self.names, (day, self.holidays.features(days)))


class Slots:
    """Consecutive stretches of time with their features, ``[slots, features]``.

    Parameters
    ----------
    holidays
        The number of each slot's day, and each day's indicators.
    """

    def __init__(
        self,
        edges: Floats,
        features: Floats,
        names: tuple[str, ...],
        holidays: tuple[Ints, Floats] | None = None,
    ) -> None:
        self.edges, self._features, self._names = edges, torch.from_numpy(features), names
        self._widths, self._holidays = tensor(np.diff(edges)), holidays

    def index(self, times: Floats) -> Ints:
        """Find the slot of each time."""
        return np.searchsorted(self.edges[1:-1], times, side="right")

    def log_course(self, params: Params) -> Tensor:
        """Return the log course in each slot, ``[slots]``."""
        value = torch.zeros_like(self._widths)
        if self._names:
            value = self._features @ torch.cat([params[name] for name in self._names])
        if self._holidays is None:
            return value
        day, indicators = map(torch.from_numpy, self._holidays)
        effects = torch.cat([params[name].ravel() for name in _HOLIDAY_EFFECTS])
        return value + (indicators @ effects).index_select(0, day)

    def courses(self, draws: Draws, slots: slice = slice(None)) -> Floats:
        """Return the course in some slots for every draw, ``[draws, slots]``."""
        count = count_draws(draws)
        columns = [np.empty((count, 0)), *(draws[name] for name in self._names)]
        values = np.hstack(columns) @ self._features.numpy()[slots].T
        if self._holidays is not None:
            day, indicators = self._holidays
            effects = np.hstack([draws[name].reshape(count, -1) for name in _HOLIDAY_EFFECTS])
            values += effects @ indicators[day[slots]].T
        return np.exp(values)

    def integrator(self, start: Floats, end: Floats) -> Callable[[Tensor], Tensor]:
        """Return a function from the log course to its integral over each interval."""
        times = np.stack([start, end])
        index = self.index(times)
        slot, into = torch.from_numpy(index), tensor(times - self.edges[index])

        def integrate(log_course: Tensor) -> Tensor:
            course = log_course.exp()
            areas = course * self._widths
            whole, part = (areas.cumsum(0) - areas)[slot], course[slot] * into
            return (whole[1] - whole[0]) + (part[1] - part[0])

        return integrate
