"""The filter that follows the level: interacting Kalman filters, one for each regime.

A block's expected count is fast · (slow · B + E), for the integrals B of the background and E of
the excitation. ``slow`` is a random walk with a damped slope, and ``fast`` is AR(1) about 1.
Each regime has its own variances for them and for the block's own noise. Its filter is the best
linear predictor on the scale of relative errors, so a forecast's mean does not drift. A block that
looks wild moves it less, in proportion to the posterior chance that it was.

Regimes are weighted by their predictive densities. They switch as a Markov chain, and weight that
enters a regime brings the mean state with it (Blom and Bar-Shalom, "The interacting multiple model
algorithm for systems with Markovian switching coefficients").
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from bayes_stpp.ops.adjoint import Pullback
from bayes_stpp.ops.arrays import Bools, Floats
from bayes_stpp.ops.caches import njit

#: The columns of a state, ``[regimes, 7]``. The variances and the covariance are relative.
SLOW, FAST, SLOPE, SLOW_VARIANCE, COVARIANCE, FAST_VARIANCE, WEIGHT = range(7)
#: The columns of the table of regimes: the variances that one block adds to the slow part, that
#: the fast part has, and of a block's own noise; the slope's share of a correction; the share of
#: switches that enter the regime; and the chance of leaving it in one block.
WALK, STATIONARY, NOISE, TREND, ENTRY, EXIT = range(6)
#: The settings that all regimes share: the fast part's persistence and its cap; the chance and
#: the added variance of a wild block; the variance that local noise adds to a total; the slope's
#: persistence and its cap.
PERSISTENCE, FAST_CAP, WILD_CHANCE, WILD_VARIANCE, LOCAL_VARIANCE, DAMPING, SLOPE_CAP = range(7)
#: A wild block has this many times the usual variance, besides what it adds.
WILD_FACTOR = 4.0
#: The background's integral in a block that was not recorded, which then teaches nothing.
_UNRECORDED = 1e-30
#: What the forward pass keeps for the backward one, after the corrected state: the posterior
#: chance of a wild block, and the log density's derivative by the usual and the wild variance.
_WILD, _BY_USUAL, _BY_WILD = 7, 8, 9

_compiled = njit(error_model="numpy")
_inlined = numba.njit(inline="always", error_model="numpy")


class _Prediction(NamedTuple):
    total: float  # slow · B + E
    share: float  # The background's share of that.
    mean: float
    with_slow: float  # The covariances of the block's level with each part.
    with_fast: float
    variance: float
    wild_variance: float


def run(
    counts: Floats,
    opens: Bools,
    background: Floats,
    triggered: Floats,
    regimes: Floats,
    settings: Floats,
) -> tuple[Floats, Pullback]:
    """Return the state before each block, ``[blocks, regimes, 7]``, and its pullback.

    A block that ``opens`` a sequence starts afresh. The pullback is for the last four arguments.
    """
    given = counts, opens, background, triggered, regimes, settings
    states, tape = _forward(*given)
    return states, lambda cotangent: _backward(*given, states, tape, cotangent)


@_compiled
def advance_paths(
    states: Floats,
    counts: Floats,
    background: Floats,
    triggered: Floats,
    regimes: Floats,
    settings: Floats,
) -> None:
    """Move each path's state past one block, in place. Every argument has a row for each path."""
    tape = np.empty((states.shape[1], 10))
    for path in range(len(states)):
        block = counts[path], background[path], triggered[path]
        _correct(states[path], *block, regimes[path], settings[path], tape)
        _mix(tape, regimes[path], settings[path], states[path])


