"""The effect of holidays on the log rate: one that all share, and each name's own departure."""

from dataclasses import dataclass

import numpy as np

from bayes_stpp.data.context.holidays import Holidays
from bayes_stpp.ops.arrays import Floats, Ints

#: The days that a holiday bears on, and how far each lies from it.
AROUND = {"before": -1, "on": 0, "after": 1}


@dataclass(frozen=True, eq=False)
class HolidayTerms:
    """``names`` have effects of their own. Any other holiday has the shared effect alone."""

    holidays: Holidays
    names: tuple[str, ...]

    def features(self, days: Ints) -> Floats:
        """Return the indicators of ascending local dates: the shared ones, then those by name."""
        features = np.zeros((len(days), 1 + len(self.names), len(AROUND)))
        place = {name: index + 1 for index, name in enumerate(self.names)}
        own = np.array([place.get(name, 0) for name in self.holidays.names])[self.holidays.which]
        for column, offset in enumerate(AROUND.values()):
            dates = self.holidays.days + offset
            hit = np.isin(dates, days)
            if offset:  # A holiday beside another keeps its own effect.
                hit &= ~np.isin(dates, self.holidays.days)
            row = np.searchsorted(days, dates[hit])
            features[row, 0, column] = features[row, own[hit], column] = 1
        return features.reshape(len(days), -1)
