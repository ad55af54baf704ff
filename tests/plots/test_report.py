import os
import re
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayes_stpp as stpp
from bayes_stpp.plots.page import _cells
from tests.support import REGION, random_frame
from tests.workshop import family

NASTY = "</script><img src=x onerror=alert(1)> $\\oops$"


@pytest.fixture(scope="module")
def fitted():
    frame = random_frame(300, 40, space=True, marks=2, dated=True).replace({"mark": {"a": NASTY}})
    events = stpp.read_events(
        frame.rename(columns={"mark": "<b>kind"}), mark="<b>kind", region=REGION, crs="km"
    )
    model = stpp.Poisson(background="uniform", seasonality=())
    return stpp.fit(model, events.between(end="2021-03-30"), draws=20), events


@pytest.fixture(scope="module", params=[None, "mark"])
def page(request, fitted, tmp_path_factory):
    out = tmp_path_factory.mktemp("report") / "report.html"
    return stpp.report(*fitted, out=out, by=request.param, draws=100)


def test_users_text_is_escaped(page):
    text = page.read_text()
    assert "&lt;b&gt;kind" in text
    assert "<img src=x" not in text
    assert "<b>kind" not in text


@pytest.mark.parametrize(("model", "by"), [("sihp", "origin"), ("traffic-attention", "site")])
def test_nodes_and_sites_are_mapped(model, by, workshop, hasty):
    file, options = family(model)
    fit = stpp.fit(model, stpp.read_events(file, **options), "map")
    cells = _cells(stpp.forecast(fit, horizon="6h", by=by, draws=4))
    corners = (re.match(r"M(\S+) (\S+?)L", path).groups() for path in cells["paths"])
    place = dict(zip(cells["labels"], np.array(list(corners), float), strict=True))
    assert sorted(place, key=lambda node: place[node][0]) == list("abcd")  # West to east.
    assert sorted(place, key=lambda node: place[node][1]) == list("dbca")  # North to south.


def test_the_page_works_offline_in_a_browser(page):
    if not (chromium := shutil.which("chromium") or os.environ.get("CHROMIUM")):
        pytest.skip("needs chromium on PATH, or its path in CHROMIUM")
    from playwright.sync_api import sync_playwright

    errors, requests = [], []
    with sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=chromium).new_page()
        tab.on("console", lambda message: errors.append(message.text))
        tab.on("pageerror", lambda error: errors.append(error))
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(page.as_uri())
        assert tab.inner_text("h1").startswith("About")
        assert tab.locator(".trust").bounding_box()["y"] < 300
        tips = []
        for position, when in (("0", "Whole period"), ("2", "Sun 11 Apr 2021")):
            tab.locator("#slider").fill(position)
            tab.locator(".cell").first.hover()
            assert tab.inner_text("#when").startswith(when)
            tips.append(tab.inner_text("#tip"))
    assert "90% interval" in tips[0]
    assert tips[0] != tips[1]
    assert (errors, requests) == ([], [page.as_uri()])


def test_plots_take_and_return_axes_with_units(fitted):
    fit, events = fitted
    forecast, (_, (left, right)) = (
        stpp.forecast(fit, horizon="1d", every="6h", by="grid:2x2", draws=20),
        plt.subplots(1, 2),
    )
    assert stpp.plots.fan_chart(forecast, events, cell=1, ax=left) is left
    assert left.get_ylabel() == "events per 6 hours in 1"
    assert stpp.plots.forecast_map(forecast, exceed=2, ax=right).get_xlabel() == "x (km)"
    assert stpp.plots.prior_posterior(fit, "level_memory").get_xlabel() == "level_memory (days)"
    assert "<img" not in fit._repr_html_() + forecast._repr_html_()
    plt.close("all")
