import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bayes_stpp as stpp
from bayes_stpp.evaluate import metrics
from tests.support import FALSE_ALARM, REGION, Z, as_dates, random_frame


@given(st.lists(st.integers(0, 20), min_size=1, max_size=30), st.integers(0, 25))
def test_crps_is_the_squared_distance_between_distribution_functions(draws, observed):
    draws, steps = np.array(draws), np.arange(30)
    expected = (((draws[:, None] <= steps).mean(axis=0) - (observed <= steps)) ** 2).sum()
    assert metrics.crps(draws[:, None], np.array([observed]))[0] == pytest.approx(expected)


@pytest.mark.parametrize("rate", [0.05, 1, 30])
def test_a_true_forecast_covers_at_its_level_however_small_the_counts(rate):
    counts = np.random.default_rng(0).poisson(rate, (1001, 4000))
    assert abs(metrics.coverage(counts[1:], counts[0]).mean() - 0.9) < Z * 0.3 / np.sqrt(4000)


def test_errors_are_of_the_mean_and_mape_skips_empty_cells():
    found = metrics.summarise(np.array([[1, 2], [1, 4]]), np.array([0, 6]))
    assert (found["mae"], found["rmse"], found["mape"]) == pytest.approx((2, 5**0.5, 0.5))


def test_score_is_the_log_of_the_mean_likelihood_by_block():
    train, test = stpp.read_events(
        random_frame(200, space=True, dated=True), region=REGION, crs="km"
    ).split("2021-03-19")
    fit = stpp.fit(
        stpp.Poisson(background="uniform", seasonality=(), level=False), train, draws=200
    )
    score, rates = stpp.score(fit, test), fit.draws["rate"][:, None]
    counts = test.to_frame().groupby(pd.Grouper(key="time", freq="D")).size().to_numpy()
    expected = (
        special.logsumexp(counts * np.log(rates) - rates, axis=0) - np.log(200)
    ).sum() / len(test)
    assert (score.events, score.temporal) == (len(test), pytest.approx(expected))
    assert score.spatial == pytest.approx(-np.log(REGION.area))
    assert score.log_likelihood == pytest.approx(score.temporal + score.spatial)
    with pytest.warns(stpp.DataWarning, match="flatters"):
        stpp.score(fit, train)


def test_an_unknown_mark_is_named():
    frame = random_frame(marks=2).sort_values("time")
    frame.iloc[-1, 1] = "new"
    train, test = stpp.read_events(frame).split(10)
    with pytest.raises(stpp.InputError, match=r"never saw the mark\(s\) new"):
        stpp.score(stpp.fit("poisson", train, "map"), test)


def test_rounded_places_do_not_inflate_the_score():
    rng = np.random.default_rng(0)
    addresses = rng.normal([-87.6, 41.8], 0.01, (400, 2))
    frame = pd.DataFrame(addresses[rng.integers(400, size=1200)], columns=["lon", "lat"])
    frame["time"] = rng.uniform(0, 100, 1200)
    fit = stpp.fit(
        "hawkes", stpp.read_events(frame, region=(-87.7, 41.7, -87.5, 41.9), end=70), "map"
    )
    assert "rounded to about" in repr(fit)
    moved = frame.assign(lat=frame["lat"] + 0.015 / 111 * (frame["time"] >= 70))
    before, after = (
        stpp.score(fit, stpp.read_events(f, like=fit, start=70)) for f in (frame, moved)
    )
    assert abs(before.log_likelihood - after.log_likelihood) < 0.05


@pytest.fixture(scope="module")
def drifting():
    """Daily counts whose level wanders and jitters."""
    rng = np.random.default_rng(0)
    level = np.exp(0.3 * np.sin(np.arange(400) / 17) + rng.normal(0, 0.15, 400))
    days = np.repeat(np.arange(400), rng.poisson(40 * level))
    return stpp.read_events(pd.DataFrame({"time": as_dates(days + rng.random(len(days)))}))


def test_the_level_factor_makes_intervals_hold(drifting):
    train, test = drifting.split(as_dates(200))
    fit = stpp.fit(stpp.Poisson(seasonality=()), train, draws=20)
    result = stpp.backtest(fit, test, horizon="2d", every="1d", draws=300)
    assert stats.binomtest(round(200 * result.metrics["coverage"]), 200, 0.9).pvalue > FALSE_ALARM
    assert result.baseline_metrics["coverage"] < 0.75
    assert result.metrics["crps"] < 0.8 * result.baseline_metrics["crps"]
    frame = result.to_frame()
    assert (len(frame), frame["observed"].sum()) == (200, len(test))
    weekday = train.to_frame().groupby(pd.Grouper(key="time", freq="D")).size()[4:]
    usual = weekday.groupby(weekday.index.day_of_week).mean()[frame["start"].dt.day_of_week]
    assert np.abs(result.baseline.counts.mean(axis=0)[:, 0] - usual).max() < 4.5 * np.sqrt(50 / 300)


def test_a_backtest_does_not_peek_even_when_it_refits(drifting):
    fit = stpp.fit(stpp.Poisson(seasonality=()), drifting.between(end=as_dates(30)), "map")
    thinned = drifting.take(
        (drifting.time < drifting.start + 44) | (np.arange(len(drifting)) % 2 == 0)
    )
    options = {"end": as_dates(58), "horizon": "7d", "draws": 20}
    first, second = (
        stpp.backtest(fit, e, refit=2, **options).forecast.counts for e in (drifting, thinned)
    )
    np.testing.assert_array_equal(first[:, :3], second[:, :3])
    assert (first[:, 3] != second[:, 3]).any()
    assert (first[:, 2] != stpp.backtest(fit, drifting, **options).forecast.counts[:, 2]).any()


def test_a_backtest_stays_within_the_record(drifting):
    fit = stpp.fit(stpp.Poisson(seasonality=()), drifting.between(end=as_dates(30)), "map")
    with pytest.raises(stpp.InputError, match="but the events only"):
        stpp.backtest(fit, drifting, end="2030-01-01", horizon="7d")
    with pytest.raises(stpp.InputError, match="no room for one horizon"):
        stpp.backtest(fit, drifting, end=as_dates(33), horizon="7d")
    with pytest.warns(stpp.DataWarning, match="after the last whole horizon"):
        assert stpp.backtest(
            fit, drifting, end=as_dates(40), horizon="7d", draws=5
        ).observed.shape == (1, 1)
