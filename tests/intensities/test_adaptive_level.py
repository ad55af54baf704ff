"""The adaptive level is a probability law, simulation follows it, and it follows the world."""

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from scipy import integrate, special, stats

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.level import local_noise
from bayes_stpp.intensities.paths import Budget, params_at
from bayes_stpp.ops.arrays import tensor
from tests.support import FALSE_ALARM, REGION, area_nodes, as_dates, gauss_nodes, random_frame

LEVEL = {
    "level_sd": 0.2,
    "level_memory": 3.0,
    "level_gain": 0.6,
    "level_walk": 0.05,
    "level_wild_chance": 0.15,
    "level_wild_sd": 0.4,
}


def daily_events(counts, seed=0):
    days = np.repeat(np.arange(len(counts)), counts)
    times = as_dates(days + np.random.default_rng(seed).random(len(days)))
    span = as_dates(np.array([0, len(counts)]))
    return stpp.read_events(pd.DataFrame({"time": times}), start=span[0], end=span[1])


def test_the_counts_of_a_day_have_probabilities_that_sum_to_one():
    events = daily_events([6, 9, 2, 14, 7, 0])
    program = stpp.Poisson(seasonality=[], level_block="1d", priors=LEVEL | {"rate": 6}).bind(
        events
    )
    process = program.on(program.data.between(events.end - 1, events.end))
    law = process.distribution(params_at(program.prior_draws(1, 0), 0))
    counts = np.arange(160)
    days = (Table.of(events.end - 1 + (np.arange(n) + 0.5) / max(n, 1)) for n in counts)
    densities = np.array([float(law.log_prob(torch.from_numpy(day.values))) for day in days])
    assert np.exp(densities - special.gammaln(counts + 1)).sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("ceiling", [1.4, np.inf])
@pytest.mark.parametrize(("shape", "local"), [(1.5, 0.7), (40.0, 300.0)])
def test_local_noise_matches_numerical_integration(shape, local, ceiling):
    counts, areas = np.array([0.0, 11, 3]), np.array([2.0, 4.5, 3.1])
    level = stats.gamma(shape, scale=1.1 / shape)

    def joint(value):
        cells = stats.nbinom.pmf(counts, local, local / (local + value * areas))
        return level.pdf(value) * np.prod(cells * special.factorial(counts) / areas**counts)

    expected = integrate.quad(joint, 0, min(ceiling, 60), epsabs=0, points=[1])[0]
    law = map(tensor, (areas[None], [[shape]], [[shape / 1.1]], local, ceiling))
    found = float(local_noise.log_marginal(counts[None], *law))
    assert found == pytest.approx(np.log(expected / level.cdf(ceiling)), abs=1e-5)


def dense_program(kind):
    """A Hawkes process with every part of the level on, over a window with some history."""
    frame = random_frame(
        420, days=16, space=kind == "places", marks=3 * (kind == "marks"), dated=True
    )
    place = {"region": REGION, "crs": "km"} if kind == "places" else {}
    events = stpp.read_events(frame, holidays=pd.DataFrame({"date": ["2021-03-15"]}), **place)
    model = stpp.Hawkes(min_scale=0.3, level_block="1d")
    program = model.bind(events)
    values = LEVEL | {"level_local_sd": 0.3, "time_scale": 0.8, "space_scale": 0.5}
    values |= {"holiday_effect": [0.1, -0.4, 0.0], "daily": [0.5, -0.4, *[0] * 10]}
    values |= {f"{own}_{part}_sd": 0.4 for own in ("place", "mark") for part in ("drift", "cycle")}
    params = program.starts()[0]
    params |= {name: tensor(value) for name, value in values.items() if name in params}
    assert program.level.cells is not None and program.intensity.cycle is not None
    assert f"{kind[:-1]}_cycle_sd" in params
    return program, params


