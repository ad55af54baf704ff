import numpy as np
import pandas as pd
import pytest

import bayes_stpp as stpp
from bayes_stpp.evaluate import metrics
from bayes_stpp.evaluate.calibration import calibration_check
from bayes_stpp.evaluate.compare import bootstrap_error
from bayes_stpp.evaluate.stacking import mix
from tests.support import REGION, as_dates

PLAIN = {"background": "uniform", "seasonality": (), "level": False}
KERNEL = {"rate": 6, "branching": 0.6, "time_scale": 0.05}
FRAME = stpp.empty_events("2021-03-01", "60d", region=REGION, crs="km")


@pytest.fixture(scope="module")
def clustered():
    level = {"level_sd": 0.3, "level_memory": 5, "level_gain": 0.5}
    model = stpp.Hawkes(seasonality=(), priors=KERNEL | level | {"space_scale": 0.1})
    return stpp.simulate(model, FRAME)


def test_a_true_model_passes_every_check(clustered):
    train, test = clustered.split("2021-04-15")
    fit = stpp.fit(stpp.Hawkes(background="uniform", seasonality=()), train)
    found = stpp.diagnose(
        fit, backtest=stpp.backtest(fit, test, horizon="3d", every="1d", draws=200)
    )
    assert len(found) == 8
    assert found.failed == []
    assert stpp.diagnose(fit, test).failed == []
    assert found["interval coverage"].data["coverage"].index.tolist() == [1, 2, 3]
    assert found["interval coverage"].data["pit"].sum() == pytest.approx(1)


def test_a_poisson_fit_to_clustered_events_fails(clustered):
    fit = stpp.fit(stpp.Poisson(**PLAIN), clustered, "map")
    found = stpp.diagnose(fit)
    assert {"time rescaling", "posterior predictive"} <= set(found.failed)
    assert "hawkes" in found["time rescaling"].sentence
    check = calibration_check(
        stpp.backtest(fit, clustered, start="2021-03-01", horizon="1d", draws=200)
    )
    assert (check.passed, "too narrow" in check.sentence) == (False, True)


def test_a_missing_daily_cycle_fails_and_rounding_does_not():
    model = stpp.Poisson(
        seasonality=["daily"], level=False, priors={"rate": 30, "daily": [0.5] + [0] * 11}
    )
    frame = stpp.simulate(model, stpp.empty_events("2021-03-01", "30d")).to_frame()
    events = stpp.read_events(frame.assign(time=frame["time"].dt.floor("h")))
    assert "daily cycle" in stpp.diagnose(stpp.fit(stpp.Poisson(**PLAIN), events, "map")).failed
    assert stpp.diagnose(stpp.fit(stpp.Poisson(level=False), events, "map")).failed == []


def test_a_missed_hot_spot_fails():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"time": rng.uniform(0, 50, 600), "x": rng.beta(2, 4, 600), "y": rng.random(600)}
    )
    events = stpp.read_events(frame, crs="km", region=(0, 0, 1, 1))
    for background, passed in (("uniform", False), ("smooth", True)):
        fit = stpp.fit(stpp.Poisson(background=background), events, "map")
        assert stpp.diagnose(fit)["spatial residuals"].passed is passed


def test_unconverged_chains_fail(clustered):
    fit = stpp.fit(stpp.Poisson(**PLAIN), clustered, "nuts", chains=2, warmup=1, draws=6)
    assert "convergence" in stpp.diagnose(fit).failed


TRUTHS = {
    "poisson": {"rate": 8},
    "hawkes": KERNEL,
    "self-correcting": {"rate": 8, "pace": 8, "correction": 0.5},
}


@pytest.mark.parametrize("truth", TRUTHS)
def test_compare_puts_the_true_family_first_or_tied(truth):
    events = stpp.simulate(stpp.load_model(truth, priors=TRUTHS[truth]), stpp.empty_events(0, 100))
    found = stpp.compare(list(TRUTHS), events, start=60, horizon=4, method="map", draws=50)
    row = found.table.loc[truth]
    assert -row["log_likelihood_diff"] <= 2 * row["log_likelihood_se"]
    assert found.table.index[-1] == "seasonal mean"
    if truth != "poisson":
        assert found.best.model.name == truth
        assert (
            found.table.loc["poisson", "log_likelihood_diff"]
            < -2 * found.table.loc["poisson", "log_likelihood_se"]
        )


def test_compare_chooses_a_setting_and_stacks():
    rng = np.random.default_rng(0)
    days = np.repeat(np.arange(140), rng.poisson(np.tile([10, 10, 10, 10, 10, 40, 40], 20)))
    events = stpp.read_events(pd.DataFrame({"time": as_dates(days + rng.random(len(days)))}))
    grid = {"seasonality": [[], ["weekly"]]}
    found = stpp.compare(
        [stpp.Poisson(level=False)],
        events,
        horizon="7d",
        every="1d",
        grid=grid,
        method="map",
        draws=200,
    )
    assert found.best.model.seasonality == ("weekly",)
    assert found.best.program.events.span == "2021-03-01 to 2021-06-21"
    assert found.weights.idxmax() == found.table.index[0]
    tests = list(found.backtests.values())
    stacked = mix([test.forecast for test in tests], found.weights.to_numpy())
    assert (
        metrics.crps(stacked.counts, tests[0].observed).mean() < 1.02 * found.table["crps"].iloc[0]
    )
    assert found.forecast(events, horizon="1d").counts.mean() == pytest.approx(10, abs=2)


def test_bootstrap_error_matches_the_standard_error_of_a_mean():
    rng = np.random.default_rng(0)
    assert bootstrap_error(rng.normal(size=900), np.ones(900), rng) == pytest.approx(
        1 / 30, rel=0.2
    )


def test_hot_spot_capture():
    draws, observed = np.arange(10).reshape(1, 1, 10), np.array([[1] * 9 + [3]])
    assert metrics.hot_spot_capture(draws, observed) == 0.25
