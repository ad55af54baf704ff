"""The factor by which offspring follow the background's hours, weekdays and holidays.

    factor(t) = 1 + offspring_cycle · (course(t) / its mean over an ordinary week - 1)

It averages 1 over such a week, so ``branching`` keeps its meaning.
"""

from dataclasses import replace

import numpy as np
from torch import Tensor

from bayes_stpp.intensities.background.calendar import CYCLES, Calendar, Slots
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.ops.arrays import Floats

#: Offspring with a mean delay well below this many days multiply within one busy part of a day.
_BUSY_HOURS = 0.1


class OffspringCycle:
    """The factor for one calendar. Seasons and covariates are left to the background."""

    def __init__(self, calendar: Calendar) -> None:
        cycles = tuple(name for name in calendar.cycles if name != "yearly")
        self.calendar = replace(calendar, cycles=cycles, covariates=None)
        edges = np.arange(7 * 24 + 1) / 24
        columns = [CYCLES[name].features(edges[1:] - 1 / 48) for name in cycles]
        self._week = Slots(edges, np.hstack([np.empty((7 * 24, 0)), *columns]), cycles)

    def __call__(self, params: Params, slots: Slots) -> Tensor:
        """Return the factor in each of the calendar's slots."""
        course = slots.log_course(params).exp() / self._week.log_course(params).exp().mean()
        return 1 + params["offspring_cycle"] * (course - 1)

    def by_draw(self, draws: Draws, slots: Slots, some: slice) -> Floats:
        """Return the factor in some slots, ``[draws, slots]``."""
        usual = self._week.courses(draws).mean(axis=1, keepdims=True)
        return 1 + draws["offspring_cycle"][:, None] * (slots.courses(draws, some) / usual - 1)

    def peak(self, params: Params, delay: Tensor) -> Tensor:
        """Return the most by which the factor speeds a cascade with this mean delay."""
        course = self._week.log_course(params).exp()
        excess = params["offspring_cycle"] * (course.max() / course.mean() - 1)
        return 1 + excess / (1 + delay / _BUSY_HOURS)