@pytest.mark.parametrize("kind", ["places", "marks"])
def test_each_cells_integrals_match_quadrature(kind):
    program, params = dense_program(kind)
    intensity, table, cells = program.intensity, program.data.table, program.level.cells
    start = program.events.start + 5.3
    segments = program.data.between(start, start + 0.2).window.segments(np.empty(0))
    split = intensity.split_terms(table, table[:0], segments, cells)(params)
    local = intensity.background.places or intensity.background.marks
    hours = np.arange(np.floor(start * 24), start * 24 + 6) / 24
    breaks = np.concatenate([table.time, hours, local.breaks(start, start + 0.2)])
    times, widths = gauss_nodes(np.unique(np.clip(breaks, start, start + 0.2)), 2)
    if kind == "places":
        pieces = shapely.intersection(local.tiling.boxes(), program.domain.region.shape)
        nodes = [area_nodes(piece, local.tiling.side / 4) for piece in pieces if piece.area]
        (xy, areas), mark = map(np.concatenate, zip(*nodes, strict=True)), 0
    else:
        xy, areas, mark = np.zeros((3, 2)), np.ones(3), np.tile(np.arange(3), len(times))
    points = Table.of(times.repeat(len(xy)), np.tile(xy, (len(times), 1)), mark)
    rates = intensity.split_terms(table, points, segments)(params)
    cell, weights = cells.locate(points), np.outer(widths, areas).ravel()
    background = np.bincount(cell, rates.log_background.exp().numpy() * weights, len(cells))
    triggered = np.bincount(cell, rates.excitation.numpy() * weights, len(cells))
    np.testing.assert_allclose(split.background[0], background, rtol=5e-3, atol=1e-9)
    assert float(split.triggered.sum()) == pytest.approx(triggered.sum(), rel=5e-3)
    # Tiles share an event's offspring as if the region had no edge.
    allowed = 0.03 * triggered.sum() if kind == "places" else 1e-6
    np.testing.assert_allclose(split.triggered[0], triggered, atol=allowed)


@pytest.mark.parametrize("kind", ["places", "marks"])
def test_simulation_agrees_with_the_likelihood(kind):
    """Under the true parameters the score has mean zero, along any parameter."""
    program, values = dense_program(kind)
    start = program.events.start + 12.4
    process = program.on(program.data.between(start, start).between(start, start + 3.1))
    draws, paths = {name: value.numpy()[None] for name, value in values.items()}, 200
    rng = np.random.default_rng(0)
    steps = process.simulate(0, draws, np.zeros(paths, int), Budget(paths, 10_000), rng)
    new, scores = Table.join(list(steps)), []
    directions = [tensor(rng.normal(size=value.shape)) for value in values.values()]
    for path in range(paths):
        params = {name: value.requires_grad_() for name, value in params_at(draws, 0).items()}
        value = torch.from_numpy(new[new.sequence == path].in_sequence(0).values)
        slopes = torch.autograd.grad(process.likelihood_of(value)(params), list(params.values()))
        scores.append([float((a * b).sum()) for a, b in zip(slopes, directions, strict=True)])
    assert np.nanmin(stats.ttest_1samp(scores, 0).pvalue) > FALSE_ALARM / len(values)


