import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_stpp as stpp
from bayes_stpp.predict.cautions import warn_about_record, warn_if_skewed
from tests.intensities.test_adaptive_level import daily_events
from tests.support import as_dates

PLAIN = stpp.Poisson(level=False, seasonality=[])


def cautions(counts):
    program = PLAIN.bind(daily_events(counts))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_about_record(program, program.data, program.events.end, np.inf)
    return [str(warning.message) for warning in caught]


def test_late_reports_are_named_by_fit_and_forecast_and_the_remedy_works():
    counts = np.random.default_rng(0).poisson(np.append(np.full(27, 100), [70, 45, 15]))
    events = daily_events(counts)
    with pytest.warns(stpp.DataWarning, match="incomplete.*drop.last.{1,2}3d"):
        fit = stpp.fit(PLAIN, events, progress=False)
    with pytest.warns(stpp.DataWarning, match="last 3 days hold"):
        stpp.forecast(fit, horizon="7d", draws=20)
    mended = stpp.read_events(events.to_frame(), drop_last="3d")
    assert len(mended) == counts[:27].sum()
    found = stpp.forecast(
        stpp.fit(stpp.Poisson(), mended, "map", progress=False), horizon="7d", draws=200
    )
    assert found.counts.mean() == pytest.approx(700, rel=0.06)


@pytest.mark.parametrize(("days", "growth"), [(18, 1.2), (40, 1.05)])
def test_a_rise_is_named(days, growth):
    counts = np.random.default_rng(0).poisson(150 * growth ** np.arange(-days, 0.0))
    assert ["still rising" in text for text in cautions(counts)] == [True]


@pytest.mark.parametrize(("rate", "noise"), [(0.5, 0.0), (8, 0.1), (200, 0.15), (40, 0.6)])
def test_a_steady_record_with_quiet_weekends_seldom_warns(rate, noise):
    rng, warned = np.random.default_rng(0), 0
    for shift in range(28):
        weekends = np.where((np.arange(42) + shift) % 7 > 4, 0.3, 1.0)
        warned += bool(cautions(rng.poisson(rate * weekends * rng.lognormal(0, noise, 42))))
    assert warned <= 1


def test_a_covariate_far_outside_its_training_range_is_named_with_both_ranges():
    rain = pd.DataFrame({"date": as_dates(np.arange(50.0)), "rain": np.arange(50) % 2})
    rain.loc[45, "rain"] = 25
    frame = daily_events(np.random.default_rng(0).poisson(10, 40)).to_frame()
    with pytest.warns(stpp.DataWarning, match="'rain' ran from 0 to 1 .* from 0 to 25"):
        fit = stpp.fit(PLAIN, stpp.read_events(frame, covariates=[rain]), progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stpp.forecast(fit, horizon="3d", draws=20)
    with pytest.warns(UserWarning) as caught:
        stpp.forecast(fit, horizon="7d", draws=20)
    assert "from 0 to 25 from 2021-04-10 to 2021-04-17" in str(caught[0].message)


def test_a_mean_far_above_the_median_is_named():
    with pytest.warns(stpp.FitWarning, match="mean total, 199, is far above the median, 100"):
        warn_if_skewed(np.append(np.full(99, 100), 10_000)[:, None, None])


def test_a_paths_budget_follows_a_lasting_rise():
    counts = np.random.default_rng(0).poisson(np.append(np.full(30, 30), np.full(21, 400)))
    events = daily_events(counts)
    fit = stpp.fit(stpp.Poisson(), events.between(end="2021-03-31"), "map", progress=False)
    assert not stpp.forecast(fit, events, horizon="7d", draws=50).exhausted.any()


def test_a_growing_cascade_is_not_mistaken_for_a_swing_of_the_level():
    rng = np.random.default_rng(3)
    found = [generation := rng.uniform(0, 18, 70)]
    while len(generation):
        children = generation.repeat(rng.poisson(1.15, len(generation)))
        children = children + rng.exponential(0.8, len(children))
        found.append(generation := children[children < 18])
    events = stpp.read_events(pd.DataFrame({"time": as_dates(np.concatenate(found))}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = stpp.fit(stpp.Hawkes(), events, "map", progress=False)
    assert fit.draws["branching"].mean() > 0.7
