"""Attention by cell: the level's local noise, and the sampling error of the surface."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.paths import Budget, Factors, Launch
from bayes_stpp.ops.arrays import tensor
from tests.contract.cases.sequential import SMALL
from tests.support import Z, as_dates, gauss_nodes

SIDE, DAYS = 4.0, 8


@cache
def town(marks):
    """Return a program whose network carries most of the rate, and its parameters."""
    rng = np.random.default_rng(0)
    x, y = SIDE * rng.beta(2, 4, (2, 200))
    frame = pd.DataFrame({"time": as_dates(rng.uniform(0, DAYS, 200)), "x": x, "y": y})
    if marks:
        frame["mark"] = rng.choice(["a", "b", "c"], 200)
    events = stpp.read_events(frame, region=shapely.box(0, 0, SIDE, SIDE), crs="km")
    program = stpp.Attention(
        **SMALL, nearby=64, seasonality=[], min_scale=0.2, level=True, level_block="1d"
    ).bind(events)
    params = {
        name: tensor(np.broadcast_to(parameter.start, parameter.shape).copy())
        for name, parameter in program.parameters.items()
    }
    return program, params | {"output_bias": params["output_bias"] + 1.5}


def integrated_by_cell(program, params, time):
    """Integrate λ over each of the level's cells by quadrature."""
    nodes, widths = gauss_nodes(np.linspace(0, SIDE, 9), 4)
    xy = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    kinds = program.domain.kinds
    marks = np.arange(kinds).repeat(len(xy))
    queries = Table.of(np.full(len(marks), time), np.tile(xy, (kinds, 1)), marks)
    rates = program.intensity.log_rate(program.data.table, queries)(params).exp().numpy()
    areas = np.tile(np.outer(widths, widths).ravel(), kinds)
    return np.bincount(program.level.cells.locate(queries), rates * areas)


@pytest.mark.parametrize("marks", [False, True])
def test_integrals_by_cell_match_quadrature(marks):
    program, params = town(marks)
    cells, table, time = program.level.cells, program.data.table, program.events.start + 5.5
    assert (cells.tiling is None) == marks
    starts = time + np.array([-1.0, 0.0])
    segments = Segments(np.zeros(2, np.int64), starts, np.array([time, time + 1e-5]))
    by_cell = program.intensity.split_terms(table, table[:0], segments, cells)(params).background
    whole = program.intensity.integral(table, segments)(params)
    np.testing.assert_allclose(by_cell.sum(1), whole, rtol=1e-9)
    np.testing.assert_allclose(by_cell[1] / 1e-5, integrated_by_cell(program, params, time), 2e-3)


def test_paths_follow_the_cells_own_factors():
    program, params = town(False)
    cells, start, paths, span = program.level.cells, program.events.end, 30_000, 1e-4
    local = np.linspace(0.2, 3, len(cells))
    draws = {name: value.numpy()[None] for name, value in params.items()}
    where = np.zeros(paths, np.int64), program.data.table, start, start + span, np.ones(paths)
    factors = Factors(1.0, cells, np.tile(local, (paths, 1)))
    rng = np.random.default_rng(0)
    launch = Launch(draws, *where, False, Budget(paths, 9), rng, factors=factors)
    step = program.intensity.paths(launch).advance(start, start + span, np.full(paths, 5.0))
    counts = np.bincount(cells.locate(step.events), minlength=len(cells))
    expected = integrated_by_cell(program, params, start + span / 2) * local * 5 * span * paths
    assert (np.abs(counts - expected) < Z * np.sqrt(expected)).all()
    assert (9 - launch.budget.left).sum() == counts.sum()


def test_the_surfaces_error_moves_later_events_and_keeps_their_total():
    program, params = town(False)
    params = params | {"output_bias": tensor([-3.0])}
    erring = params | {"surface_error": tensor(1.0)}
    during, after = (
        [integrated_by_cell(program, own, program.events.end + days) for own in (params, erring)]
        for days in (-0.5, 0.5)
    )
    np.testing.assert_array_equal(*during)
    assert np.abs(after[1] / after[0] - 1).max() > 0.01
    assert after[1].sum() == pytest.approx(after[0].sum(), rel=2e-3)
