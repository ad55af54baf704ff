"""The default deep mixture, against ``poisson`` and against quadrature."""

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.paths import params_at
from tests.contract.cases.mixture import modulation
from tests.support import Z, as_dates, assert_is_forecast_mean, fit_at, gauss_nodes

DAYS, SIDE = 21, 4
BOX = {"crs": "km", "region": (0, 0, SIDE, SIDE)}
SMALL = {"points": 60, "time_step": "3h", "units": 2, "patterns": 2, "min_scale": 0.3}


def town(count, contrast, seed=0, **options):
    """The west's share of the events is 0.5 + contrast by day, and 0.5 - contrast by night."""
    rng = np.random.default_rng(seed)
    time, xy = rng.uniform(0, DAYS, count), rng.uniform(0, SIDE / 2, (count, 2)) * [1, 2]
    is_west = rng.random(count) < 0.5 + contrast * np.where(time % 1 < 0.5, -1, 1)
    frame = pd.DataFrame({"time": as_dates(time), "x": xy[:, 0] + 2 * ~is_west, "y": xy[:, 1]})
    return stpp.read_events(frame, **BOX, **options)


@pytest.fixture(scope="module")
def strong():
    """A program with every part at work: drift, own hours, local noise, notices and error."""
    starts = np.array([2.0, 9.0, 9.25, DAYS + 0.25])
    notices = pd.DataFrame({"start": as_dates(starts), "end": as_dates(starts + 0.4), "text": ""})
    events = town(700, 0.3, notices=notices.assign(x=[1.0, 3.0, 2.5, 1.0], y=1.5))
    model = stpp.DeepMixture(**SMALL, priors={"pattern_sd": 1.5, "hours_sd": 0.5})
    program = model.bind(events)
    params = params_at(program.prior_draws(1, seed=1), 0)
    params["notice_network"][-1] = 3.0  # The output's bias.
    usual = {"rate": 30.0, "place_drift_sd": 0.5, "place_cycle_sd": 0.5, "level_local_sd": 0.3}
    usual |= {"daily": params["daily"].numpy() / 4}
    return program, params | {name: torch.as_tensor(np.array(v)) for name, v in usual.items()}


