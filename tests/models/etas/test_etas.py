import math
from functools import cache

import numpy as np
import pytest
from scipy import integrate

import bayes_stpp as stpp
from bayes_stpp.models.etas.intensity import delay_density
from bayes_stpp.ops.arrays import tensor
from experiments.etas.scale import TRUTH
from tests.support import REGION, Z, random_frame

PLAIN = {"background": "uniform", "level": False, "completeness": 2.0, "magnitude_step": 0.1}
BOX = "179.5,33,-179.7,34"  # Across the date line.


@cache
def quakes(days=200):
    frame = stpp.empty_events("2020-01-01", f"{days}d", region=BOX)
    return stpp.simulate(stpp.ETAS(priors=TRUTH, **PLAIN), frame, seed=1)


def truth(**changes):
    return stpp.fit(stpp.ETAS(priors=TRUTH | changes, **PLAIN), quakes(), "map")


def read(frame, **options):
    return stpp.read_events(frame, **{"region": BOX, "magnitude": "magnitude"} | options)


def test_svi_recovers_the_truth():
    fit = stpp.fit(stpp.ETAS(background="uniform", level=False), quakes(), steps=100)
    assert fit.program.design["magnitudes"].step == 0.1
    for name, value in TRUTH.items():
        logs = np.log(fit.draws[name])
        assert abs(logs.mean() - math.log(value)) < Z * logs.std(), name
    assert fit.draws["branching"].std() < 0.08


def test_nuts_agrees_with_the_exact_posterior_of_b():
    events = quakes(30)
    fixed = {name: value for name, value in TRUTH.items() if name not in ("rate", "b_value")}
    model = stpp.ETAS(priors=fixed | {"productivity": 0}, **PLAIN)
    draws = stpp.fit(model, events, "nuts", chains=1, warmup=30, draws=80).draws["b_value"]
    b = np.linspace(0.3, 3, 1000)
    log = len(events) * np.log1p(-(10 ** (-0.1 * b))) - 2 * np.log(b) ** 2 - np.log(b)
    chance = np.exp(log - math.log(10) * b * (events.magnitude - 2).sum() - log.max())
    assert abs(draws.mean() - b @ chance / chance.sum()) < Z * draws.std() / math.sqrt(20)


def test_an_update_matches_a_fresh_fit():
    model, events = stpp.ETAS(**PLAIN), quakes(60)
    early, later = events.split("2020-02-10")
    updated, fresh = (
        stpp.update(stpp.fit(model, early, "map"), later),
        stpp.fit(model, events, "map"),
    )
    best = pytest.approx(fresh.diagnostics["log_posterior"], abs=0.01)
    assert updated.diagnostics["log_posterior"] == best


def test_missing_and_small_magnitudes_are_counted():
    frame = quakes().to_frame()
    frame.loc[:2, "magnitude"] = np.nan
    small = (frame["magnitude"] < 2.45).sum()
    with pytest.warns(stpp.DataWarning, match=f"3 event.* no magnitude and {small} below .* 2.45"):
        program = stpp.ETAS(completeness=2.45).bind(read(frame))
    assert len(program.data.table) == len(frame) - 3 - small
    assert program.design["magnitudes"].least == 2.5


def test_an_incomplete_catalogue_is_reported():
    events = quakes()
    assert not truth().problems
    faded = events.take((events.magnitude >= 2.4) | (np.arange(len(events)) % 10 == 0))
    with pytest.warns(stpp.FitWarning, match="commonest near magnitude 2.4"):
        stpp.fit(stpp.ETAS(priors=TRUTH, **PLAIN), faded, "map")


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, {"magnitude": None}, "needs magnitudes"),
        ({}, {"mark": "kind"}, "has no marks"),
        ({"completeness": 9}, {}, "None of the .* events"),
        ({"max_magnitude": 3}, {}, "above 3, up to"),
        ({"max_magnitude": 1}, {}, "must be above the least"),
    ],
)
def test_bad_input_is_refused(options, change, message):
    frame = quakes().to_frame().assign(kind="a")
    frame = frame.drop(columns="magnitude") if "magnitude" in change else frame
    with pytest.raises(stpp.InputError, match=message):
        stpp.ETAS(**options).bind(read(frame, **change))


def test_a_supercritical_posterior_is_reported_and_its_forecast_stays_in_budget():
    priors = TRUTH | {"branching": "LogNormal(1, 0.001)", "omori_taper": 0.3}
    with pytest.warns(stpp.FitWarning, match="supercritical in 100.0% of draws"):
        fit = stpp.fit(stpp.ETAS(priors=priors, **PLAIN), quakes(30), steps=10, draws=8)
    with pytest.warns(stpp.FitWarning, match="ran out of their event budget"):
        forecast = stpp.forecast(fit, horizon="60d", draws=20, max_events=500)
    assert forecast.exhausted.all()
    assert forecast.counts.max() <= 500


def test_a_threshold_keeps_the_gutenberg_richter_share():
    every, large = (
        stpp.forecast(truth(), horizon="10d", draws=300, min_magnitude=least).counts.sum()
        for least in (2, 3)
    )
    assert abs(large - every / 10) < Z * math.sqrt(0.09 * every)


def test_the_whole_plane_counts_every_aftershock():
    def triggered(whole_plane):
        program = stpp.ETAS(priors=TRUTH, whole_plane=whole_plane, **PLAIN).bind(quakes(30))
        params = {name: parameter.value for name, parameter in program.parameters.items()}
        return program.intensity.offspring(program.data.table)(params), program, params

    (inside, *_), (whole, program, params) = triggered(False), triggered(True)
    excess = program.data.table.magnitude - 2
    mean = (1 - 10**-0.1) / (1 - 10**-0.1 * math.exp(0.11))
    np.testing.assert_allclose(
        whole, float(params["branching"]) * np.exp(1.1 * excess) / mean, 1e-3
    )
    assert (inside < whole).all()


@pytest.mark.parametrize(
    ("exponent", "growth"), [(1.1, 0.0), (7.75, 1.6), (3.0, 0.5), (200.0, 0.0)]
)
@pytest.mark.parametrize("excess", [0.0, 3.0])
def test_delays_have_a_density_wherever_an_optimiser_may_stray(exponent, growth, excess):
    values = {"omori_offset": 1e-4, "omori_exponent": exponent, "omori_taper": 27.0}
    values |= {"omori_offset_growth": 0.6, "omori_exponent_growth": growth}
    lags = np.geomspace(1e-12, 1e3, 4000)
    density = delay_density(tensor(lags), {name: tensor(v) for name, v in values.items()}, excess)
    assert integrate.trapezoid(density.numpy(), lags) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("productivity", "warned"), [(2.3, False), (390.0, True)])
def test_a_productivity_beyond_the_lattices_reach_is_reported(productivity, warned):
    frame = random_frame(100, space=True)
    frame["magnitude"] = 2 + np.random.default_rng(0).exponential(0.4, len(frame))
    model = stpp.ETAS(priors={"productivity": productivity})
    program = model.bind(stpp.read_events(frame, region=REGION, crs="km"))
    problems = model.review(program, program.prior_draws(4, 0))
    assert ("no longer accurate" in " ".join(problems)) == warned
