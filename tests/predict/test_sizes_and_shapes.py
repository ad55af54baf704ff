"""Forecasts that are too large are refused, large ones are exact, and cells land where they lie."""

import json

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import bayes_stpp as stpp
from bayes_stpp.predict import counting, result
from tests.support import REGION, random_frame
from tests.trips import trip_counts

MODEL = stpp.Poisson(background="uniform", seasonality=())


def fitted(frame, **options):
    return stpp.fit(MODEL, stpp.read_events(frame, **options), "map")


@pytest.fixture(scope="module")
def fit():
    return fitted(random_frame(space=True, dated=True), crs="km", region=REGION)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": "7d", "every": "1s"}, "604,800 bins, past the limit of 200,000.*`every`"),
        ({"horizon": "1e7d"}, "past the limit of 200 years"),
        ({"horizon": "1d", "start": "2250-01-01"}, "past the limit"),
        ({"horizon": "99d", "every": "1d", "by": "grid:999x999", "draws": 1}, "rows in a forecast"),
        ({"horizon": "70000d", "draws": 10**6}, "fewer `draws`"),
    ],
)
def test_a_forecast_past_a_limit_is_refused(fit, options, message):
    with pytest.raises(stpp.InputError, match=message):
        stpp.forecast(fit, **options)


def test_an_endless_horizon_in_plain_numbers_is_refused():
    for function in (stpp.forecast, stpp.simulate):
        with pytest.raises(stpp.InputError, match="One path would hold about"):
            function(fitted(random_frame()), horizon=1e9)


def test_too_many_marks_and_bins_of_trips_are_refused():
    events = stpp.read_events({"time": range(2000), "mark": range(2000)})
    with pytest.raises(stpp.InputError, match="2,000 marks or sites, past the limit of 300"):
        stpp.fit(stpp.Hawkes(), events)
    assert MODEL.bind(events).domain.kinds == 2000
    with pytest.raises(stpp.InputError, match="past the limit of 20,000"):
        fitted({"time": range(20_001), "mark": range(20_001)})
    with pytest.raises(stpp.InputError, match=r"past the limit of 1,000,000.*`bin`"):
        stpp.read_events(trip_counts(31, "1D"), bin="1s")


@pytest.mark.parametrize("batch_events", [10**6, 100])
def test_a_large_forecast_is_narrow_and_the_same(fit, batch_events, monkeypatch):
    monkeypatch.setattr(counting, "_BATCH_EVENTS", batch_events)
    options = {"horizon": "7d", "every": "1d", "by": "grid:3x3", "draws": 20}
    wide = stpp.forecast(fit, **options)
    table = wide.to_frame(exceed=[1])
    monkeypatch.setattr(counting, "_LARGE", 100)
    monkeypatch.setattr(result, "_BLOCK_ENTRIES", 100)
    narrow = stpp.forecast(fit, **options)
    assert (wide.counts.dtype, narrow.counts.dtype) == (np.int32, np.int16)
    np.testing.assert_array_equal(narrow.counts, wide.counts)
    pd.testing.assert_frame_equal(narrow.to_frame(exceed=[1]), table, check_dtype=False)


@pytest.mark.parametrize("batch_events", [10**6, 100])
def test_narrow_counts_widen_before_they_overflow(batch_events, monkeypatch):
    monkeypatch.setattr(counting, "_BATCH_EVENTS", batch_events)
    monkeypatch.setattr(counting, "_LARGE", 0.5)
    counts = stpp.forecast(fitted(random_frame(600, days=20)), horizon=2000, draws=2).counts
    np.testing.assert_allclose(counts, 60_000, rtol=0.1)


@pytest.mark.parametrize("by", ["grid:3x1", "grid:100km", "zones"])
def test_cells_across_the_date_line(by, tmp_path):
    rng = np.random.default_rng(0)
    east = (rng.uniform(179, 181, 50) + 180) % 360 - 180
    frame = {"time": range(50), "lon": east, "lat": rng.uniform(-18, -17, 50)}
    if by == "zones":
        halves = [shapely.box(179, -18, 180, -17), shapely.box(-180, -18, -179, -17)]
        features = [{"geometry": shapely.geometry.mapping(half)} for half in halves]
        (by := tmp_path / "zones.geojson").write_text(json.dumps({"features": features}))
    forecast = stpp.forecast(fitted(frame, region="179,-18,-179,-17"), horizon=5, by=by, draws=5)
    shapes = [shapely.geometry.shape(f["geometry"]) for f in forecast.to_geojson()["features"]]
    bounds = shapely.bounds(shapely.get_parts(shapes))
    assert np.abs(bounds[:, ::2]).max() <= 180
    assert (bounds[:, 2] - bounds[:, 0]).max() < 1.1
    ax = stpp.plots.forecast_map(forecast, ax=stpp.plots.style.new_axes())
    drawn = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    assert drawn[:, 0].min() > 178
    assert drawn[:, 0].max() > 180.9


def test_flat_kilometres_are_not_written_as_degrees(fit, tmp_path):
    with pytest.warns(stpp.DataWarning, match="flat km"):
        stpp.forecast(fit, horizon="1d", by="grid:2x2", draws=5).save(tmp_path / "cells.geojson")
    assert 'UNIT["km",1000' in pyogrio.read_info(tmp_path / "cells.geojson")["crs"]
