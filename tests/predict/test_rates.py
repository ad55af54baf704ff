"""The intensity at any points, and counts from the priors, against their closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_stpp as stpp
from tests.support import Z, random_frame

DRAWS = {"rate": [1.0, 2.0], "branching": [0.5, 0.2], "time_scale": [1, 2], "space_scale": [1, 0.5]}
FRAME = random_frame(space=True)


@pytest.fixture(scope="module")
def fit():
    events = stpp.read_events(FRAME, region=(-20, -20, 30, 30), crs="km")
    return stpp.Fit.from_draws(stpp.Hawkes(background="uniform").bind(events), DRAWS)


def test_the_intensity_is_the_formula_for_each_draw(fit):
    points = pd.concat([pd.DataFrame({"time": [15, 4], "x": [1, 4], "y": [3, 1]}), FRAME[10:11]])
    in_space = stpp.intensity(fit, points)
    in_total = stpp.intensity(fit, points[["time"]])
    assert in_space.dims == ("draw", "point")
    for draw, (rate, branching, delay, width) in enumerate(zip(*DRAWS.values(), strict=True)):
        for point, (time, x, y) in enumerate(points.to_numpy()):
            past = FRAME[FRAME["time"] < time]
            fading = branching * stats.expon.pdf(time - past["time"], scale=delay)
            near = stats.norm.pdf(past["x"], x, width) * stats.norm.pdf(past["y"], y, width)
            assert in_space[draw, point] == pytest.approx(rate / 2500 + fading @ near, rel=1e-4)
            assert in_total[draw, point] == pytest.approx(rate + fading.sum(), rel=1e-4)


def test_the_intensity_is_zero_outside_the_region(fit):
    rates = stpp.intensity(fit, {"time": 5, "x": [0, 99], "y": 0})
    assert (rates > 0).values.tolist() == [[True, False]] * 2


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"x": [1], "y": [1]}, "a column time"),
        ({"time": [1], "x": [1]}, "both x and y"),
        ({"time": [1, None]}, "blanks in time"),
    ],
)
def test_mistaken_points_are_named(fit, points, message):
    with pytest.raises(stpp.InputError, match=message):
        stpp.intensity(fit, points)


@pytest.mark.parametrize(("horizon", "days"), [(None, 20), ("5d", 5)])
def test_prior_counts_of_a_gamma_rate_are_negative_binomial(horizon, days):
    events = stpp.read_events(random_frame(dated=True), start="2021-03-01", end="2021-03-21")
    model = stpp.Poisson(seasonality=[], level=False, priors={"rate": "Gamma(4, 2)"})
    counts = stpp.prior_predictive(model, events, horizon=horizon).counts
    law = stats.nbinom(4, 2 / (2 + days))
    assert counts.mean() == pytest.approx(law.mean(), abs=Z * law.std() / np.sqrt(counts.size))
    assert counts.std() == pytest.approx(law.std(), rel=0.25)
