"""``diagnose``, ``compare`` and ``report``."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_stpp as stpp
from bayes_stpp.cli import arguments as args
from bayes_stpp.cli.arguments import option
from bayes_stpp.cli.data import open_fit, read
from bayes_stpp.cli.guard import Writes
from bayes_stpp.cli.printing import say, say_json, tell
from bayes_stpp.errors import InputError


@args.with_data_options
def diagnose(
    fit_file: args.FitFile,
    files: args.NewerFiles = None,
    *,
    start: args.Start = None,
    end: args.End = None,
    seed: args.Seed = 0,
    json: args.Json = False,
    data: dict[str, Any],
) -> None:
    """Check a fit against its training events, or against newer ones."""
    from bayes_stpp.predict.posterior import after_training

    fit, events = open_fit(fit_file, files, data)
    events = events.between(start, end)
    found = stpp.diagnose(fit, events if start else after_training(fit, events), seed=seed)
    if json:
        say_json(found.to_dict())
    else:
        say(repr(found))


@args.with_data_options
def compare(
    items: Annotated[
        list[str],
        typer.Argument(
            metavar="CANDIDATE... FILE...",
            help="Fit files (.nc), specs or model names, and the events.",
        ),
    ],
    *,
    horizon: args.Horizon,
    start: Annotated[
        str | None, option("T", "The first origin. Models are fitted to what precedes it.")
    ] = None,
    end: args.End = None,
    train_start: Annotated[
        str | None, option("T", "Where training starts. Earlier events are history.")
    ] = None,
    every: args.Every = None,
    by: args.By = "total",
    grid: Annotated[
        list[str] | None, option("KEY=[A,B]", "Try each of these values of a model option.")
    ] = None,
    method: Annotated[
        str | None, option("map|svi|nuts|laplace", "By default, each model's own.")
    ] = None,
    draws: args.Draws = 500,
    seed: args.Seed = 0,
    out: args.Table = None,
    save_best: Annotated[
        Path | None, option("FIT.nc", "Write the best candidate's fit."), Writes("fit")
    ] = None,
    stack: Annotated[
        Path | None,
        option("TABLE", "Write the best mixture's forecast of the next horizon."),
        Writes("table"),
    ] = None,
    jobs: args.Jobs = None,
    scheduler: args.Scheduler = None,
    json: args.Json = False,
    data: dict[str, Any],
) -> None:
    """Rank fits or models on the same forward windows, beside two simple averages."""
    from bayes_stpp.io.output import write_table

    def is_candidate(item: str) -> bool:
        return Path(item).suffix in (".nc", ".toml") or not (
            Path(item).suffix or Path(item).is_file()
        )

    files = [Path(item) for item in items if not is_candidate(item)]
    if not files or len(files) == len(items):
        raise InputError("Give fits (.nc), specs (.toml) or model names, and a file of events.")
    named = {
        item: stpp.load(item) if item.endswith(".nc") else item
        for item in items
        if is_candidate(item)
    }
    tried = args.settings(grid)
    if not all(isinstance(values, list) for values in tried.values()):
        raise InputError("--grid takes a list of values, as in --grid 'depth=[2,3,4]'.")
    like = next((item for item in named.values() if not isinstance(item, str)), None)
    events = read(files, data, like=like, start=train_start)
    cells: dict[str, Any] = {"horizon": horizon, "every": every, "by": by, "seed": seed}
    cells["workers"] = args.workers(jobs, scheduler)
    found = stpp.compare(
        named, events, start=start, end=end, grid=tried, method=method, draws=draws, **cells
    )
    table = found.table.rename_axis("model").reset_index()
    if out:
        write_table(table, out)
    if save_best:
        found.best.save(save_best)
    if stack:
        found.forecast(events, **cells).save(stack)
    for path in filter(None, (out, save_best, stack)):
        tell(f"Wrote {path}.")
    if json:
        say_json(table.to_dict("records"))
    else:
        say(repr(found))


@args.with_data_options
def report(
    fit_file: args.FitFile,
    files: args.NewerFiles = None,
    *,
    out: Annotated[Path, option("PAGE.html", "Where to write the page."), Writes("report")] = Path(
        "report.html"
    ),
    horizon: Annotated[
        str | None, option("7d", "How far ahead. By default, to suit the data.")
    ] = None,
    start: Annotated[
        str | None, option("T", "The origin. By default, where the events end.")
    ] = None,
    every: Annotated[str | None, option("1d", "The length of a bin.")] = None,
    by: Annotated[str | None, option("CELLS", "The cells of the map, as for forecast.")] = None,
    names: Annotated[
        str | None, option("COL", "Name each cell by its commonest value in this column.")
    ] = None,
    tiles: Annotated[
        str | None,
        option("URL|none", "Street tiles, with {z}, {x} and {y}. By default, OpenStreetMap's."),
    ] = None,
    tiles_credit: Annotated[
        str | None, option("TEXT", "The attribution that the tile server asks for.")
    ] = None,
    draws: args.Draws = 1000,
    seed: args.Seed = 0,
    data: dict[str, Any],
) -> None:
    """Write one HTML page: the forecast, its places, and how far to trust it."""
    fit, events = open_fit(fit_file, files, data, drawn=("map",))
    server: dict[str, Any] = {} if tiles is None else {"tiles": tiles}
    stpp.report(
        fit,
        events,
        out=out,
        horizon=horizon,
        start=start,
        every=every,
        by=by,
        draws=draws,
        seed=seed,
        names=names,
        tiles_credit=tiles_credit,
        **server,
    )
    say(str(out))
