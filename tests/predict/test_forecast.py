import json

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import bayes_stpp as stpp
from bayes_stpp.io.cells import read_cells
from tests.support import REGION, Z, as_dates, random_frame

PLAIN = {"background": "uniform", "seasonality": (), "level": False}


def fixed(model, events, **values):
    return stpp.fit(model(**PLAIN, priors=values), events, "map")


def assert_mean(counts, expected):
    error = np.abs(counts.mean(axis=0) - expected)
    assert (error <= Z * counts.std(axis=0) / np.sqrt(len(counts))).all()


@pytest.fixture(scope="module")
def city():
    events = stpp.read_events(
        random_frame(space=True, dated=True, marks=2), region=REGION, crs="km"
    )
    return fixed(stpp.Poisson, events, rate=[10, 30])


def test_hawkes_forecast_continues_the_history_as_theory_says():
    times = np.array([1.0, 9.0, 9.5, 9.9, 9.9])
    fit = fixed(
        stpp.Hawkes,
        stpp.read_events(pd.DataFrame({"time": times}), end=10),
        rate=1,
        branching=0.7,
        time_scale=2,
    )
    # The mean rate relaxes from its value now to rate / (1 - branching).
    now, settled, relaxation = 1 + 0.35 * np.exp((times - 10) / 2).sum(), 1 / 0.3, 2 / 0.3
    edges = np.arange(5) * 2.0
    expected = np.diff(settled * edges - (now - settled) * relaxation * np.exp(-edges / relaxation))
    assert_mean(stpp.forecast(fit, horizon=8, every=2, draws=20_000).counts[:, :, 0], expected)


def test_grid_cells_run_row_by_row_from_the_south_west(city):
    boxes = [shapely.box(x, y, x + 2, y + 2.5) for y in (0, 2.5) for x in (0, 2, 4)]
    expected = 40 * shapely.area(shapely.intersection(REGION, boxes)) / REGION.area
    assert_mean(stpp.forecast(city, horizon="1d", by="grid:3x2").counts[:, 0], expected)
    assert_mean(stpp.forecast(city, horizon="1d", by="mark").counts[:, 0], [10, 30])


def test_zones_keep_their_order_and_a_sliver_loses_no_event(city, tmp_path):
    shapes = {"east": shapely.box(3.0005, 0, 6, 5), "=west": shapely.box(0, 0, 3, 5)}
    features = [
        {"geometry": shapely.geometry.mapping(s), "properties": {"name": n}}
        for n, s in shapes.items()
    ]
    (path := tmp_path / "zones.geojson").write_text(json.dumps({"features": features}))
    by_zone, total = (stpp.forecast(city, horizon="7d", by=by) for by in (f"{path}:name", "total"))
    np.testing.assert_array_equal(by_zone.counts.sum(axis=2), total.counts[:, :, 0])
    by_zone.save(tmp_path / "table.csv")
    assert pd.read_csv(tmp_path / "table.csv")["cell"].tolist() == ["east", "'=west"]
    assert [f["properties"]["cell"] for f in by_zone.to_geojson()["features"]] == ["east", "=west"]
    with pytest.raises(stpp.InputError, match="Unknown zone property 'nam'"):
        stpp.forecast(city, horizon="1d", by=f"{path}:nam")


def test_an_event_on_a_grid_line_falls_in_the_cell_above():
    frame = pd.DataFrame(
        {"time": range(9), "lon": np.round(-74.02 + 0.009 * np.arange(1, 10), 4), "lat": 40.71}
    )
    data = stpp.Poisson().bind(stpp.read_events(frame, region="-74.02,40.70,-73.93,40.80")).data
    assert read_cells("grid:10x10", data).assign(data.table).tolist() == list(range(11, 20))


