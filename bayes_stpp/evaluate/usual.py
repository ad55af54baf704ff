"""What is usual for a forecast's bins and cells, to say how far it departs from that."""

from dataclasses import dataclass

import numpy as np

from bayes_stpp.data.domain import Observation
from bayes_stpp.evaluate.baseline import seasonal_mean
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.predict.result import Forecast

#: Dated events are usual as they were in the last 52 weeks.
_DAYS = 364.0
#: A change is given only from a mean that rests on about this many events.
_MIN_EVENTS = 10


@dataclass(frozen=True, eq=False)
class Usual:
    """The mean count at the same time of the week, over the stretch ``start`` to ``end``.

    Attributes
    ----------
    counts, firm
        ``[1 + bins, cells]``, the whole horizon first: the mean, and whether enough events lie
        behind it to measure a change from.
    """

    counts: Floats
    firm: np.ndarray
    start: float
    end: float

    @classmethod
    def of(cls, forecast: Forecast, data: Observation) -> "Usual | None":
        """Average the record before the forecast; ``None`` if there is none on its clock."""
        edges, clock, window = forecast.edges, forecast.clock, data.window
        start, end = float(window.since.min()), float(min(edges[0], window.end.max()))
        if clock.dated:
            start = max(start, clock.shift(end, -_DAYS))
        if data.domain.own_windows or end <= start:
            return None
        past = data.between(start, end)
        if not len(past.scored):
            return None
        counts = seasonal_mean(past, edges, forecast.cells)
        counts = np.vstack([counts.sum(axis=0), counts])
        lengths = np.append(edges[-1] - edges[0], np.diff(edges))
        if clock.dated and end - start >= 14:  # Only one such bin in each week is averaged.
            lengths = np.maximum(lengths, 7)
        return cls(counts, counts * (end - start) / lengths[:, None] >= _MIN_EVENTS, start, end)
