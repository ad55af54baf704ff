import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayes_stpp as stpp
from bayes_stpp.plots.webmap import node_places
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


def test_marks_are_ranked_and_users_text_is_escaped(fitted, tmp_path):
    text = stpp.report(*fitted, out=tmp_path / "report.html", by="mark", draws=100).read_text()
    assert "&lt;b&gt;kind" in text
    assert 'id="ranking"' in text
    assert "<img src=x" not in text
    assert "<b>kind" not in text


@pytest.mark.parametrize(("model", "by"), [("sihp", "origin"), ("traffic-attention", "site")])
def test_nodes_and_sites_are_mapped(model, by, workshop, hasty):
    file, options = family(model)
    options = options | ({"map": "map.png"} if model == "sihp" else {})
    fit = stpp.fit(model, stpp.read_events(file, **options), "map")
    forecast = stpp.forecast(fit, horizon="6h", by=by, draws=4)
    plane, points = node_places(forecast.cells, forecast.domain)
    place = dict(zip(forecast.cells.labels, points, strict=True))
    assert not plane.is_flat
    assert np.allclose(points, [40.755, -73.98], atol=0.03)
    assert sorted(place, key=lambda node: place[node][1]) == list("abcd")  # West to east.
    assert sorted(place, key=lambda node: -place[node][0]) == list("dbca")  # North to south.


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
