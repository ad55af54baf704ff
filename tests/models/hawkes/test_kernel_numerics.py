"""The fast forms of any kernel's sums and masses, against the slow ones."""

import math

import numpy as np
import pytest
import shapely
import torch
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.intensities import kernels
from bayes_stpp.intensities.kernels import checks
from bayes_stpp.intensities.tiling import LevelCells, Tiling
from bayes_stpp.models.hawkes.kernel_sums import kernel_sums
from bayes_stpp.ops.arrays import tensor
from tests.contract.cases.kernels import CASES
from tests.own_kernels import Cusp, Incubation
from tests.support import FALSE_ALARM, REGION, area_nodes, random_frame

VALUES = {
    "time_scale": 2.0, "time_floor": 0.001, "time_decades": 3.0, "time_exponent": 1.2,
    "time_weights": [0.4, 0.1, 0.2, 0.2, 0.1], "shape": 4.0,
    "space_scale": 0.6, "space_floor": 0.02, "space_decades": 1.5, "space_exponent": 2.8,
    "space_weights": [0.1, 0.4, 0.1, 0.3, 0.1],
}  # fmt: skip
PARAMS = {name: tensor(value) for name, value in VALUES.items()}
TIME = [kernels.Exponential(), kernels.TimePowerLaw(), kernels.TimeMixture(), Incubation()]
SPACE = [kernels.Gaussian(), kernels.SpacePowerLaw(), kernels.SpaceMixture(), Cusp()]


def many(count):
    return {name: value.expand(count, *value.shape) for name, value in PARAMS.items()}


def named(kernel):
    return f"{kernel.axis}-{kernel.name}"


@pytest.mark.parametrize("kernel", TIME + SPACE, ids=named)
def test_the_scale_is_the_mean_delay_or_the_sd_of_the_offset(kernel):
    assert checks.moment(kernel, PARAMS) == pytest.approx(1, rel=1e-4)
    draws = {name: value.numpy() for name, value in many(5000).items()}
    drawn = kernel.sample(draws, np.random.default_rng(0))
    assert (
        stats.kstest(drawn, lambda x: kernel.mass(tensor(x), PARAMS).numpy()).pvalue > FALSE_ALARM
    )


@pytest.mark.parametrize("kernel", [TIME[1], SPACE[1]], ids=named)
def test_a_power_law_falls_by_its_exponent_and_keeps_above_the_resolution(kernel):
    axis = kernel.axis
    params = PARAMS | {f"{axis}_decades": tensor(5.0 if axis == "time" else 2.5)}
    assert kernel.ladder(params)[0].min() > VALUES[f"{axis}_floor"]
    params |= {f"{axis}_floor": tensor(0.0)}
    x = kernel.ladder(params)[0][[4, 7]]
    slope = kernel.density(x, params).log().diff() / x.log().diff()
    assert float(slope) == pytest.approx(-VALUES[f"{axis}_exponent"], abs=0.01)


@pytest.mark.parametrize("kernel", TIME[1::2], ids=named)
def test_delays_are_drawn_between_bounds(kernel):
    low, high = np.full(3000, 0.5), np.full(3000, 4.0)
    drawn = kernel.sample_between(low, high, many(3000), np.random.default_rng(0))
    first, last = kernel.mass(tensor([0.5, 4.0]), PARAMS)
    shares = (kernel.mass(tensor(drawn), PARAMS) - first) / (last - first)
    assert stats.kstest(shares, "uniform").pvalue > FALSE_ALARM


