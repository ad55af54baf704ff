import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.distributions.quadrature import may_be_rough
from bayes_stpp.infer import nuts, whitening
from bayes_stpp.infer.objective import Objective
from experiments.hawkes.recovery import TRUTH, simulate
from tests.support import FALSE_ALARM, REGION, Z, as_dates, random_frame

#: With a gamma prior, a constant rate has a gamma posterior.
CONJUGATE = stpp.Poisson(priors={"rate": "Gamma(3, 2)"})
SMALL = stpp.read_events(random_frame(30), start=0, end=20)
EXACT = stats.gamma(33, scale=1 / 22)


def near(fit, name, truth):
    draws = fit.draws[name]
    return (np.abs(draws.mean(axis=0) - truth) < Z * draws.std(axis=0)).all()


def test_map_finds_the_closed_form_mode():
    fit = stpp.fit(CONJUGATE, SMALL, "map")
    assert fit.draws["rate"].item() == pytest.approx(32 / 22, rel=1e-3)
    assert "not a posterior" in repr(fit)
    assert "posterior" not in fit.groups


@pytest.mark.parametrize(
    ("method", "options", "effective"), [("svi", {}, 1000), ("nuts", {"chains": 2}, 200)]
)
def test_posterior_matches_the_closed_form(method, options, effective):
    fit = stpp.fit(CONJUGATE, SMALL, method, **options)
    draws = fit.draws["rate"]
    assert abs(draws.mean() - EXACT.mean()) < Z * EXACT.std() / np.sqrt(effective)
    assert abs(draws.std() / EXACT.std() - 1) < Z / np.sqrt(2 * effective)
    assert not fit.problems


@pytest.mark.parametrize("level", [False, True])
def test_svi_recovers_an_independent_simulation(level):
    fit = stpp.fit(stpp.Hawkes(level=level, seasonality=()), simulate(seed=1))
    assert all(near(fit, name, truth) for name, truth in TRUTH.items())
    assert fit.draws["branching"].std() < 0.03
    assert not fit.problems


@pytest.fixture(scope="module")
def two_types():
    truth = {"rate": [1.0, 0.5], "branching": [[0.2, 0.5], [0.0, 0.4]], "time_scale": 0.3}
    events = stpp.simulate(stpp.Hawkes(priors=truth), stpp.empty_events(0, 1000, marks=("a", "b")))
    return truth, events, stpp.fit("hawkes", events)


def test_types_are_recovered_with_their_correlations(two_types):
    truth, _, fit = two_types
    assert all(near(fit, name, value) for name, value in truth.items())
    assert np.corrcoef(fit.draws["rate"][:, 0], fit.draws["branching"][:, 0, 0])[0, 1] < -0.3


def test_minibatches_give_the_same_posterior(two_types):
    _, events, whole = two_types
    parts = stpp.fit("hawkes", events, batch_size=600)
    for name in ("rate", "time_scale"):
        spread = whole.draws[name].std(axis=0)
        assert (np.abs(parts.draws[name].mean(0) - whole.draws[name].mean(0)) < 0.3 * spread).all()
        np.testing.assert_allclose(parts.draws[name].std(axis=0), spread, rtol=0.2)


def test_adam_and_a_diagonal_guide_agree_where_nothing_is_correlated(monkeypatch):
    monkeypatch.setattr(whitening, "MAX_DENSE", 0)
    fit = stpp.fit(CONJUGATE, SMALL, optimizer="adam", adam_steps=100, learning_rate=0.05)
    assert stats.kstest(fit.draws["rate"][:300], EXACT.cdf).pvalue > FALSE_ALARM


def test_self_correcting_is_recovered():
    truth = {"rate": 2.0, "pace": 2.0, "correction": 0.4}
    events = stpp.simulate(stpp.SelfCorrecting(priors=truth), stpp.empty_events(0, 300))
    fit = stpp.fit("self-correcting", events)
    assert all(near(fit, name, value) for name, value in truth.items())


def test_a_covariates_effect_is_recovered():
    rng = np.random.default_rng(0)
    rain = rng.normal(size=100)
    days = np.repeat(np.arange(100), rng.poisson(10 * np.exp(0.4 * rain)))
    events = stpp.read_events(
        pd.DataFrame({"time": as_dates(days + rng.random(len(days)))}),
        covariates=pd.DataFrame({"date": as_dates(np.arange(100)), "rain": rain}),
    )
    fit = stpp.fit(stpp.Poisson(seasonality=(), level=False), events)
    assert near(fit, "time_effect", 0.4 * rain.std())
    with pytest.raises(stpp.InputError, match="covariates run from 2021-03-01 to 2021-06-09"):
        stpp.forecast(fit, horizon="1d")


