"""How far places and weekdays keep hours of their own, judged from the training counts.

Any record shows such differences, whether or not they are there, and the posterior's mode cannot
judge a scale. So the scales are set beforehand, by empirical Bayes. Each stretch of the window has
a table of counts, such as by kind of time and district, whose margins give each count's expected
value. Departures that are real come back in other stretches; chance and bursts do not.
"""

import numpy as np

from bayes_stpp.data.domain import Observation
from bayes_stpp.intensities.background.calendar import weekday
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.ops.arrays import Floats, Ints

#: The window is cut into this many stretches, its times into at most this many kinds, and a day
#: into this many parts.
_STRETCHES, _KINDS, _PARTS = 6, 12, 8
#: The candidates for a relative spread. Its prior is log-normal, with a log sd of 1.
_SPREADS = np.geomspace(0.005, 1.5, 200)
#: The prior medians, among districts and among weekdays.
_BY_DISTRICT, _BY_WEEKDAY = 0.12, 0.05


def district_spread(data: Observation, features: Floats, districts: Tiling) -> float:
    """Return the relative spread of a district's share of the events, between kinds of time.

    ``features`` are what the time network reads at each training event.
    """
    if not features.shape[1]:
        return 0.0
    counts = np.zeros((_STRETCHES, _KINDS, len(districts)))
    np.add.at(counts, (_stretches(data), _kinds(features), districts.locate(data.scored.xy)), 1)
    return _spread(counts[:, None], _BY_DISTRICT)


def weekday_spread(data: Observation) -> float:
    """Return the relative spread of the day's shape among working days, and among the other two."""
    wall = data.domain.clock.local(data.scored.time) + 1e-9
    day, part = weekday(wall), (wall % 1 * _PARTS).astype(np.int64)
    counts = np.zeros((_STRETCHES, 2, 7, _PARTS))
    np.add.at(counts, (_stretches(data), day // 5, day, part), 1)
    return _spread(counts, _BY_WEEKDAY)


def _stretches(data: Observation) -> Ints:
    """Number each event's stretch. They have about as many events each, and no day is divided."""
    clock, time = data.domain.clock, data.scored.time
    if clock.dated:
        time = np.floor(clock.local(time) + 1e-9)
    return np.searchsorted(np.sort(time), time) * _STRETCHES // max(len(time), 1)


def _spread(counts: Floats, median: float) -> float:
    """Return the root mean square of the posterior, from ``[stretches, tables, rows, columns]``."""
    totals = counts.sum(axis=(2, 3), keepdims=True).clip(1)
    expected = counts.sum(axis=3, keepdims=True) * counts.sum(axis=2, keepdims=True) / totals
    # Each cell has about the weight of its events. Else the busiest would decide alone.
    weights = 1 / np.maximum(expected.sum(axis=0), 1)
    log_weights = -0.5 * np.log(_SPREADS / median) ** 2
    if (exposure := (weights * _between(expected)).sum()) > 0:
        residuals = counts - expected
        variance = (weights * _between(residuals)).sum() / exposure
        error = np.sqrt(2 * (weights**2 * _between(residuals**2).clip(0)).sum()) / exposure
        log_weights -= ((_SPREADS**2 - variance) / max(error, 1e-4)) ** 2 / 2
    posterior = np.exp(log_weights - log_weights.max())
    return float(np.sqrt(posterior @ _SPREADS**2 / posterior.sum()))


def _between(values: Floats) -> Floats:
    """Sum the products of values from two different stretches."""
    return values.sum(axis=0) ** 2 - (values**2).sum(axis=0)


def _kinds(features: Floats) -> Ints:
    """Group alike times: halve the largest group along its main axis, until there are enough."""
    kind = np.zeros(len(features), np.int64)
    for new in range(1, _KINDS):
        rows = np.flatnonzero(kind == np.bincount(kind).argmax())
        centred = features[rows] - features[rows].mean(axis=0)
        along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
        kind[rows[along > 1e-9]] = new
    return kind
