import json

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special

import bayes_stpp as stpp
from tests.support import REGION, as_dates, assert_is_forecast_mean, fit_at, random_frame
from tests.trips import NODES, read_counts

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayes_stpp.FitWarning", "ignore::bayes_stpp.DataWarning"
)
PLAIN = {"background": "uniform", "seasonality": [], "level": False}


def square(time, xy, **options):
    frame = pd.DataFrame({"time": time, "x": xy[:, 0], "y": xy[:, 1]})
    return stpp.read_events(frame, crs="km", region="0,0,10,10", **options)


@pytest.fixture(scope="module")
def shifted():
    """Forty events a day, which end at noon. Lately fewer came, and most in one corner."""
    rng = np.random.default_rng(0)
    time = np.concatenate([rng.uniform(0, 36, 1440), rng.uniform(36, 40.5, 70)])
    xy = rng.uniform(0, 10, (len(time), 2)) * np.where(time > 36, 0.4, 1)[:, None]
    return square(as_dates(time), xy).between(None, "2021-04-10 12:00")


def test_a_background_has_no_noise_and_follows_a_shift_a_drift_and_a_day_that_has_begun(shifted):
    values = {"rate": 40, "place_drift_sd": 0.9, "place_drift_memory": 0.7, "level_local_sd": 0.5}
    fit = fit_at(stpp.Poisson(seasonality=[]).bind(shifted), values)
    request = {"horizon": "4d", "every": "12h", "by": "grid:3x3"}
    first, second = (stpp.expected_counts(fit, seed=s, draws=9 + s, **request) for s in (0, 1))
    assert (first == second).all()
    assert first.dims == ("draw", "time", "cell")
    assert_is_forecast_mean(fit, 1000, **request)


def test_a_little_excitation_leaves_the_background_free_of_noise(shifted):
    fit = fit_at(stpp.Hawkes(seasonality=[]).bind(shifted), {"rate": 40, "branching": 1e-4})
    request = {"horizon": "3d", "by": "grid:500m", "draws": 50}
    first, second = (stpp.expected_counts(fit, seed=seed, **request) for seed in (0, 1))
    np.testing.assert_allclose(first, second, rtol=2e-3)


@pytest.mark.parametrize("scale", [0.3, 0.01])
def test_offspring_in_fine_cells_match_the_sum_over_generations(scale):
    """The k-th generation of one event is Gaussian in space, and gamma in time."""
    events = square([9.5], np.array([[5.001, 5.0]])).between(0, 10)
    values = {"rate": 1e-9, "branching": 0.3, "time_scale": 2, "space_scale": scale}
    fit = fit_at(stpp.Hawkes(min_scale=1e-3, **PLAIN).bind(events), values)
    found = stpp.expected_counts(fit, horizon=3, by="grid:40x40")[0, 0].values
    truth, lines = 0, np.linspace(0, 10, 41)
    for k in range(1, 12):
        # Only its first step must come after the origin, and the kernel has no memory.
        due = 0.3**k * np.exp(-0.5 / 2) * special.gammainc(k, 3 / 2)
        x, y = (np.diff(special.ndtr((lines - at) / (scale * k**0.5))) for at in (5.001, 5))
        truth += due * np.outer(y, x).ravel()
    counted = stpp.forecast(fit, horizon=3, by="grid:40x40").counts.mean(axis=0)[0]
    assert np.abs(found - truth).sum() < 0.05 * truth.sum() < np.abs(counted - truth).sum()


def test_addresses_on_the_lines_between_cells_go_where_a_forecast_counts_them():
    rng = np.random.default_rng(0)
    addresses = rng.integers(0, 11, (25, 2)).astype(float)
    events = square(rng.uniform(0, 50, 400), addresses[rng.integers(25, size=400)])
    program = stpp.Poisson(level=False, min_scale=0.01).bind(events)
    weights = np.eye(*program.parameters["surface"].shape)[1]
    fit = fit_at(program, {"surface": weights})
    assert program.design["record"].exact > 0.9
    assert_is_forecast_mean(fit, 1000, horizon=5, by="grid:10x10")


def test_zones_that_overlap_or_leave_land_out_and_a_lone_area(tmp_path):
    events = stpp.read_events(random_frame(space=True), crs="km", region=REGION)
    fit = fit_at(stpp.Poisson(**PLAIN).bind(events), {"rate": REGION.area})
    zones = [shapely.box(0, 0, 3, 3), shapely.box(2, 0, 9, 1), shapely.box(20, 20, 21, 21)]
    features = [{"geometry": shapely.geometry.mapping(zone), "properties": {}} for zone in zones]
    (path := tmp_path / "zones.geojson").write_text(json.dumps({"features": features}))
    assert stpp.expected_counts(fit, horizon=1, by=path)[0, 0].values == pytest.approx([8, 3, 0])
    assert stpp.expected_counts(fit, horizon=1, within="0,0,3,3").item() == pytest.approx(8)
    assert stpp.hotspots(fit, horizon=1, by=path)["cell"].tolist() == [0, 1]
    with pytest.raises(stpp.InputError, match="not both"):
        stpp.expected_counts(fit, horizon=1, by="total", within="0,0,3,3")


def test_a_start_past_the_record_and_sequences_with_their_own_ends(tmp_path):
    frame = random_frame(90, marks=2, sequences=3)
    events = stpp.read_events(frame)
    fit = fit_at(stpp.Hawkes().bind(events), {"branching": 0.3}, draws=3)
    assert_is_forecast_mean(fit, 1000, horizon=2, start=events.end + 1.5, by="sequence")
    rows = [
        {"dim_process": 1, "time_since_start": list(range(size)), "type_event": [0] * size}
        for size in (4, 9)
    ]
    (path := tmp_path / "sequences.json").write_text(json.dumps(rows))
    uneven = stpp.read_events(path)
    fit = fit_at(stpp.Poisson().bind(uneven), {"rate": 2})
    found = stpp.expected_counts(fit, horizon=3, every=2, by="sequence")[0]
    np.testing.assert_allclose(found, [[4, 4], [2, 2]])


def test_counts_in_bins_have_expected_counts_and_hot_spots():
    fit = fit_at(stpp.SIHP().bind(read_counts()), {}, draws=2)
    assert_is_forecast_mean(fit, 500, horizon="4h", every="2h", by="origin")
    table = stpp.hotspots(fit, horizon="2h", by="origin", top=2, draws=50).set_index("cell")
    assert table[["x", "y"]].equals(NODES.set_index("node").loc[table.index])