def test_an_update_matches_a_fresh_fit_in_fewer_steps(two_types):
    _, events, _ = two_types
    updated = stpp.update(stpp.fit("hawkes", events.between(end=900), "map"), events)
    fresh = stpp.fit("hawkes", events, "map")
    np.testing.assert_allclose(updated.draws["branching"], fresh.draws["branching"], atol=0.005)
    assert len(updated.program.events) == len(events)


def test_an_unfinished_fit_says_so():
    for method in ("map", "svi"):
        with pytest.warns(stpp.FitWarning, match="had not converged"):
            assert stpp.fit("hawkes", SMALL, method, steps=2).problems


def test_sick_chains_are_named():
    draws = np.random.default_rng(0).normal(size=(2, 200)) + np.array([[0], [3]])
    _, problems = nuts.judge_chains({"rate": draws}, {"diverging": draws > 4})
    assert [word in " ".join(problems) for word in ("diverged", "R-hat", "effective")] == [True] * 3


def test_a_loss_that_is_not_finite_names_its_term():
    model = stpp.SelfCorrecting(priors={"pace": 500.0, "correction": 5.0})
    with pytest.raises(stpp.FitError, match="not finite because of the integral"):
        stpp.fit(model, SMALL)


def test_a_supercritical_posterior_is_reported_and_its_forecast_is_bounded():
    model = stpp.Hawkes(priors={"branching": "Uniform(1.5, 2)", "time_scale": 0.1})
    with pytest.warns(stpp.FitWarning, match="supercritical in 100"):
        fit = stpp.fit(model, SMALL)
    with pytest.warns(stpp.FitWarning, match="ran out of their event budget"):
        forecast = stpp.forecast(fit, horizon=20, draws=20, max_events=500)
    assert forecast.exhausted.any()
    assert forecast.counts.max() == 500


@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_handful_of_events_can_be_fitted(count):
    frame = random_frame(space=True, dated=True).iloc[:count]
    fit = stpp.fit("hawkes", stpp.read_events(frame, region=REGION, crs="km"), steps=20)
    assert stpp.forecast(fit, horizon="1d", draws=10).counts.shape == (10, 1, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "em"}, "Choose from: map, svi, nuts"),
        ({"chain": 2}, "Did you mean 'chains'"),
        ({"draws": 0}, "draws cannot be 0"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_options_are_named(arguments, message):
    with pytest.raises(stpp.InputError, match=message):
        stpp.fit("hawkes", SMALL, **arguments)


def test_ranking_starts_on_a_pilot_finds_the_same_mode(monkeypatch):
    from bayes_stpp.infer import objective

    truth = stpp.Hawkes(priors={"rate": 2, "branching": 0.5, "time_scale": 0.3})
    events = stpp.simulate(truth, stpp.empty_events(0, 500))
    whole = stpp.fit("hawkes", events, "map")
    monkeypatch.setattr(objective, "_PILOT_EVENTS", 200)
    assert 150 < len(objective.Objective(whole.program, 10**9).pilot.observed) <= 200
    for name, values in stpp.fit("hawkes", events, "map").draws.items():
        np.testing.assert_allclose(values, whole.draws[name], rtol=1e-3)


@pytest.mark.parametrize(("method", "warned"), [("svi", True), ("map", False)])
def test_the_summary_says_that_svi_understates_a_fields_scales(method, warned, hasty):
    events = stpp.simulate(stpp.Poisson(priors={"rate": 2}), stpp.empty_events(0, 30))
    text = stpp.fit(stpp.LGCP(periods=3), events, method).describe()
    assert ("intervals for field_sd, field_time_scale may be too narrow" in text) == warned


def test_curvature_is_never_differenced_in_single_precision(monkeypatch):
    program = stpp.Poisson().bind(stpp.read_events(random_frame(30), start=0, end=20))
    objective = Objective(program, 1000, random_quadrature=True)
    seen, log_joint = [], Objective.log_joint
    monkeypatch.setattr(
        Objective, "log_joint", lambda *given: seen.append(may_be_rough()) or log_joint(*given)
    )
    whitening.Whitening.at(objective, np.zeros(objective.size), np.random.default_rng(0), False)
    objective(np.zeros(objective.size))
    assert seen[-1] and not any(seen[:-1])
