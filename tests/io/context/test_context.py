"""Regions, zones and covariates."""

import json
import zipfile

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import shapely

import bayes_stpp as stpp
from bayes_stpp.data.region import Region
from bayes_stpp.io.formats.shapes import read_region
from tests.io.forms import clean_frame

WEST = shapely.box(-87.8, 41.7, -87.7, 41.9) - shapely.box(-87.78, 41.75, -87.74, 41.8)
EAST = shapely.box(-87.69999, 41.7, -87.65, 41.9) | shapely.box(-87.62, 41.7, -87.6, 41.72)


def true_area(shape):
    dense = shapely.orient_polygons(shapely.segmentize(shape, 0.01))
    return pyproj.Geod(ellps="WGS84").geometry_area_perimeter(dense)[0] / 1e6


def projected(shape):
    move = pyproj.Transformer.from_crs(4326, 3435, always_xy=True).transform
    return shapely.transform(shapely.segmentize(shape, 0.01), move, interleaved=False)


def geojson(path, shapes, **extra):
    features = [
        {
            "type": "Feature",
            "geometry": shapely.geometry.mapping(shape),
            "properties": {"name": name, "income": income},
        }
        for shape, name, income in zip(shapes, ("West", "East"), (1, 3), strict=False)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features} | extra))
    return path


@pytest.mark.parametrize("name", ["degrees.geojson", "feet.geojson", "a.shp", "a.gpkg", "a.zip"])
def test_a_region_in_any_file_keeps_its_holes_islands_and_area(name, tmp_path):
    path, shapes = tmp_path / name, [projected(WEST), projected(EAST)]
    if name == "degrees.geojson":
        geojson(path, [WEST, EAST])
    elif name == "feet.geojson":
        geojson(
            path, shapes, crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3435"}}
        )
    else:
        pyogrio.raw.write(
            tmp_path / name.replace("zip", "shp"), shapely.to_wkb(shapes),
            [np.array(["West", "East"], object)], ["name"], crs="EPSG:3435",
            geometry_type="MultiPolygon", promote_to_multi=True,
        )  # fmt: skip
    if name == "a.zip":
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(path, "w") as archive:
            for part in parts:
                archive.write(part, f"inner/{part.name}")
    region = read_region(path, "EPSG:4326")
    assert region.area == pytest.approx(true_area(WEST) + true_area(EAST), rel=1e-4)
    assert region.covers(np.array([[-87.76, 41.77], [-87.61, 41.71]])).tolist() == [False, True]
    assert region.zones.properties["name"] == ("West", "East")


def test_an_invalid_ring_is_mended(tmp_path):
    bow_tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    assert read_region(geojson(tmp_path / "a.geojson", [bow_tie]), "km").area == pytest.approx(2)


def test_a_file_that_is_no_region_is_named(tmp_path):
    for shapes, message in (
        ([shapely.Point(0, 0)], "no polygons"),
        ([projected(WEST)], "does not name their system"),
    ):
        with pytest.raises(stpp.InputError, match=message):
            read_region(geojson(tmp_path / "a.geojson", shapes), "EPSG:4326")


def test_the_date_line_is_no_obstacle(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"time": range(300), "lon": rng.uniform(178, 182, 300), "lat": rng.uniform(-20, -16, 300)}
    )
    halves = geojson(
        tmp_path / "a.geojson", [shapely.box(178, -20, 180, -16), shapely.box(-180, -20, -178, -16)]
    )
    for region, tolerance in (("178,-20,-178,-16", 1e-4), (halves, 1e-4), (None, 0.1)):
        events = stpp.read_events(frame.assign(lon=(frame["lon"] + 180) % 360 - 180), region=region)
        program = stpp.Poisson().bind(events)
        assert len(program.data.scored) == 300
        assert program.domain.area == pytest.approx(
            true_area(shapely.box(8, -20, 12, -16)), rel=tolerance
        )
        assert events.bounds[0] > 178 > -178 > events.bounds[2]


