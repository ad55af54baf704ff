"""GIS layers, QuakeML and tables in memory give the same events; limits come before memory."""

import bz2
import gzip
import io
import json
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyogrio
import pyproj
import pytest
import shapely
from pyarrow import parquet

import bayes_stpp as stpp
from bayes_stpp.io.formats import files, raw_table
from bayes_stpp.io.output import write_table
from tests.io.forms import FILES, assert_same, clean_frame, geoparquet, quakeml, read, records

CLEAN = clean_frame()
XY = CLEAN[["longitude", "latitude"]].to_numpy()
FEET = np.column_stack(pyproj.Transformer.from_crs(4326, 3435, always_xy=True).transform(*XY.T))
SQUARE = shapely.geometry.mapping(shapely.box(-88, 41, -87, 42))


def write_layer(path, xy=XY, crs="EPSG:4326", **options):
    cells = [CLEAN[name].astype(str).to_numpy(dtype=object) for name in ("time", "mark")]
    shapes = shapely.to_wkb(shapely.points(xy))
    pyogrio.raw.write(
        str(path), shapes, cells, ["time", "mark"], crs=crs, geometry_type="Point", **options
    )
    return path


def peak_memory(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["points.gpkg", "points.shp"])
def test_points_of_a_layer_in_its_own_system(name, tmp_path):
    assert_same(stpp.read_events(write_layer(tmp_path / name)), CLEAN)
    projected = stpp.read_events(write_layer(tmp_path / f"feet {name}", FEET, "EPSG:3435"))
    np.testing.assert_allclose(projected.bounds, stpp.read_events(CLEAN).bounds, atol=1e-7)


def test_a_zipped_shapefile(tmp_path):
    write_layer(tmp_path / "points.shp")
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for part in tmp_path.iterdir():
            archive.write(part, f"export/{part.name}")
    assert_same(read(tmp_path, packed.getvalue()), CLEAN)


def test_a_choice_of_layers_is_left_to_the_user(tmp_path):
    path = write_layer(tmp_path / "two.gpkg", XY + 1, layer="old")
    write_layer(path, layer="new")
    with pytest.raises(stpp.InputError, match=r"not old, new.*`sheet`"):
        stpp.read_events(path)
    assert_same(stpp.read_events(path, sheet="new"), CLEAN)


def test_layers_name_the_extra_that_they_need(tmp_path, monkeypatch):
    path = write_layer(tmp_path / "points.gpkg")
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(stpp.InputError, match="gis extra"):
        stpp.read_events(path)


def test_geoparquet(tmp_path):
    assert_same(read(tmp_path, geoparquet(CLEAN)), CLEAN)
    native = pa.StructArray.from_arrays(list(FEET.T.copy()), ["x", "y"])
    crs = pyproj.CRS(3435).to_json_dict()
    events = read(tmp_path, geoparquet(CLEAN, native, encoding="point", crs=crs))
    assert (events.crs, events.place.tolist()) == ("EPSG:3435", FEET.tolist())


def test_quakeml_gives_the_preferred_estimates(tmp_path):
    events = read(tmp_path, quakeml(CLEAN))
    assert events.to_frame()["time"].dt.tz_localize(None).tolist() == CLEAN["time"].tolist()
    assert (events.place.tolist(), set(events.magnitude)) == (XY.tolist(), {2.5})
    with pytest.raises(stpp.InputError, match="web page or XML"):
        read(tmp_path, "<!DOCTYPE html>\n<html><body>Not found, sorry</body></html>")


@pytest.mark.parametrize("value", [None, "x"])
def test_blank_cells_cost_nothing(value, tmp_path):
    book = openpyxl.load_workbook(io.BytesIO(FILES["xlsx"](CLEAN)))
    book.active.cell(5000, 16_384, value).number_format = "0.0"
    book.save(content := io.BytesIO())
    assert peak_memory(lambda: read(tmp_path, content.getvalue())) < 20e6
    assert len(read(tmp_path, content.getvalue())) == len(CLEAN)


def test_bzip2_at_any_level(tmp_path):
    assert_same(read(tmp_path, bz2.compress(FILES["csv"](CLEAN), 1)), CLEAN)


def test_half_an_emoji_in_json(tmp_path):
    marks = ["cut \ud83d", "whole 😀", "\\ud83d"]
    rows = [{"time": time, "mark": mark} for time, mark in enumerate(marks)]
    assert read(tmp_path, json.dumps(rows)).mark.texts.tolist() == ["cut \ufffd", *marks[1:]]


