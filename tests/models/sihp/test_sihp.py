"""What is particular to sihp: its graph prior, ADMM, forecasts by node, and figures."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import bayes_stpp as stpp
from bayes_stpp.intensities.paths import params_at
from bayes_stpp.plots.sihp import flow_map, influence_matrix
from tests.trips import NODES, PAIRS, read_counts, trip_counts

PRINTED = Path(__file__).parents[3] / "models" / "sihp-printed.toml"
ENDS = tuple(np.array([["abcd".index(node) for node in pair] for pair in PAIRS]).T)


def bind(**options):
    return stpp.load_model("sihp", **options).bind(read_counts())


@pytest.fixture(scope="module")
def fit():
    return stpp.fit("sihp", read_counts(), "map", steps=40)


def test_graph_prior_is_the_printed_penalty():
    given = np.arange(1.0, 17).reshape(4, 4)
    weights = {"graph_weight": 3, "alignment_weight": 5, "sparsity_weight": 0.7}
    program = bind(structure=given.tolist(), pairs="all", rank=2, **weights)
    draws = program.prior_draws(1, seed=0)
    alpha, q = draws["influence"].reshape(4, 4), draws["basis"][0]
    first, second = draws["influence_view"][0].T, draws["structure_view"][0].T
    misfit = ((alpha - q @ first) ** 2).sum() + ((given / 8.5 - q @ second) ** 2).sum()
    penalty = 3 * misfit + 5 * ((first - second) ** 2).sum() + 0.7 * (first + second).sum()
    assert float(program.coupling(params_at(draws, 0))) == pytest.approx(-penalty)


def test_factor_updates_descend_to_a_stationary_point():
    program = bind(rank=2, sparsity_weight=1.0)
    graph, tied = program.coupling, np.linspace(-0.2, 2, len(PAIRS))
    factors = program.design["factors"]
    priors = {name: program.parameters[name].prior.arguments for name in factors}

    def loss():
        params = {name: torch.tensor(value, requires_grad=True) for name, value in factors.items()}
        prior = sum(program.parameters[n].distribution.log_prob(v) for n, v in params.items())
        value = -prior - graph(params | {"influence": torch.tensor(tied)})
        return value.item(), torch.cat(torch.autograd.grad(value, list(params.values())))

    losses = [loss()[0]]
    for step in range(1500):
        factors = graph.improve(tied, factors, priors)
        losses += [loss()[0]] if step < 20 else []
    assert (np.diff(losses) < 0).all()
    assert loss()[1].abs().max() < 1e-4


def test_structure_is_attractiveness_adjacency_or_a_table(tmp_path):
    xy = NODES[["x", "y"]].to_numpy()
    apart = np.linalg.norm(xy[:, None] - xy, axis=2)
    spacing = np.sort(apart)[:, 1]
    floored = np.maximum(apart, np.maximum(spacing, np.median(spacing))[:, None] / 2)
    monthly = trip_counts().groupby(["origin", "destination"])["count"].sum().to_numpy() * 30 / 6
    expected = np.log1p(monthly) / floored[ENDS]
    np.testing.assert_allclose(bind().design["structure"], expected / expected.mean())
    found = bind(structure="adjacency", radius=1.3).design["structure"]
    np.testing.assert_array_equal(found, (apart <= 1.3)[ENDS])
    table = pd.DataFrame({"from": ["a", "d"], "to": ["b", "a"], "weight": [1, 3]})
    table.to_csv(tmp_path / "links.csv", index=False)
    found = bind(structure=str(tmp_path / "links.csv")).design["structure"]
    assert found.tolist() == [0, 0.5, 0, 0, 0, 0, 0, 1.5, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "adjacent"}, "is not a file. Give attractiveness"),
        ({"structure": [[1, 0], [0, 1]]}, "needs 4 rows"),
        ({"structure": [[0] * 4] * 4}, "zero for every pair"),
        ({"background": "none"}, "needs one"),
        ({"period": "5h"}, "whole bins"),
        ({"level_block": "3h"}, "whole number of bins"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(stpp.InputError, match=message):
        bind(**options)


FORMS = {
    "printed": stpp.load_model(PRINTED, background="constant", sparsity_weight=0.3),
    "other priors": stpp.load_model(
        PRINTED, priors={"influence": "LogNormal(0, 1)", "time_scale": 0.1}
    ),
    "no graph": stpp.load_model(PRINTED, graph_weight=0, background="constant"),
    "relative": stpp.load_model("sihp", level=False, background="constant"),
}


@cache
def by_admm(form):
    return stpp.fit(FORMS[form], read_counts(), "admm")


@pytest.mark.parametrize("form", FORMS)
def test_admm_reaches_the_map_estimate(form):
    fits = [by_admm(form), stpp.fit(FORMS[form], read_counts(), "map")]
    assert fits[0].is_point and not fits[0].problems
    first, second = (fit.diagnostics["log_posterior"] for fit in fits)
    assert first == pytest.approx(second, abs=1e-3 * 72 * len(PAIRS))
    first, second = (fit.program.process.expected(params_at(fit.draws, 0)) for fit in fits)
    np.testing.assert_allclose(first, second, rtol=0.01)


def test_an_admm_fit_starts_other_methods():
    model, point = FORMS["printed"], by_admm("printed")
    warm = stpp.fit(model, read_counts(), "map", init=point, steps=1)
    assert warm.diagnostics["log_posterior"] >= point.diagnostics["log_posterior"] - 1e-9
    posterior = stpp.fit(model, read_counts(), "svi", init=point, steps=30, draws=200)
    low, high = np.quantile(posterior.draws["background_rate"], [0.001, 0.999], axis=0)
    assert ((low < point.draws["background_rate"]) & (point.draws["background_rate"] < high)).all()


def test_default_fit_to_a_small_network_is_sound_and_has_a_report(tmp_path):
    posterior = stpp.fit("sihp", read_counts(trip_counts(bins=96)), draws=300)
    assert posterior.method == "svi" and not posterior.problems
    assert "sihp" in stpp.report(posterior, out=tmp_path / "report.html", draws=20).read_text()


def test_forecasts_by_pair_add_up_to_those_by_node_and_in_total(fit):
    found = {
        by: stpp.forecast(fit, horizon="3d", every="1d", by=by, draws=50)
        for by in ("pair", "origin", "destination", "total")
    }
    pairs = found["pair"].counts
    assert found["destination"].cells.labels == ("a", "b", "c")
    for by, end in zip(("origin", "destination"), ENDS, strict=True):
        np.testing.assert_array_equal(found[by].counts, pairs @ np.eye(end.max() + 1)[end])
    np.testing.assert_array_equal(found["total"].counts[..., 0], pairs.sum(axis=2))
    assert pairs.sum() / 50 / 3 == pytest.approx(len(fit.program.events) / 6, rel=0.15)


def test_a_simulation_can_be_fitted_again_and_a_fit_updated(fit):
    again = stpp.fit("sihp", stpp.simulate(fit, horizon="4d"), "map", steps=2)
    np.testing.assert_allclose(again.program.domain.xy, fit.program.domain.xy)
    later = read_counts(trip_counts(bins=12, start="2021-03-10"), like=fit)
    assert stpp.update(fit, later, steps=2).program.design["bins"] == 84


def test_holidays_and_covariates_are_learned_and_forecast():
    frame, rng = trip_counts(bins=12 * 13, rate=30), np.random.default_rng(0)
    rain = pd.DataFrame({"time": pd.date_range("2021-03-04", periods=12 * 15, freq="2h")})
    rain["mm"] = 4.0 * rng.integers(2, size=len(rain))
    holidays = pd.DataFrame({"date": pd.to_datetime(["2021-03-09", "2021-03-12", "2021-03-18"])})
    kept = 0.9 ** frame[["time"]].merge(rain)["mm"]
    kept *= np.where(frame["time"].dt.floor("D").isin(holidays["date"]), 0.5, 1)
    frame["count"] = rng.binomial(frame["count"], kept)
    events = read_counts(frame, holidays=holidays.assign(name="feast"), covariates=rain)
    fit = stpp.fit(stpp.SIHP(background="constant", graph_weight=0), events, "map", steps=40)
    assert fit.summary().loc["time_effect_percent[mm]", "estimate"] == pytest.approx(-10, abs=3)
    assert not any("use" in note for note in fit.program.notes)
    means = stpp.forecast(fit, horizon="2d", every="2h", draws=200).counts.mean(axis=0)
    dry = means.ravel() / 0.9 ** rain["mm"].to_numpy()[-24:]
    assert dry[12:].mean() / dry[:12].mean() == pytest.approx(0.5, abs=0.15)
    with pytest.raises(stpp.InputError, match="that cover this span"):
        stpp.forecast(fit, horizon="3d")


def test_a_lasting_shift_is_followed_and_a_wild_day_is_not():
    model, frame = stpp.SIHP(background="constant"), trip_counts(bins=12 * 18, rate=30)
    fit = stpp.fit(model, read_counts(frame).between(end="2021-03-12"), "map", steps=30)
    day = frame["time"].dt.day
    for low, expected in ((day >= 12, 1 / 3), (day == 20, 1)):
        events = read_counts(frame.assign(count=frame["count"] // np.where(low, 3, 1)), like=fit)
        third_day = stpp.forecast(fit, events, horizon="3d", every="1d", draws=100).counts[:, 2]
        assert np.median(third_day) * 18 / frame["count"].sum() == pytest.approx(expected, rel=0.2)


def test_a_users_model_may_name_only_the_parameters_that_were_released():
    program = bind()
    params = program.starts()[0]
    added = {"adjacent_weight": 0.5, "level_walk": 0.0, "level_wild_sd": 0.0}
    released = {name: value for name, value in params.items() if name not in added}
    assert {"level_surge", *added} <= set(params)
    found, expected = (
        float(program.process.distribution(own).log_prob(program.observed))
        for own in (released, released | added)
    )
    assert found == pytest.approx(expected)


def test_an_explosion_is_reported():
    model = stpp.load_model(
        "sihp",
        excitation="additive",
        level=False,
        priors={"emission": 5, "time_scale": 1, "influence": 1},
    )
    with pytest.warns(stpp.FitWarning, match="may explode"):
        fit = stpp.fit(model, read_counts(), "map", steps=2, progress=False)
    with pytest.warns(stpp.FitWarning, match="ran out of their event budget"):
        stpp.forecast(fit, horizon="3d", draws=5)


def test_figures_show_the_fit_and_the_forecast(fit):
    new = stpp.plots.style.new_axes
    shown = influence_matrix(fit, ax=new()).images[0].get_array()
    np.testing.assert_allclose(shown[ENDS], fit.draws["influence"][0])
    assert shown.count() == len(PAIRS)
    forecast = stpp.forecast(fit, horizon="1d", every="2h", by="pair", draws=50)
    assert len(flow_map(forecast, most=4, ax=new()).patches) == 4
    assert len(flow_map(fit, ax=new()).patches) == 7  # Round trips have no arrow.
    assert "a>b" in stpp.plots.fan_chart(forecast, read_counts(), cell="a>b", ax=new()).get_ylabel()
    with pytest.raises(stpp.InputError, match="by pair"):
        flow_map(stpp.forecast(fit, horizon="2h", draws=5))
