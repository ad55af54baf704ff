import struct
import zlib

import numpy as np
import pandas as pd
import pyproj
import pytest
from PIL import Image, TiffImagePlugin

import bayes_stpp as stpp
from bayes_stpp.io.context import maps
from tests.context_support import noise, write_map
from tests.support import REGION, random_frame

BOX = (-74.0, 40.7, -73.9, 40.8)
#: North-west red, north-east green, south-west blue, south-east grey.
QUARTERS = np.array([[[250, 0, 0], [0, 250, 0]], [[0, 0, 250], [90, 90, 90]]])
PICTURE = QUARTERS.repeat(20, axis=0).repeat(20, axis=1).astype(np.uint8)
#: A fifth of a pixel from the middle, so that an error of half a pixel changes the colour.
PROBES = np.array([-73.95, 40.75]) + 0.0005 * np.array([[-1, 1], [1, 1], [-1, -1], [1, -1]])
MERCATOR = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform_bounds(*BOX)


def in_city(path, region="-74,40.7,-73.9,40.8"):
    frame = pd.DataFrame(
        {"time": [1, 2, 3], "lon": [-73.99, -73.95, -73.92], "lat": [40.71, 40.79, 40.72]}
    )
    return stpp.read_events(frame, region=region, map=path)


def in_town(path):
    return stpp.read_events(random_frame(space=True), crs="km", region=REGION, map=path)


def assert_quarters(events):
    colours, covered = events.context["map"].colours(PROBES, events.crs)
    assert covered.all()
    np.testing.assert_array_equal(colours, QUARTERS.reshape(4, 3))


def write_geotiff(path, tags, pixels=PICTURE):
    directory = TiffImagePlugin.ImageFileDirectory_v2()
    for tag, values in tags.items():
        directory[tag], directory.tagtype[tag] = values, {34735: 3, 42113: 2}.get(tag, 12)
    Image.fromarray(pixels).save(path, tiffinfo=directory)
    return path


@pytest.mark.parametrize("nodata", [-9999, -3.4028235e38])
def test_nodata_in_a_geotiff_is_blank_and_does_not_flatten_the_rest(nodata, tmp_path):
    heights = np.array([[0, 100], [50, nodata]], np.float32).repeat(20, axis=0).repeat(20, axis=1)
    tags = {33550: (0.0025, 0.0025, 0), 33922: (0, 0, 0, -74, 40.8, 0), 42113: str(nodata)}
    image = in_city(write_geotiff(tmp_path / "heights.tif", tags, heights)).context["map"]
    np.testing.assert_allclose(
        image.colours(PROBES, "EPSG:4326")[0][:, 0], [0, 255, 127, 255], atol=1
    )


def test_jpeg_with_a_world_file(tmp_path):
    image = in_city(write_map(tmp_path / "map.jpg", PICTURE, BOX)).context["map"]
    wider = PROBES.mean(axis=0) + 50 * (PROBES - PROBES.mean(axis=0))  # JPEG blurs the edges.
    np.testing.assert_allclose(
        image.colours(wider, "EPSG:4326")[0], QUARTERS.reshape(4, 3), atol=10
    )


@pytest.mark.parametrize("name", ["map.png", "map.tif"])
def test_world_file_in_degrees(tmp_path, name):
    events = in_city(write_map(tmp_path / name, PICTURE, BOX))
    assert_quarters(events)
    assert any("names no coordinate system" in note for note in events.reading.notes)


@pytest.mark.parametrize("system", ["EPSG:3857\n", pyproj.CRS(3857).to_wkt("WKT1_ESRI")])
def test_projected_map_needs_its_system(tmp_path, system):
    path = write_map(tmp_path / "map.png", PICTURE, MERCATOR)
    with pytest.raises(stpp.InputError, match=r"not degrees.*map\.prj"):
        in_city(path)
    (tmp_path / "map.prj").write_text(system)
    assert_quarters(in_city(path))


def test_geotiff_by_tie_point_and_by_matrix(tmp_path):
    west, south, east, north = MERCATOR
    scale = ((east - west) / 40, (north - south) / 40, 0.0)
    tie = (10.0, 0.0, 0.0, west + 10 * scale[0], north, 0.0)
    tags = {33550: scale, 33922: tie, 34735: (1, 1, 0, 1, 3072, 0, 1, 3857)}
    assert_quarters(in_city(write_geotiff(tmp_path / "tie.tif", tags)))
    # Transposed, and counted from the first pixel's centre.
    matrix = (0, 0.0025, 0, -73.99875, -0.0025, 0, 0, 40.79875, 0, 0, 0, 0, 0, 0, 0, 1)
    tags = {34264: tuple(map(float, matrix)), 34735: (1, 1, 0, 2, 1025, 0, 1, 2, 2048, 0, 1, 4326)}
    assert_quarters(in_city(write_geotiff(tmp_path / "m.tif", tags, PICTURE.transpose(1, 0, 2))))