@pytest.mark.parametrize(("time", "space"), [(0, 0), (1, 1), (0, 2), (2, 0), (3, 3)])
def test_sums_over_a_long_history_match_every_pair(time, space):
    rng, count, (time, space) = np.random.default_rng(0), 4000, (TIME[time], SPACE[space])
    xy = rng.uniform(0, 10, (count, 2)) * rng.choice([1, 0.1], (count, 1))
    xy[::7] = xy[rng.integers(5, size=len(xy[::7]))]
    events = Table.of(np.sort(rng.uniform(0, 200, count)), xy)
    queries, lag = events[99::130], tensor(events.time[99::130, None] - events.time)
    scales = tensor([VALUES["time_scale"], VALUES["space_scale"]]).requires_grad_()
    params = PARAMS | {"time_scale": scales[0], "space_scale": scales[1]}
    distance = tensor(np.linalg.norm(queries.xy[:, None] - xy, axis=-1))
    terms = time.density(lag.clamp(min=1e-9), params) * space.density(distance, params)
    background = 0.05
    slow = ((terms * (lag > 0)).sum(1) + background).log()
    fast = (kernel_sums(time, space, events, queries, 10.0)(params) + background).log()
    assert (fast - slow).abs().max() < 1e-3
    found, expected = (torch.autograd.grad(x.sum(), scales)[0] for x in (fast, slow))
    torch.testing.assert_close(found, expected, rtol=0, atol=0.02)


def test_offspring_are_shared_among_tiles_as_the_kernel_falls():
    case = CASES[0]
    program, params = case.program, case.params()
    intensity, data = program.intensity, program.data
    tiling = Tiling(np.zeros(2), 2.5, 3, 2)
    segments = data.window.segments(np.array([case.events.start + 2]))
    split = intensity.split_terms(data.table, data.table[:0], segments, LevelCells(tiling, 6))(
        params
    )
    # The rate is integrated over each tile by quadrature, at times a quarter of an hour apart.
    start, expected = segments.start[0], np.zeros(6)
    times = start + (np.arange(192) + 0.5) / 96
    lags = tensor(times[:, None] - data.table.time)
    cycle = intensity._cycled(lambda _: 1.0, Table.of(times))(params)
    in_time = cycle @ (
        intensity.time.kernel.density(lags.abs(), intensity.time.at(params, 0)) * (lags > 0)
    )
    nodes, weights = area_nodes(REGION, 0.1)
    distance = tensor(np.linalg.norm(nodes[:, None] - data.table.xy, axis=-1))
    rates = intensity.space.kernel.density(distance, intensity.space.at(params, 0)) @ in_time
    np.add.at(expected, tiling.locate(nodes), weights * (rates * params["branching"] / 96).numpy())
    np.testing.assert_allclose(split.triggered[0], expected, atol=0.02 * expected.sum())


def test_the_mass_in_a_ragged_region_with_a_hole_matches_the_gaussians():
    angle = np.linspace(0, 2 * math.pi, 700, endpoint=False)
    radius = 3 + 0.3 * np.sin(9 * angle) + 0.02 * np.sin(150 * angle)
    outline = shapely.Polygon(radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
    events = stpp.empty_events(0, 1, region=outline - shapely.box(0, 0, 1, 1), crs="km")
    region = stpp.Poisson().bind(events).domain.region
    centres = np.vstack([np.random.default_rng(0).uniform(-3, 3, (200, 2)), [[0, 0.5], [1, 1]]])
    by_rings = kernels.SpaceKernel.inside(SPACE[1], region, centres, many(202))
    np.testing.assert_allclose(by_rings, SPACE[1].inside(region, centres, many(202)), atol=3e-4)


@pytest.mark.parametrize("marks", [0, 2])
def test_power_laws_with_no_decades_are_the_plain_kernels(marks):
    """So a program that names only the released parameters means what it did."""
    frame = random_frame(400, 15, space=True, marks=marks, dated=True)
    events = stpp.read_events(frame, region=REGION, crs="km")
    plain, heavy = (
        stpp.Hawkes(time_kernel=time, space_kernel=space, background="uniform").bind(events)
        for time, space in [("exponential", "gaussian"), ("power-law", "power-law")]
    )
    assert heavy.level.cells is not None
    params = plain.starts()[0] | {"space_scale": tensor(0.3)}
    expected, found = (p.process.distribution(params).log_prob(p.observed) for p in (plain, heavy))
    assert float(found) == pytest.approx(float(expected), abs=0.02)
