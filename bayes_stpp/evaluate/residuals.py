"""Residuals in time: what happened, against what the intensity expected given the past."""

import numpy as np
import torch
from scipy import stats

from bayes_stpp.data.clock import HOUR
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.distributions.process import Process
from bayes_stpp.evaluate.check import ALARM, Check
from bayes_stpp.intensities.background.calendar import DAYS, weekday
from bayes_stpp.intensities.base import Term
from bayes_stpp.intensities.level.adaptive import AdaptiveLevel
from bayes_stpp.intensities.level.anchored import LevelLikelihood
from bayes_stpp.intensities.level.likelihood import AdaptiveLikelihood
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.ops.arrays import Floats, tensor

#: On large data any flaw is detectable. A Kolmogorov-Smirnov distance, or a relative error by hour
#: or weekday, below these is not worth acting on.
_SMALL_DISTANCE, _SMALL_ERROR = 0.02, 0.05


class Compensator:
    """The expected count in each piece of the window, given all before it and the level factor.

    Attributes
    ----------
    pieces
        The window, cut at every event and, for dated events, every hour or day.
    expected, counts
        The posterior mean count of each piece, and the events at its start.
    """

    def __init__(
        self, process: Process, draws: Draws, rng: np.random.Generator, is_spread: bool = False
    ) -> None:
        data, clock = process.data, process.data.domain.clock
        window, tick = data.window, data.domain.resolution.time
        cuts, (start, end) = np.empty(0), (window.start.min(), window.end.max())
        if clock.dated:
            cuts = clock.grid(data.domain.origin, HOUR if tick <= HOUR else 1.0, start, end)
        # Rounded times would give gaps of exactly zero, so each is spread over its tick.
        values = data.scored.values.copy()
        room = np.minimum(0 if is_spread else tick, window.end[data.scored.sequence] - values[:, 0])
        values[:, 0] += rng.random(len(values)) * room * (1 - 1e-6)
        table = Table.join([data.history, Table(values)]).sorted()
        pieces, _ = process.segments(cuts).split(table)
        counts = pieces.counts(table)
        compensator = _compensator(process, table, pieces)
        with torch.no_grad():
            each = (compensator(params_at(draws, index)) for index in range(count_draws(draws)))
            expected = sum(each, tensor(0.0)).numpy() / count_draws(draws)
        own = window.holds(pieces.start, pieces.sequence)
        self.pieces = Segments(pieces.sequence[own], pieces.start[own], pieces.end[own])
        self.expected, self.counts, self.domain = expected[own], counts[own], data.domain

    def gaps(self) -> Floats:
        """Return the rescaled waits between events, with the sequences laid end to end."""
        before = np.cumsum(self.expected) - self.expected
        return np.diff(np.repeat(before, self.counts), prepend=0)


def _compensator(process: Process, events: Table, pieces: Segments) -> Term:
    """Return -log P(no event) over each piece, given all that came before it."""
    intensity, level = process.intensity, process.level
    recorded = process.data.window.recorded(pieces.start)
    if isinstance(level, AdaptiveLevel):
        adaptive = AdaptiveLikelihood(level, intensity, pieces, events, recorded)
        split = intensity.split_terms(events, events[:0], pieces)
        return lambda params: adaptive.compensator(adaptive.filter(params, split(params)))
    integral = intensity.integral(events, pieces)
    if level is None:
        return lambda params: integral(params) * tensor(recorded)
    anchored = LevelLikelihood(level, pieces, pieces.counts(events))
    return lambda params: anchored.compensator(
        params, integral(params) * tensor(recorded), intensity.growth(params)
    )


def rescaling_check(compensator: Compensator) -> Check:
    """Test whether the rescaled waits are exponential, as they are under the true intensity."""
    uniforms = np.sort(-np.expm1(-compensator.gaps()))
    test = stats.kstest(uniforms, "uniform")
    passed = bool(test.pvalue > ALARM or test.statistic < _SMALL_DISTANCE)
    sentence = "The waits between events are as the model expects."
    if passed and test.pvalue <= ALARM:
        sentence = "The waits between events differ from the model's, but too little to matter."
    elif not passed and uniforms.mean() < 0.5:
        sentence = (
            "Events bunch together more than the model expects; add any missing seasonality, "
            "or try a model with excitation such as hawkes."
        )
    elif not passed:
        sentence = (
            "Events come more evenly, or more rarely, than the model expects; try "
            "self-correcting, or look for rounded times and gaps in the record."
        )
    found = {"ks_distance": float(test.statistic), "p_value": float(test.pvalue)}
    return Check("time rescaling", passed, sentence, found, {"uniforms": uniforms})


def calendar_checks(compensator: Compensator) -> list[Check]:
    """Compare observed and expected counts by hour of the day and by day of the week."""
    clock, pieces, checks = compensator.domain.clock, compensator.pieces, []
    if not clock.dated:
        return []
    wall, span = clock.local((pieces.start + pieces.end) / 2), np.ptp(pieces.start)
    if span >= 3 and compensator.domain.resolution.time <= HOUR:
        hour, labels = (wall % 1 * 24).astype(int), [f"{hour}:00" for hour in range(24)]
        checks.append(_cycle_check(compensator, "daily", hour, labels))
    if span >= 14:
        checks.append(_cycle_check(compensator, "weekly", weekday(wall), list(DAYS)))
    return checks


def _cycle_check(
    compensator: Compensator, cycle: str, slot: np.ndarray, labels: list[str]
) -> Check:
    observed = np.bincount(slot, compensator.counts, len(labels))
    expected = np.bincount(slot, compensator.expected, len(labels))
    expected *= observed.sum() / expected.sum()
    # The likelihood ratio stays near its chi-squared law where few events are expected.
    seen = observed > 0
    deviance = 2 * observed[seen] @ np.log(observed[seen] / np.maximum(expected[seen], 1e-300))
    p_value = float(stats.chi2.sf(deviance, len(labels) - 1))
    error = float(np.sqrt(max(deviance - len(labels), 0) / observed.sum()))
    worst = int(np.abs(np.sqrt(observed) - np.sqrt(expected)).argmax())
    unit = "hour of the day" if cycle == "daily" else "day of the week"
    passed = p_value > ALARM or error < _SMALL_ERROR
    sentence = f"Counts by {unit} are as the model expects."
    if not passed:
        sentence = (
            f"Counts by {unit} are off by about {error:.0%}, most of all at {labels[worst]} "
            f"({observed[worst]:,.0f} against {expected[worst]:,.0f}); add {cycle} seasonality, or "
            "look for placeholder times."
        )
    data = {"labels": labels, "observed": observed, "expected": expected}
    return Check(f"{cycle} cycle", passed, sentence, {"error": error, "p_value": p_value}, data)
