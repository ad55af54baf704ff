import numpy as np
import pandas as pd
import pytest

import bayes_stpp as stpp
from tests.intensities.test_adaptive_level import daily_events
from tests.support import as_dates

PLAIN = stpp.Poisson(level=False, seasonality=[])
SPLIT = as_dates(np.array([140.0]))[0]


def backtest(events, **options):
    fit = stpp.fit(PLAIN, events.between(end=SPLIT), progress=False)
    return stpp.backtest(fit, events, horizon="7d", draws=200, progress=False, **options)


def test_it_follows_a_wandering_level_and_learns_the_dispersion():
    rng, days = np.random.default_rng(0), np.arange(280)
    rates = 60 * np.exp(0.5 * np.sin(days / 40)) * np.where(days % 7 == 6, 0.5, 1)
    test = backtest(daily_events(rng.poisson(rates * rng.gamma(25, 1 / 25, 280))), every="1d")
    assert np.abs(test.moving_average.mean[:, 0] / rates[140:] - 1).mean() < 0.15
    assert 12 < test.moving_average.shape < 30
    table = test.summary()
    assert list(table.index) == ["model", "seasonal mean", "moving average"]
    assert table.loc["moving average", "crps"] < 0.6 * table.loc["seasonal mean", "crps"]
    assert table.loc["moving average", "coverage"] == pytest.approx(0.9, abs=0.07)
    assert test.to_dict()["moving_average"] == table.loc["moving average"].to_dict()


def test_it_sees_nothing_after_an_origin():
    counts = np.random.default_rng(0).poisson(20, 161)
    changed = np.append(counts[:147], 5 * counts[147:])
    first, second = (backtest(daily_events(own)).moving_average.mean for own in (counts, changed))
    np.testing.assert_allclose(first[:2], second[:2])
    assert second[2] > 1.1 * first[2]


def test_it_follows_the_cells_shares():
    rng = np.random.default_rng(0)
    time = np.sort(rng.uniform(0, 182, 6000))
    share = np.where(time // 63 == 1, 0.8, 0.3)
    frame = pd.DataFrame(
        {"time": as_dates(time), "mark": np.where(rng.random(6000) < share, "a", "b")}
    )
    mean = backtest(stpp.read_events(frame), by="mark").moving_average.mean
    assert mean[:, 0] / mean.sum(axis=1) == pytest.approx(0.3, abs=0.08)
