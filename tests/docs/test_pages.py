"""The manual's examples run. `make docs` checks its links."""

import functools
import os
import re
import shutil

import pandas as pd
import pytest
from matplotlib import pyplot
from pyro.infer import SVI

import bayes_stpp as stpp
from bayes_stpp.models.hawkes.city import LAST_FORTNIGHT, TRUTH
from docs.tools import commands, examples
from docs.tools.examples import ROOT

NEW_MODEL = ROOT / "docs/adding-a-model.md"
GUIDES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {NEW_MODEL})]
MODEL_PAGES = [page for page in sorted(ROOT.glob("docs/models/*.md")) if any(examples.find(page))]


def follow(page):
    for _ in examples.follow(page):
        pass


def test_the_demo_recovers_its_city_and_the_guides_run_on_it(run, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    status, out, _ = run("demo")
    assert (status, out.split()[-1]) == (0, "demo/report.html")
    written = {"events.csv", "fit.nc", "forecast.csv", "fan_chart.png", "map.png", "report.html"}
    assert written <= set(os.listdir("demo"))
    summary = stpp.load("demo/fit.nc").summary().loc[list(TRUTH)]
    assert ((summary["mean"] - list(TRUTH.values())).abs() < 4 * summary["sd"]).all()

    # The demo has just fitted, saved and reported all of these events. The guides do so again
    # and again, for which a fifth of the events will do.
    request.getfixturevalue("brief")
    pd.read_csv("demo/events.csv")[::5].to_csv("demo/events.csv", index=False)
    events = stpp.read_events("demo/events.csv", region="demo/region.geojson", end=LAST_FORTNIGHT)
    stpp.fit("hawkes", events).save("demo/fit.nc")
    for page in GUIDES:
        follow(page)


@pytest.mark.parametrize("page", MODEL_PAGES, ids=lambda page: page.stem)
def test_a_models_page(page, workshop, brief):
    follow(page)


def test_the_guide_adds_a_model_that_recovers_its_truth():
    follow(NEW_MODEL)


def names_in(output):
    """Names of parameters and columns, which unlike numbers do not depend on how long a fit ran."""
    tables = (line for line in output.splitlines() if "Warning" not in line)
    return set(re.findall(r"\b[a-z]+(?:_[a-z0-9]+)+\b", "\n".join(tables)))


@pytest.mark.parametrize("page", sorted(examples.TUTORIALS.glob("*.md")), ids=lambda p: p.stem)
def test_a_tutorial_prints_and_draws_what_it_shows(page, tmp_path, monkeypatch, brief):
    monkeypatch.chdir(tmp_path)
    for file in examples.TUTORIAL_FILES:
        shutil.copy(file, tmp_path)
    # A page's own loop of training takes one real step.
    monkeypatch.setattr(SVI, "step", functools.cache(SVI.step))
    for example, printed in examples.follow(page):
        stale = f"run `make tutorials`, since this has changed:\n{example.code}"
        assert names_in(example.shown) <= names_in(printed), stale
        if example.language == "sh" or "print(" in example.code:
            assert example.shown and printed, stale
        if example.picture is not None:
            assert pyplot.get_fignums() or list(tmp_path.glob(f"{example.picture.stem}.*")), stale


def test_the_command_reference_is_current():
    assert commands.PAGE.read_text("utf-8") == commands.page(), "run `make tutorials`"


def test_the_citation_is_of_this_version():
    assert f"\nversion: {stpp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
