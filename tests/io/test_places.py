"""Coordinates under unknown names, in odd notations and in the wrong system."""

import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest

import bayes_stpp as stpp
from tests.io.forms import assert_same, clean_frame

CLEAN = clean_frame()
TIME, LONGITUDE, LATITUDE = (CLEAN[name] for name in ("time", "longitude", "latitude"))


@pytest.mark.parametrize(
    ("names", "day", "clock"),
    [
        (("発生日", "発生時刻", "経度", "緯度"), "%Y/%m/%d", "%H:%M"),
        (
            ("発生年月日", "時刻", "地点 経度（東経）", "地点 緯度（北緯）"),
            "%Y年%m月%d日",
            "%H時%M分",
        ),
        (("日期", "时间", "经度", "纬度"), "%Y-%m-%d", "%H:%M"),
        (("發生日期", "發生時間", "經度", "緯度"), "%Y%m%d", "%H%M%S"),
        (("발생일자", "발생시각", "경도", "위도"), "%Y년 %m월 %d일", "%H:%M"),
    ],
)
def test_japanese_chinese_and_korean_names(names, day, clock):
    columns = (TIME.dt.strftime(day), TIME.dt.strftime(clock), LONGITUDE, LATITUDE)
    frame = dict(zip(names, columns, strict=True)) | {"mark": CLEAN["mark"]}
    assert_same(stpp.read_events(frame), CLEAN)


def test_unknown_names_of_coordinates_are_listed():
    frame = CLEAN.rename(columns={"longitude": "XGCSWGS84", "latitude": "YGCSWGS84"})
    with pytest.warns(stpp.DataWarning, match="XGCSWGS84, YGCSWGS84 may hold coordinates"):
        stpp.read_events(frame)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_same(stpp.read_events(frame, x="XGCSWGS84", y="YGCSWGS84"), CLEAN)
        assert stpp.read_events(frame, space=False).place is None


@pytest.mark.parametrize("pattern", ["{}°{:07.4f}′{}", "{}° {:.4f}' {}", "{} {:.4f} {}"])
def test_degrees_and_minutes_in_named_columns(pattern):
    def written(angles, side):
        return [pattern.format(int(angle), angle % 1 * 60, side) for angle in angles.abs()]

    frame = CLEAN[["time", "mark"]].assign(a=written(LONGITUDE, "W"), b=written(LATITUDE, "N"))
    assert_same(stpp.read_events(frame, x="a", y="b"), CLEAN, atol=1e-6)


@pytest.mark.parametrize(
    "spoil", [lambda a: (a * 1000).round(), lambda a: (a * 1e6).map("{:,.0f}".format)]
)
def test_a_lost_decimal_point_is_named(spoil):
    with pytest.raises(stpp.InputError, match="lost their decimal point"):
        stpp.read_events(CLEAN.assign(longitude=spoil(LONGITUDE), latitude=spoil(LATITUDE)))


def test_places_outside_their_systems_area_are_doubted():
    to_map = pyproj.Transformer.from_crs(4326, 31467, always_xy=True)
    east, north = to_map.transform(LONGITUDE + 97, LATITUDE + 8)
    frame = {"time": TIME, "X": north, "Y": east}
    with pytest.warns(stpp.DataWarning, match=r"outside its area of use.*Check `crs`"):
        stpp.read_events(frame, crs="EPSG:3435")
    with pytest.warns(stpp.DataWarning, match="If X is the northing, give `x='Y'` `y='X'`"):
        stpp.read_events(frame, crs="EPSG:31467")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert 49 < stpp.read_events(frame, crs="EPSG:31467", x="Y", y="X").bounds[1] < 50
    with pytest.raises(stpp.InputError, match="Geocentric"):
        stpp.read_events(frame, crs="EPSG:4978")


def test_a_region_that_dwarfs_its_events_is_doubted():
    with pytest.warns(stpp.DataWarning, match="fill a speck of the region"):
        stpp.read_events(CLEAN, region="-180,-85,180,85")
    assert not stpp.read_events(CLEAN, region="-88,41.5,-87.5,42").reading.notes


def test_a_box_may_go_the_long_way_round():
    frame = pd.DataFrame({"time": np.arange(4), "lon": [120, -170, 10, 60], "lat": 5.0})
    assert stpp.read_events(frame, region="100,-60,20,60").reading.dropped == {
        "outside the region": 1
    }


def test_a_coordinate_with_no_partner_is_doubted():
    with pytest.warns(stpp.DataWarning, match="LAT_WGS84 may hold coordinates"):
        stpp.read_events({"time": TIME, "LAT_WGS84": LATITUDE})