@_compiled
def _forward(
    counts: Floats, opens: Bools, background: Floats, triggered: Floats,
    regimes: Floats, settings: Floats,
) -> tuple[Floats, Floats]:  # fmt: skip
    states = np.zeros((len(counts), len(regimes), 7))
    tape = np.empty((len(counts), len(regimes), 10))
    dwell = regimes[:, ENTRY] / regimes[:, EXIT]
    for block in range(len(counts)):
        state = states[block]
        if opens[block]:
            state[:, SLOW] = state[:, FAST] = 1.0
            state[:, SLOW_VARIANCE] = regimes[:, WALK]
            state[:, FAST_VARIANCE] = regimes[:, STATIONARY]
            state[:, WEIGHT] = dwell / dwell.sum()
        else:
            _mix(tape[block - 1], regimes, settings, state)
        observed = counts[block], background[block], triggered[block]
        _correct(state, *observed, regimes, settings, tape[block])
    return states, tape


@_inlined
def _predict(
    state: Floats, regime: int, background: float, triggered: float,
    regimes: Floats, settings: Floats,
) -> _Prediction:  # fmt: skip
    untriggered = state[regime, SLOW] * max(background, _UNRECORDED)
    total = untriggered + max(triggered, 0.0)
    share = untriggered / total
    with_slow = share * state[regime, SLOW_VARIANCE] + state[regime, COVARIANCE]
    with_fast = share * state[regime, COVARIANCE] + state[regime, FAST_VARIANCE]
    variance = share * with_slow + with_fast + regimes[regime, NOISE] + settings[LOCAL_VARIANCE]
    wild_variance = WILD_FACTOR * variance + settings[WILD_VARIANCE]
    mean = state[regime, FAST] * total
    return _Prediction(total, share, mean, with_slow, with_fast, variance, wild_variance)


@_inlined
def _log_density(count: float, mean: float, variance: float) -> tuple[float, float]:
    """Return a negative binomial's log density by Stirling's formula, and its derivative.

    The density leaves out count · log(mean) and constants. The derivative is by the ``variance``,
    which is relative and in excess of Poisson's.
    """
    shape = 1 / variance
    ratio = (count + shape) / (mean + shape)
    log_ratio = math.log(ratio)
    value = (count + shape) * log_ratio - math.log1p(count * variance) / 2
    by_shape = log_ratio + 1 - ratio + count * variance / (2 * (count + shape))
    return value, -by_shape * shape**2


@_inlined
def _factor(change: float) -> tuple[float, float]:
    """Return 1 + change, bent so as to stay positive, and its derivative."""
    return (1 + change, 1.0) if change > -0.5 else (-0.25 / change, 0.25 / change**2)


@_inlined
def _capped(slope: float, cap: float) -> tuple[float, float]:
    """Return a slope that levels off at ``cap``, and its derivative."""
    excess = 1 + (slope / cap) ** 4
    shrink = 1 / math.sqrt(math.sqrt(excess))
    return slope * shrink, shrink / excess


