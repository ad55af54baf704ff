"""Every model's likelihood is what its equations say, and is a likelihood."""

import math

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from pyro import poutine

import bayes_stpp as stpp
from bayes_stpp.core.registry import model_class
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.quadrature import random_nodes
from bayes_stpp.infer.objective import Objective
from tests.contract.case import all_cases, for_each_case
from tests.support import REGION, area_nodes, gauss_nodes


def log_likelihood(program, params, data=None):
    process = program.process if data is None else program.on(data)
    with torch.no_grad():
        return float(process.distribution(params).log_prob(process.observed))


def test_every_model_in_continuous_time_has_a_case():
    own = [
        name for name in stpp.model_names() if model_class(name).__module__.startswith("bayes_stpp")
    ]
    continuous = {name for name in own if not model_class(name).binned}
    assert continuous == {case.model.name for case in all_cases()}


@for_each_case
def test_likelihood_matches_the_formula(case):
    program, params = case.program, case.params()
    data, values = program.data, {name: value.numpy() for name, value in params.items()}
    table, slow = data.table, []
    for row in range(len(data.scored)):
        point = data.scored[row : row + 1]
        past = table[(table.time < point.time[0]) & (table.sequence == point.sequence[0])]
        slow.append(math.log(case.formula(program, values, past, point)))
    # Only a kernel's mass inside a polygon is approximate.
    tolerance = 1e-9 if data.domain.region is None else 1e-3
    fast = program.intensity.log_rate(table, data.scored)(params)
    np.testing.assert_allclose(fast, slow, atol=tolerance)
    integral = program.intensity.integral(table, data.window.segments(np.empty(0)))(params).sum()
    expected = float(fast.sum() - integral + program.process.likelihood.magnitudes(params))
    assert log_likelihood(program, params) == pytest.approx(
        expected, abs=case.tolerance * float(integral)
    )