def test_with_its_scales_at_zero_it_is_poisson(strong):
    program, params = strong
    off = ("pattern_sd", "hours_sd", "places_sd", "point_effect", "notice_network")
    params = params | {name: 0 * params[name] for name in off}
    plain = stpp.Poisson(min_scale=0.3).bind(program.events)
    assert plain.level.cells is not None
    assert set(plain.parameters) < set(program.parameters)
    found, expected = (p.process.likelihood.by_block(params) for p in (program, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("day", [9.3, DAYS + 0.3])
def test_rates_and_integrals_by_cell_match_quadrature(strong, day):
    program, params = strong
    intensity, table, cells = program.intensity, program.data.table, program.level.cells
    squares, time = intensity.modulation.squares, program.events.start + day
    nodes, widths = gauss_nodes(np.linspace(0, SIDE, squares.tiling.columns + 1), 4)
    xy = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    queries, areas = Table.of(np.full(len(xy), time), xy), np.outer(widths, widths).ravel()
    factors = modulation(program, {name: v.numpy() for name, v in params.items()}, time)
    error = intensity.error.factor(params) if day > DAYS else 1.0
    plain = intensity.background.log_rate(table, queries)(params).exp().numpy()
    rates = plain * (factors * error)[squares.locate(xy)]
    rates *= (plain @ areas) * (factors @ squares.usual) / (rates @ areas)

    moment = Segments(np.zeros(1, np.int64), np.array([time]), np.array([time + 1e-3]))
    split = intensity.split_terms(table, queries, moment, cells)(params)
    assert np.ptp(np.log(rates / plain)) > 1
    np.testing.assert_allclose(split.log_background.exp(), rates, rtol=1e-4)
    by_cell = np.bincount(cells.locate(queries), rates * areas)
    np.testing.assert_allclose(split.background[0] / 1e-3, by_cell, rtol=1e-4)


def test_expected_counts_are_the_integrals_and_the_mean_of_a_forecast(strong):
    program, params = strong
    fit, cells, end = fit_at(program, params), program.level.cells, program.events.end
    # Within one epoch of the drift, and one block of the level.
    hours = Segments(np.zeros(4, np.int64), end + np.arange(4) / 12, end + np.arange(1, 5) / 12)
    terms = program.intensity.split_terms(program.data.table, program.data.table[:0], hours, cells)
    integrals, boxes = terms(params).background.numpy(), cells.tiling.boxes()
    box = ",".join(map(str, (boxes[0] & shapely.box(0, 0, SIDE, SIDE)).bounds))
    request = {"horizon": "8h", "every": "2h"}
    first, whole = (stpp.expected_counts(fit, **request, **w)[0] for w in ({"within": box}, {}))
    np.testing.assert_allclose(first / whole, integrals[:, 0] / integrals.sum(axis=1), rtol=1e-3)
    assert_is_forecast_mean(fit, 600, horizon="1d", every="8h", by="grid:4x4")


def test_gradient_with_local_levels_and_notices(strong):
    program, params = strong
    names = ["surface", "place_drift_sd", "place_cycle_sd", "pattern_effect", "week_effect"]
    names.append("notice_network")
    rng = np.random.default_rng(0)
    moves = [params[name] * torch.as_tensor(rng.normal(size=params[name].shape)) for name in names]

    def along(steps):
        moved = zip(names, steps, moves, strict=True)
        return program.process.likelihood(params | {n: params[n] + s * m for n, s, m in moved})

    steps = torch.zeros(len(names), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(along, steps, atol=1e-5, rtol=1e-4)


def test_the_surfaces_error_is_that_of_a_kernel_estimate(strong):
    program, params = strong
    error, rng = program.intensity.error, np.random.default_rng(0)
    (scale,), count = program.design["shared"]["poisson"]["scales"], len(program.events)
    params = params | {"surface": torch.tensor([0.0, 1.0], dtype=torch.float64)}
    middle = program.intensity.modulation.squares.grid.centres
    inner = (np.abs(middle - SIDE / 2) < 1).all(axis=1)
    keys = torch.as_tensor(rng.uniform(1, 2, 300))
    factors = np.array([error.factor(params | {"surface_error": key})[inner] for key in keys])
    # Fresh samples of as many events, and their estimates' masses in one inner square.
    side = program.intensity.modulation.squares.tiling.side
    offsets = rng.uniform(-SIDE / 2, SIDE / 2, (300, count, 2))
    kernels = stats.norm.cdf(offsets + side / 2, 0, scale) - stats.norm.cdf(
        offsets - side / 2, 0, scale
    )
    masses = kernels.prod(axis=2).mean(axis=1)
    # Blur adds a half to the variance, and the places' own effects hold a tenth of it here.
    assert factors.var() == pytest.approx(1.5 * 0.9 * masses.var() / masses.mean() ** 2, rel=0.35)
    assert abs(factors.mean() - 1) < Z * factors.mean(axis=1).std() / len(keys) ** 0.5


def test_own_hours_are_found_where_they_are_and_not_elsewhere():
    def gain(contrast):
        train, test = town(1500, contrast).split("2021-03-16")
        models = stpp.DeepMixture(**SMALL, drift=False), stpp.Poisson(drift=False, min_scale=0.3)
        fits = [stpp.fit(model, train, "map", steps=40, progress=False) for model in models]
        spread = 0.4 * fits[0].draws["pattern_sd"].item()
        return spread, float(stpp.score(fits[0], test)) - float(stpp.score(fits[1], test))

    # A share of 0.8 or 0.2 differs from a half by 60%, and knowing it is worth 0.19 nats.
    spread, lead = gain(0.3)
    assert spread == pytest.approx(0.6, rel=0.25)
    assert lead > 0.1
    spread, lead = gain(0.0)
    assert spread < 0.15
    assert lead > -0.02
