"""Stock guides and a user's own draws make ordinary fits."""

from functools import partial

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, autoguide
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.infer.svi import judge_guide
from bayes_stpp.ops.arrays import tensor
from inference.pool_cities import pool
from tests.contract.test_fitting import global_state
from tests.contract.test_pyro import CASES
from tests.support import Z, random_frame

EVENTS = stpp.read_events(random_frame(60), start=0, end=20)
CONJUGATE = stpp.Poisson(priors={"rate": "Gamma(2, 1)"})
EXACT = stats.gamma(2 + 60, scale=1 / (1 + 20))


def simulated(days, seed=0, **values):
    truth = stpp.Hawkes(priors={"rate": 2.0, "branching": 0.5, "time_scale": 0.5} | values)
    return stpp.simulate(truth, stpp.empty_events(0, days), seed=seed)


def own_guide():
    centre = pyro.param("centre", tensor(1.0))
    spread = pyro.param("spread", tensor(0.2), constraint=dist.constraints.positive)
    pyro.sample("rate", dist.LogNormal(centre, spread))


@pytest.mark.parametrize(
    ("guide", "name"),
    [
        (autoguide.AutoNormalMessenger, "AutoNormalMessenger"),
        (partial(autoguide.AutoNormal, init_scale=0.2), "custom AutoNormal"),
        (own_guide, "custom own_guide"),
    ],
)
def test_a_guide_finds_the_conjugate_posterior(guide, name):
    before = global_state()
    fit = stpp.fit(CONJUGATE, EVENTS, guide=guide, steps=150, draws=200, learning_rate=0.03)
    assert global_state() == before
    assert fit.draws["rate"].mean() == pytest.approx(EXACT.mean(), abs=EXACT.std() / 2)
    assert fit.draws["rate"].std() == pytest.approx(EXACT.std(), rel=0.3)
    assert (fit.method, fit.guide, fit.problems) == ("svi", name, ())


def test_on_hawkes_stock_svi_laplace_stock_nuts_and_the_default_agree():
    events = simulated(100)
    program = stpp.Hawkes().bind(events)
    default = stpp.fit(program, events)
    settings = {"draws": 300, "learning_rate": 0.03}
    pyro.set_rng_seed(0)
    start = autoguide.init_to_value(values={n: tensor(v[0]) for n, v in default.draws.items()})
    mcmc = MCMC(NUTS(program, init_strategy=start, max_tree_depth=3), 160, 40, disable_progbar=True)
    mcmc.run()
    for fit in (
        stpp.fit(program, events, guide="AutoMultivariateNormal", steps=200, **settings),
        stpp.fit(program, events, guide="AutoLaplaceApproximation", steps=60, **settings),
        stpp.Fit.from_draws(program, mcmc.get_samples()),
    ):
        for name, draws in default.draws.items():
            # The chain's effective size is about 50.
            error = Z * draws.std() / np.sqrt(50)
            assert fit.draws[name].mean() == pytest.approx(draws.mean(), abs=error)
            assert fit.draws[name].std() == pytest.approx(draws.std(), abs=error / np.sqrt(2))


@pytest.mark.parametrize("name", ["attention", "deep-mixture", "tree-hawkes", "sihp"])
def test_an_autoguide_goes_from_events_to_intervals(name, monkeypatch):
    monkeypatch.setattr("bayes_stpp.infer.svi._CHECK_DRAWS", 30)
    model = CASES[name].model
    events = CASES[name].program.events
    fit = stpp.fit(model, events, guide=autoguide.AutoNormal, steps=20, adam_steps=20, draws=20)
    assert all(values.std(axis=1).all() for values in fit.samples.values())
    table = stpp.forecast(fit, horizon=2, draws=60).to_frame(levels=(90,))
    usual = 2 * fit.program.data.scored.weights.sum() / (events.end - events.start)
    assert table["lower_90"].item() < usual < table["upper_90"].item()


def test_a_guide_is_judged_when_one_draw_has_all_the_weight_or_all_are_equal():
    assert judge_guide(-1000.0 * np.arange(100), 1)["pareto_k"] == np.inf
    assert judge_guide(np.zeros(100), 1)["pareto_k"] < 0.7


def test_the_command_line_records_its_guide_and_an_update_keeps_it(run, tmp_path, hasty):
    random_frame().to_csv(tmp_path / "events.csv", index=False)
    options = ["--model", "poisson", "--guide", "AutoNormal", "--out", tmp_path / "fit.nc"]
    status, out, _ = run("fit", tmp_path / "events.csv", *options)
    assert status == 0
    assert "fitted by Pyro's SVI with AutoNormal" in out
    fit = stpp.load(tmp_path / "fit.nc")
    assert fit.groups["posterior"].attrs["guide"] == "AutoNormal"
    assert "had not converged" in fit.problems[0]
    assert stpp.update(fit, stpp.read_events(random_frame(days=30))).guide == "AutoNormal"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"guide": "AutoNormol"}, "AutoNormal"),
        ({"guide": "AutoNormal", "method": "nuts"}, "for the method svi"),
        ({"guide": lambda: None}, "no sample site for rate"),
        ({"guide": lambda: pyro.sample("rate", dist.Normal(-9.0, 1.0))}, "outside its prior"),
        ({"method": "nuts", "random_quadrature": True}, "needs a fixed density"),
    ],
)
def test_a_mistaken_guide_is_named(arguments, message):
    with pytest.raises(stpp.InputError, match=message):
        stpp.fit(CONJUGATE, EVENTS, **arguments)


def test_draws_make_a_fit_that_claims_no_checks(tmp_path):
    rates = EXACT.rvs(400, random_state=0)
    stpp.Fit.from_draws(CONJUGATE.bind(EVENTS), {"rate": rates}, chains=2).save(tmp_path / "fit.nc")
    fit = stpp.load(tmp_path / "fit.nc")
    assert az.from_netcdf(tmp_path / "fit.nc").posterior["rate"].shape == (2, 200)
    assert "prior" not in fit.groups
    assert "Convergence was not checked." in fit.describe()
    assert "convergence" not in stpp.diagnose(fit)
    counts = stpp.forecast(fit, horizon=10).counts
    assert counts.mean() == pytest.approx(10 * rates.mean(), abs=Z * counts.std() / np.sqrt(200))
    assert np.isfinite(stpp.score(fit, EVENTS).log_likelihood)
    with pytest.raises(stpp.InputError, match="Name a method or a guide"):
        stpp.update(fit, stpp.read_events(random_frame(days=30)))


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"speed": [1.0]}, "no draws of rate"),
        ({"rate": torch.ones(4, 2)}, r"shape \[draws\]"),
        ({"rate": [1.0, -1.0]}, "rate has an invalid value"),
    ],
)
def test_mistaken_draws_are_named(draws, message):
    with pytest.raises(stpp.InputError, match=message):
        stpp.Fit.from_draws(CONJUGATE.bind(EVENTS), draws)


def test_pooling_lowers_the_error_of_the_smallest_citys_branching():
    cities = [simulated(days, seed, branching=0.75) for seed, days in enumerate((150, 150, 5))]
    programs = [stpp.Hawkes().bind(events) for events in cities]
    pyro.set_rng_seed(0)
    fits = [pool(programs, steps=350)[-1], stpp.fit(programs[-1], cities[-1])]
    pooled, alone = (np.sqrt(np.mean((fit.draws["branching"] - 0.75) ** 2)) for fit in fits)
    assert pooled < alone