def test_the_whole_globe_has_its_area():
    assert read_region("-180,-90,180,90", "EPSG:4326").area == pytest.approx(510.066e6, rel=1e-4)


@pytest.mark.parametrize("count", [50, 500, 5000])
def test_stray_geocodes_do_not_inflate_an_inferred_region(count):
    rng = np.random.default_rng(0)
    city = rng.uniform([-87.8, 41.7], [-87.6, 41.9], (count, 2))
    far = np.vstack(
        [[[-91.7, 36.6]] * (count // 10), rng.uniform([-90, 39], [-85, 44], (count // 50, 2))]
    )
    clean, dirty = (Region.infer(places, "EPSG:4326") for places in (city, np.vstack([city, far])))
    assert dirty.covers(city).all()
    assert dirty.area == pytest.approx(clean.area, rel=0.05)


def test_an_inferred_region_comes_from_the_training_events_and_says_so():
    frame = clean_frame(count=200)
    frame.loc[0, "longitude"] = -80
    moved = frame.assign(latitude=frame["latitude"] + 0.1 * (frame["time"] >= "2019-06-01"))
    with pytest.warns(stpp.DataWarning, match="Left out 1 event.*inferred"):
        first, second = (
            stpp.Poisson().bind(stpp.read_events(f, end="2019-06-01")) for f in (frame, moved)
        )
    assert first.domain.region.outline == second.domain.region.outline
    assert "No region was given" in first.notes[0]
    assert first.events.reading.dropped == {"outside the region": 1}


def test_covariates_by_zone_from_a_table_or_from_properties(tmp_path):
    region = geojson(tmp_path / "a.geojson", [WEST, EAST])
    for source in (
        pd.DataFrame({"district": ["EAST", "west"], "income": [3, 1]}),
        f"{region}:income",
    ):
        found = stpp.read_events(clean_frame(), region=region, covariates=source).context[
            "zone_covariates"
        ]
        assert (found.names, found.values.tolist()) == (("income",), [[1], [3]])


def test_covariates_in_time_take_the_same_path_as_events(tmp_path):
    rows = "Weather\n\nDatum;Regen;Druck\n01.05.2019;0,5;1010\n13.05.2019;;1020\n"
    (path := tmp_path / "weather.csv").write_text(rows, encoding="utf-16")
    events = stpp.read_events(clean_frame(), covariates=path)
    assert events.context["time_covariates"].names == ("Regen", "Druck")
    with pytest.raises(stpp.InputError, match="covariates run from 2019-05-01"):
        stpp.Poisson().bind(events)
    weather = pd.DataFrame(
        {
            "date": pd.date_range("2019-04-01", periods=4),
            "rain": [0, 1, 99.99, 2],
            "hpa": [990, 999.9, 1010, 1020],
        }
    )
    events = stpp.read_events(clean_frame(), covariates=weather)
    assert events.context["time_covariates"].values.T.tolist() == [
        [0, 1, 1, 2],
        [990, 999.9, 1010, 1020],
    ]
    assert "99.99 was taken to mean missing" in events.reading.notes[0]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (
            {"date": ["2019-04-01", "?!", "2019-04-03"], "rain": [1, 2, 3]},
            "line 2.*a time is needed",
        ),
        ({"date": ["2019-04-01"] * 2, "rain": [1, 2]}, "several rows for 2019-04-01"),
        (
            {"date": ["2019-04-01", "2019-04-02", "2019-04-03"], "rain": ["1", "2", "T"]},
            "'T', which is not a number",
        ),
        ({"name": ["a"], "rain": [1]}, "no time column, and no column that names the zones"),
    ],
)
def test_bad_covariates_are_named(columns, message):
    with pytest.raises(stpp.InputError, match=message):
        stpp.read_events(clean_frame(), covariates=pd.DataFrame(columns))