@pytest.mark.parametrize("kind", ["places", "marks"])
def test_gradient_matches_differences_with_every_part_on(kind):
    program, values = dense_program(kind)
    rng = np.random.default_rng(0)
    directions = [tensor(rng.normal(size=value.shape)) for value in values.values()]

    def along(steps):
        moved = zip(values.items(), steps, directions, strict=True)
        return program.process.likelihood({n: v + step * d for (n, v), step, d in moved})

    steps = torch.zeros(len(values), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(along, steps, atol=1e-4, rtol=1e-4)


@pytest.fixture(scope="module")
def calm():
    """A default fit to ten calm weeks of 60 events a day."""
    counts = np.random.default_rng(0).poisson(60, 70)
    return counts, stpp.fit(stpp.Hawkes(), daily_events(counts), progress=False)


def next_week(calm, rates):
    counts, fit = calm
    events = daily_events(np.append(counts, np.random.default_rng(1).poisson(rates)))
    return stpp.forecast(fit, events, horizon="7d", draws=200).counts.ravel() / 7


@pytest.mark.parametrize("rate", [30, 120])
def test_a_lasting_shift_is_followed_within_two_weeks_of_calm_training(calm, rate):
    assert np.median(next_week(calm, np.full(14, rate))) == pytest.approx(rate, rel=0.12)


def test_steady_growth_is_followed(calm):
    rates = 60 * 1.02 ** np.arange(57)
    found = next_week(calm, rates[:50])
    assert np.quantile(found, 0.05) < rates[50:].mean() < np.quantile(found, 0.95)


@pytest.mark.parametrize("wild", [5, 400])
def test_one_wild_day_hardly_moves_the_forecast(calm, wild):
    assert np.median(next_week(calm, [60, wild, 60, 60])) == pytest.approx(60, rel=0.08)


def test_one_wild_day_does_not_make_a_weekly_cycle():
    counts = np.random.default_rng(0).poisson(60, 56)
    counts[19] = 400
    fit = stpp.fit(stpp.Poisson(), daily_events(counts), "map", progress=False)
    assert np.ptp(fit.draws["weekly"].mean(axis=0)) < 0.1


def test_hourly_blocks_follow_a_shift_within_a_day():
    rng = np.random.default_rng(0)
    hours = np.repeat(np.arange(144), rng.poisson(np.where(np.arange(144) < 120, 20, 8)))
    frame = pd.DataFrame({"time": as_dates((hours + rng.random(len(hours))) / 24)})
    events = stpp.read_events(frame)
    fit = stpp.fit(stpp.Poisson(), events.between(end="2021-03-06"), "map", progress=False)
    assert fit.program.level.block == 1 / 24
    found = stpp.forecast(fit, events, horizon="6h", draws=200).counts
    assert np.median(found) == pytest.approx(48, rel=0.25)


def test_the_intensity_has_the_level_and_holds_it_past_the_record(calm):
    counts, fit = calm
    events = daily_events(np.append(counts, np.random.default_rng(1).poisson(30, 21)))
    points = {"time": as_dates(np.array([60.5, 90.5, 100.5]))}
    rates = stpp.intensity(fit, points, events, draws=20).mean("draw")
    assert rates.values == pytest.approx([60, 30, 30], rel=0.2)


def test_a_users_model_may_name_only_the_parameters_that_were_released():
    program, params = dense_program("places")
    released = ("rate", "daily", "weekly", "weekend", "surface", "branching", "time_scale")
    released += ("space_scale", "level_sd", "level_memory", "level_gain")
    named = {name: params[name] for name in (*released, "holiday_effect", "holiday_own")}
    law = program.process.distribution(named)
    assert law.log_prob(program.observed).isfinite()
    assert len(law.sample(seed=0)) > 100


def walk_prior(events):
    prior = stpp.Poisson().bind(events).parameters["level_walk"].distribution
    return float(prior.icdf(tensor(0.5)))


def test_the_prior_of_the_walk_rises_for_an_epidemic_but_not_for_a_storm_or_a_gap():
    rng = np.random.default_rng(0)
    stormy = rng.poisson(100, 80)
    stormy[40:43] = 250, 550, 250
    assert walk_prior(daily_events(stormy)) == pytest.approx(0.007)
    assert walk_prior(daily_events(rng.poisson(0.3 * 1.08 ** np.arange(80)))) > 0.05
    days = rng.uniform(0, 80, 4000)
    frame = pd.DataFrame({"time": as_dates(days[(days < 15) | (days > 42)])})
    assert walk_prior(stpp.read_events(frame, exclude_gaps=True)) == pytest.approx(0.007)
