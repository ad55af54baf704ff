import math
from functools import cache

import numpy as np
import pytest
import torch

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.quadrature import random_nodes
from bayes_stpp.infer.objective import Objective
from experiments.tree_hawkes import truth as tree_truth
from experiments.tree_hawkes.truth import TRUTH
from tests.contract.cases.tree import CASES, INHIBITING, memberships
from tests.support import REGION, Z, area_nodes, random_frame

PLAIN = tree_truth.PLAIN | {"grid": 30}
PRINTED = next(case for case in CASES if case.name == "tree-softplus")


@cache
def city():
    return tree_truth.simulate(300, seed=0, grid=30)


def point(fit):
    return {name: values[0] for name, values in fit.draws.items()}


def test_the_partition_is_recovered_and_an_update_matches_a_fresh_fit():
    train, test = city().split(200)
    model, (early, later) = stpp.TreeHawkes(**PLAIN), train.split(140)
    fresh, truth = (
        stpp.fit(m, train, "map") for m in (model, stpp.load_model(model, priors=TRUTH))
    )
    places = np.random.default_rng(0).uniform(0, 10, (4000, 2))
    own, true = (memberships(f.program, point(f), places).argmax(axis=1) for f in (fresh, truth))
    shared = np.bincount(4 * true + own, minlength=16).reshape(4, 4)
    assert len(set(shared.argmax(axis=1))) == 4
    assert shared.max(axis=1).sum() > 0.9 * len(places)
    assert float(stpp.score(fresh, test)) > float(stpp.score(truth, test)) - 0.03
    updated = stpp.update(stpp.fit(model, early, "map"), later)
    best = pytest.approx(fresh.diagnostics["log_posterior"], abs=0.5)
    assert updated.diagnostics["log_posterior"] == best


def test_an_update_leaves_a_time_scale_that_newer_events_have_outdone():
    # On these events one leaf's delay is brief at first, and slow given them all.
    train = tree_truth.simulate(500, 0, priors=TRUTH | {"border_width": [0.1] * 3}).split(300)[0]
    model, (early, later) = stpp.TreeHawkes(**PLAIN), train.split(200)
    updated, fresh = (
        stpp.update(stpp.fit(model, early, "map"), later),
        stpp.fit(model, train, "map"),
    )
    assert updated.diagnostics["log_posterior"] > fresh.diagnostics["log_posterior"] - 1


def test_nuts_agrees_with_the_exact_posterior_of_two_poisson_leaves():
    border = {"border_angle": 0, "border_offset": 0, "border_width": 0.05, "rate": 10}
    model = stpp.TreeHawkes(
        depth=1, leaves="poisson", background="uniform", grid=100, priors=border
    )
    events = city().between(end=20)
    heights = stpp.fit(model, events, "nuts", chains=1, warmup=40, draws=100).draws["leaf_height"]
    east, count = heights[:, 0] / heights.sum(axis=1), (events.place[:, 0] > 5).sum()
    assert abs(east.mean() - count / len(events)) < Z * east.std() / math.sqrt(25)
    assert east.std() == pytest.approx(
        math.sqrt(count * (len(events) - count) / len(events) ** 3), 0.5
    )


def test_one_leaf_is_a_hawkes_process_in_time():
    values, events = {"rate": 8, "time_scale": 0.7}, city().between(end=30)
    tree = stpp.TreeHawkes(depth=0, background="uniform", priors=values | {"branching_limit": 0.4})
    times = stpp.read_events(events.to_frame()[["time"]], end=30)
    plain = stpp.Hawkes(priors=values | {"branching": 0.4})
    expected = float(stpp.score(stpp.fit(plain, times, "map"), times))
    found = stpp.score(stpp.fit(tree, events, "map"), events)
    assert found.log_likelihood == pytest.approx(expected - math.log(100), abs=1e-6)


def test_leaf_areas_are_accurate_for_the_sharpest_borders():
    program = stpp.TreeHawkes(depth=2, background="uniform").bind(PRINTED.events)
    params = {name: np.array(TRUTH[name]) for name in ("border_angle", "border_offset")}
    params["border_width"] = np.full(3, program.parameters["border_width"].floor)
    places, weights = area_nodes(REGION, 0.03)
    partition = program.intensity.partition
    areas = partition.areas(partition.planes({k: torch.tensor(v) for k, v in params.items()}))
    np.testing.assert_allclose(areas, weights @ memberships(program, params, places), rtol=3e-4)


def test_summaries_do_not_depend_on_the_leaves_numbers():
    program, order = stpp.TreeHawkes(**PLAIN).bind(city()), [2, 3, 0, 1]
    values = {name: np.array(value) for name, value in TRUTH.items()}
    swapped = values | {
        name: values[name][order] for name in ("leaf_height", "time_scale", "fertility")
    }
    swapped |= {
        "border_angle": [0.6 + math.pi, 2.6, 2.0],
        "border_offset": [-0.03, -0.1, 0.05],
        "destination": values["destination"][order][:, order],
    }
    draws = {name: np.array([values[name], swapped[name]]) for name in values}
    derived = program.model.derived(program, draws)
    assert 0.2 < derived["spectral_radius"].values[0] < 0.5
    for item in derived.values():
        assert item.values[0] == pytest.approx(item.values[1])


def objective(**options):
    program = stpp.load_model(PRINTED.model, **options).bind(PRINTED.events)
    params = PRINTED.params(program) | {"time_scale": torch.tensor([0.7, 1.5], dtype=torch.float64)}
    return program, params, program.process.likelihood(params)