def nested(geometry, depth):
    return '{"type": "GeometryCollection", "geometries": [' * depth + geometry + "]}" * depth


def test_nested_collections_up_to_a_limit(tmp_path):
    (path := tmp_path / "region.geojson").write_text(nested(json.dumps(SQUARE), 5))
    assert stpp.read_events(CLEAN, region=path).region.outline.area == pytest.approx(1)
    point = nested('{"type": "Point", "coordinates": [10, 50]}', 5)
    feature = f'{{"type": "Feature", "properties": {{"time": 1}}, "geometry": {point}}}'
    assert read(tmp_path, feature).place.tolist() == [[10, 50]]
    for depth in (60, 400, 100_000):
        path.write_text(nested(json.dumps(SQUARE), depth))
        for source, options in ((path, {}), (CLEAN, {"region": path})):
            with pytest.raises(stpp.InputError, match="nested past the limit of 100"):
                stpp.read_events(source, **options)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(("head", "row"), [(b"time\n", b"1\n"), (b"", b'{"time": 1}\n')])
def test_rows_are_counted_before_the_text_is_held(pack, head, row, tmp_path, monkeypatch):
    monkeypatch.setattr(raw_table, "MAX_ROWS", 100)
    assert len(read(tmp_path, pack(head + row * 100))) == 100
    monkeypatch.setattr(files, "decode_text", None)
    with pytest.raises(stpp.InputError, match="101 rows, past the limit of 100"):
        read(tmp_path, pack(head + row * 101))


@pytest.mark.parametrize(
    "cell", ["x" * 1000, ["x" * 1000], {"a": "x" * 1000}, [7] * 99], ids=range(4)
)
def test_repeats_in_parquet_count_in_full(cell, tmp_path, monkeypatch):
    parquet.write_table(pa.table({"time": range(200), "note": [cell] * 200}), tmp_path / "a")
    assert len(stpp.read_events(tmp_path / "a")) == 200
    monkeypatch.setattr(files, "MAX_BYTES", 100_000)
    with pytest.raises(stpp.InputError, match="once unpacked"):
        stpp.read_events(tmp_path / "a")


def test_a_carriage_return_stays_in_its_cell(tmp_path):
    write_table(pd.DataFrame({"cell": ["a\r=1+1", "\r=2"], "mean": 1.5}), tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").values.tolist() == [["a\r=1+1", 1.5], ["'\r=2", 1.5]]


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        lambda frame: pa.Table.from_pandas(frame).to_reader(),
        lambda frame: pytest.importorskip("polars").from_pandas(frame),
        lambda frame: frame.to_dict("list"),
        lambda frame: {name: frame[name].to_numpy() for name in frame},
        lambda frame: frame.to_records(index=False),
        lambda frame: [frame[:9].to_dict("list"), pa.Table.from_pandas(frame[9:])],
    ],
)
def test_tables_in_memory(convert):
    assert_same(stpp.read_events(convert(CLEAN)), CLEAN)


def test_plain_arrays_are_times_and_places():
    assert stpp.read_events(np.array([2.5, 1.0])).time.tolist() == [1.0, 2.5]
    assert stpp.read_events(CLEAN["time"].to_numpy()).span == stpp.read_events(CLEAN).span
    events = stpp.read_events(np.column_stack([np.arange(40), XY]))
    assert (events.crs, events.place.tolist()) == ("EPSG:4326", XY.tolist())


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ones((5, 2)), "does not say what its columns are"),
        ({"time": [1, 2], "x": [1]}, "all of one length"),
        (records(CLEAN), "list of values"),
        ([1.0, 2.0], "dict of columns or a NumPy array, not a float"),
    ],
)
def test_other_objects_are_refused(source, message):
    with pytest.raises(stpp.InputError, match=message):
        stpp.read_events(source)


@pytest.mark.parametrize("units", ["UTC,degrees_east,degrees_north,", "-,-,-,-", "(h),°,°,kind"])
def test_a_row_of_units_is_not_the_header(units, tmp_path):
    events = read(tmp_path, FILES["csv"](CLEAN).decode().replace("\n", f"\n{units}\n", 1))
    assert events.place.tolist() == XY.tolist()
    assert sum(events.reading.dropped.values()) == 1
