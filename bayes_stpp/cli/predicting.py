"""``forecast``, ``hotspots`` and ``simulate``."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_stpp as stpp
from bayes_stpp.cli import arguments as args
from bayes_stpp.cli.arguments import option
from bayes_stpp.cli.data import open_fit, read
from bayes_stpp.cli.guard import Writes
from bayes_stpp.cli.outputs import Outputs, put_table
from bayes_stpp.cli.printing import say, tell
from bayes_stpp.errors import InputError

Origin = Annotated[str | None, option("T", "The origin. By default, where the events end.")]


@args.with_data_options
def forecast(
    fit_file: args.FitFile,
    files: args.NewerFiles = None,
    *,
    horizon: args.Horizon,
    start: Origin = None,
    every: args.Every = None,
    midnight: Annotated[
        bool, typer.Option("--midnight", help="Begin the bins at the nearest local midnight.")
    ] = False,
    by: args.By = "total",
    scenario: Annotated[
        list[str] | None,
        option("NAME=VALUE|FILE", "Suppose these covariates from the origin on."),
    ] = None,
    min_magnitude: args.MinMagnitude = None,
    levels: args.Levels = "50,90",
    exceed: args.Exceed = None,
    draws: args.Draws = 1000,
    seed: args.Seed = 0,
    max_events: args.MaxEvents = None,
    out: args.ForecastTable = None,
    save_draws: args.DrawsFile = None,
    plot: args.Plot = None,
    jobs: args.Jobs = None,
    scheduler: args.Scheduler = None,
    data: dict[str, Any],
) -> None:
    """Forecast counts with intervals, continuing the observed events."""
    outputs = Outputs(
        out, save_draws, plot, args.numbers(levels, "--levels"), args.numbers(exceed, "--exceed")
    )
    fit, events = open_fit(fit_file, files, data)
    result = stpp.forecast(
        fit,
        events,
        horizon=horizon,
        start=start,
        every=every,
        by=by,
        min_magnitude=min_magnitude,
        draws=draws,
        seed=seed,
        max_events=max_events,
        workers=args.workers(jobs, scheduler),
        midnight=midnight,
        covariates=_scenario(scenario),
    )
    tell(repr(result))
    outputs.write(result, events)
    if not out:
        put_table(result.to_frame(outputs.levels, outputs.exceed), None)


@args.with_data_options
def hotspots(
    fit_file: args.FitFile,
    files: args.NewerFiles = None,
    *,
    horizon: args.Horizon,
    by: Annotated[
        str,
        option(
            "CELLS",
            "grid:250m, grid:100x100, FILE.geojson[:PROPERTY], column:NAME, mark, site, "
            "sequence, pair, origin or destination.",
        ),
    ],
    top: Annotated[int, option("N", "The number of cells to list.")] = 100,
    start: Origin = None,
    levels: Annotated[
        str, option("50,90", "The intervals of each cell's count, in percent.")
    ] = "50,90",
    draws: args.Draws = 400,
    seed: args.Seed = 0,
    max_events: args.MaxEvents = None,
    out: args.ForecastTable = None,
    plot: Annotated[
        Path | None, option("FIGURE.png", "Draw them on a map."), Writes("figure")
    ] = None,
    data: dict[str, Any],
) -> None:
    """Rank the cells that expect the most events.

    mean is the expected count. The intervals are of the count that will occur, as in forecast.
    """
    percents = args.numbers(levels, "--levels")
    fit, events = open_fit(fit_file, files, data)
    table = stpp.hotspots(
        fit,
        events,
        horizon=horizon,
        by=by,
        top=top,
        start=start,
        levels=percents,
        draws=draws,
        seed=seed,
        max_events=max_events,
    )
    tell(
        f"The top {len(table):,} cell(s) expect {table['mean'].sum():,.1f} events, which is "
        f"{table['share'].sum():.1%} of those in all cells."
    )
    if plot:
        style = stpp.plots.style
        style.save(stpp.plots.hotspot_map(table, ax=style.new_axes(6.5, 6)), plot)
        tell(f"Wrote {plot}.")
    if out:
        table.save(out)
        tell(f"Wrote {out}.")
    elif sys.stdout.isatty():
        tell(f"From {table['start'].iloc[0]} to {table['end'].iloc[0]}:")
        rounded = table.drop(columns=["start", "end"]).round({"mean": 4, "share": 5})
        say(rounded.round({"x": 2, "y": 2, "longitude": 5, "latitude": 5}).to_string(index=False))
    else:
        put_table(table, None)


def _scenario(items: list[str] | None) -> str | dict[str, str] | None:
    if not items:
        return None
    if len(items) == 1 and ("=" not in items[0] or Path(items[0]).is_file()):
        return items[0]
    if not all("=" in item for item in items):
        raise InputError("--scenario takes one file, or NAME=VALUE for each covariate to change.")
    return {name.strip(): value for name, _, value in (item.rpartition("=") for item in items)}


@args.with_data_options
def simulate(
    source: Annotated[
        str,
        typer.Argument(
            metavar="FIT.nc|NAME|SPEC.toml", help="A fit, or a model to draw from its priors."
        ),
    ],
    files: args.NewerFiles = None,
    *,
    horizon: Annotated[
        str | None, option("30d", "How long. By default, the training window again.")
    ] = None,
    start: Annotated[
        str | None, option("T", "When to begin. By default, where the events end.")
    ] = None,
    settings: args.Settings = None,
    seed: args.Seed = 0,
    max_events: args.MaxEvents = None,
    out: args.EventTable = None,
    data: dict[str, Any],
) -> None:
    """Simulate one path of events, from a fit or from a model.

    For a model, give --start, --horizon and any --region, and fix parameters as in
    --set priors.rate=20.
    """
    if source.lower().endswith(".toml") or not (Path(source).is_file() or Path(source).suffix):
        model = stpp.load_model(source, **args.settings(settings))
        if files:
            frame = read(files, data)
        elif horizon is None:
            raise InputError("To simulate a model, give --horizon, or a file of events to imitate.")
        else:
            first = (
                start if start and "-" in start[1:] else args.numbers(start or "0", "--start")[0]
            )
            frame = stpp.empty_events(
                first, horizon, region=data.get("region"), crs=data.get("crs", "EPSG:4326")
            )
        events = stpp.simulate(
            model,
            frame,
            horizon=horizon if files else None,
            start=start if files else None,
            seed=seed,
            max_events=max_events,
        )
    elif settings:
        raise InputError("--set changes a model, but a fit's options are settled.")
    else:
        fit, known = open_fit(Path(source), files, data)
        events = stpp.simulate(
            fit,
            known,
            horizon=horizon,
            start=start,
            seed=seed,
            max_events=max_events,
        )
    tell(f"Simulated {len(events):,} events from {events.span}.")
    put_table(events.to_frame(), out)
