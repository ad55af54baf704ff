"""A quick test of whether events ask for heavy-tailed kernels.

Some recent events are scored under two rough models, each on a background of kernel densities. One
has the best single exponential × Gaussian from a ladder of scales. The other has any mixture of the
exponentials times any mixture of the Gaussians. Both are fitted by EM, with no edges, cycles or
level, at a cost that does not grow with the data.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.table import Table
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit

#: The test takes so many of the latest events, and scores at most so many of them.
_EVENTS, _SCORED = 6000, 1200
#: With fewer events than this, the mixture's freedom would pass for a gain.
MIN_EVENTS = 500
#: The steps of the ladders, and of the bins of pairs, in log lag and in log distance².
_RUNG, _BIN = 1.0, 0.25
#: The background has every so-manyth of the ladder's Gaussians.
_LAYER = 2
_ITERATIONS = 60
#: A model asks once for its design and once for its level.
_GAINS: WeakKeyDictionary[Observation, float] = WeakKeyDictionary()


def heavy_tail_gain(data: Observation) -> float:
    """Return the nats an event by which the mixture of scales beats the best single pair."""
    if data not in _GAINS:
        _GAINS[data] = _gain(data)
    return _GAINS[data]


def _gain(data: Observation) -> float:
    domain, window = data.domain, data.window
    events = data.scored.sorted()[-_EVENTS:]
    scored = np.unique(np.linspace(0, len(events) - 1, _SCORED).astype(np.int64))
    starts = window.start.copy()
    if len(events) < len(data.scored):
        starts[: events.sequence[0]] = window.end[: events.sequence[0]]
        starts[events.sequence[0]] = events.time[0]
    spans = window.end - starts
    span, duration, width = float(spans.max()), float(spans.sum()), math.sqrt(domain.area)
    delays = _ladder(max(domain.resolution.time, 1e-3 * duration / len(events)), span / 4)
    variances = _ladder(max(domain.resolution.space, 1e-4 * width) ** 2, (width / 8) ** 2)
    if min(len(delays), len(variances)) < 2:
        return 0.0
    excited, background = _rates(events, scored, delays, variances, span)
    background = np.column_stack([background[:, ::_LAYER], np.full(len(scored), 1 / domain.area)])
    background *= len(events) / duration
    # Each part is scaled to one expected event for each event, so that all weights are shares.
    remaining = (window.end[events.sequence] - events.time)[:, None]
    excited /= -np.expm1(-remaining / delays).mean(axis=0)[:, None]
    mixed, surface = _mixture(excited, background)
    return mixed - _single(excited, background, surface)


def _ladder(low: float, high: float) -> Floats:
    return np.exp(np.arange(math.log(low), math.log(high), _RUNG))


def _rates(
    events: Table, scored: Ints, delays: Floats, variances: Floats, span: float
) -> tuple[Floats, Floats]:
    """Return excitation ``[scored, delays, variances]``, and densities of events far in time."""
    lags = delays[0] * np.exp(np.arange(-3, math.log(span / delays[0]) + _BIN, _BIN))
    squared = variances[0] * np.exp(
        np.arange(-3, math.log(30 * variances[-1] / variances[0]), _BIN)
    )
    earlier, apart, others = _pair_counts(
        events.time, events.xy, events.sequence, scored, lags, squared, span / 4
    )
    in_time = np.exp(-np.minimum(lags / delays[:, None], 100)) / delays[:, None]
    in_space = np.exp(-np.minimum(squared[:, None] / (2 * variances), 100))
    in_space /= 2 * math.pi * variances
    return in_time @ (earlier @ in_space), apart @ in_space / np.maximum(others, 1)[:, None]


@njit(error_model="numpy")
def _pair_counts(
    time: Floats, xy: Floats, sequence: Ints, scored: Ints, lags: Floats, squared: Floats,
    long: float,
) -> tuple[Floats, Floats, Floats]:  # fmt: skip
    """Count pairs at the nearest of the nodes: earlier events, and those ``long`` apart in time."""
    earlier = np.zeros((len(scored), len(lags), len(squared)))
    apart, others = np.zeros((len(scored), len(squared))), np.zeros(len(scored))
    for row, i in enumerate(scored):
        for j in range(len(time)):
            lag = time[i] - time[j] if sequence[i] == sequence[j] else -math.inf
            others[row] += abs(lag) > long
            distance = (xy[i, 0] - xy[j, 0]) ** 2 + (xy[i, 1] - xy[j, 1]) ** 2
            if distance < squared[-1]:
                b = int(math.log(max(distance / squared[0], 1.0)) / _BIN + 0.5)
                apart[row, b] += abs(lag) > long
                if lag > 0:
                    a = int(math.log(max(lag / lags[0], 1.0)) / _BIN + 0.5)
                    earlier[row, min(a, len(lags) - 1), b] += 1
    return earlier, apart, others


def _mixture(excited: Floats, background: Floats) -> tuple[float, Floats]:
    """Return the mean log rate under the best product of mixtures, and its background's weights."""
    count, delays, variances = excited.shape
    in_time, in_space = np.full(delays, 0.5 / delays), np.full(variances, 1 / variances)
    surface = np.full(background.shape[1], 0.5 / background.shape[1])
    for _ in range(_ITERATIONS):
        inverse = 1 / (background @ surface + excited @ in_space @ in_time)
        shares = np.outer(in_time, in_space) * np.tensordot(inverse, excited, 1) / count + 1e-30
        in_time, in_space = shares.sum(axis=1), shares.sum(axis=0) / shares.sum()
        surface = surface * (inverse @ background) / count
    return float(-np.log(inverse).mean()), surface


def _single(excited: Floats, background: Floats, surface: Floats) -> float:
    """Return the mean log rate under the best single pair of scales."""
    pairs, base = excited.reshape(len(excited), -1), background @ (surface / surface.sum())
    excess, share = pairs / base[:, None], np.full(pairs.shape[1], 0.3)
    for _ in range(_ITERATIONS // 6):
        share = share * (excess / (1 - share + share * excess)).mean(axis=0)
    best = np.log(1 - share + share * excess).sum(axis=0).argmax()
    return _mixture(pairs[:, best, None, None], background)[0]