def test_heights_become_greys_and_transparency_white(tmp_path):
    tags = {33550: (0.0025, 0.0025, 0.0), 33922: (0.0, 0.0, 0.0, -74.0, 40.8, 0.0)}
    heights = np.repeat([1000, 3000], 800).reshape(40, 40).astype(np.uint16)
    image = in_city(write_geotiff(tmp_path / "heights.tif", tags, heights)).context["map"]
    assert image.colours(PROBES, "EPSG:4326")[0][:, 0].tolist() == [0, 0, 255, 255]
    clear = write_map(tmp_path / "clear.png", np.zeros((9, 9, 4)), BOX)
    assert (in_city(clear).context["map"].pixels == 255).all()


def test_a_large_map_is_cropped_and_shrunk_in_place(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "_LONGEST_SIDE", 90)
    picture = np.pad(PICTURE.repeat(5, axis=0).repeat(5, axis=1), ((200,), (200,), (0,)))
    events = in_city(write_map(tmp_path / "map.png", picture, (-74.1, 40.6, -73.8, 40.9)))
    image = events.context["map"]
    assert 70 <= max(image.pixels.shape) <= 90
    wider = PROBES.mean(axis=0) + 5 * (PROBES - PROBES.mean(axis=0))
    np.testing.assert_array_equal(image.colours(wider, events.crs)[0], QUARTERS.reshape(4, 3))


def test_patches_run_east_and_then_north(tmp_path):
    events = in_town(write_map(tmp_path / "map.png", PICTURE, (0, 0, 6, 6)))
    patches = events.context["map"].patches(events.region, np.array([[3.0, 3], [0, 3]]), 2, 2)
    np.testing.assert_array_equal(patches[0], QUARTERS[::-1].transpose(1, 0, 2))
    assert np.isnan(patches[1]).all(axis=(1, 2)).tolist() == [True, False]


def test_a_map_that_misses_the_region(tmp_path):
    with pytest.raises(stpp.InputError, match=r"misses the region.*2, 48, 3, 49.*-74, 40\.7"):
        in_city(write_map(tmp_path / "paris.png", PICTURE, (2, 48, 3, 49)))
    corner = in_town(write_map(tmp_path / "corner.png", PICTURE, (-2, -2, 1, 1)))
    with pytest.raises(stpp.InputError, match=r"covers only \d+% of the region"):
        stpp.load_model("deep-mixture").bind(corner)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("map.pgw", None, r"no georeference.*map\.pgw"),
        ("map.pgw", b"1 0 0 -1", "six numbers"),
        ("map.pgw", b"0 0 0 0 -74 40", "pixels no size"),
        ("map.prj", b"mercator, roughly", "does not describe a coordinate system"),
        ("map.png", b"time,x,y", "not a PNG, JPEG or TIFF"),
        ("map.png", 200, "damaged"),
        ("map.png", None, "no file"),
    ],
)
def test_bad_files(tmp_path, name, content, message):
    path, spoiled = write_map(tmp_path / "map.png", noise(40, 40), BOX), tmp_path / name
    if content is None:
        spoiled.unlink()
    else:
        spoiled.write_bytes(path.read_bytes()[:content] if isinstance(content, int) else content)
    with pytest.raises(stpp.InputError, match=message):
        in_city(path)


@pytest.mark.parametrize("side", [8001, 60_000])
def test_the_size_limit_comes_before_decoding(tmp_path, side):
    path = write_map(tmp_path / "map.png", PICTURE, BOX)
    content = bytearray(path.read_bytes())  # Only the header claims the size.
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)
    with pytest.raises(stpp.InputError, match="more than 64,000,000 pixels"):
        in_city(path)


def test_the_real_map_has_water_where_the_hudson_is(data_dir):
    image = in_city(data_dir / "nyc" / "map.png").context["map"]
    river, midtown = image.colours(np.array([[-73.995, 40.785], [-73.98, 40.755]]), "EPSG:4326")[0]
    assert int(river[2]) - int(river[0]) > 25 > int(midtown[2]) - int(midtown[0])
