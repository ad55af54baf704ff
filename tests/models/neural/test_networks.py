"""Every variant of the networks: its formula, its two ways to a state, its bound and integral."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.quadrature import random_nodes
from bayes_stpp.intensities.paths import Budget
from bayes_stpp.models.neural.network import take
from bayes_stpp.ops.arrays import tensor
from tests.contract import sequential_formulas as formulas
from tests.contract.case import Case
from tests.contract.cases.sequential import CASES, HEADS, ON_ROADS, RUSH_HOURS, SMALL, case
from tests.support import Z, area_nodes, random_frame

ATTENTION = {"model": "attention", "background": "uniform", **SMALL}
PRINTED = ATTENTION | {"form": "printed", "quadrature": 3}
TRAFFIC, SITES = {"model": "traffic-attention", **HEADS}, {"marks": 6, "dated": True}
AT_RUSH_HOURS = ON_ROADS | {"network": RUSH_HOURS}
SPACE = {"space": True, "marks": 2}
VARIANTS = [
    case("dot", ATTENTION | {"score": "dot", "history": "all"}, formulas.attention, {"marks": 2}),
    case("lag-deep", ATTENTION | {"score": "lag", "score_layers": 3}, formulas.attention),
    case("online", ATTENTION | {"retain": 3}, formulas.attention, {"marks": 2}),
    case(
        "own-windows",
        ATTENTION | {"retain": 2},
        formulas.attention,
        {"sequences": 2},
        options={"own_windows": True},
    ),
    case("printed-space", PRINTED | {"score_layers": 3}, formulas.printed, SPACE),
    case("printed-online", PRINTED | {"score_layers": 3, "retain": 3}, formulas.printed),
    case("printed-dot-online", PRINTED | {"score": "dot", "retain": 3}, formulas.printed, SPACE),
    case("printed-lag", PRINTED | {"score": "lag", "score_layers": 3}, formulas.printed, SPACE),
    *(
        case(name, TRAFFIC | options, formulas.traffic, SITES, options=AT_RUSH_HOURS)
        for name, options in {
            "traffic-online": {"retain": 2, "heads": 3},
            "traffic-euclidean": {"correlation": "euclidean", "seasonality": []},
            "traffic-printed": {"form": "printed", "retain": 3, "score_layers": 3},
        }.items()
    ),
]
BY_NAME = {own.name: own for own in VARIANTS + CASES}


def each(cases):
    return pytest.mark.parametrize("own", cases, ids=[own.name for own in cases])


@each(VARIANTS)
def test_rate_matches_the_formula(own):
    program, params = own.program, own.params()
    table, values = program.data.table, {name: value.numpy() for name, value in params.items()}
    slow = []
    for row in range(len(table)):
        point = table[row : row + 1]
        past = table[(table.time < point.time[0]) & (table.sequence == point.sequence[0])]
        slow.append(math.log(own.formula(program, values, past, point)))
    np.testing.assert_allclose(program.intensity.log_rate(table, table)(params), slow, atol=1e-9)


@each(VARIANTS + CASES)
@pytest.mark.parametrize("known", [0, 7])
def test_taking_events_one_by_one_gives_the_same_rates_within_bounds(own, known):
    program, params = own.program, own.params()
    network, table = program.intensity.network, program.data.select(0, 1).table
    stop = np.arange(len(table) + 1)
    together = network.states(table, np.zeros_like(stop), stop)(params)(torch.from_numpy(stop))
    state = network.after(table[:known])(params)
    for row in range(known, len(table)):
        event = table[row : row + 1]
        given = tensor(event.time), tensor(event.xy), torch.from_numpy(event.mark)
        state = network.absorb(params, network.with_room(state), *given)
        times, outside = tensor(event.time + np.linspace(0, 0.3, 4)), network.outside(event.time)
        rates = network.rates(params, state | outside, times[None])
        expected = take(together, torch.tensor([row + 1])) | outside
        np.testing.assert_allclose(rates, network.rates(params, expected, times[None]), rtol=1e-9)
        bound = network.bound(params, state | outside, times[:1], times[-1:])
        assert rates.sum(2).max() <= bound * (1 + 1e-12)


@pytest.mark.parametrize("name", ["online", "printed-space", "traffic-online", "nhp"])
def test_the_training_estimate_is_unbiased(name):
    program, params = BY_NAME[name].program, BY_NAME[name].params()
    likelihood = program.process.likelihood
    training = program.process.distribution(params).with_random_quadrature()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        noisy = np.array([training.log_prob(program.observed).item() for _ in range(60)])
    assert noisy.std() > 0
    assert abs(noisy.mean() - float(likelihood(params))) < Z * noisy.std() / math.sqrt(len(noisy))


def test_the_bound_holds_whether_a_head_inhibits_or_excites():
    own = BY_NAME["traffic-online"]
    network, table = own.program.intensity.network, own.program.data.table
    times = tensor(table.time[-1] + np.linspace(0, 0.5, 50))
    for gain, boost in ((0.01, 0.0), (0.01, 1.0), (5.0, 1.0)):
        params = own.params() | {"gain": tensor([gain] * 3), "boost": tensor([boost] * 3)}
        state = network.after(table)(params) | network.outside(table.time[-1:])
        rates = network.rates(params, state, times[None]).sum(2)
        assert rates.max() <= network.bound(params, state, times[:1], times[-1:]) * (1 + 1e-12)
        exact = network.bound(params, state, times[:1], times[:1])
        assert float(exact) == pytest.approx(float(rates[0, 0]))


def test_a_long_lead_in_is_sampled_without_bias():
    own = Case("long", stpp.load_model(ATTENTION), random_frame(1200, 100), None)
    data, params = own.program.data, own.params()
    segments = data.window.segments(np.array([50.0, 95.0]))
    terms = own.program.intensity.terms(data.table, data.table[data.table.time > 95], segments)
    with random_nodes(seed=0):
        rates, noisy = map(torch.stack, zip(*(terms(params) for _ in range(60)), strict=True))
    exact_rates, exact = terms(params)
    np.testing.assert_allclose(rates[0].detach(), exact_rates, rtol=1e-10)
    assert ((noisy.mean(0) - exact).abs() < Z * noisy.std(0) / math.sqrt(len(noisy))).all()
    assert noisy[:, 0].std() > 10 * noisy[:, 2].std()


def test_the_printed_total_and_places_follow_its_rate():
    own = BY_NAME["printed-dot-online"]
    program, params = own.program, own.params()
    # Large weights on the query's place make the rate vary across the region.
    params |= {name: 4 * params[name] for name in ("key", "value", "output")}
    intensity, history, start = program.intensity, program.data.history, own.events.start
    points, weights = area_nodes(program.domain.region.shape, 0.2)
    queries = [Table.of(np.full(len(points), start), points, mark) for mark in (0, 1)]
    rates = [intensity.log_rate(history, q)(params).exp().numpy() * weights for q in queries]
    total = intensity.total_rate(history, Table.of([start]))(params)
    assert float(total) == pytest.approx(np.sum(rates), rel=2e-3)
    draws = {name: value.numpy()[None] for name, value in params.items()}
    brief = program.on(program.data.between(start, start + 0.02))
    rng, paths = np.random.default_rng(0), 20_000
    found = Table.join(list(brief.simulate(0, draws, np.zeros(paths, int), Budget(paths, 1), rng)))
    expected = np.average(points, axis=0, weights=sum(rates))
    error = Z * found.xy.std(axis=0) / math.sqrt(len(found))
    assert (np.abs(found.xy.mean(axis=0) - expected) < error).all()
    assert (np.abs(np.average(points, axis=0, weights=weights) - expected) > error).any()


@pytest.mark.parametrize("name", ["online", "traffic-printed", "traffic-online", "nhp"])
def test_each_path_follows_its_own_draw(name):
    """Paths that alternate between two draws have the counts that each draw's integral expects."""
    own, paths = BY_NAME[name], 60
    program, first = own.program, own.params()
    raised = "output_bias" if "output_bias" in first else "boost"
    both = first, first | {raised: first[raised] + 1.5}
    draws = {key: np.stack([params[key].numpy() for params in both]) for key in first}
    data = program.data.between(own.events.start, own.events.start + 1)
    budget, rng = Budget(paths, 1000), np.random.default_rng(0)
    new = Table.join(list(program.on(data).simulate(0, draws, np.arange(paths) % 2, budget, rng)))
    whole = Table.join([new, *(data.history.in_sequence(path) for path in range(paths))]).sorted()
    window = data.window.of(own.events.start, own.events.start + 1, count=paths)
    integral = program.intensity.integral(whole, window.segments(np.empty(0)))
    for draw, params in enumerate(both):
        expected = float(integral(params)[draw::2].sum())
        assert abs((new.sequence % 2 == draw).sum() - expected) < Z * math.sqrt(expected)


def test_a_finer_rule_changes_nothing_that_matters():
    own = BY_NAME["dot"]
    finer = replace(own, model=stpp.load_model(own.model, quadrature=8))
    usual, fine = (float(c.program.process.likelihood(own.params())) for c in (own, finer))
    assert 0 < abs(usual - fine) < 1e-4