def test_table_draws_file_and_exceedance(city, tmp_path):
    forecast = stpp.forecast(city, horizon="36h", every="1d", by="grid:3km", draws=200)
    frame = forecast.to_frame(exceed=[12])
    assert (
        ",".join(frame)
        == "start,end,cell,mean,median,lower_50,upper_50,lower_90,upper_90,p_above_12"
    )
    assert (frame["end"] - frame["start"]).unique().tolist() == [
        pd.Timedelta("1D"),
        pd.Timedelta("12h"),
    ]
    forecast.save_draws(tmp_path / "draws.nc")
    counts = xr.load_dataset(tmp_path / "draws.nc")["count"]
    assert counts.dims == ("draw", "time", "cell")
    assert counts["time"][0] == np.datetime64("2021-03-21")
    np.testing.assert_array_equal(frame["p_above_12"], (counts > 12).mean("draw").values.ravel())
    np.testing.assert_array_equal(forecast.probability_above(12), (counts > 12).mean("draw"))
    low, high = forecast.interval(90)
    assert (((forecast.counts >= low) & (forecast.counts <= high)).mean(axis=0) >= 0.9).all()


def test_days_follow_the_local_clock_across_a_change():
    events = stpp.read_events(random_frame(days=12, dated=True), timezone="America/Chicago")
    forecast = stpp.forecast(
        fixed(stpp.Poisson, events, rate=240), start="2021-03-13", horizon="3d", every="1d"
    )
    assert (forecast.to_frame()["start"].dt.hour == 0).all()
    assert_mean(forecast.counts[:, :, 0], [240, 230, 240])


def test_a_newer_file_joins_the_history_that_the_fit_holds():
    frame = random_frame(400, 40, dated=True)
    fit = stpp.fit(stpp.Hawkes(seasonality=()), stpp.read_events(frame, end="2021-03-31"), "map")
    whole, newer = (
        stpp.read_events(f, like=fit) for f in (frame, frame[frame["time"] >= "2021-03-31"])
    )
    np.testing.assert_array_equal(
        *(stpp.forecast(fit, e, horizon="2d", draws=50).counts for e in (whole, newer))
    )
    assert stpp.score(fit, newer).to_dict() == stpp.score(fit, whole, start="2021-03-31").to_dict()


def test_time_past_the_record_is_simulated_and_not_taken_as_empty():
    events = stpp.read_events(random_frame(400, dated=True))
    fit = fixed(stpp.Hawkes, events, rate=5, branching=0.75, time_scale=1)
    with pytest.warns(stpp.DataWarning, match="is simulated too"):
        forecast = stpp.forecast(fit, start="2021-05-01", horizon="1d", draws=300)
    assert_mean(forecast.counts, 20)


def test_sequences_continue_from_their_own_ends():
    fit = fixed(stpp.Poisson, stpp.read_events(random_frame(sequences=3), own_windows=True), rate=4)
    assert_mean(stpp.forecast(fit, horizon=2, every=1, by="sequence").counts, 4)


def test_simulated_events_read_back(city):
    events = stpp.simulate(city, horizon="3d")
    assert events.span == "2021-03-21 to 2021-03-24"
    assert stpp.read_events(events.to_frame(), like=city).to_frame().equals(events.to_frame())


def test_a_point_estimate_warns_that_its_intervals_are_narrow(city):
    with pytest.warns(stpp.FitWarning, match="point estimate"):
        stpp.forecast(city, horizon="1d", draws=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": "soon"}, "Cannot read 'soon' as a length of time"),
        ({"horizon": "-1d"}, "positive number"),
        ({"horizon": "1m"}, "units s, min, h, d or w"),
        ({"start": "03/04/2021"}, "Write 2019-01-31"),
        ({"start": as_dates(-5)}, "before the record"),
        ({"by": "grid:ten"}, "Cannot read 'grid:ten' as cells"),
        ({"by": "grid:1m"}, "between 1 and 1,000,000 cells"),
        ({"by": "sequence"}, "without `sequence`"),
        ({"by": "grid:900x900", "every": "1h"}, "past the limit"),
        ({"horizon": "9000w", "every": "1s"}, "Use a longer step"),
        ({"draws": 0}, "at least 1"),
        ({"min_magnitude": 3}, "model with magnitudes"),
    ],
)
def test_a_bad_request_is_named(city, options, message):
    with pytest.raises(stpp.InputError, match=message):
        stpp.forecast(city, **{"horizon": "1d"} | options)


def test_a_forecast_of_the_training_window_warns(city):
    with pytest.warns(stpp.DataWarning, match="flatters"):
        stpp.forecast(city, start="2021-03-10", horizon="1d", draws=2)