def test_the_weight_multiplies_the_integral_and_leaves_scores_alone():
    (plain, params, exact), (heavy, _, weighted) = (
        objective(level=False),
        objective(integral_weight=1.5),
    )
    integral = -plain.process.likelihood.parts(params)[1].sum()
    assert float(weighted) == pytest.approx(float(exact - 0.5 * integral))
    assert float(heavy.process.likelihood.by_block(params).sum()) == pytest.approx(float(exact))


def test_riemann_and_monte_carlo_sums_approach_the_integral():
    exact = float(objective(level=False)[2])
    coarse, fine = (
        float(objective(integration="riemann", integration_times=n)[2]) for n in (20, 5000)
    )
    assert abs(fine - exact) < 0.01 < abs(coarse - exact)
    program, params, _ = objective(integration="monte-carlo", integration_times=50)
    with random_nodes(seed=0):
        values = np.array([float(program.process.likelihood(params)) for _ in range(100)])
    assert values.std() > 0
    assert abs(values.mean() - exact) < Z * values.std() / 10


def test_parallel_training_averages_the_separate_objectives():
    separate = [float(objective(horizons=[length])[2]) for length in (1, 4)]
    program, params, parallel = objective(horizons=[4, 1])
    assert abs(separate[0] - separate[1]) > 0.1
    assert float(parallel) == pytest.approx(np.mean(separate))
    target = Objective(program, 10**9)
    free = torch.from_numpy(target.unconstrain(params)).requires_grad_()
    assert torch.autograd.gradcheck(target.log_joint, free, fast_mode=True)


def test_inhibition_lowers_the_rate_until_it_is_forgotten():
    program, params = PRINTED.program, PRINTED.params()
    assert INHIBITING["interaction"][0][1] < 0
    now = PRINTED.events.start
    source, queries = Table.of([now], [5.5, 1.5]), Table.of(now + np.array([0.1, 3.1]), [0.1, 0.1])
    after, alone = (
        program.intensity.log_rate(past, queries)(params) for past in (source, source[:0])
    )
    assert after[0] < alone[0] - 0.05
    assert float(after[1]) == pytest.approx(float(alone[1]))


@pytest.mark.parametrize(
    "options",
    [
        {"link": "softplus", "integration": "monte-carlo", "integration_times": 60},
        {"link": "softplus", "integration": "riemann", "horizons": [1, 3], "leaves": "poisson"},
        {"leaves": "self-correcting"},
        {"leaves": "poisson"},
    ],
    ids=str,
)
def test_every_form_learns_the_pattern(options):
    train, test = city().between(end=70).split(60)
    model = stpp.TreeHawkes(**PLAIN | {"grid": 12} | options)
    flat = stpp.fit(stpp.Poisson(background="uniform"), train, "map")
    fit = stpp.fit(model, train, "map", steps=40)
    assert float(stpp.score(fit, test)) > float(stpp.score(flat, test)) + 0.03


def test_too_many_leaves_are_reported():
    with pytest.warns(stpp.FitWarning, match="Depth 4 gives 16 leaves to .* Use depth=1"):
        stpp.fit(stpp.TreeHawkes(**PLAIN | {"depth": 4}), city().between(end=15), "map", steps=2)


def test_a_supercritical_fit_is_reported_and_its_forecast_stays_in_budget():
    model = stpp.TreeHawkes(priors=TRUTH | {"branching_limit": 6.0}, **PLAIN)
    with pytest.warns(stpp.FitWarning, match="supercritical in 100.0% of draws"):
        fit = stpp.fit(model, city(), "map")
    with pytest.warns(stpp.FitWarning, match="ran out of their event budget"):
        assert stpp.forecast(fit, horizon=200, draws=10, max_events=900).counts.max() == 900


@pytest.mark.parametrize(
    ("options", "columns", "message"),
    [
        ({"memory": 3}, {}, "memory applies only"),
        ({"link": "softplus", "leaves": "self-correcting"}, {}, "positive already"),
        ({"link": "softplus", "background": "smooth"}, {}, "background=uniform"),
        ({"link": "softplus", "horizons": [1], "level": True}, {}, "level=false"),
        ({"link": "softplus", "integral_weight": 2}, {}, "cannot be fitted by svi. Use map"),
        ({"link": "softplus", "horizons": [1, 2]}, {}, "cannot be fitted by svi. Use map"),
        ({"link": "softplus", "horizons": ["soon"]}, {}, "length of time"),
        ({"depth": -1}, {}, "depth cannot be -1"),
        ({}, {"space": False}, "needs coordinates"),
        ({"background": "uniform"}, {"marks": 2}, "has no marks. Use form=districts"),
        ({"form": "districts", "grid": 20}, {}, "grid applies only to the soft form"),
        ({"borders": [(0, 0)], "priors": {"fertility": 0.5}}, {}, "Leave out borders"),
        ({"borders": [(0, 0)], "form": "soft"}, {}, "no option borders"),
        (
            {"form": "districts", "priors": {"spillover": 0}},
            {},
            "spillover needs several districts",
        ),
    ],
)
def test_bad_input_is_refused(options, columns, message):
    frame = random_frame(**{"space": True} | columns)
    events = stpp.read_events(frame, **({"crs": "km"} if "x" in frame else {}))
    with pytest.raises(stpp.InputError, match=message):
        stpp.fit(stpp.TreeHawkes(**options), events, "svi")
