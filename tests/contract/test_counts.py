"""The contract, in its form for models of counts in bins."""

import json
import subprocess
import sys
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pyro import poutine
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.core.registry import model_class
from bayes_stpp.data.cells import numbered_cells
from bayes_stpp.data.table import Table
from bayes_stpp.infer.objective import Objective
from bayes_stpp.intensities.level import Level
from bayes_stpp.predict.counting import count_paths
from tests.contract.count_formulas import HOLIDAY, RAIN, Slow
from tests.contract.test_fitting import global_state
from tests.support import FALSE_ALARM, Z
from tests.trips import NODES, read_counts, trip_counts

PRINTED = Path(__file__).parents[2] / "models" / "sihp-printed.toml"
AFTER_LOADING = """
import json, sys
import bayes_stpp as stpp
for fit in map(stpp.load, sys.argv[1:]):
    counts = stpp.forecast(fit, horizon=1, by="pair", draws=8).counts
    print(json.dumps([stpp.score(fit, fit.program.events).log_likelihood, counts.tolist()]))
"""


@dataclass
class Case:
    name: str
    model: stpp.Model
    frame: pd.DataFrame = field(default_factory=trip_counts)
    options: dict = field(default_factory=dict)

    def read(self, frame=None, **options):
        """Read the counts, with the first ten bins as history."""
        events = read_counts(self.frame if frame is None else frame, **self.options | options)
        return events.within(events.context["pairs"].bins.edges(events.start, events.end)[10], None)

    @cached_property
    def program(self):
        return self.model.bind(self.read())

    def params(self, program=None):
        objective = Objective(program := program or self.program, batch_size=10**9)
        free = objective.unconstrain(program.starts()[0])
        drawn = objective.constrain(free + np.random.default_rng(1).normal(0, 0.3, len(free)))
        return {name: torch.tensor(value) for name, value in drawn.items()}

    def slow(self, value=None):
        process = self.program.process
        counts = process.dense(process.data.table)
        if value is not None:
            counts[process.first :] = value
        return Slow(self.program, self.params(), counts, process.recorded)


def sihp(source="sihp", **options):
    return stpp.load_model(source, **{"neighbours": 2, "previous_periods": 2} | options)


GAP = {"exclude": "2021-03-06T05:00/2021-03-06T12:00"}
CALENDAR = {"holidays": pd.DataFrame({"date": [HOLIDAY]}), "covariates": RAIN}
NUMBERED = trip_counts(step=None).query("time >= 2")
SPARSE = trip_counts(rate=0.15)
SPARSE.loc[0, "count"] = 1  # So that a list of the trips alone begins in the same bin.
CASES = [
    Case("sihp", sihp(), options=GAP | CALENDAR),
    Case("sihp-sparse", sihp(radius=1.5, level_block="6h", pairs="all"), SPARSE),
    Case("sihp-no-level", sihp(level=False, arrivals=False, sparsity_weight=0.5)),
    Case("sihp-poisson", sihp(counts="poisson", background="free", reset=True)),
    Case("sihp-printed", sihp(PRINTED, structure="adjacency"), options=GAP),
    Case("sihp-additive", sihp(excitation="additive", period=5, level=True), NUMBERED),
    Case("sihp-no-background", sihp(PRINTED, background="none", reset=False, period=4), NUMBERED),
]
for_each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


def log_likelihood(program, params, data=None):
    process = program.process if data is None else program.on(data)
    with torch.no_grad():
        return float(process.distribution(params).log_prob(process.observed))


def test_every_model_of_counts_has_a_case():
    binned = {name for name in stpp.model_names() if model_class(name).binned}
    assert binned == {case.model.name for case in CASES}


def anchored():
    """A program as fits in formats 1 to 3 have it."""
    case = Case("sihp-anchored", sihp(level_block="4h"))
    level = case.program.level
    case.program = replace(case.program, level=Level(level.clock, level.origin, level.block))
    return case


def test_the_anchored_level_of_stored_fits_keeps_its_law():
    test_likelihood_matches_the_formula(anchored())
    test_next_bin_has_the_stated_distribution(anchored())


def test_an_unlisted_holiday_keeps_the_formula():
    case = Case("sihp-odd-day", sihp())
    day = (HOLIDAY - pd.Timestamp(0)).days
    design = {**case.program.design, "odd_days": np.array([float(day)])}
    case.program = replace(case.program, design=design)
    assert "odd_day_effect" in case.params()
    test_likelihood_matches_the_formula(case)


