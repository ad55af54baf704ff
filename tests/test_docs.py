"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_the_demo_recovers_its_city_and_the_guides_run_on_it(run, tmp_path, monkeypatch):
    import bayes_stpp as stpp
    from bayes_stpp.predict.city import TRUTH

    monkeypatch.chdir(tmp_path)
    status, out, _ = run("demo")
    assert (status, out.split()[-1]) == (0, "demo/report.html")
    written = {"events.csv", "fit.nc", "forecast.csv", "fan_chart.png", "map.png", "report.html"}
    assert written <= {path.name for path in Path("demo").iterdir()}
    summary = stpp.load("demo/fit.nc").summary().loc[list(TRUTH)]
    assert ((summary["mean"] - list(TRUTH.values())).abs() < 4 * summary["sd"]).all()

    shutil.copytree(ROOT / "models", "models")
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        names = {"__name__": "example"}
        for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.S):
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            for line in re.findall(r"(?m)^bayes-stpp (.*)", code):
                assert run(*shlex.split(line, comments=True))[0] == 0, line
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for target in re.findall(r"\]\((?!http|#)([^)#\s]+)", page.read_text()):
        assert (page.parent / target).exists(), target
