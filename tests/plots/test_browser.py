"""The report in a real browser. Every request but those to the local mock is refused."""

import base64
import http.server
import io
import os
import shutil
import threading

import numpy as np
import pandas as pd
import pyproj
import pytest
from PIL import Image

import bayes_stpp as stpp
from bayes_stpp.data.context.maps import MapImage
from bayes_stpp.evaluate.assessment import assess
from bayes_stpp.plots import page, webmap
from tests import town
from tests.context_support import noise, write_map


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or os.environ.get("CHROMIUM")):
        pytest.skip("needs chromium on PATH, or its path in CHROMIUM")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def server():
    """A tile server that keeps the paths it was asked for."""
    Image.new("RGB", (256, 256), "pink").save(tile := io.BytesIO(), "png")
    paths = []

    class Tiles(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(tile.getvalue())

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as mock:
        threading.Thread(target=mock.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{mock.server_port}", paths
        mock.shutdown()


@pytest.fixture(scope="module")
def report(server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write_map(folder / "map.png", noise(60, 60), town.BOX)
    events = town.read(town.frame(), map=folder / "map.png")
    found = assess(town.true_fit(), events, by="column:district", draws=100)
    tiles = webmap.tile_server(server[0] + "/{z}/{x}/{y}.png", town.MARKUP)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "_figure", lambda *_: "data:,")  # Drawing is tested elsewhere.
        patch.setattr(webmap, "_PIXELS", 100)
        (folder / "report.html").write_text(page.render(found, tiles=tiles), "utf-8")
    return folder / "report.html", found.forecast


def visit(browser, path, allowed=None, **options):
    """Open a page; return it with the list of its errors and refused requests."""
    tab, faults = browser.new_context(**options).new_page(), []

    def refuse(route):
        faults.append(route.request.url)
        route.abort()

    tab.route(
        lambda url: url.startswith("http") and not (allowed and url.startswith(allowed)), refuse
    )
    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    tab.goto(path.as_uri())
    return tab, faults


def downloaded(tab, button):
    with tab.expect_download() as download:
        tab.click(button)
    return pd.read_csv(download.value.path())


@pytest.mark.parametrize("width", [1200, 360], ids=["desktop", "phone"])
def test_zoom_sort_select_and_download_with_no_network(browser, report, width):
    path, forecast = report
    phone = {"has_touch": width < 600, "is_mobile": width < 600}
    tab, faults = visit(
        browser, path, viewport={"width": width, "height": 800}, offline=True, **phone
    )
    names = tab.locator("#ranking td button").all_inner_texts
    assert tab.evaluate("document.documentElement.scrollWidth") == width
    assert tab.locator(".trust").bounding_box()["y"] < 300
    assert tab.locator(".leaflet-image-layer").evaluate("image => image.naturalWidth") > 0

    scale = tab.inner_text(".leaflet-control-scale")
    tab.click(".leaflet-control-zoom-in")
    tab.wait_for_function(
        "was => document.querySelector('.leaflet-control-scale').innerText != was", arg=scale
    )

    assert names()[0] == "West"
    tab.click("th[data-key=name]")
    assert names() == [town.MARKUP, town.FORMULA, "West"]

    tab.click("#map .whole")
    tab.locator("path.cell").last.click()
    assert tab.inner_text("tr.chosen button") == "West"
    tab.locator("#ranking tbody tr").first.click()
    assert tab.inner_text("#selected-text").startswith(town.MARKUP)
    assert tab.locator("path.chosen").count() == 1
    assert town.MARKUP[:25] + "…" in tab.locator("#map .name").all_text_contents()

    place, wanted = downloaded(tab, "#download-place"), forecast.to_frame()
    columns = ["mean", "lower_90", "upper_90"]
    assert set(place["name"]) == {town.MARKUP}
    assert np.allclose(place[columns], wanted[wanted["cell"] == town.MARKUP][columns])

    tab.locator("#slider").fill("2")
    table = downloaded(tab, "#download")
    assert tab.inner_text("#when") == "Tue 20 Apr 2021"
    assert table["cell"].tolist() == [town.MARKUP, f"'{town.FORMULA}", "West"]
    assert np.allclose(table["mean"], forecast.counts[:, 1].mean(axis=0))
    assert np.allclose(table["change"], table["mean"] / table["usual"] - 1, atol=0.002)
    assert (tab.locator("img[src=x]").count(), faults) == (0, [])


def test_tiles_wait_for_a_click_and_come_with_their_credit(browser, report, server):
    address, paths = server
    tab, faults = visit(browser, report[0], allowed=address + "/")
    assert paths == []
    tab.check("#show-tiles")
    tab.wait_for_selector(".leaflet-tile-loaded")
    zoom, column, _ = paths[0].strip("/").split("/")
    assert abs(int(column) - (180 - 73.98) / 360 * 2 ** int(zoom)) < 4
    assert town.MARKUP in tab.inner_text(".leaflet-control-attribution")
    assert faults == []


def test_a_server_that_needs_a_referer_is_not_asked_from_a_file(browser, report, server, tmp_path):
    assert webmap.tile_server(webmap.OPENSTREETMAP, None)["needsReferer"]
    text = report[0].read_text("utf-8").replace('"needsReferer":false', '"needsReferer":true')
    (tmp_path / "strict.html").write_text(text, "utf-8")
    tab, faults = visit(browser, tmp_path / "strict.html")
    tab.click("#show-tiles")
    assert "web server" in tab.inner_text("#tile-note")
    assert (tab.is_checked("#show-tiles"), faults) == (False, [])


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("http://127.0.0.1/{z}/{x}/{y}", "attribution"),
        ("http://127.0.0.1/{z}/{x}/{y}?k={key}", "filled in"),
    ],
)
def test_a_tile_address_is_checked(url, message):
    with pytest.raises(stpp.InputError, match=message):
        webmap.tile_server(url, None)


def test_the_users_map_is_warped_to_mercator(monkeypatch):
    monkeypatch.setattr(webmap, "_PIXELS", 400)
    pixels = np.zeros((90, 90, 3), np.uint8)
    pixels[:40] = 255  # White from 50° north.
    picture = MapImage(pixels, np.array([[1.0, 0, 0], [0, -1, 90]]), "EPSG:4326")
    drawn = webmap.overlay(picture, webmap.Plane("EPSG:4326"), np.array([[30.0, 30], [60, 60]]))
    image = Image.open(io.BytesIO(base64.b64decode(drawn["url"].partition(",")[2])))
    latitudes = [drawn["bounds"][0][0], 50, drawn["bounds"][1][0]]
    south, border, north = pyproj.Proj("EPSG:3857")([0] * 3, latitudes)[1]
    white = (np.array(image)[:, image.width // 2, 0] > 128).mean()
    assert white == pytest.approx((north - border) / (north - south), abs=0.01)
