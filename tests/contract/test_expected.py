"""Expected counts: the closed form against quadrature, and the whole against forecasts."""

import numpy as np
import pytest
import shapely
import torch

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from tests.contract.case import all_cases
from tests.support import REGION, area_nodes, assert_is_forecast_mean, fit_at, gauss_nodes

CASES = {case.name: case for case in all_cases()}
NETWORKS = ("attention-online-city", "traffic-attention", "rmtpp-space", "nhp", "sahp")
OTHERS = (
    "poisson-covariates",
    "hawkes-holidays-local",
    "hawkes-types-sequences",
    "self-correcting-city",
    "etas-space",
    "lgcp-city",
    "cox-hawkes",
    "deep-mixture-context",
    "tree-city",
    "tree-districts",
    "tree-correcting",
)
pytestmark = pytest.mark.filterwarnings("ignore::bayes_stpp.FitWarning")


def test_every_model_of_single_events_is_checked():
    checked = {CASES[name].model.name for name in NETWORKS + OTHERS}
    assert set(stpp.model_names()) - checked == {"sihp"}


@pytest.mark.parametrize("name", NETWORKS + OTHERS)
def test_expected_counts_are_the_mean_of_a_forecast(name, monkeypatch):
    monkeypatch.setattr("bayes_stpp.intensities.expected.snapshots._POINTS", 1000)
    monkeypatch.setattr("bayes_stpp.intensities.expected.snapshots._ACROSS", 8)
    case, is_network = CASES[name], name in NETWORKS
    program = case.bind(level=not is_network)
    fit, domain = fit_at(program, case.params(program)), program.domain
    horizon, draws = (0.5, 300) if is_network else (3, 1200)
    by = "grid:3x2" if domain.region is not None else "mark"
    assert_is_forecast_mean(fit, draws, horizon=horizon, every=horizon / 2, by=by, max_events=200)


@pytest.mark.parametrize(
    "name",
    [
        "poisson-smooth",
        "poisson-covariates",
        "lgcp-city",
        "deep-mixture-context",
        "deep-mixture-joint-compact",
        "tree-city",
        "tree-districts",
    ],
)
def test_the_background_in_cells_matches_quadrature(name):
    case = CASES[name]
    program, params = case.program, case.params()
    for excitation in params.keys() & {"branching_limit", "branching", "spillover"}:
        params[excitation] = torch.tensor(1e-9, dtype=torch.float64)
    start, kinds = program.events.end, program.domain.kinds
    found = stpp.expected_counts(fit_at(program, params), horizon=1 / 24, by="grid:3x4", draws=9)
    # A window may end within an hour, and the course steps at the next.
    step = np.ceil(start * 24) / 24
    times, widths = gauss_nodes(np.unique([start, step, start + 1 / 24]), 1)
    row, column = np.divmod(np.arange(12), 3)
    cells = shapely.box(2 * column, 1.25 * row, 2 * column + 2, 1.25 * row + 1.25) & REGION
    nodes = [area_nodes(cell, 0.05) for cell in cells[shapely.area(cells) > 0]]
    places, areas = (np.concatenate(part) for part in zip(*nodes, strict=True))
    cell = np.flatnonzero(shapely.area(cells) > 0).repeat([len(own) for _, own in nodes])
    time, place, mark = np.indices((len(times), len(places), kinds)).reshape(3, -1)
    queries = Table.of(times[time], places[place], mark)
    rates = program.intensity.log_rate(program.data.table, queries)(params).exp().numpy()
    truth = np.bincount(cell[place], rates * widths[time] * areas[place], 12)
    np.testing.assert_allclose(found[0, 0], truth, rtol=6e-3, atol=1e-12)
