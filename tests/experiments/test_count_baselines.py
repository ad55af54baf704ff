"""What the Tree-Hawkes and SIHP experiments rest on: no peeking, right means and fair verdicts."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import bayes_stpp as stpp
from experiments.baselines import autoregressive, count_networks, event_regression
from experiments.baselines.frames import Frames
from experiments.baselines.recurrent_places import RecurrentPlaces
from experiments.baselines.training import Effort
from experiments.common.paired import ahead
from experiments.sihp.paper import _verdict
from experiments.tree_hawkes.forecasts import accumulated
from experiments.tree_hawkes.records import load
from tests.support import Z

EFFORT = Effort(steps=2, batch=4)
FRAMES = Frames(np.random.default_rng(0).poisson(9, (40, 1, 2)).astype(float), 30, (3, 6))


@pytest.mark.parametrize(
    "forecast",
    [
        lambda frames: autoregressive.arima(frames, 1),
        lambda frames: autoregressive.vector_autoregression(frames, 3),
        lambda frames: count_networks.forecast(count_networks.CNN, frames, EFFORT, ahead=4),
        lambda frames: count_networks.forecast(count_networks.CellLSTM, frames, EFFORT),
        lambda frames: count_networks.forecast(count_networks.ConvLSTM, frames, EFFORT),
    ],
    ids=["ARIMA", "VAR", "CNN", "LSTM", "ConvLSTM"],
)
def test_the_first_test_bin_is_forecast_without_any_test_count(forecast):
    changed = replace(FRAMES, counts=FRAMES.counts + 20 * (np.arange(40) >= 30)[:, None, None])
    before, after = forecast(FRAMES)[0], forecast(changed)[0]
    np.testing.assert_allclose(before[0], after[0], rtol=1e-6)
    assert not np.allclose(before[1:], after[1:])


def test_the_first_cycle_holds_no_outliers():
    assert FRAMES.features.abs().max() < 8


@pytest.mark.parametrize("kind", event_regression.KINDS)
def test_an_event_is_predicted_without_itself(kind):
    rng, later = np.random.default_rng(0), np.arange(70) >= 60
    time, xy = rng.exponential(size=70).cumsum(), rng.normal(size=(70, 2))
    before, after = (
        event_regression.predict(kind, time + shift, xy + shift[:, None], 60, EFFORT)[0]
        for shift in (0 * later, 3 * later)
    )
    np.testing.assert_allclose(before[0], after[0], rtol=1e-4)
    assert not np.allclose(before[1], after[1])


def test_a_recurrent_process_with_a_constant_rate_is_poisson():
    time, cells = np.arange(100) / 2, (np.array([[0.0, 0], [1, 1]]), np.array([1.0, 3]))
    process = RecurrentPlaces.fit("RSTPP", time, np.arange(100) % 2, cells, 80, EFFORT)
    for weights in process.network.parameters():
        torch.nn.init.zeros_(weights)
    process.network.log_slope.fill_(-15)
    expected = np.array([[2.5, 7.5]])
    found = process.counts(np.array([40.2, 45.2]), 1000, seed=0)
    assert (np.abs(found / expected - 1) < Z / np.sqrt(10 * 1000)).all()
    np.testing.assert_allclose(process.next_events(np.array([90])), [[0.5, 0.75, 0.75]], rtol=1e-4)


def test_the_accumulated_intensity_is_the_mean_of_simulated_counts():
    record = load("simulated", True, 0)
    values = {
        "interaction": [[0.9, -0.5], [0.1, 0.6]],
        "time_scale": [2, 3],
        "leaf_height": [1, -1],
    }
    model = stpp.TreeHawkes(depth=1, link="softplus", memory=3, horizons=[2], priors=values, grid=8)
    fit = stpp.fit(model, record.train, "map", steps=1)
    counts = stpp.backtest(
        fit, record.events, horizon=2, by=record.cells, draws=300
    ).forecast.counts
    errors = counts.mean(axis=0) - accumulated(fit, record, 2)
    assert (np.abs(errors) < Z * stats.sem(counts)).all()


def test_a_lead_within_noise_is_no_lead():
    errors = {"own": np.ones(4), "far": np.array([2, 2.1, 1.9, 2]), "near": np.array([3, 0, 3, 0])}
    assert ahead(errors, "own", ["far"])[0]
    held, evidence = ahead(errors, "own", ["far", "near"])
    assert not held and evidence.endswith("against near")
    assert _verdict(errors, "own", ["far"])[0] is True
    assert _verdict(errors, "own", ["far", "near"])[0] is None
    assert _verdict(errors, "far", ["own", "near"])[0] is False
