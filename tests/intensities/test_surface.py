"""The growing surface sees only the past, keeps addresses sharp, and leaves excitation alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.paths import Budget, Launch, params_at
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.ops.lattice import Lattice
from experiments.background.hot_spots import simulate
from tests.contract.formulas import background
from tests.contract.surface_formulas import gaussian
from tests.support import FALSE_ALARM, REGION, as_dates, random_frame


def junctions(metres, count=900, share=0.3, seed=0):
    """No excitation: some events lie within ``metres`` of 40 junctions, and the rest anywhere."""
    rng = np.random.default_rng(seed)
    km, is_at = rng.uniform(0, 20, (count, 2)), rng.random(count) < share
    km[is_at] = rng.uniform(1, 19, (40, 2))[rng.integers(40, size=is_at.sum())]
    km += rng.normal(0, metres / 1000, km.shape)
    frame = pd.DataFrame(km / 111.2, columns=["longitude", "latitude"])
    frame["time"] = as_dates(np.sort(rng.uniform(0, 100, count)))
    return stpp.read_events(frame, region=(-0.01, -0.01, 0.19, 0.19))


def branching(events, **options):
    model = stpp.Hawkes(level=False, seasonality=(), **options)
    return stpp.fit(model, events, "map", progress=False).draws["branching"].item()


@pytest.fixture(scope="module")
def marked():
    events = stpp.read_events(random_frame(300, space=True, marks=2), region=REGION, crs="km")
    program = stpp.Poisson(drift=True).bind(events.between(start=3, end=10))
    return program, program.domain.encode(events).table, program.prior_draws(1, 0)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_running_sums_are_those_of_each_range(seed):
    rng = np.random.default_rng(seed)
    points, queries, weights = rng.random((30, 2)), rng.random((20, 2)), rng.normal(size=30)
    first = rng.choice([0, 10, 20], 20)
    stop, lattice = first + rng.integers(0, 11, 20), Lattice(points, 0.3)
    centres = lattice.centres[lattice.node]
    expected = [
        weights[low:high] @ gaussian(query - centres[low:high], 0.3)
        for query, low, high in zip(queries, first, stop, strict=True)
    ]
    found = lattice.running(lattice.node, weights, first, stop, queries)
    both = lattice.running(lattice.node, np.stack([2 * weights, weights]), first, stop, queries)
    np.testing.assert_allclose(both, [2 * found, found])
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_moving_later_training_events_changes_no_earlier_intensity():
    """But for the coverage of the layers, which the whole training sets, as it does the priors."""
    frame = random_frame(400, space=True, marks=2).sort_values("time", ignore_index=True)
    shuffled = frame.copy()
    rows = np.random.default_rng(0).permutation(np.arange(200, 400))
    shuffled.loc[200:, ["x", "y"]] = frame.loc[rows, ["x", "y"]].to_numpy()
    rates = []
    for own in (frame, shuffled):
        program = stpp.Poisson(drift=True).bind(stpp.read_events(own, region=REGION, crs="km"))
        params, table = params_at(program.prior_draws(1, 0), 0), program.data.table
        rates.append(program.intensity.log_rate(table, table)(params))
    np.testing.assert_allclose(rates[0][:200], rates[1][:200], atol=1e-9)
    assert not np.allclose(rates[0][200:], rates[1][200:], atol=0.01)


def test_what_a_surface_was_shown_before_does_not_matter(marked):
    program, table, draws = marked
    tiling, params = program.design["places"].tiling, params_at(draws, 0)
    others = Table.of(table.time, table.xy[::-1], table.mark)
    mixed = Table.join([table[table.time < 14], others[others.time >= 14]])
    used = program.intensity.surface
    for events in (table[:200], table, table[:230], mixed, table[:50], table):
        fresh = program.model.intensity(program.design, program.domain).surface
        for surface in (used, pickle.loads(pickle.dumps(used))):
            pair = surface.given(events), fresh.given(events)
            np.testing.assert_allclose(
                *(s.tile_masses(tiling, 2)(params) for s in pair), atol=1e-12
            )
            np.testing.assert_allclose(*(s.density(events, table)(params) for s in pair))


@pytest.mark.parametrize("time", [0.5, 40.0, 120.0])
def test_the_compiled_loop_places_events_as_the_plain_one_does(time, monkeypatch):
    frame = junctions(0, count=3000).to_frame()
    frame["mark"] = np.where(frame["latitude"] > 0.12, "north", "south")
    events = stpp.read_events(frame, region=shapely.Polygon([(0, 0), (0.19, 0), (0, 0.19)]))
    program = stpp.Poisson(drift=True).bind(events.between(end="2021-05-20"))
    table, count = program.domain.encode(events).table, 60_000
    time += program.events.start
    history, draws = table[table.time < time], program.prior_draws(2, 0)
    draws |= {"place_drift_sd": np.array([0.1, 2.0]), "place_cycle_sd": np.array([2.0, 0.1])}
    assert program.design["places"].phases > 1
    launch = Launch(
        draws, np.array([1, 0]), history, time, time + 1, np.ones(2), False, Budget(2, count),
        np.random.default_rng(0),
    )  # fmt: skip
    paths, tiling = program.intensity.paths(launch), Tiling.over(program.domain.region, 10_000)

    def counts():
        placed = paths.dress(np.arange(count) % 2, np.full(count, time))
        is_exact = np.isin(placed.xy[:, 0], history.xy[:, 0])
        kind = 4 * placed.sequence + 2 * placed.mark + is_exact
        return np.bincount(tiling.locate(placed.xy) * 8 + kind, minlength=8 * len(tiling))

    surface = program.intensity.surface.given(history)
    assert surface.table is not None
    compiled = counts()
    monkeypatch.setattr(surface, "table", None)
    both = np.stack([compiled, counts()])
    assert stats.chi2_contingency(both[:, both.sum(axis=0) >= 20]).pvalue > FALSE_ALARM


@pytest.mark.parametrize("time", [0.5, 4.0, 30.0])
def test_draws_masses_and_blobs_describe_one_density(marked, time):
    program, table, draws = marked
    history, region, count = table[table.time < time], program.domain.region, 20_000
    surface, params = program.intensity.surface.given(history), params_at(draws, 0)
    tiling, events = Tiling.over(region, 2000), Table.of(np.full(count, time), mark=1)
    launch = Launch(
        draws, np.zeros(1, int), history, time, time + 1, np.ones(1), False,
        Budget(1, count), np.random.default_rng(0),
    )  # fmt: skip
    found = np.bincount(tiling.locate(surface.draw(launch, events, None)), minlength=len(tiling))
    masses = surface.tile_masses(tiling, 2)(params)[surface.row(events[:1], 2)[0]].numpy()
    by_draw = surface.tile_masses_by_draw(
        tiling, draws, np.eye(2)[1:], surface.stage(events.time[:1])
    )
    np.testing.assert_allclose(by_draw[0, 0], masses, atol=1e-14)
    used = masses * count > 5
    expected = masses[used] / masses[used].sum() * found[used].sum()
    assert stats.chisquare(found[used], expected).pvalue > 1e-3

    places, (blobs, shares) = table.xy[:20], surface.blobs(history, time, 1)
    heights = [
        own.weights / region.boundary.gaussian_mass(own.centres, own.scale)
        @ gaussian(own.centres[:, None] - places, own.scale)
        if len(own.weights)
        else np.full(20, 1 / region.area)
        for own in blobs
    ]  # fmt: skip
    weights = surface.weights(params).numpy()
    density = surface.density(history, Table.of(np.full(20, time), places, 1))(params)
    np.testing.assert_allclose(
        weights[0] / region.area + weights[1:] @ shares @ heights, density, 1e-4
    )


@pytest.mark.parametrize("metres", [0, 5, 20])
def test_recurring_junctions_are_not_excitation(metres):
    assert branching(junctions(metres)) < 0.05


def test_the_likelihood_on_addresses_is_the_formulas():
    frame = random_frame(120, space=True)
    frame.loc[40:, ["x", "y"]] = frame.loc[np.arange(80) % 40, ["x", "y"]].to_numpy()
    events = stpp.read_events(frame, region=REGION, crs="km")
    program = stpp.Poisson(drift=True, min_scale=0.3).bind(events.between(end=12))
    table, draws = program.domain.encode(events).table, program.prior_draws(1, 0)
    values = {name: own[0] for name, own in draws.items()}
    assert "surface_fading" in values
    rates = program.intensity.log_rate(table, table)(params_at(draws, 0)).exp()
    for row in (5, 50, 119):
        expected = background(program, program.design, values, table[row : row + 1], table[:row])
        assert rates[row] == pytest.approx(expected, rel=1e-3)


def test_slow_offspring_are_not_a_hot_spot():
    """A uniform background is the truth here, so it shows what these events can tell."""
    worlds = [simulate(0.5, 15, False, seed) for seed in range(4)]
    losses = [branching(events, background="uniform") - branching(events) for events in worlds]
    assert np.mean(losses) < 0.08


@pytest.mark.parametrize(("metres", "share", "recurs"), [(5, 0.3, True), (5, 0, False)])
def test_places_that_repeat_within_metres_set_the_resolution(metres, share, recurs):
    program = stpp.Poisson().bind(junctions(metres, share=share))
    assert program.domain.resolution.space == 0.05 * recurs
    assert any("within metres" in note for note in program.notes) == recurs


def test_forecasts_fall_on_recurring_addresses_and_scores_forgive_15_metres():
    events = junctions(0)
    train, test = events.split(as_dates(np.array([70.0]))[0])
    fit = stpp.fit(stpp.Poisson(level=False, seasonality=()), train, "map", progress=False)
    made = stpp.simulate(fit.model.model_copy(update={"priors": _values(fit)}), train, seed=0)
    places = [
        set(map(tuple, e.to_frame()[["longitude", "latitude"]].round(6).values))
        for e in (made, train)
    ]
    assert len(places[0] & places[1]) > 30

    frame = events.to_frame()
    frame.loc[len(train) :, "latitude"] += 0.015 / 111.2
    moved = stpp.read_events(frame, region=shapely.box(-0.01, -0.01, 0.19, 0.19))
    scores = [stpp.score(fit, e).log_likelihood for e in (test, moved.within(test.start, test.end))]
    assert scores[0] == pytest.approx(scores[1], abs=0.03)


def _values(fit):
    return {name: values[0].tolist() for name, values in fit.draws.items()}


def test_excitation_that_outlasts_the_window_is_doubted():
    events = simulate(0.8, 45, False, seed=0)
    model = stpp.Hawkes(level=False, seasonality=(), priors={"time_scale": 45})
    with pytest.warns(stpp.FitWarning, match="cannot be told from hot spots"):
        stpp.fit(model, events, "map", progress=False)


def test_quick_repeats_at_an_address_are_one_of_the_starts():
    """From wide kernels alone, a real city's fit has ended 300 nats short of them."""
    assert min(start["space_scale"] for start in stpp.Hawkes().bind(junctions(5)).starts()) < 0.08
