"""A quick test of whether events ask for heavy-tailed kernels.

Some recent events are scored under two rough models, each on a background of kernel densities. One
has the best single exponential × Gaussian from a ladder of scales. The other has any mixture of the
exponentials times any mixture of the Gaussians. Both are fitted by EM, with no edges or
cycles, at a cost that does not grow with the data.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.table import Table
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit

#: The test takes so many of the latest events, and scores at most so many of them.
_EVENTS, _SCORED = 6000, 1200
#: With fewer events than this, the mixture's freedom would pass for a gain.
_FEWEST = 500
#: The steps of the ladders, and of the bins of pairs, in log lag and in log distance².
_RUNG, _BIN = 1.0, 0.25
#: The background has every so-manyth of the ladder's Gaussians.
_LAYER = 2
_ITERATIONS = 60
#: The background follows the overall rate in blocks of about so many events.
_EVENTS_PER_BLOCK = 50
#: Tails are clearly heavy if they gain so many nats an event in all, and on each axis.
_CLEAR, _CLEAR_ON_AXIS = 0.08, 0.01


class TailGain(NamedTuple):
    """The nats an event lost with a single scale on both axes, in time alone and in space alone."""

    both: float
    time: float
    space: float

    @property
    def is_clear(self) -> bool:
        """Whether the gain is worth a slower fit with more parameters."""
        return self.both > _CLEAR and min(self.time, self.space) > _CLEAR_ON_AXIS


class _Mixture(NamedTuple):
    """The mean log rate at the scored events, and the weights that give it."""

    log_rate: float
    in_time: Floats
    in_space: Floats
    surface: Floats


#: A model asks once for its design and once for its level.
_GAINS: WeakKeyDictionary[Observation, TailGain] = WeakKeyDictionary()


def heavy_tail_gain(data: Observation) -> TailGain:
    """Measure what a mixture of scales gains over single ones; nothing, if it cannot be told."""
    if data.domain.region is None or len(data.scored) < _FEWEST:
        return TailGain(0.0, 0.0, 0.0)
    if data not in _GAINS:
        _GAINS[data] = _gain(data)
    return _GAINS[data]


def _gain(data: Observation) -> TailGain:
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
        return TailGain(0.0, 0.0, 0.0)
    excited, background = _rates(events, scored, delays, variances, span)
    background = np.column_stack([background[:, ::_LAYER], np.full(len(scored), 1 / domain.area)])
    background *= _block_rates(events, starts, spans)[scored, None]
    # Each part is scaled to one expected event for each event, so that all weights are shares.
    remaining = (window.end[events.sequence] - events.time)[:, None]
    excited /= -np.expm1(-remaining / delays).mean(axis=0)[:, None]
    mixed = _mixture(excited, background)
    base = background @ (mixed.surface / mixed.surface.sum())

    def gain_over(options: Floats) -> float:
        best = options[:, _best(options, base), None, None]
        return mixed.log_rate - _mixture(best, background).log_rate

    both = gain_over(excited.reshape(len(scored), -1))
    in_time = gain_over(excited @ mixed.in_space)
    in_space = gain_over(mixed.in_time / mixed.in_time.sum() @ excited)
    # A single pair of scales is also a candidate with one scale on either axis.
    return TailGain(both, min(in_time, both), min(in_space, both))


def _block_rates(events: Table, starts: Floats, spans: Floats) -> Floats:
    """Return the overall rate in each event's block of time, as a level would follow it."""
    blocks = np.maximum(np.rint(spans / spans.sum() * len(events) / _EVENTS_PER_BLOCK), 1)
    width = (spans / blocks)[events.sequence]
    block = (events.time - starts[events.sequence]) // width + 1j * events.sequence
    _, block, counts = np.unique(block, return_inverse=True, return_counts=True)
    return counts[block] / width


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
                if lag > 0 and distance > 0:  # A place that recurs is no sign of a tail.
                    a = int(math.log(max(lag / lags[0], 1.0)) / _BIN + 0.5)
                    earlier[row, min(a, len(lags) - 1), b] += 1
    return earlier, apart, others


def _mixture(excited: Floats, background: Floats) -> _Mixture:
    """Fit a product of mixtures to the excitation ``[scored, delays, variances]``."""
    count, delays, variances = excited.shape
    in_time, in_space = np.full(delays, 0.5 / delays), np.full(variances, 1 / variances)
    surface = np.full(background.shape[1], 0.5 / background.shape[1])
    for _ in range(_ITERATIONS):
        inverse = 1 / (background @ surface + excited @ in_space @ in_time)
        shares = np.outer(in_time, in_space) * np.tensordot(inverse, excited, 1) / count + 1e-30
        in_time, in_space = shares.sum(axis=1), shares.sum(axis=0) / shares.sum()
        surface = surface * (inverse @ background) / count
    return _Mixture(float(-np.log(inverse).mean()), in_time, in_space, surface)


def _best(options: Floats, base: Floats) -> int:
    """Find the column of excitation that adds most to the background rate ``base``."""
    excess, share = options / base[:, None], np.full(options.shape[1], 0.3)
    for _ in range(_ITERATIONS // 6):
        share = share * (excess / (1 - share + share * excess)).mean(axis=0)
    return int(np.log(1 - share + share * excess).sum(axis=0).argmax())