@_compiled
def _correct(
    state: Floats, count: float, background: float, triggered: float,
    regimes: Floats, settings: Floats, tape: Floats,
) -> None:  # fmt: skip
    """Write on the tape each regime's state given the block, and its posterior weight."""
    persistence = settings[PERSISTENCE]
    log_odds = math.log(settings[WILD_CHANCE] / (1 - settings[WILD_CHANCE]))
    best = -math.inf
    for regime in range(len(state)):
        ahead = _predict(state, regime, background, triggered, regimes, settings)
        usual, tape[regime, _BY_USUAL] = _log_density(count, ahead.mean, ahead.variance)
        wild, tape[regime, _BY_WILD] = _log_density(count, ahead.mean, ahead.wild_variance)
        wild += log_odds
        lesser = math.exp(-abs(wild - usual))
        chance = (1.0 if wild > usual else lesser) / (1 + lesser)
        tape[regime, _WILD] = chance
        tape[regime, WEIGHT] = count * math.log(ahead.mean) + max(usual, wild) + math.log1p(lesser)
        best = max(best, tape[regime, WEIGHT])

        poisson = 1 / ahead.mean
        precision = (1 - chance) / (ahead.variance + poisson)
        precision += chance / (ahead.wild_variance + poisson)
        error = count / ahead.mean - 1
        slow_gain = ahead.with_slow * precision
        fast_gain = ahead.with_fast * precision
        slope = settings[DAMPING] * state[regime, SLOPE]
        slope += regimes[regime, TREND] * ahead.share * slow_gain**2 * error
        slope = _capped(slope, settings[SLOPE_CAP])[0]
        fast = 1 + persistence * (state[regime, FAST] * _factor(fast_gain * error)[0] - 1)
        covariance = state[regime, COVARIANCE] - ahead.with_slow * fast_gain
        fast_variance = state[regime, FAST_VARIANCE] - ahead.with_fast * fast_gain
        tape[regime, SLOW] = state[regime, SLOW] * _factor(slow_gain * error)[0] * (1 + slope)
        tape[regime, FAST] = min(fast, settings[FAST_CAP])
        tape[regime, SLOPE] = slope
        tape[regime, SLOW_VARIANCE] = state[regime, SLOW_VARIANCE] - ahead.with_slow * slow_gain
        tape[regime, COVARIANCE] = persistence * covariance
        tape[regime, FAST_VARIANCE] = persistence**2 * fast_variance
    total = 0.0
    for regime in range(len(state)):
        tape[regime, WEIGHT] = state[regime, WEIGHT] * math.exp(tape[regime, WEIGHT] - best)
        total += tape[regime, WEIGHT]
    for regime in range(len(state)):
        tape[regime, WEIGHT] /= total


@_inlined
def _weighted(tape: Floats, values: Floats, column: int) -> float:
    total = 0.0
    for regime in range(len(tape)):
        total += tape[regime, WEIGHT] * values[regime, column]
    return total


@_compiled
def _mix(tape: Floats, regimes: Floats, settings: Floats, state: Floats) -> None:
    """Write the next block's state: let regimes switch, and add each one's new variance."""
    switching = _weighted(tape, regimes, EXIT)
    for regime in range(len(tape)):
        staying = (1 - regimes[regime, EXIT]) * tape[regime, WEIGHT]
        state[regime, WEIGHT] = staying + switching * regimes[regime, ENTRY]
    for column in range(WEIGHT):
        mean = _weighted(tape, tape, column)
        for regime in range(len(tape)):
            entered = switching * regimes[regime, ENTRY] / state[regime, WEIGHT]
            state[regime, column] = tape[regime, column] + entered * (mean - tape[regime, column])
    renewed = 1 - settings[PERSISTENCE] ** 2
    for regime in range(len(tape)):
        state[regime, SLOW_VARIANCE] += regimes[regime, WALK]
        state[regime, FAST_VARIANCE] += renewed * regimes[regime, STATIONARY]