@for_each_case
def test_likelihood_matches_the_formula(case):
    process, slow = case.program.process, case.slow()
    bins = range(process.first, len(process.recorded))
    expected = [slow.log_prob(t) if process.recorded[t] else 0 for t in bins]
    found = process.likelihood.by_block(case.params())
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert log_likelihood(case.program, case.params()) == pytest.approx(sum(expected))
    means = [
        slow.rates[t] / slow.rates[t].sum() * slow.total_has(t, "mean")
        if process.recorded[t]
        else 0 * slow.rates[t]
        for t in bins
    ]
    np.testing.assert_allclose(process.expected(case.params()), means, rtol=1e-8)


@pytest.mark.parametrize("model", [sihp(), sihp(counts="poisson"), sihp(level=False)], ids=str)
def test_probabilities_sum_to_one(model):
    frame = trip_counts(rate=0.4).query("origin == 'b'")
    case = Case("two pairs", model, frame)
    edges, params = case.program.process.edges, case.params()
    process = case.program.on(case.program.data.between(edges[30], edges[31]))
    values = torch.tensor([[[k, n - k]] for n in range(22) for k in range(n + 1)])
    chances = process.distribution(params).log_prob(values).exp()
    assert float(chances.sum()) == pytest.approx(1, abs=1e-5)
    mean = (chances[:, None, None] * values).sum(0)
    np.testing.assert_allclose(mean, process.expected(params), rtol=1e-3)


@for_each_case
def test_gradient_matches_differences(case):
    objective = Objective(case.program, batch_size=10**9)
    free = torch.from_numpy(objective.unconstrain(case.params()))
    directions = torch.zeros(len(objective.sites), objective.size, dtype=torch.float64)
    for row, site in zip(directions, objective.sites.values(), strict=True):
        row[site] = torch.from_numpy(np.random.default_rng(0).normal(size=site.stop - site.start))
    steps = torch.zeros(len(directions), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda steps: objective.log_joint(free + steps @ directions), steps, atol=1e-4, rtol=1e-5
    )


@for_each_case
def test_log_joint_counts_the_likelihood_once(case):
    program, params = case.program, case.params()
    objective = Objective(program, batch_size=10**9)
    trace = poutine.trace(poutine.condition(program, data=params)).get_trace()
    sites = [name for name, site in trace.nodes.items() if site["type"] == "sample"]
    assert sites == [*objective.sites, "coupling", "events"]
    prior = sum(program.parameters[name].distribution.log_prob(params[name]) for name in params)
    joint = pytest.approx(float(prior + program.coupling(params)) + log_likelihood(program, params))
    assert float(trace.log_prob_sum()) == joint
    assert -objective(objective.unconstrain(params), jacobian=False)[0] == joint


@for_each_case
def test_the_future_changes_nothing(case):
    process, params = case.program.process, case.params()
    changed = process.observed.clone()
    changed[30:] += 3
    before, after = (process.likelihood_of(v).by_block(params) for v in (process.observed, changed))
    np.testing.assert_allclose(before[:30], after[:30], atol=1e-10)
    assert (before[30:] != after[30:]).all()
    # Nor does a bin's own count change what was expected of it.
    table = Table.join([process.data.history, process.table_of(changed)])
    other = case.program.on(replace(process.data, table=table))
    np.testing.assert_allclose(other.expected(params)[:31], process.expected(params)[:31])


@for_each_case
def test_row_order_units_and_form_change_nothing(case):
    frame, expected = case.frame, pytest.approx(log_likelihood(case.program, case.params()))
    width = "2h" if case.program.domain.clock.dated else 1
    trips = frame.loc[frame.index.repeat(frame["count"])].drop(columns="count")
    for events in (
        case.read(frame.sample(frac=1, random_state=0)),
        case.read(nodes=NODES.assign(x=NODES.x * 1000, y=NODES.y * 1000), crs="m"),
        case.read(trips, count=None, bin=width).within(case.program.events.start, None),
    ):
        program = case.model.bind(events.within(None, case.program.events.end))
        assert log_likelihood(program, case.params(program)) == expected


@for_each_case
def test_adjacent_windows_add_up(case):
    program, params, data = case.program, case.params(), case.program.data
    cuts = program.process.edges[[10, 11, 38, -1]]
    whole = pytest.approx(log_likelihood(program, params))
    assert (
        sum(log_likelihood(program, params, data.between(*cuts[i : i + 2])) for i in range(3))
        == whole
    )
    assert sum(log_likelihood(program, params, batch) for batch in data.batches(40)) == whole


@for_each_case
def test_empty_and_single_counts(case):
    process = case.program.process
    value = torch.zeros_like(process.observed)
    for count in (0, 1):
        value[5, 2] = count
        slow = case.slow(value)
        expected = sum(slow.log_prob(t) for t in np.flatnonzero(process.recorded) if t >= 10)
        assert float(process.distribution(case.params()).log_prob(value)) == pytest.approx(expected)


