"""Months, midnight, districts, regrouping and scenarios."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely

import bayes_stpp as stpp
from bayes_stpp.data.clock import Clock
from bayes_stpp.predict.scenario import with_scenario
from tests import town
from tests.support import Z


def assert_poisson_mean(counts, mean):
    assert abs(counts.mean() - mean) < Z * np.sqrt(mean / counts.size)


def test_months_follow_the_calendar_and_the_local_clock():
    clock = Clock(timezone="America/New_York")
    month, start = pickle.loads(pickle.dumps(clock.period("1mo"))), clock.time("2024-01-31")
    edges = clock.bins(start, clock.shift(start, 3 * month), month)
    assert list(map(clock.label, edges)) == ["2024-01-31", "2024-02-29", "2024-03-31", "2024-04-30"]
    assert len(clock.bins(edges[1], edges[2], month)) == 2
    with pytest.raises(stpp.InputError, match="whole months"):
        clock.period("1.5mo")
    table = stpp.forecast(town.true_fit(), horizon="2mo", every="1mo", draws=2).to_frame()
    assert table["end"].astype(str).tolist() == ["2021-04-29", "2021-05-29"]


def test_a_morning_forecast_covers_today_with_what_is_recorded():
    table = town.frame()
    events, dry = town.read(table), town.RATE * np.exp(-town.RAIN_EFFECT)
    options = {"horizon": "2d", "every": "1d", "midnight": True, "draws": 500}
    morning = stpp.forecast(town.true_fit(), events, start="2021-04-16T09:00", **options)
    so_far = table["time"].between("2021-04-16", "2021-04-16 09:00").sum()
    assert morning.clock.label(morning.edges[0]) == "2021-04-16"
    assert_poisson_mean(morning.counts[:, 0] - so_far, dry * 15 / 24)
    evening = stpp.forecast(town.true_fit(), events, start="2021-04-15T18:00", **options)
    assert np.array_equal(evening.edges, morning.edges)
    assert_poisson_mean(evening.counts[:, 0], dry)


def test_a_column_gives_the_districts(tmp_path):
    table, fit = town.frame(), town.true_fit()
    table.to_csv(tmp_path / "town.csv", index=False)
    events = town.read(tmp_path / "town.csv")
    test = stpp.backtest(fit, events, horizon="21d", by="column:district", draws=50).forecast
    later = table[table["time"] >= town.TRAINED]["district"].value_counts()
    assert dict(zip(test.cells.labels, test.observed[0], strict=True)) == later.to_dict()
    areas = shapely.area(test.cells.shapes()) / shapely.box(*town.BOX).area
    assert areas == pytest.approx([0.25, 0.25, 0.5], abs=0.01)
    assert test.counts.sum(axis=(0, 1)) / test.counts.sum() == pytest.approx(areas, abs=0.01)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(stpp.InputError, match="Give the file"):
        stpp.forecast(stpp.load(tmp_path / "fit.nc"), horizon="1d", by="column:district")
    with pytest.raises(stpp.InputError, match="is empty"):
        stpp.forecast(fit, town.read(table.assign(ward="")), horizon="1d", by="column:ward")
    kinds = town.read(table.assign(kind=np.arange(len(table)) % 3))
    with pytest.warns(stpp.DataWarning, match="does not look like districts"):
        stpp.forecast(fit, kinds, horizon="1d", by="column:kind", draws=2)


def test_regrouping_equals_forecasting_in_the_larger_bins_and_cells(tmp_path):
    fine = stpp.forecast(town.true_fit(), horizon="10d", every="1d", by="grid:2x2", draws=20)
    coarse = stpp.forecast(town.true_fit(), horizon="10d", every="7d", by="grid:1x2", draws=20)
    halves = fine.regroup(every="7d", by={0: "a", 1: "a", "2": "b", 3: "b"})
    assert np.array_equal(halves.counts, coarse.counts)
    assert np.array_equal(halves.edges, coarse.edges)
    (tmp_path / "zones.geojson").write_text(json.dumps(coarse.regroup(every="10d").to_geojson()))
    zoned = fine.regroup(every="7d", by=f"{tmp_path}/zones.geojson:cell")
    assert np.array_equal(zoned.counts, coarse.counts)
    with pytest.raises(stpp.InputError, match="would cut"):
        fine.regroup(every="36h")
    with pytest.raises(stpp.InputError, match="have no district"):
        fine.regroup(by={0: "a"})


def test_a_scenario_changes_the_future_alone():
    fit, options = town.true_fit(), {"horizon": "2d", "every": "1d", "draws": 300}
    wet = stpp.forecast(fit, covariates={"rain": 3}, **options)
    assert_poisson_mean(wet.counts, town.RATE * np.exp(2 * town.RAIN_EFFECT))
    table = pd.DataFrame({"date": ["2021-03-28", "2021-03-29", "2021-03-30"], "rain": [9, 3, 3]})
    assert_poisson_mean(stpp.forecast(fit, covariates=table, **options).counts, wet.counts.mean())
    joined = with_scenario(fit.program, None, table, None).context["time_covariates"]
    days = fit.program.events.end + np.arange(-2, 4)
    assert joined.at(days).ravel().tolist() == [0, 2, 3, 3, 0, 2]
    for scenario, message in (
        ({"rian": 1}, "Did you mean 'rain'"),
        ({"rain": "a"}, "not a number"),
    ):
        with pytest.raises(stpp.InputError, match=message):
            stpp.forecast(fit, covariates=scenario, **options)