@_compiled
def _backward(
    counts: Floats, opens: Bools, background: Floats, triggered: Floats,
    regimes: Floats, settings: Floats, states: Floats, tape: Floats, cotangent: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:  # fmt: skip
    by_background, by_triggered = np.zeros(len(counts)), np.zeros(len(counts))
    by_regimes, by_settings = np.zeros_like(regimes), np.zeros_like(settings)
    by_state, by_tape = np.zeros((len(regimes), 7)), np.zeros((len(regimes), 7))
    for block in range(len(counts) - 1, -1, -1):
        by_state[:] = cotangent[block]
        observed = counts[block], background[block], triggered[block]
        by_background[block], by_triggered[block] = _correct_back(
            states[block], *observed, regimes, settings, tape[block],
            by_tape, by_state, by_regimes, by_settings,
        )  # fmt: skip
        by_tape[:] = 0.0
        by_regimes[:, WALK] += by_state[:, SLOW_VARIANCE]
        if opens[block]:
            by_regimes[:, STATIONARY] += by_state[:, FAST_VARIANCE]
            continue
        for regime in range(len(regimes)):
            by_variance = by_state[regime, FAST_VARIANCE]
            by_regimes[regime, STATIONARY] += (1 - settings[PERSISTENCE] ** 2) * by_variance
            by_renewed = by_variance * regimes[regime, STATIONARY]
            by_settings[PERSISTENCE] -= 2 * settings[PERSISTENCE] * by_renewed
        _mix_back(tape[block - 1], regimes, states[block], by_state, by_tape)
    return by_background, by_triggered, by_regimes, by_settings


@_compiled
def _mix_back(
    tape: Floats, regimes: Floats, state: Floats, by_state: Floats, by_tape: Floats
) -> None:
    """Add to ``by_tape`` the gradient through the switching. ``by_state`` is used up."""
    switching = _weighted(tape, regimes, EXIT)
    by_switching = 0.0
    for column in range(WEIGHT):
        mean = _weighted(tape, tape, column)
        by_mean = 0.0
        for regime in range(len(tape)):
            entered = switching * regimes[regime, ENTRY] / state[regime, WEIGHT]
            by_mean += entered * by_state[regime, column]
            by_tape[regime, column] += (1 - entered) * by_state[regime, column]
            by_log_entered = entered * by_state[regime, column] * (mean - tape[regime, column])
            by_switching += by_log_entered / switching
            by_state[regime, WEIGHT] -= by_log_entered / state[regime, WEIGHT]
        for regime in range(len(tape)):
            by_tape[regime, column] += by_mean * tape[regime, WEIGHT]
            by_tape[regime, WEIGHT] += by_mean * tape[regime, column]
    for regime in range(len(tape)):
        by_switching += by_state[regime, WEIGHT] * regimes[regime, ENTRY]
    for regime in range(len(tape)):
        leaving = regimes[regime, EXIT]
        by_tape[regime, WEIGHT] += (1 - leaving) * by_state[regime, WEIGHT] + leaving * by_switching


@_compiled
def _correct_back(
    state: Floats, count: float, background: float, triggered: float,
    regimes: Floats, settings: Floats, tape: Floats,
    by_tape: Floats, by_state: Floats, by_regimes: Floats, by_settings: Floats,
) -> tuple[float, float]:  # fmt: skip
    """Undo :func:`_correct` line by line. Return the gradients by the two integrals."""
    persistence = settings[PERSISTENCE]
    prior_chance = max(settings[WILD_CHANCE], 1e-300)
    by_total_weight = _weighted(tape, by_tape, WEIGHT)
    by_background = by_triggered = 0.0
    for regime in range(len(state)):
        ahead = _predict(state, regime, background, triggered, regimes, settings)
        slow, fast, chance = state[regime, SLOW], state[regime, FAST], tape[regime, _WILD]
        usual_precision = 1 / (ahead.variance + 1 / ahead.mean)
        wild_precision = 1 / (ahead.wild_variance + 1 / ahead.mean)
        precision = (1 - chance) * usual_precision + chance * wild_precision
        error = count / ahead.mean - 1
        slow_gain = ahead.with_slow * precision
        fast_gain = ahead.with_fast * precision
        slow_factor, by_slow_change = _factor(slow_gain * error)
        fast_factor, by_fast_change = _factor(fast_gain * error)
        trend = regimes[regime, TREND]
        slope = (
            settings[DAMPING] * state[regime, SLOPE] + trend * ahead.share * slow_gain**2 * error
        )
        slope, by_slope = _capped(slope, settings[SLOPE_CAP])

        of_fast = by_tape[regime, FAST]
        if tape[regime, FAST] == settings[FAST_CAP]:
            by_settings[FAST_CAP] += of_fast
            of_fast = 0.0
        of_slow = by_tape[regime, SLOW]
        of_slow_variance = by_tape[regime, SLOW_VARIANCE]
        of_covariance = persistence * by_tape[regime, COVARIANCE]
        of_fast_variance = persistence**2 * by_tape[regime, FAST_VARIANCE]
        covariance = state[regime, COVARIANCE] - ahead.with_slow * fast_gain
        fast_variance = state[regime, FAST_VARIANCE] - ahead.with_fast * fast_gain
        by_settings[PERSISTENCE] += (
            of_fast * (fast * fast_factor - 1)
            + by_tape[regime, COVARIANCE] * covariance
            + by_tape[regime, FAST_VARIANCE] * 2 * persistence * fast_variance
        )
        by_slope *= by_tape[regime, SLOPE] + of_slow * slow * slow_factor
        by_slow_change *= of_slow * slow * (1 + slope)
        by_fast_change *= of_fast * persistence * fast
        by_error = by_slow_change * slow_gain + by_fast_change * fast_gain
        by_error += by_slope * trend * ahead.share * slow_gain**2
        by_slow_gain = (by_slow_change + 2 * by_slope * trend * ahead.share * slow_gain) * error
        by_slow_gain -= of_slow_variance * ahead.with_slow
        by_fast_gain = by_fast_change * error - of_covariance * ahead.with_slow
        by_fast_gain -= of_fast_variance * ahead.with_fast
        by_precision = by_slow_gain * ahead.with_slow + by_fast_gain * ahead.with_fast

        by_log_density = tape[regime, WEIGHT] * (by_tape[regime, WEIGHT] - by_total_weight)
        by_state[regime, WEIGHT] += by_log_density / state[regime, WEIGHT]
        by_log_odds = by_precision * (wild_precision - usual_precision) * chance * (1 - chance)
        by_wild = by_log_density * chance + by_log_odds
        by_usual = by_log_density - by_wild
        by_settings[WILD_CHANCE] += by_wild / (prior_chance * (1 - prior_chance))
        by_usual_spread = -by_precision * (1 - chance) * usual_precision**2
        by_wild_spread = -by_precision * chance * wild_precision**2
        by_wild_variance = by_wild * tape[regime, _BY_WILD] + by_wild_spread
        by_variance = by_usual * tape[regime, _BY_USUAL] + by_usual_spread
        by_variance += WILD_FACTOR * by_wild_variance
        by_mean = (by_log_density - by_error / ahead.mean) * count / ahead.mean
        by_mean -= (by_usual_spread + by_wild_spread) / ahead.mean**2
        by_mean -= by_usual * (1 + count * ahead.variance) / (1 + ahead.mean * ahead.variance)
        by_mean -= (
            by_wild * (1 + count * ahead.wild_variance) / (1 + ahead.mean * ahead.wild_variance)
        )

        by_settings[WILD_VARIANCE] += by_wild_variance
        by_settings[LOCAL_VARIANCE] += by_variance
        by_regimes[regime, NOISE] += by_variance
        by_with_slow = by_slow_gain * precision + by_variance * ahead.share
        by_with_slow -= of_slow_variance * slow_gain + of_covariance * fast_gain
        by_with_fast = by_fast_gain * precision + by_variance - of_fast_variance * fast_gain
        by_share = by_slope * trend * slow_gain**2 * error + by_variance * ahead.with_slow
        by_share += by_with_slow * state[regime, SLOW_VARIANCE]
        by_share += by_with_fast * state[regime, COVARIANCE]
        by_total = by_mean * fast - by_share * ahead.share / ahead.total
        by_untriggered = by_total + by_share / ahead.total
        by_state[regime, SLOW] += of_slow * slow_factor * (1 + slope)
        by_state[regime, SLOW] += by_untriggered * max(background, _UNRECORDED)
        by_state[regime, FAST] += of_fast * persistence * fast_factor + by_mean * ahead.total
        by_state[regime, SLOPE] += by_slope * settings[DAMPING]
        by_state[regime, SLOW_VARIANCE] += of_slow_variance + by_with_slow * ahead.share
        by_state[regime, COVARIANCE] += of_covariance + by_with_slow + by_with_fast * ahead.share
        by_state[regime, FAST_VARIANCE] += of_fast_variance + by_with_fast
        by_background += by_untriggered * slow
        by_triggered += by_total
    return by_background, by_triggered
