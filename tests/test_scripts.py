"""The scripts in inference/ run on each family of models."""

import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

import bayes_stpp as stpp
from tests.workshop import family

ROOT = Path(__file__).parents[1]
for_each_family = pytest.mark.parametrize(
    "model", ["attention", "deep-mixture", "tree-hawkes", "sihp"]
)


@pytest.fixture
def script(workshop, hasty, monkeypatch):
    def script(name, model, *arguments):
        file, options = family(model)
        data = [f"--data={key}={value}" for key, value in options.items()]
        spec = str(ROOT / f"models/{model}.toml")
        monkeypatch.setattr(sys, "argv", [name, file, spec, *data, *arguments])
        runpy.run_path(str(ROOT / f"inference/{name}.py"))

    return script


@for_each_family
@pytest.mark.parametrize("method", ["map", "svi"])
def test_fitting(script, model, method):
    script(f"fit_{method}", model, "--out", "fit.nc")
    fit = stpp.load("fit.nc")
    assert (fit.model.name, fit.method) == (model, method)


def test_pooling_forecasts_each_city(workshop, hasty, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["pool_cities", "events.csv", "newer.csv", "--steps=2"])
    runpy.run_path(str(ROOT / "inference/pool_cities.py"), run_name="__main__")
    assert capsys.readouterr().out.count("upper_90") == 2


@for_each_family
def test_forecasting(script, model):
    script("forecast_intervals", model, "--horizon=12h", "--every=6h", "--draws=20", "--out=f.csv")
    table = pd.read_csv("f.csv")
    assert len(table) == 2
    assert (table["lower_90"] <= table["upper_90"]).all()