@for_each_case
def test_samples_have_no_score(case):
    """The gradient of log_prob averages zero over samples only if they follow that density."""
    process, params = case.program.process, case.params()
    samples = process.distribution(params).sample([150], seed=0)
    names = [name for name in params if name not in ("basis", "influence_view", "structure_view")]
    scores = []
    for value in samples:
        own = {name: part.clone().requires_grad_() for name, part in params.items()}
        found = process.distribution(own).log_prob(value)
        scores.append([float(g.sum()) for g in torch.autograd.grad(found, [own[n] for n in names])])
    limit = stats.t.isf(FALSE_ALARM / 2 / len(names), len(scores) - 1)
    errors = stats.sem(scores) + 1e-9
    assert (np.abs(np.mean(scores, axis=0)) < limit * errors).all(), names


@for_each_case
def test_next_bin_has_the_stated_distribution(case):
    program, slow, rng, t = case.program, case.slow(), np.random.default_rng(0), 61
    process = program.on(program.data.between(*program.process.edges[t : t + 2]))
    counts = process.distribution(case.params()).sample([4000], seed=0)[:, 0].numpy()
    totals = counts.sum(axis=1)
    low, high = (slow.total_has(t, "cdf", totals - k) for k in (1, 0))
    assert stats.kstest(rng.uniform(low, high), "uniform").pvalue > FALSE_ALARM
    pair = slow.rates[t].argmax()
    share = slow.rates[t, pair] / slow.rates[t].sum()
    surplus = counts[:, pair] - share * totals
    assert abs(surplus.mean()) < Z * stats.sem(surplus)


@pytest.mark.parametrize("case", [CASES[0], CASES[5]], ids=lambda case: case.name)
def test_origins_that_share_a_pass_draw_what_paths_do(case):
    program, edges = case.program, case.program.process.edges
    draws = {name: value.numpy()[None] for name, value in case.params().items()}
    whole = program.on(program.data.between(edges[58], edges[63]))
    prepared = whole.at_origins(draws, edges[58:64])[3]
    assert prepared.keys() > draws.keys()
    process = program.on(program.data.between(edges[61], edges[61]).between(edges[61], edges[62]))
    cells = numbered_cells("mark", program.domain.marks)
    shared, alone = (
        count_paths(process, own, 3000, edges[61:63], cells, seed).counts[:, 0]
        for seed, own in enumerate((prepared, draws))
    )
    for statistic in (np.sum, np.max, np.std):
        both = (statistic(counts, axis=1) for counts in (shared, alone))
        assert stats.ks_2samp(*both).pvalue > FALSE_ALARM
    assert stats.ttest_ind(shared, alone).pvalue.min() > FALSE_ALARM / len(cells)
    counts, exhausted = count_paths(process, prepared, 200, edges[61:63], cells, 0, max_events=15)
    assert exhausted.any() and counts.sum(axis=2).max() <= 15


@for_each_case
def test_same_seed_same_sample(case):
    distribution = case.program.process.distribution(case.params())
    first, again, other = (distribution.sample(seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert distribution.support.check(first)


@for_each_case
@pytest.mark.parametrize("method", ["map", "admm"])
def test_point_fits_are_repeatable_and_leave_no_trace(case, method):
    before = global_state()
    first, again = (
        stpp.fit(m, case.program.events, method, steps=2) for m in (case.model, case.program)
    )
    stpp.forecast(first, horizon=1, draws=4)
    assert global_state() == before
    for name, values in first.samples.items():
        np.testing.assert_array_equal(values, again.samples[name])


def test_svi_fits_survive_saving(tmp_path):
    fits = {
        tmp_path / f"{case.name}.nc": stpp.fit(case.model, case.read(), "svi", steps=10, draws=8)
        for case in (CASES[0], CASES[4])
    }
    for path, fit in fits.items():
        fit.save(path)
    command = [sys.executable, "-c", AFTER_LOADING, *fits]
    lines = subprocess.run(command, check=True, capture_output=True).stdout.splitlines()
    for fit, (score, counts) in zip(fits.values(), map(json.loads, lines), strict=True):
        assert score == pytest.approx(stpp.score(fit, fit.program.events).log_likelihood, rel=1e-10)
        assert counts == stpp.forecast(fit, horizon=1, by="pair", draws=8).counts.tolist()


@for_each_case
def test_forecast_ignores_counts_from_its_origin_on(case):
    events, origin = case.program.events, case.program.process.edges[50]
    fit = stpp.fit(case.model, events.within(None, origin), "map", steps=3)
    start = events.clock.stamps(np.array([origin]))[0]
    shown, hidden = (
        stpp.forecast(fit, given, start=start, horizon=2, every=1, by="pair", draws=20).counts
        for given in (events, events.take(events.time < origin))
    )
    assert shown.sum() > 0
    np.testing.assert_array_equal(shown, hidden)
