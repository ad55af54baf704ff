"""The anchored level and the drift, which fits in format 1 have."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import bayes_stpp as stpp
from bayes_stpp.core.level import level_parameters
from bayes_stpp.data.clock import Clock
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Window
from bayes_stpp.intensities.background.drift import Drift, DriftPaths
from bayes_stpp.intensities.level import Level
from bayes_stpp.intensities.paths import Budget, Launch, params_at, thin
from tests.support import FALSE_ALARM, REGION, random_frame

LEVEL = {"level_sd": 0.5, "level_memory": 3.0, "level_gain": 0.7}
HAWKES = {"rate": 2.0, "branching": 0.6, "time_scale": 0.5}


def bound(events, **priors):
    model = stpp.Hawkes(
        level=True, level_block=1, background="uniform", priors=HAWKES | LEVEL | priors
    )
    program = model.bind(events)
    program = replace(program, level=Level(events.clock, program.domain.origin, 1.0))
    return program, program.prior_draws(1, seed=0)


def test_likelihood_matches_numerical_integration_over_the_level():
    program, draws = bound(stpp.read_events(random_frame(), start=0, end=20).between(start=5))
    params, table = params_at(draws, 0), program.data.table
    days = Window.of(0, 20).segments(np.arange(20.0))
    counts, areas = days.counts(table), program.intensity.integral(table, days)(params).numpy()
    expected = float(program.intensity.log_rate(table, program.data.scored)(params).sum())
    for day in range(5, 20):
        weights = 0.7 * np.exp(-(day - np.arange(day)) / 3)
        level = stats.gamma(4 + weights @ counts[:day], scale=1 / (4 + weights @ areas[:day]))
        joint = integrate.quad(
            lambda x, d=day, level=level: x ** counts[d] * np.exp(-x * areas[d]) * level.pdf(x),
            0,
            1 / 0.6,
            epsabs=0,
        )
        expected += np.log(joint[0] / level.cdf(1 / 0.6))
    assert float(program.process.likelihood(params)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("space", [False, True])
def test_simulation_agrees_with_the_likelihood(space):
    """Under the true parameters the score has mean zero, whichever parameter it is for."""
    place = {"region": REGION, "crs": "km"} if space else {}
    events = stpp.read_events(random_frame(space=space), start=0, end=20, **place).between(
        start=10.5
    )
    program, draws = bound(events, **({"space_scale": 0.6} if space else {}))
    paths, process = 400, program.process
    steps = process.simulate(
        0, draws, np.zeros(paths, int), Budget(paths, 10_000), np.random.default_rng(0)
    )
    new, scores = Table.join(list(steps)), []
    for path in range(paths):
        params = {name: value.requires_grad_() for name, value in params_at(draws, 0).items()}
        value = torch.from_numpy(new[new.sequence == path].in_sequence(0).values)
        scores.append(
            torch.autograd.grad(process.distribution(params).log_prob(value), list(params.values()))
        )
    assert stats.ttest_1samp(np.array(scores, dtype=float), 0).pvalue.min() > FALSE_ALARM / len(
        draws
    )


def test_a_wild_level_cannot_make_a_subcritical_process_explode():
    program, draws = bound(
        stpp.empty_events(0, 60), branching=0.8, time_scale=0.01, level_sd=2.0, level_gain=0.0
    )
    budget = Budget(200, 200_000)
    for _ in program.process.simulate(
        0, draws, np.zeros(200, int), budget, np.random.default_rng(0)
    ):
        pass
    assert not budget.exhausted.any()


def test_a_paths_drift_follows_its_own_events_as_the_likelihood_would():
    events = stpp.read_events(random_frame(200, space=True), region=REGION, crs="km").between(
        start=5
    )
    program = stpp.Poisson(drift=True).bind(events)
    drift, data = Drift(np.zeros(2), 1.0, 6, 5, 5.0, 0.25, 5.0), program.data
    program = replace(program, design=program.design | {"drift": drift, "places": None})
    launch = Launch(
        program.prior_draws(1, 0), np.zeros(2, int), data.history, 5.0, 9.0, np.ones(2), False,
        Budget(2, 10_000), np.random.default_rng(0),
    )  # fmt: skip
    paths, tracked = program.intensity.paths(launch), DriftPaths(drift, launch)
    new = launch.advance(paths, 5.0, 9.0, np.ones(2)).events
    for path in range(2):
        whole = Table.join([data.history, new[new.sequence == path]])
        np.testing.assert_allclose(
            tracked.recent[path], drift.recent(whole, drift.index(np.array([9.0])))[0]
        )


def test_thinning_refuses_a_bound_that_does_not_hold():
    with pytest.raises(RuntimeError, match="above its bound"):
        thin(np.array([1.0, 2.1]), np.array([2.0, 2.0]), np.random.default_rng(0))


def test_budget_keeps_what_is_allowed_and_marks_the_rest():
    budget = Budget(3, 2)
    assert budget.spend(np.array([0, 1, 0, 0, 1])).tolist() == [True, True, True, False, True]
    assert budget.exhausted.tolist() == [True, False, False]


def test_the_gain_starts_lower_on_denser_data():
    """From a half, Adam loses the level's memory on the way to a gain of 0.001."""
    level = Level(Clock(), 0.0, 1.0)
    starts = [level_parameters(level, rate)["level_gain"].start for rate in (0, 30, 20_000)]
    assert starts == [0.5, 0.5, 0.001]
