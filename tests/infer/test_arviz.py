"""The calls of the manual, in whichever ArviZ is installed."""

import lzma
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.infer import groups
from tests.support import FALSE_ALARM, Z, random_frame
from tests.trips import read_counts

IS_OLD = az.__version__.startswith("0.")
STORED = Path(__file__).parents[1] / "released/stored"


def loo_pit(data):
    return az.loo_pit(data, y="events") if IS_OLD else az.loo_pit(data)["events"].to_numpy()


def sensitivity(data, to):
    return az.psens(data, component=to) if IS_OLD else az.psense(data, group=to)


def at_truth(model, template, truth, draws=200):
    """Simulate, and return a fit whose draws are all but the truth."""
    events = stpp.simulate(model(priors=truth), template, seed=1)
    program = model(priors={k: v for k, v in truth.items() if k != "rate"}).bind(events)
    rates = truth["rate"] * np.random.default_rng(0).lognormal(0, 0.01, draws)
    return stpp.Fit.from_draws(program, {"rate": rates})


@pytest.fixture(scope="module")
def fit():
    model = stpp.Poisson(priors={"rate": "Gamma(30, 20)"}, level=False, seasonality=["weekly"])
    return stpp.fit(model, stpp.read_events(random_frame(60, dated=True)), draws=400)


def test_draws_line_up_in_memory_and_in_the_file(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    for data in (fit.to_arviz(), fit.to_arviz(everything=False), az.from_netcdf(path)):
        for group in ("log_likelihood", "log_prior", "posterior_predictive"):
            assert data[group]["draw"].equals(data["posterior"]["draw"])
        assert loo_pit(data).shape == data["observed_data"]["events"].shape
        assert float(sensitivity(data, "likelihood")["rate"]) > 0


def test_the_log_prior_is_the_priors_density(fit):
    expected = stats.gamma(30, scale=1 / 20).logpdf(fit.samples["rate"])
    np.testing.assert_allclose(fit.groups["log_prior"]["rate"], expected)
    assert set(fit.groups["log_prior"]) == {"rate", "weekly"}


def test_a_prior_at_odds_with_the_data_shows_as_sensitive(fit):
    def of_rate(prior):
        model = stpp.Poisson(priors={"rate": prior}, level=False, seasonality=())
        return float(sensitivity(stpp.fit(model, fit.program.events).to_arviz(), "prior")["rate"])

    weak, strong = of_rate("LogNormal(1, 1)"), of_rate("Gamma(30, 20)")
    assert weak < 0.05 < strong


def test_the_readable_view_has_the_rows_of_the_summary(fit):
    table = az.summary(fit.to_arviz(everything=False), kind="stats", round_to=8)
    assert list(table.index) == list(fit.summary().index) == ["mean_background_rate", "rate"]
    np.testing.assert_allclose(table["mean"], fit.summary()["mean"])
    assert "weekly" in fit.to_arviz()["posterior"]


def test_the_readable_view_of_a_costly_fit_keeps_the_shared_draws(fit, monkeypatch):
    monkeypatch.setattr(groups, "_LIKELIHOOD", groups._Allowance(0, 100, 100))
    costly = replace(fit)
    assert costly.to_arviz()["posterior"].sizes["draw"] == 400
    data = costly.to_arviz(everything=False)
    np.testing.assert_array_equal(data["posterior"]["rate"], fit.samples["rate"][:, ::4])
    assert float(sensitivity(data, "likelihood")["rate"]) > 0


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # One draw has no standard deviation.
def test_a_point_is_summarised_and_labelled(fit):
    point = stpp.fit(fit.model, fit.program.events, "map")
    with pytest.warns(stpp.FitWarning, match="a point estimate, not a posterior"):
        data = point.to_arviz(everything=False)
    table = az.summary(data, round_to=8)
    np.testing.assert_allclose(table["mean"], point.summary()["estimate"])
    assert table["sd"].isna().all()
    assert "not a posterior" in data["posterior"].attrs["note"]
    assert "posterior" not in point.to_arviz()


@pytest.mark.parametrize("level_block", ["1d", "4d"])
def test_loo_pit_is_uniform_under_a_wandering_level_with_excitation(level_block):
    truth = {"rate": 60.0, "branching": 0.3, "time_scale": 0.3, "offspring_cycle": 0.5}
    truth |= {"weekly": [0.6, 0, 0, 0, 0, -0.6, 0], "level_walk": 0.03, "level_sd": 0.2}
    truth |= {"level_memory": 4, "level_gain": 0.3, "level_wild_chance": 0.1, "level_wild_sd": 0.4}

    def model(priors):
        return stpp.Hawkes(priors=priors, seasonality=["weekly"], level_block=level_block)

    fit = at_truth(model, stpp.empty_events("2024-01-01", "200d"), truth, draws=100)
    pit = loo_pit(fit.to_arviz())
    assert stats.kstest(pit, "uniform").pvalue > FALSE_ALARM
    assert abs(pit.var() - 1 / 12) < Z * np.sqrt(1 / 180 / len(pit))


def test_replicates_of_binned_counts_have_the_expected_totals():
    program = stpp.SIHP().bind(read_counts())
    params, process = program.starts()[0], program.process
    params |= {name: p.value for name, p in program.parameters.items() if p.fixed}
    rng = np.random.default_rng(0)
    logs, counts = zip(*(process.likelihood.replicate(params, rng) for _ in range(50)), strict=True)
    totals = np.sum(counts, axis=1)
    assert abs(totals.mean() - process.expected(params).sum()) < Z * totals.std() / np.sqrt(50)
    assert logs[0].equal(process.likelihood.by_block(params))


@pytest.mark.filterwarnings("ignore::UserWarning")  # It has only eight draws.
def test_an_older_file_gets_todays_groups(tmp_path):
    packed = STORED / "version-1/hawkes-city.nc.xz"
    (path := tmp_path / "fit.nc").write_bytes(lzma.decompress(packed.read_bytes()))
    data = stpp.load(path).to_arviz(everything=False)
    assert np.isfinite(data["posterior"]["mean_background_rate"]).all()
    assert data["log_prior"].sizes["draw"] == data["posterior_predictive"].sizes["draw"]
