"""How far places keep hours of their own, judged from the training counts.

Any record shows such differences, whether or not they are there, and a mode of the posterior cannot
judge a scale. So the scale is set beforehand, by empirical Bayes. Events are counted by stretch of
the window, kind of time and district. Within a stretch, a count is expected to be the product of its
margins. Departures that are real come back in the other stretches, and chance or a burst does not.
"""

import numpy as np

from bayes_stpp.data.domain import Observation
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.ops.arrays import Floats, Ints

#: The window is cut into this many stretches, and its times into at most this many kinds.
_STRETCHES, _KINDS = 6, 12
#: The candidates for the spread of the log rate, and their log prior weights.
_SPREADS = np.geomspace(0.01, 1.5, 60)
_LOG_PRIOR = -0.5 * np.log(_SPREADS / 0.12) ** 2


def interaction_sd(data: Observation, features: Floats, districts: Tiling) -> float:
    """Return the relative spread of a district's share between kinds of time.

    ``features`` are what the time network reads at each training event.
    """
    events = data.scored
    if not (features.size and len(events)):
        return 0.0
    stretch = np.argsort(np.lexsort((events.time, events.sequence))) * _STRETCHES // len(events)
    counts = np.zeros((_STRETCHES, _KINDS, len(districts)))
    np.add.at(counts, (stretch, _kinds(features), districts.locate(events.xy)), 1)
    totals = counts.sum(axis=(1, 2), keepdims=True).clip(1)
    expected = counts.sum(axis=2, keepdims=True) * counts.sum(axis=1, keepdims=True) / totals
    # A busy district would otherwise decide alone. So each count has about the weight of its events.
    weights = 1 / np.maximum(expected.sum(axis=0), 1)
    exposure = (weights * _between(expected)).sum()
    if exposure <= 0:
        return 0.0
    residuals = counts - expected
    variance = (weights * _between(residuals)).sum() / exposure
    error = np.sqrt(2 * (weights**2 * _between(residuals**2).clip(0)).sum()) / exposure
    log_weights = _LOG_PRIOR - ((_SPREADS**2 - variance) / max(error, 1e-3)) ** 2 / 2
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
