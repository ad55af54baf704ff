import numpy as np
import pandas as pd
import pytest

import bayes_stpp as stpp
from bayes_stpp.core.fitting import Fitting
from bayes_stpp.infer.laplace import method
from bayes_stpp.infer.objective import Objective
from tests.support import as_dates

SMALL = stpp.Attention(width=8, history=4)
BRIEF = {"steps": 25, "learning_rate": 0.05, "draws": 16}


@pytest.fixture
def poisson_by_laplace(monkeypatch):
    fitting = Fitting("laplace", ("map", "laplace"), {"adam_steps": 100})
    monkeypatch.setattr(stpp.Poisson, "fitting", fitting)


@pytest.fixture(scope="module")
def clustered():
    truth = stpp.Hawkes(priors={"rate": 0.5, "branching": 0.7, "time_scale": 0.5})
    return stpp.simulate(truth, stpp.empty_events(0, 120), seed=0).split(100)


def test_the_spread_of_a_log_rate_is_one_over_the_root_of_its_count(poisson_by_laplace):
    counts, rng = np.array([4, 40, 160]), np.random.default_rng(0)
    frame = pd.DataFrame({"time": rng.uniform(0, 50, 204), "mark": np.repeat(list("abc"), counts)})
    fit = stpp.fit("poisson", stpp.read_events(frame, mark="mark", start=0, end=50), draws=2000)
    np.testing.assert_allclose(np.log(fit.draws["rate"]).std(0), (counts + 1) ** -0.5, rtol=0.2)
    np.testing.assert_allclose(fit.draws["rate"].mean(0), counts / 50, rtol=0.06)
    assert not fit.problems


def test_a_level_widens_the_rate_as_the_exact_curvature_has_it(poisson_by_laplace):
    rng = np.random.default_rng(0)
    day = np.repeat(np.arange(60), rng.poisson(25 * rng.gamma(4, 1 / 4, 60)))
    events = stpp.read_events(pd.DataFrame({"time": as_dates(day + rng.random(len(day)))}))
    model = stpp.Poisson(seasonality=[], priors={"level_sd": 0.5})
    fit = stpp.fit(model, events, draws=1000, adam_steps=40)
    objective = Objective(fit.program, 10**9)
    centre = objective.unconstrain({name: np.median(v, axis=0) for name, v in fit.draws.items()})
    steps = 1e-4 * np.eye(objective.size)
    hessian = [objective(centre + h).gradient - objective(centre - h).gradient for h in steps]
    exact = np.linalg.inv(np.array(hessian) / 2e-4)[0, 0] ** 0.5
    assert exact > 2.5 * len(day) ** -0.5
    assert np.log(fit.draws["rate"]).std() == pytest.approx(exact, rel=0.3)


def test_a_network_has_a_sound_posterior_that_serves_everywhere(clustered, tmp_path):
    train, test = clustered
    fit = stpp.fit(SMALL, train, **BRIEF | {"steps": 100})  # The check presumes a mode.
    assert fit.method == "laplace"
    assert 0.5 < fit.diagnostics["excess_loss"] < 2.5
    assert not [problem for problem in fit.problems if "Laplace" in problem]
    fit.save(tmp_path / "fit.nc")
    loaded = stpp.load(tmp_path / "fit.nc")
    assert float(stpp.score(loaded, test)) == float(stpp.score(fit, test))
    assert loaded.to_arviz(everything=False).posterior["rate"].std() > 0
    assert stpp.forecast(loaded, horizon=2, draws=20).counts.sum() > 0
    assert stpp.update(loaded, test, steps=2, progress=False).shape == (1, 16)


def test_the_check_fails_if_every_weight_is_drawn(clustered, monkeypatch):
    monkeypatch.setattr(method, "_is_weight", lambda objective: np.zeros(objective.size, bool))
    with pytest.warns(stpp.FitWarning, match="Laplace approximation is poor.*too wide"):
        stpp.fit(SMALL, clustered[0], **BRIEF)


def test_the_check_fails_if_too_few_weights_can_be_drawn(clustered, monkeypatch):
    monkeypatch.setattr(method, "_THRESHOLDS", (1e9,))
    with pytest.warns(stpp.FitWarning, match="Laplace approximation is poor.*too narrow"):
        stpp.fit(SMALL, clustered[0], **BRIEF)


def test_printed_forms_keep_their_point_estimate(clustered):
    assert stpp.fit(stpp.load_model(SMALL, form="printed"), clustered[0], steps=1).is_point