@for_each_case
def test_total_rate_matches_quadrature_over_places_and_marks(case):
    program, params = case.program, case.params()
    data, region = program.data, program.domain.region
    spacing = 0.03 if case.model.name == "deep-mixture" else 0.1  # Its rate jumps between squares.
    points, weights = (
        (np.zeros((1, 2)), np.ones(1)) if region is None else area_nodes(region.shape, spacing)
    )
    if "districts" in program.design:  # The rate jumps at their borders.
        nodes = [area_nodes(shape, 0.1) for shape in program.design["districts"].shapes(region)]
        points, weights = map(np.concatenate, zip(*nodes, strict=True))
    moments = data.scored[np.array([0, len(data.scored) // 2, len(data.scored) - 2])]
    moments = Table.of(moments.time + np.array([0, 0.01, 0.001]), sequence=moments.sequence)
    totals = program.intensity.total_rate(data.table, moments)(params)
    for time, sequence, total in zip(moments.time, moments.sequence, totals, strict=True):
        summed = 0.0
        for mark in range(program.domain.kinds):
            queries = Table.of(np.full(len(points), time), points, mark, sequence=sequence)
            summed += (
                program.intensity.log_rate(data.table, queries)(params).exp().numpy() @ weights
            )
        assert float(total) == pytest.approx(summed, rel=1e-9 if region is None else 1e-3)


@for_each_case
def test_integral_matches_quadrature_over_time(case):
    program, params = case.program, case.params()
    data = program.data
    segments = data.window.segments(np.linspace(case.events.start, case.events.end, 4)[1:-1])
    integrals = program.intensity.integral(data.table, segments)(params)
    for sequence, start, end, integral in zip(
        segments.sequence, segments.start, segments.end, integrals, strict=True
    ):
        # The rate may jump on the hour and at events, and may fall steeply after an event.
        after = (data.table.time[:, None] + np.append(0, np.geomspace(1e-6, 0.03, 6))).ravel()
        breaks = np.concatenate(
            [[start, end], after, np.arange(math.floor(start * 24), end * 24) / 24]
        )
        nodes, weights = gauss_nodes(np.unique(np.clip(breaks, start, end)), 4)
        rates = program.intensity.total_rate(data.table, Table.of(nodes, sequence=sequence))(params)
        assert float(integral) == pytest.approx(rates.numpy() @ weights, rel=case.tolerance)


@for_each_case
def test_gradient_matches_differences(case):
    program = case.bind(level=True)
    objective = Objective(program, batch_size=10**9)
    free = torch.from_numpy(objective.unconstrain(case.params(program)))
    # One random direction within each parameter tests every parameter at little cost.
    directions = torch.zeros(len(objective.sites), objective.size, dtype=torch.float64)
    for row, site in zip(directions, objective.sites.values(), strict=True):
        row[site] = torch.from_numpy(np.random.default_rng(0).normal(size=site.stop - site.start))

    def along(steps):
        # Any random quadrature must be the same at every point.
        with random_nodes(seed=0), torch.enable_grad():
            return objective.log_joint(free + steps @ directions)

    steps = torch.zeros(len(directions), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(along, steps, atol=1e-4, rtol=1e-4)


@for_each_case
def test_the_replayed_density_is_torchs(case):
    program = case.program
    replayed, fresh = (Objective(program, batch_size=10**9) for _ in range(2))
    replayed.evaluations = 1000
    centre = replayed.unconstrain(case.params(program))
    for step in np.random.default_rng(0).normal(0, 0.05, (4, replayed.size)):
        found, expected = replayed(centre + step), fresh(centre + step)
        assert found.loss == pytest.approx(expected.loss, rel=1e-10)
        np.testing.assert_allclose(found.gradient, expected.gradient, rtol=1e-7, atol=1e-8)
    (replay,) = replayed._replays.values()
    # Torch would have taken over, and given the right numbers slowly.
    assert "differs" not in (replay.refusal or "")


@for_each_case
def test_log_joint_counts_the_likelihood_once(case):
    program = case.bind(level=True)
    params, objective = case.params(program), Objective(program, batch_size=10**9)
    with torch.no_grad():
        trace = poutine.trace(poutine.condition(program, data=params)).get_trace()
        sites = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
        assert list(sites) == [*objective.sites, "events"]
        assert sites["events"]["is_observed"]
        prior = sum(program.parameters[n].distribution.log_prob(params[n]) for n in objective.sites)
        joint = pytest.approx(float(prior) + log_likelihood(program, params), rel=1e-9)
        assert float(trace.log_prob_sum()) == joint
        assert (
            float(
                objective.log_joint(torch.from_numpy(objective.unconstrain(params)), jacobian=False)
            )
            == joint
        )


@for_each_case
def test_the_future_changes_nothing(case):
    program, params = case.program, case.params()
    table, middle = program.data.table, float(np.median(program.data.scored.time))
    queries = program.data.scored[program.data.scored.time <= middle]
    segments = program.data.between(case.events.start, middle).window.segments(np.empty(0))
    whole, cut = (
        program.intensity.terms(t, queries, segments)(params)
        for t in (table, table[table.time < middle])
    )
    for found, expected in zip(whole, cut, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@for_each_case
def test_row_order_changes_nothing(case):
    frame = case.frame.copy()
    frame.loc[frame.index[1::4], "time"] = (
        frame["time"].iloc[0::4].to_numpy()[: len(frame.index[1::4])]
    )
    programs = [
        case.bind(case.read(rows), level=True)
        for rows in (frame, frame.sample(frac=1, random_state=0))
    ]
    first, second = (log_likelihood(program, case.params(program)) for program in programs)
    assert first == pytest.approx(second, rel=1e-10)


@for_each_case
def test_units_change_only_the_jacobian(case):
    def at_start(frame, **options):
        program = case.bind(case.read(frame, **options))
        fixed = {name: p.value for name, p in program.parameters.items() if p.fixed}
        return log_likelihood(program, fixed | program.starts()[0]), len(program.events)

    (expected, count), frame, options = at_start(case.frame), case.frame.copy(), {}
    if frame["time"].dtype.kind == "f":  # Default priors and starts scale with the data.
        frame["time"] *= 8
        expected -= count * math.log(8)
    else:
        frame["time"] = (frame["time"] - pd.Timestamp(0)) / pd.Timedelta(milliseconds=1)
        frame["time"] = frame["time"] / 86_400_000 + 25_569
        options["time_format"] = "excel"
    if "x" in frame and "region" not in case.options:
        frame[["x", "y"]] *= 1000
        options |= {"crs": "m", "region": shapely.transform(REGION, lambda xy: xy * 1000)}
    assert at_start(frame, **options)[0] == pytest.approx(expected, rel=1e-5)


@for_each_case
@pytest.mark.parametrize("level", [False, True])
def test_adjacent_windows_add_up(case, level):
    program = case.bind(level=level)
    data, params, (start, end) = (
        program.data,
        case.params(program),
        (case.events.start, case.events.end),
    )
    cuts = [start, start + 0.37 * (end - start), float(np.sort(data.scored.time)[-5]), end]
    parts = [log_likelihood(program, params, data.between(*cuts[i : i + 2])) for i in range(3)]
    whole = pytest.approx(log_likelihood(program, params), abs=case.tolerance * len(data.scored))
    assert sum(parts) == whole
    assert sum(log_likelihood(program, params, batch) for batch in data.batches(16)) == whole
    likelihood = program.process.likelihood
    assert float(likelihood.by_block(params).sum() + likelihood.magnitudes(params)) == whole


@for_each_case
def test_empty_single_and_tied_events(case):
    program, params = case.program, case.params()
    process, intensity = program.process, program.intensity
    history, segments = program.data.history, program.data.window.segments(np.empty(0))
    one = program.data.scored[:1]
    for events in (one[:0], one, Table.join([one, one])):
        # Tied events do not act on each other, so each has the rate that the history gives it.
        table = Table.join([history, events]).sorted()
        integral = float(intensity.integral(table, segments)(params).sum())
        expected = len(events) * float(intensity.log_rate(history, one)(params)) - integral
        value = torch.from_numpy(events.values)
        expected += float(process.likelihood_of(value).magnitudes(params))
        found = process.distribution(params).log_prob(value)
        assert float(found) == pytest.approx(expected, abs=case.tolerance * integral)
    assert intensity.integral(one[:0], segments)(params).isfinite().all()
    assert intensity.log_rate(one[:0], one)(params).isfinite().all()
