import json

import numpy as np
import pandas as pd
import pytest
import shapely

import bayes_stpp as stpp
from bayes_stpp.models.poisson import restated
from tests.support import Z, as_dates

DAYS = 60
MEAN = "mean_background_rate"


def read(times, **options):
    frame = pd.DataFrame({"time": as_dates(np.sort(times))})
    return stpp.read_events(frame, start=as_dates(0), end=as_dates(DAYS), **options)


def evenings(rates, rng):
    """Times at these daily rates, with a sharp daily cycle."""
    days = np.repeat(np.arange(DAYS), rng.poisson(rates))
    return days + rng.vonmises(-2, 1.5, len(days)) / (2 * np.pi) % 1


@pytest.mark.parametrize("level", [False, True])
def test_a_poisson_fits_mean_rate_is_its_count_over_the_days(level):
    events = read(evenings(np.linspace(10, 30, DAYS), np.random.default_rng(0)))
    table = stpp.fit(stpp.Poisson(level=level, seasonality=["daily"]), events).summary()
    sd = np.sqrt(len(events)) / DAYS
    assert table.loc[MEAN, "mean"] == pytest.approx(len(events) / DAYS, abs=sd / 2)
    assert table.loc[MEAN, "sd"] == pytest.approx(sd, rel=0.2)
    assert table.loc["rate", "95%"] < table.loc[MEAN, "5%"]


def test_a_hawkes_fits_mean_rate_leaves_out_the_offspring(monkeypatch):
    rng, rates = np.random.default_rng(0), np.linspace(10, 30, DAYS)
    generations = [evenings(rates, rng)]
    while len(parents := generations[-1].repeat(rng.poisson(0.5, len(generations[-1])))):
        generations.append(parents + rng.exponential(0.002, len(parents)))
    times = np.concatenate(generations)
    model = stpp.Hawkes(seasonality=["daily"], priors={"offspring_cycle": 0})
    fit = stpp.fit(model, read(times[times < DAYS]), draws=400)
    draws = fit.quantities[MEAN].values
    assert abs(draws.mean() - rates.mean()) < Z * draws.std() < 0.25 * rates.mean()

    monkeypatch.setattr(restated, "_MAX_EXACT", 400)
    exact = restated.restate(fit.program, fit.draws, fit.seed, prior=False)[MEAN].values
    assert draws.mean() == pytest.approx(exact.mean(), abs=Z * exact.std() / 20)
    assert draws.std() == pytest.approx(exact.std(), rel=Z / 20)


def test_history_is_left_out_of_the_mean():
    times = np.random.default_rng(0).uniform(0, DAYS, 600)
    events = read(np.append(times, times[times < 20] + 0.01)).between(start=as_dates(30))
    fit = stpp.fit(stpp.Poisson(seasonality=()), events, "map")
    assert fit.summary().loc[MEAN, "estimate"] == pytest.approx(len(events) / 30, rel=0.05)


def test_percentages_are_the_intensitys_change_for_one_unit(tmp_path):
    rng = np.random.default_rng(0)
    features = [
        {
            "type": "Feature",
            "properties": {"income": income},
            "geometry": shapely.geometry.mapping(shapely.box(west, 0, east, 1)),
        }
        for west, east, income in ((0, 1, 40), (1, 2, 41), (2, 5, 70))
    ]
    zones = tmp_path / "zones.geojson"
    zones.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    frame = pd.DataFrame({"time": as_dates(rng.uniform(0, DAYS, 50))})
    frame[["x", "y"]] = rng.uniform(0, [5, 1], (50, 2))
    rain = pd.DataFrame({"date": as_dates(np.arange(DAYS)), "rain": np.arange(DAYS)})
    options = {"region": (0, 0, 5, 1), "crs": "km", "covariates": [rain, zones], "holidays": "US"}
    events = stpp.read_events(frame, end=as_dates(DAYS), **options)
    program = stpp.Poisson(background="uniform", seasonality=(), level=False).bind(events)
    fit = stpp.Fit.from_draws(program, program.prior_draws(1, seed=0))
    points = {"time": as_dates(np.array([5.5, 6.5, 5.5])), "x": [0.5, 0.5, 1.5], "y": [0.5] * 3}
    usual, wetter, richer = stpp.intensity(fit, points).to_numpy()[0]
    table = fit.summary()["estimate"]
    assert table["time_effect_percent[rain]"] == pytest.approx(100 * (wetter / usual - 1))
    assert table["zone_effect_percent[income]"] == pytest.approx(100 * (richer / usual - 1))
    factor = np.exp(table["holiday_effect[on]"])
    assert table["holiday_effect_percent[on]"] == pytest.approx(100 * (factor - 1))


def test_a_model_with_no_separate_background_has_no_mean_rate():
    program = stpp.SelfCorrecting(seasonality=()).bind(read(np.arange(DAYS) + 0.5))
    assert MEAN not in stpp.Fit.from_draws(program, program.prior_draws(1, 0)).summary().index
