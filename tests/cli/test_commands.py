import json
import re
import subprocess
import sys
from io import StringIO
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import bayes_stpp as stpp
from bayes_stpp.cli.main import app, main
from tests.io.forms import clean_frame

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    frame = clean_frame(count=300).rename(columns={"time": "Seen", "mark": "kind"})
    frame.loc[5, "latitude"] = None
    frame.to_csv(folder / "events.csv", index=False, date_format="%d/%m/%Y %H:%M")
    arguments = [
        "fit",
        f"{folder}/events.csv",
        "--region",
        "-87.8,41.7,-87.6,41.9",
        "--end",
        "2019-06-15",
    ]
    with pytest.raises(SystemExit) as stopped:
        main(
            [
                *arguments,
                "--set",
                "seasonality=[]",
                "--set",
                "priors.branching=Beta(1, 9)",
                "--draws",
                "20",
                "--out",
                f"{folder}/fit.nc",
            ]
        )
    assert stopped.value.code == 0
    return folder


@pytest.fixture(autouse=True)
def inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_inspect(run):
    status, out, err = run("inspect", "events.csv", "--json", "--dropped", "dropped.csv")
    found, frame = json.loads(out), clean_frame(count=300)
    assert (status, found["events"], found["dropped"]) == (0, 299, {"no coordinates": 1})
    assert [found["start"], found["end"]] == [
        time.isoformat() for time in frame["time"].iloc[[0, -1]]
    ]
    assert found["bounds"] == pytest.approx([-87.8, 41.7, -87.6, 41.9], abs=0.01)
    assert "no coordinates (1)" in err
    assert pd.read_csv("dropped.csv")["dropped_line"].tolist() == [7]
    assert re.search(
        r"time: Seen.*day-first.*rounded to the minute", run("inspect", "events.csv")[1], re.S
    )


def test_score_starts_where_training_ended(run):
    found = json.loads(run("score", "fit.nc", "events.csv", "--json")[1])
    assert list(found) == ["events", "log_likelihood", "temporal", "spatial"]
    assert found["events"] == (clean_frame(count=300)["time"] >= "2019-06-15").sum()


def test_forecast_needs_only_the_fit(run):
    arguments = [
        "forecast",
        "fit.nc",
        "--horizon",
        "2d",
        "--every",
        "1d",
        "--draws",
        "30",
        "--levels",
        "80",
    ]
    frame = pd.read_csv(StringIO(run(*arguments)[1]))
    assert ",".join(frame) == "start,end,cell,mean,median,lower_80,upper_80"
    assert frame["start"].tolist() == ["2019-06-15", "2019-06-16"]
    assert run(
        *arguments, "events.csv", "--start", "2019-06-15", "--out", "table.csv", "--plot", "fan.png"
    )[:2] == (0, "")
    assert pd.read_csv("table.csv").equals(frame)


def test_backtest_writes_what_it_scores(run):
    arguments = [
        "backtest",
        "fit.nc",
        "events.csv",
        "--horizon",
        "7d",
        "--by",
        "grid:2x2",
        "--draws",
        "30",
    ]
    found = json.loads(
        run(*arguments, "--json", "--out", "back.csv", "--save-draws", "draws.nc")[1]
    )
    frame, draws = pd.read_csv("back.csv"), xr.load_dataset("draws.nc")["count"]
    assert draws.shape == (30, 2, 4)
    assert found["mae"] == pytest.approx(
        (frame["observed"] - draws.mean("draw").values.ravel()).abs().mean()
    )
    assert {"crps", "rmse", "mape", "coverage"} <= set(found) & set(found["baseline"])
    assert "seasonal mean" in run(*arguments)[1]


def test_simulate_from_a_fit_and_from_a_model(run):
    assert run("simulate", "fit.nc", "--horizon", "20d", "--out", "new.csv")[0] == 0
    assert stpp.read_events("new.csv").to_frame()["time"].min() >= pd.Timestamp("2019-06-15")
    out = run("simulate", "poisson", "--horizon", "100", "--set", "priors.rate=9")[1]
    assert len(pd.read_csv(StringIO(out))) == pytest.approx(900, abs=120)


def test_models_lists_models_options_and_priors(run):
    assert all(name in run("models")[1] for name in stpp.model_names())
    assert re.search(
        r"min_scale.*branching +Beta\(1, 2\)", run("models", "hawkes", "events.csv")[1], re.S
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("inspect absent.csv", "no file absent.csv"),
        ("inspect events.csv --x nope --y latitude", "Unknown column"),
        ("inspect events.csv --dropped events.csv", "would overwrite"),
        ("fit events.csv --out new.nc --model hawks", "Did you mean 'hawkes'"),
        ("fit events.csv --out new.nc --model absent.toml", "Cannot read the spec"),
        ("fit events.csv --out new.nc --set priors.speed=1", "Unknown prior name"),
        ("fit events.csv --out new.nc --set level", "KEY=VALUE"),
        (
            "fit events.csv --out new.nc --start 2001-01-01 --end 2002-01-01",
            "no events in the window",
        ),
        ("fit absent.csv --out absent/new.nc", "folder absent does not exist"),
        ("fit events.csv --out .", "is a folder"),
        ("score events.csv events.csv", "not a fit file"),
        ("forecast fit.nc --horizon 1d --levels 0.9", "percentages"),
        ("forecast fit.nc --horizon 1d --out table.doc", "End it with .csv"),
        ("forecast fit.nc --horizon 1d --mark kind", "no file was given"),
        ("forecast fit.nc", "--horizon"),
        ("demo --out .", "would overwrite events.csv"),
    ],
)
def test_a_mistake_exits_with_2_and_its_cause(run, arguments, message):
    status, out, err = run(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err
    assert not list(Path().glob("new.nc*"))


def test_help_loads_nothing_heavy(run):
    code = "import sys, bayes_stpp.cli.main; print({'torch', 'pandas', 'numpy'} & set(sys.modules))"
    assert (
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout
        == "set()\n"
    )
    for command in app.registered_commands:
        status, out, _ = run(command.name or command.callback.__name__, "--help")
        assert (status, out[:6]) == (0, "Usage:")


def test_diagnose_and_compare(run):
    found = json.loads(run("diagnose", "fit.nc", "--json")[1])
    assert found["time rescaling"]["passed"]
    arguments = [
        "fit.nc",
        "poisson",
        "events.csv",
        "--horizon",
        "7d",
        "--by",
        "grid:3x3",
        "--draws",
        "20",
    ]
    options = ["--method", "map", "--grid", "seasonality=[[]]", "--stack", "stack.csv", "--json"]
    rows = json.loads(run("compare", *arguments, *options)[1])
    assert {row["model"] for row in rows} == {
        "fit.nc",
        "poisson seasonality=[]",
        "moving average",
        "seasonal mean",
    }
    assert len(pd.read_csv("stack.csv")) == 9
