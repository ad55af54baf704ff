import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_stpp as stpp
from tests import town
from tests.support import START, as_dates


def from_the_prior(model, events):
    program = model.bind(events)
    return stpp.Fit.from_draws(program, program.prior_draws(3, 0))


def test_the_factors_multiply_to_the_rate():
    holidays = pd.DataFrame({"date": ["2021-03-10"], "name": ["$\\Feast$"]})
    events = town.read(town.frame(days=21), holidays=holidays)
    model = stpp.Poisson(background="uniform", seasonality=("daily", "weekly"))
    fit = from_the_prior(model, events)
    parts = stpp.components(fit)
    ratios = []
    for day, hour in ((3, 8), (9, 23), (12, 2), (19, 14)):
        date = as_dates(day)
        product = (
            parts["level"].sel(time=date)
            * parts["daily"].isel(day_type=int(date.weekday() >= 5), hour=hour)
            * parts["weekly"].isel(weekday=date.weekday())
            * parts["covariates"].sel(time=date, covariate="rain")
        ).values * (parts["holidays"].values[:, 0] if day == 9 else 1)
        rate = stpp.intensity(fit, {"time": [as_dates(day + (hour + 0.5) / 24)]}).values[:, 0]
        ratios.append(rate / product)
    assert np.allclose(ratios, ratios[0], rtol=1e-6)
    assert np.allclose(parts["daily"].mean("hour"), 1)
    figure = stpp.plots.components(parts).figure
    figure.canvas.draw()
    assert len(figure.axes) == len(parts.data_vars) == 5
    plt.close("all")


def test_excitation_is_the_triggered_share_of_the_integral():
    times = np.sort(np.random.default_rng(0).uniform(0, 10, 40))
    events = stpp.read_events(
        pd.DataFrame({"time": as_dates(times)}), start=START, end="2021-03-11"
    )
    model = stpp.Hawkes(seasonality=(), level=False)
    truth = {"rate": [2.0], "branching": [0.5], "time_scale": [1.5]}
    parts = stpp.components(stpp.Fit.from_draws(model.bind(events), truth))
    triggered = np.diff([0.5 * -np.expm1((times[times < t] - t) / 1.5).sum() for t in range(11)])
    assert list(parts.data_vars) == ["excitation"]
    assert parts["excitation"].values[0] == pytest.approx(triggered / (triggered + 2), rel=1e-4)
