"""Whether a backtest's intervals hold: PIT values, and coverage by level and by lead time."""

import numpy as np
import pandas as pd
from scipy import stats

from bayes_stpp.evaluate import metrics
from bayes_stpp.evaluate.backtest import Backtest
from bayes_stpp.evaluate.check import ALARM, Check

LEVELS = (50, 80, 90, 95)
#: Coverage of 90% intervals within this much of 0.9 is good enough to plan with.
_NEAR = 0.04


def pit_histogram(backtest: Backtest, bars: int = 10) -> np.ndarray:
    """Return the share of randomised PIT values in each bar. A true forecast's are all alike."""
    low, high = metrics.pit_range(*backtest.scored())
    inner = [metrics.pit_below(low, high, edge).mean() for edge in np.arange(1, bars) / bars]
    return np.diff([0, *inner, 1])


def coverage_table(backtest: Backtest) -> pd.DataFrame:
    """Tabulate coverage, with a row for each lead time in bins and a column for each level."""
    lead = np.arange(len(backtest.origin)) - np.searchsorted(backtest.origin, backtest.origin) + 1
    by_bin = {level: metrics.coverage(*backtest.scored(), level).mean(axis=1) for level in LEVELS}
    return pd.DataFrame(by_bin).groupby(pd.Index(lead[backtest.recorded], name="lead")).mean()


def calibration_check(backtest: Backtest) -> Check:
    """Test the coverage of 90% intervals, allowing for misses that come together."""
    hits, origin = metrics.coverage(*backtest.scored()), backtest.origin[backtest.recorded]
    coverage, by_origin = float(hits.mean()), pd.Series(hits.mean(axis=1)).groupby(origin).mean()
    error = max(0.3 / np.sqrt(hits.size), np.nan_to_num(by_origin.sem()))
    p_value = float(2 * stats.norm.sf(abs(coverage - 0.9) / error))
    passed = p_value > ALARM or abs(coverage - 0.9) <= _NEAR
    sentence = f"The 90% intervals held {coverage:.0%} of the time"
    if passed and abs(coverage - 0.9) <= _NEAR:
        sentence += ", as they should."
    elif passed:
        sentence += ", which so few forecasts cannot tell from 90%; backtest a longer span."
    elif coverage < 0.9:
        sentence += ", so they are too narrow; turn the level factor on, or refit on recent events."
    else:
        sentence += ", so they are wider than need be; a shorter level_block may sharpen them."
    data = {"pit": pit_histogram(backtest), "coverage": coverage_table(backtest)}
    return Check(
        "interval coverage", passed, sentence, {"coverage": coverage, "p_value": p_value}, data
    )
