"""The arguments that several commands share."""

import dataclasses
import functools
import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from bayes_stpp.cli.guard import Writes
from bayes_stpp.errors import InputError
from bayes_stpp.io.options import ReadOptions

#: The heading in ``--help`` of the data options from each of these on.
_HEADINGS = {
    "time": "Data: times",
    "x": "Data: places",
    "where": "Data: rows and columns",
    "encoding": "Data: file format",
    "covariates": "Data: outside information",
    "origin": "Data: trips",
}


def option(metavar: str, text: str, *names: str, heading: str | None = None) -> Any:
    """Declare an option."""
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=heading)


Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="Tables of events.")]
NewerFiles = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[FILE...]", help="Newer events. By default, those that the fit holds."),
]
FitFile = Annotated[Path, typer.Argument(metavar="FIT.nc", help="A file from `bayes-stpp fit`.")]
Start = Annotated[str | None, option("T", "The window's start. Earlier events are history.")]
End = Annotated[str | None, option("T", "The window's end, which is not included.")]
Seed = Annotated[int, option("N", "The same seed gives the same result.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Horizon = Annotated[str, option("7d", "How far ahead, in s, min, h, d, w or mo.")]
Every = Annotated[str | None, option("1d", "The length of a bin. By default, the horizon.")]
By = Annotated[
    str,
    option(
        "CELLS",
        "total, grid:10x10, grid:3km, FILE.geojson[:PROPERTY], column:NAME, mark, site, "
        "sequence, pair, origin or destination.",
    ),
]
MinMagnitude = Annotated[float | None, option("M", "Count only events at least this large.")]
Levels = Annotated[str, option("50,90", "The intervals, in percent.")]
Exceed = Annotated[str | None, option("N[,N]", "Add the probability of more than N events.")]
Draws = Annotated[int, option("N", "The number of simulated paths.")]
MaxEvents = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="The most events in one path.")
]
_TABLE = option("TABLE", "Write the table: csv, parquet, xlsx or json.")
Table = Annotated[Path | None, _TABLE, Writes("table")]
EventTable = Annotated[Path | None, _TABLE, Writes("events")]
ForecastTable = Annotated[
    Path | None,
    option("TABLE", "Write the table: csv, parquet, xlsx, json or geojson."),
    Writes("forecast"),
]
DrawsFile = Annotated[
    Path | None, option("DRAWS.nc", "Write count(draw, time, cell) as netCDF."), Writes("draws")
]
Plot = Annotated[
    Path | None,
    option("FIGURE.png", "Draw a map if the cells are places, else a fan chart."),
    Writes("figure"),
]
Jobs = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        min=1,
        help="Share the work among N processes. By default, long work uses the machine's cores.",
    ),
]
Scheduler = Annotated[
    str | None, option("ADDRESS", "Share the work on a Dask cluster, as in tcp://host:8786.")
]
Settings = Annotated[
    list[str] | None,
    option(
        "KEY=VALUE",
        "A model option in TOML, such as level=false or 'priors.branching=Beta(2,5)'.",
        "--set",
    ),
]


def with_data_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command every field of ``ReadOptions``, gathered into its argument ``data``."""
    fields, added = dataclasses.fields(ReadOptions), []
    heading = None
    for field in fields:
        heading = _HEADINGS.get(field.name, heading)
        flag, about = f"--{field.name.replace('_', '-')}", field.metadata
        if about["kind"] == bool | None:
            opposite = f"/--{about['metavar']}" if about["metavar"] else ""
            declared = typer.Option(
                flag + opposite, help=about["help"], show_default=False, rich_help_panel=heading
            )
        else:
            declared = option(about["metavar"], about["help"], flag, heading=heading)
        kind = inspect.Parameter.KEYWORD_ONLY
        added.append(
            inspect.Parameter(
                field.name, kind, default=None, annotation=Annotated[about["kind"], declared]
            )
        )

    @functools.wraps(command)
    def run(**given: Any) -> None:
        data = {field.name: given.pop(field.name) for field in fields}
        command(
            data={name: value for name, value in data.items() if value not in (None, [])}, **given
        )

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "data"]
    run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in (*own, *added)}
    return run


def workers(jobs: int | None, scheduler: str | None) -> int | str | None:
    """Read ``--jobs`` and ``--scheduler`` as the library's ``workers``."""
    if scheduler is not None and jobs not in (None, 1):
        raise InputError("Give --jobs or --scheduler, not both.")
    return jobs if scheduler is None else scheduler


def settings(items: list[str] | None) -> dict[str, Any]:
    """Read ``KEY=VALUE`` pairs. A value that is not TOML is taken as text."""
    found = {}
    for item in items or []:
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, not {item!r}.")
        try:
            found[key.strip()] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            found[key.strip()] = value.strip()
    return found


def numbers(text: str | None, flag: str) -> list[float]:
    """Read numbers separated by commas."""
    try:
        return [float(part) for part in text.split(",")] if text else []
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, not {text!r}.") from None
