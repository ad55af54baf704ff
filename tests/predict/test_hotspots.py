import json
from io import StringIO
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import bayes_stpp as stpp
from bayes_stpp.evaluate.capture import Capture
from tests.support import as_dates, fit_at

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stpp.FitWarning")
CRS, CORNER = "EPSG:2913", np.array([7_640_000, 680_000])
SPOT = CORNER + np.array([2250, 6750])


@pytest.fixture(scope="module")
def frame():
    """A square of 10,000 feet, in which a third of the events gather at one spot."""
    rng = np.random.default_rng(0)
    xy = CORNER + rng.uniform(0, 10_000, (300, 2))
    xy[::3] = rng.normal(SPOT, 80, (100, 2))
    kind = np.where(rng.random(300) < 0.7, "=theft", "fraud")
    time = as_dates(np.sort(rng.uniform(0, 30, 300)))
    return pd.DataFrame({"time": time, "x": xy[:, 0], "y": xy[:, 1], "mark": kind})


@pytest.fixture(scope="module")
def events(frame):
    return stpp.read_events(frame, crs=CRS, region=shapely.box(*CORNER, *CORNER + 10_000))


@pytest.fixture(scope="module")
def fit(events):
    model = stpp.Hawkes(level=False, seasonality=[])
    return fit_at(model.bind(events.split("2021-03-21")[0]), {"branching": 0.02}, draws=2)


def test_the_table_has_expected_counts_a_forecasts_intervals_and_the_files_coordinates(fit):
    request = {"horizon": "7d", "by": "grid:20x20", "draws": 200, "seed": 3}
    table = stpp.hotspots(fit, top=12, **request)
    expected = stpp.expected_counts(fit, **request).mean("draw")[0].to_series()
    assert table["rank"].tolist() == list(range(1, 13))
    assert table["cell"].tolist() == expected.nlargest(12).index.tolist()
    np.testing.assert_allclose(table["mean"], expected.nlargest(12))
    np.testing.assert_allclose(table["share"], table["mean"] / expected.sum())
    np.testing.assert_allclose(table.loc[0, ["x", "y"]].astype(float), SPOT)
    rows = stpp.forecast(fit, **request).to_frame().set_index("cell").loc[table["cell"]]
    for name in ("median", "lower_50", "upper_50", "lower_90", "upper_90", "start", "end"):
        assert table[name].tolist() == rows[name].tolist()
    feature = table.head(1).to_geojson()["features"][0]
    degrees = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(*SPOT)
    assert shapely.geometry.shape(feature["geometry"]).centroid.coords[0] == pytest.approx(degrees)
    assert feature["properties"]["rank"] == 1


def test_the_command_writes_tables_polygons_and_a_map(fit, frame, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bayes_stpp.load", lambda _: fit)
    command = "hotspots fit.nc --horizon 7d --draws 20".split()
    for _ in range(2):  # A result may replace another.
        assert run(*command, "--by", "grid:250m", "--top", 5, "--out", "top.geojson")[0] == 0
    assert len(json.loads(Path("top.geojson").read_text())["features"]) == 5
    assert run(*command, "--by", "grid:2x2", "--plot", "map.png")[0] == 0
    assert Path("map.png").stat().st_size > 5000
    printed = pd.read_csv(StringIO(run(*command, "--by", "mark")[1]))
    assert printed["cell"].tolist() == ["'=theft", "fraud"]
    frame.to_csv("events.csv", index=False)
    for arguments, message in {
        "--by total": "only one cell",
        "--by grid:2x2 --top 0": "from 1 up",
        "--by mark --out marks.geojson": "by grid or by zones",
        "--by grid:2x2 --out events.csv": "would overwrite",
    }.items():
        status, _, error = run(*command, *arguments.split())
        assert (status, message in error) == (2, True)


def test_a_backtest_scores_the_cells_that_hotspots_lists(fit, events, frame):
    request = {"horizon": "5d", "by": "grid:20x20", "top": 3, "draws": 30}
    test = stpp.backtest(fit, events, progress=False, **request)
    hits = best = 0
    for origin in pd.to_datetime(["2021-03-21", "2021-03-26"]):
        later = frame[(frame["time"] >= origin) & (frame["time"] < origin + pd.Timedelta("5D"))]
        counts = ((later[["x", "y"]] - CORNER) // 500 @ [1, 20]).value_counts()
        hits += counts.reindex(stpp.hotspots(fit, events, start=origin, **request)["cell"]).sum()
        best += counts.nlargest(3).sum()
    share = hits / test.observed.sum()
    wanted = {"hit_rate": share, "pai": share / (3 / 400), "pei": hits / best, "top": 3}
    assert {name: test.to_dict()[name] for name in wanted} == pytest.approx(wanted, rel=1e-3)
    assert test.summary()["pai"].gt(10).all()
    assert stpp.backtest(fit, events, horizon="5d", by="grid:20x20", draws=9).top == 4
    assert "pai" not in stpp.backtest(fit, events, horizon="5d", by="mark", draws=9).to_dict()
    with pytest.raises(stpp.InputError, match="cells that are places"):
        stpp.backtest(fit, events, horizon="5d", top=3)


def test_unequal_cells_are_held_to_the_best_choice_of_their_area_and_ties_are_shared():
    rng = np.random.default_rng(1)
    areas, counts, ranking = rng.uniform(1, 5, 9), rng.poisson(6, 9), rng.random(9)
    taken = np.argsort(-ranking)[:3]
    choices = (list(some) for size in range(1, 10) for some in combinations(range(9), size))
    best = max(counts[own].sum() for own in choices if areas[own].sum() <= areas[taken].sum())
    scores = Capture(areas, 3, is_grid=False).scores(ranking[None], counts[None])
    assert scores["pei"] == pytest.approx(counts[taken].sum() / best)
    flat = Capture(areas, 3, is_grid=False).scores(np.ones((1, 9)), counts[None])
    assert (flat["hit_rate"], flat["pai"]) == pytest.approx((1 / 3, 1))
