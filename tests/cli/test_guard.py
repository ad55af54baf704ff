"""No output replaces an input, under any spelling of its path, or a file of another kind."""

import inspect
import os
from pathlib import Path

import pytest
import xarray as xr

import bayes_stpp as stpp
from bayes_stpp.cli.guard import Writes
from bayes_stpp.cli.main import app
from tests.io.forms import clean_frame

FORECAST = "forecast fit.nc --horizon 1d --draws 5"
FIT = "fit events.csv --model poisson --method map --no-space"


@pytest.fixture(scope="module")
def fit():
    return stpp.fit(stpp.Poisson(background="uniform"), stpp.read_events(clean_frame()), "map")


@pytest.fixture(autouse=True)
def folder(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc")
    for name in ("events.csv", "more.csv", "rain.csv", "zones.shp", "zones.dbf", "map.png"):
        clean_frame().to_csv(name, index=False)
    Path("zones.geojson").write_text('{"type": "FeatureCollection",\n"features": []}')
    Path("spec.toml").write_text('model = "sihp"\nstructure = "rain.csv"\n')
    Path("notes.txt").write_text("mine")
    xr.Dataset({"rain": ("day", [1.0])}).to_netcdf("climate.nc", engine="h5netcdf")
    os.symlink("rain.csv", "soft.csv")
    os.link("rain.csv", "hard.csv")


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    "arguments",
    [
        f"{FORECAST} --covariates rain.csv --out rain.csv",
        f"{FORECAST} --covariates rain.csv:mm --out soft.csv",
        f"{FORECAST} --covariates soft.csv --out hard.csv",
        f"{FORECAST} events.csv --region zones.geojson --out ./zones.geojson",
        f"{FORECAST} --by zones.geojson:name --out zones.geojson",
        f"{FORECAST} --map map.png --plot map.png",
        f"{FORECAST} --save-draws fit.nc",
        f"{FORECAST} --out new.csv --save-draws new.csv",
        f"{FIT} --init fit.nc --out fit.nc",
        f"{FIT} --region zones.shp --out zones.dbf",
        f"{FIT} --set structure='rain.csv' --out rain.csv",
        "simulate spec.toml --horizon 1 --out rain.csv",
        "inspect events.csv --nodes rain.csv --dropped rain.csv",
        "compare fit.nc events.csv --horizon 1d --save-best fit.nc",
    ],
)
def test_an_input_is_never_replaced(run, arguments):
    before = contents()
    status, _, err = run(*arguments.split())
    assert (status, "which this command also uses" in err) == (2, True)
    assert contents() == before


@pytest.mark.parametrize(
    "arguments",
    [
        "fit --out more.csv events.csv",
        f"{FIT} --out notes.txt",
        f"{FIT} --out climate.nc",
        f"{FORECAST} --out more.csv events.csv",
        f"{FORECAST} --out zones.geojson",
        f"{FORECAST} --plot map.png",
        f"{FORECAST} --save-draws climate.nc",
    ],
)
def test_a_file_of_another_kind_is_never_replaced(run, arguments):
    before = contents()
    status, _, err = run(*arguments.split())
    assert (status, "would overwrite a file that is not" in err) == (2, True)
    assert contents() == before


def test_saving_a_fit_in_python_spares_other_files(fit):
    with pytest.raises(stpp.InputError, match="not a fit"):
        fit.save("events.csv")


@pytest.mark.parametrize(
    "arguments",
    [
        *(f"{FORECAST} --out t.{end}" for end in ("csv.gz", "tsv", "parquet", "xlsx", "json")),
        f"{FORECAST} --by grid:2x2 --out t.geojson --save-draws d.nc --plot p.pdf",
        f"{FORECAST} --plot p.png",
        f"{FIT} --out new.fit",
        "simulate fit.nc --horizon 9d --out t.csv",
        "next fit.nc --draws 5 --out t.csv",
        "inspect events.csv --dropped t.csv",
    ],
)
def test_a_command_replaces_its_own_output(run, arguments):
    assert [run(*arguments.split())[0] for _ in range(2)] == [0, 0]


def test_every_argument_that_writes_is_marked():
    for command in app.registered_commands:
        for name, parameter in inspect.signature(command.callback).parameters.items():
            marks = getattr(parameter.annotation, "__metadata__", ())
            writes = name == "out" or any(
                str(getattr(m, "help", "")).startswith("Write") for m in marks
            )
            is_path = "Path" in str(parameter.annotation)
            if (
                writes and is_path and command.callback.__name__ != "demo"
            ):  # Its output is a folder.
                assert any(isinstance(mark, Writes) for mark in marks), (command.callback, name)
