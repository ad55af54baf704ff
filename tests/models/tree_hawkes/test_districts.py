"""The default tree: what its search finds, and that it holds the plain model."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Window
from bayes_stpp.intensities.paths import Budget
from bayes_stpp.intensities.tiling import LevelCells
from experiments.tree_hawkes.truth import is_east, two_districts
from tests.contract.cases.tree import CASES
from tests.support import START, Z, area_nodes, as_dates

CITY, MARKED = CASES[:2]
SQUARE = {"region": "0,0,10,10", "crs": "km"}


@cache
def recovered():
    train, test = two_districts(1500, (0.2, 0.6), (2.0, 0.3), seed=0).split(75)
    return stpp.fit("tree-hawkes", train, "map"), train, test


def districts_of(events, **options):
    return stpp.TreeHawkes(**options).bind(events).design["districts"]


def purity(districts, events):
    """The share of events on the side of the true border that most of their district's are."""
    table = pd.crosstab(districts.locate(events.place), is_east(events.place))
    return table.max(axis=1).sum() / len(events.place)


@pytest.mark.parametrize(
    ("branching", "delay"), [((0.15, 0.6), (1, 1)), ((0.5, 0.5), (0.2, 2))], ids=["number", "delay"]
)
def test_districts_that_differ_in_dynamics_alone_are_found(branching, delay):
    events = two_districts(1500, branching, delay, seed=1)
    assert is_east(events.place).mean() == pytest.approx(0.5, abs=0.06)
    districts = districts_of(events)
    assert 2 <= len(districts) <= 4
    assert purity(districts, events) > 0.9


def test_their_dynamics_are_recovered_and_beat_the_plain_model():
    fit, train, test = recovered()
    sides = fit.program.design["districts"].locate(np.array([[2.0, 5.0], [8.0, 5.0]]))
    branching, delay = (fit.quantities[n].values[0] for n in ("branching_in", "time_scale_in"))
    np.testing.assert_allclose(branching[sides], [0.2, 0.6], atol=0.12)
    np.testing.assert_allclose(np.log(delay[sides]), np.log([2.0, 0.3]), atol=0.45)
    plain = stpp.fit("hawkes", train, "map")
    assert float(stpp.score(fit, test)) > float(stpp.score(plain, test)) + 0.03


def test_districts_that_differ_in_hours_alone_are_found():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 10, (800, 2))
    hour = rng.vonmises(np.where(is_east(xy), 0, 2), 1) / (2 * np.pi) % 1
    frame = pd.DataFrame(xy, columns=["x", "y"]).assign(
        time=as_dates(rng.integers(28, size=800) + hour)
    )
    events = stpp.read_events(frame, start=START, **SQUARE)
    assert purity(districts_of(events, leaves="poisson"), events) > 0.88
    assert len(districts_of(events, seasonality=[])) == 1


def test_hot_spots_and_even_excitation_seldom_make_districts():
    found = [len(districts_of(two_districts(800, (0.7, 0.7), (1, 1), seed))) for seed in range(8)]
    assert found.count(1) >= 7
    rng = np.random.default_rng(0)
    xy = np.vstack([rng.uniform(0, 10, (500, 2)), rng.uniform(1, 4, (25, 2)).repeat(20, axis=0)])
    frame = pd.DataFrame(xy, columns=["x", "y"]).assign(time=rng.uniform(0, 100, len(xy)))
    events = stpp.read_events(frame, **SQUARE)
    assert len(districts_of(events)) == 1
    assert len(districts_of(events, background="uniform", form="districts")) > 1


@pytest.mark.parametrize("leaves", ["hawkes", "poisson"])
def test_with_no_departures_it_is_the_plain_model(leaves):
    options = {"min_scale": 0.3, "level": True, "seasonality": []}
    plain = stpp.load_model(leaves, **options).bind(CITY.events)
    params = CITY.params(plain)
    params = {name: params[name] for name in plain.parameters}
    for own in ({"depth": 0}, {"borders": [(0.4, 0.0)]}):
        tree = stpp.TreeHawkes(leaves=leaves, **options, **own).bind(CITY.events)
        values = tree.starts()[0] | params | {"spillover": torch.tensor(0.0, dtype=torch.float64)}
        expected = pytest.approx(float(plain.process.likelihood(params)), rel=1e-9)
        assert float(tree.process.likelihood(values)) == expected


def test_the_background_and_spillover_in_the_levels_cells_match_quadrature():
    program = CITY.program
    params = CITY.params() | {"branching": torch.tensor(1e-12, dtype=torch.float64)}
    table, tiling = program.data.table, program.design["districts"].tiling
    cells = LevelCells(tiling.merged(2), len(tiling.merged(2)))
    start = np.ceil(program.events.end * 24) / 24 + 0.01
    segments = Window.of(start, start + 1e-4).segments(np.empty(0))
    split = program.intensity.split_terms(table, table[:0], segments, cells)(params)
    pieces = [box & program.domain.region.shape for box in tiling.boxes()]
    nodes = [area_nodes(piece, 0.1) for piece in pieces if piece.area]
    places, areas = map(np.concatenate, zip(*nodes, strict=True))
    queries = Table.of(np.full(len(places), start + 5e-5), places)
    at = program.intensity.split_terms(table, queries, segments)(params)
    for found, rates in (
        (split.background, at.log_background.exp()),
        (split.triggered, at.excitation),
    ):
        expected = np.bincount(cells.locate(queries), 1e-4 * areas * rates.numpy(), len(cells))
        np.testing.assert_allclose(found[0], expected, rtol=5e-3, atol=1e-12)


def test_heavy_tails_are_taken_from_the_plain_model_and_simulated(monkeypatch):
    monkeypatch.setattr("bayes_stpp.models.hawkes.model.Hawkes._tail_gain", lambda *_: 0.2)
    program = MARKED.bind()
    assert "power law" in " ".join(program.notes)
    params, first = MARKED.params(program), program.data.select(0, 1)
    draws = {name: value.numpy()[None] for name, value in params.items()}
    given = np.zeros(100, int), Budget(100, 10_000), np.random.default_rng(0)
    new = Table.join(list(program.process.simulate(0, draws, *given)))
    whole = Table.join([new, *(first.history.in_sequence(path) for path in range(100))]).sorted()
    window = Window.of(first.window.start[0], first.window.end[0], count=100)
    due = float(program.intensity.integral(whole, window.segments(np.empty(0)))(params).sum())
    assert abs(len(new) - due) < Z * due**0.5


@pytest.mark.parametrize(
    ("options", "is_soft"),
    [
        ({}, False),
        ({"priors": {"time_scale": "LogNormal(0, 1)"}}, False),
        ({"background": "uniform", "borders": [(0, 0)]}, False),
        ({"background": "uniform"}, True),
        ({"background": "lgcp"}, True),
        ({"grid": 30}, True),
        ({"priors": {"tree_weight": 0.5}}, True),
        ({"depth": 1, "priors": {"time_scale": [1, 2]}}, True),
    ],
    ids=str,
)
def test_what_only_the_soft_tree_has_selects_it(options, is_soft):
    assert stpp.TreeHawkes(**options).is_soft == is_soft
