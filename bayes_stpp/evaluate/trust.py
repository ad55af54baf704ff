"""How far to trust one forecast: trials of its own range, and the checks that bear on it."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bayes_stpp.evaluate.backtest import Backtest
from bayes_stpp.evaluate.check import ALARM, Check, Diagnosis
from bayes_stpp.infer.fit import Fit
from bayes_stpp.predict.result import Forecast, quantiles

#: Fewer trials than this say little. Misses are a warning, or damning, if chance is so unlikely.
_ENOUGH_TRIALS, _DOUBTFUL, _DAMNING = 8, 0.05, 0.005
#: A CRPS this much above a simple rival's is worth a warning.
_WORSE = 0.15


@dataclass(frozen=True)
class Trial:
    """Of so many forecasts of a whole horizon's total, those whose 90% range held."""

    count: int
    held: int

    @classmethod
    def of(cls, test: Backtest | None) -> "Trial":
        """Add up each origin's paths. Origins that touch an excluded stretch do not count."""
        if test is None:
            return cls(0, 0)
        firsts = np.flatnonzero(np.diff(test.origin, prepend=-1))
        totals = np.add.reduceat(test.forecast.counts.sum(axis=2), firsts, axis=1)
        observed = np.add.reduceat(test.observed.sum(axis=1), firsts)
        whole = np.logical_and.reduceat(test.recorded, firsts)
        low, high = quantiles(totals, [0.05, 0.95])
        return cls(int(whole.sum()), int((whole & (low <= observed) & (observed <= high)).sum()))

    @property
    def p_value(self) -> float:
        """The chance that a true range holds so seldom."""
        return float(stats.binom.cdf(self.held, self.count, 0.9))

    @property
    def is_doubtful(self) -> bool:
        """Whether the range missed more often than chance readily explains."""
        return self.p_value < _DOUBTFUL


def gain_over_rival(test: Backtest) -> tuple[float, str]:
    """Return the share by which the CRPS is below that of the better rival, and its name."""
    crps, rival = min((own.metrics["crps"], name) for name, own in test.rivals.items())
    return (1 - test.metrics["crps"] / crps if crps else 0.0), rival


def bears_on(check: Check, forecast: Forecast) -> bool:
    """Tell whether the flaw that a check looks for would show in these bins and cells."""
    # Days on which the clock changes are an hour short.
    step, dated = float(np.diff(forecast.edges).max()) + 0.05, forecast.clock.dated
    match check.name:
        case "daily cycle":
            return step < 1
        case "weekly cycle":
            return step < 7
        case "time rescaling":
            return step < 1 or not dated
        case "spatial residuals" | "mark residuals":
            return len(forecast.cells) > 1
        case "prior predictive":
            return False
        case "posterior predictive":
            return min(check.statistics["p_count"], check.statistics["p_spread"]) < ALARM
        case "interval coverage":
            return check.statistics["coverage"] < 0.9
    return True


def concerns(diagnosis: Diagnosis, forecast: Forecast) -> list[Check]:
    """Return the failed checks that bear on a forecast."""
    return [check for check in diagnosis.values() if not check.passed and bears_on(check, forecast)]


def verdict(
    fit: Fit, forecast: Forecast, test: Backtest | None, held_out: bool, diagnosis: Diagnosis
) -> tuple[str, str]:
    """Grade the range of the forecast's total as good, fair or poor, and say why."""
    trial, failed = Trial.of(test), {check.name for check in concerns(diagnosis, forecast)}
    if "convergence" in failed:
        return "poor", "Do not rely on this forecast yet: the fit has a problem."
    if forecast.exhausted.any():
        return "poor", "Do not rely on this forecast yet: some simulations ran away."
    if trial.p_value < _DAMNING:
        return "poor", "Do not rely on this range: it missed too often in trials."
    if trial.is_doubtful:
        return "fair", "Use with care: the range missed often in trials."
    if not fit.checked:
        return "fair", "Use with care: the fit's convergence was not checked."
    is_tested = held_out and trial.count >= _ENOUGH_TRIALS
    if test is not None and is_tested and gain_over_rival(test)[0] < -_WORSE:
        return "fair", f"Use with care: a {gain_over_rival(test)[1]} did better in trials."
    if failed and is_tested:
        return "fair", "The total can be relied on, but use the details with care."
    if failed:
        return "fair", "Use with care: the model misses something that shows in this forecast."
    if not is_tested:
        return "fair", "Sound so far, but little tested on new data."
    return "good", "The range can be relied on."
