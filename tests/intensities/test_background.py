"""Shrunk cycles, local levels and holidays find what is there, and nothing where nothing is."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Window
from bayes_stpp.intensities.background.local import LocalFactors, LocalPaths
from bayes_stpp.intensities.paths import Budget, Launch, params_at
from tests.contract.formulas import background
from tests.intensities.test_adaptive_level import daily_events
from tests.support import REGION, as_dates, random_frame

SQUARE = {"region": shapely.box(0, 0, 8, 8), "crs": "km"}


def scales(rates):
    events = daily_events(np.random.default_rng(0).poisson(rates))
    return stpp.Poisson().bind(events).design["cycle_scales"]


def test_a_weekly_cycle_is_shrunk_unless_the_counts_show_it():
    noise = np.random.default_rng(1).lognormal(0, 0.15, 28)
    weekends = np.where(np.arange(28) % 7 > 4, 0.4, 1.0)
    assert scales(50 * noise)["weekly"] < 0.3 < 0.8 < scales(50 * noise * weekends)["weekly"]


def test_a_yearly_cycle_is_shrunk_unless_the_counts_show_it():
    days = np.arange(800)
    falling, seasonal = 20 * np.exp(-days / 900), 20 * np.exp(0.4 * np.cos(days / 58.13))
    assert scales(falling)["yearly"] < 0.15 < 0.4 < scales(seasonal)["yearly"]


def city(is_west, count=12_000, days=30):
    """Events whose chance of lying in the western half is a function of their time."""
    rng = np.random.default_rng(0)
    time = np.sort(rng.uniform(0, days, count))
    west = rng.random(count) < is_west(time)
    frame = pd.DataFrame({"time": as_dates(time), "y": rng.uniform(0, 8, count)})
    return frame.assign(x=rng.uniform(0, 4, count) + 4 * ~west, mark=np.where(west, "a", "b"))


def western_share(frame, by, **options):
    if by == "mark":
        events = stpp.read_events(frame[["time", "mark"]][::5])
    else:
        events = stpp.read_events(frame.drop(columns="mark"), **SQUARE)
    fit = stpp.fit(stpp.Poisson(), events, "map", progress=False)
    with pytest.warns(stpp.FitWarning, match="point estimate"):
        counts = stpp.forecast(fit, by=by, draws=30, **options).counts.sum(axis=0)
    return fit, counts[:, 0] / counts.sum(axis=1)


@pytest.mark.parametrize(("by", "least"), [("grid:2x1", 0.6), ("mark", 0.6)])
def test_a_district_or_a_mark_that_has_risen_stays_high(by, least):
    """The mean share is 0.43."""
    frame = city(lambda time: np.where(time < 20, 0.3, 0.7))
    assert least < western_share(frame, by, horizon="3d")[1] < 0.8


@pytest.mark.parametrize("by", ["grid:2x1", "mark"])
def test_a_district_or_a_mark_keeps_its_own_hours(by):
    frame = city(lambda time: np.where(time % 1 < 0.5, 0.2, 0.8))
    shares = western_share(frame, by, horizon="1d", every="12h")[1]
    assert shares == pytest.approx([0.2, 0.8], abs=0.12)


def test_local_levels_are_nil_where_nothing_is_local():
    fit, shares = western_share(city(lambda time: 0.5, 2500), "grid:2x1", horizon="7d")
    assert shares == pytest.approx(0.5, abs=0.04)
    for name in ("place_drift_sd", "place_cycle_sd", "level_local_sd"):
        assert fit.draws[name].item() < 0.12


def test_after_training_the_likelihood_and_paths_have_the_formulas_drift():
    events = stpp.read_events(random_frame(160, space=True, marks=2), region=REGION, crs="km")
    program = stpp.Poisson(drift=True, min_scale=0.4).bind(events.between(end=10))
    table, draws = program.domain.encode(events).table, program.prior_draws(1, 0)
    params, values = params_at(draws, 0), {name: own[0] for name, own in draws.items()}
    last = table[-1:]
    expected = background(program, program.design, values, last, table[:-1])
    assert program.intensity.log_rate(table, last)(params).exp() == pytest.approx(
        expected, rel=1e-3
    )

    surface = program.intensity.surface.given(table[table.time < 15])
    local = program.design["places"]
    usual = program.intensity.usual(local, surface)
    launch = Launch(
        draws, np.zeros(1, int), table[table.time < 15], 15.0, 19.05, np.ones(1), False,
        Budget(1, 10_000), np.random.default_rng(0),
    )  # fmt: skip
    paths, tracked = (
        program.intensity.paths(launch),
        LocalPaths(local, program.intensity.usual_by_draw(local, surface), launch, surface.stage),
    )
    whole = Table.join([launch.history, launch.advance(paths, 15.0, 19.05, np.ones(1)).events])
    factors = LocalFactors(local, whole.sorted(), Table.of(np.array([19.05])), surface.stage)
    np.testing.assert_allclose(tracked.drift[0], factors(params, usual(params))[0][factors.row[0]])


def test_holidays_have_effects_of_their_own_and_need_no_future_file(tmp_path):
    days = pd.date_range("2021-03-01", "2023-12-20")
    rates = np.full(len(days), 12.0)
    rates[days.strftime("%m-%d") == "12-25"], rates[days.strftime("%m-%d") == "01-01"] = 1, 45
    frame = daily_events(np.random.default_rng(0).poisson(rates)).to_frame()
    events = stpp.read_events(frame, holidays="DE")
    stpp.fit(stpp.Poisson(seasonality=[], level=False), events, progress=False).save(
        tmp_path / "fit.nc"
    )
    forecast = stpp.forecast(stpp.load(tmp_path / "fit.nc"), horizon="14d", every="1d", draws=200)
    means = forecast.to_frame().set_index("start")["mean"]
    assert means["2023-12-25"] < 9 < 11 < means["2023-12-29"] < 13 < 25 < means["2024-01-01"]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(-2, 22), max_size=8))
def test_cutting_segments_is_splitting_them_in_every_sequence(halves):
    times = np.array(halves, dtype=float) / 2
    segments = Window.of(0, 10, count=2).segments(np.array([2.0, 6.5]))
    cuts = Table.of(np.tile(times, 2), sequence=np.repeat([0, 1], len(times)))
    (found, parent), (expected, own) = segments.cut(times), segments.split(cuts)
    np.testing.assert_array_equal(parent, own)
    for column in ("sequence", "start", "end"):
        np.testing.assert_array_equal(getattr(found, column), getattr(expected, column))
