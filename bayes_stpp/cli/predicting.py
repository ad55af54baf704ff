"""``forecast`` and ``simulate``."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bayes_stpp as stpp
from bayes_stpp.cli import arguments as args
from bayes_stpp.cli.arguments import option
from bayes_stpp.cli.data import read
from bayes_stpp.cli.printing import say, tell
from bayes_stpp.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from bayes_stpp.data.events import Events
    from bayes_stpp.infer.fit import Fit
    from bayes_stpp.predict.result import Forecast


@dataclass(frozen=True)
class Outputs:
    """The files that a forecast is written to, checked before any work is done."""

    table: Path | None
    draws: Path | None
    plot: Path | None
    levels: list[float]
    exceed: list[float]

    def check(self, inputs: list[Any]) -> "Outputs":
        """Refuse outputs that cannot be written, or that would overwrite another file in use."""
        from bayes_stpp.io.output import TABLE_ENDINGS, check_writable
        from bayes_stpp.predict.result import check_levels

        check_levels(self.levels)
        formats = ((*TABLE_ENDINGS, ".geojson"), (), (".png", ".svg", ".pdf"))
        for path, endings in zip((self.table, self.draws, self.plot), formats, strict=True):
            if path:
                check_writable(path, endings, inputs)
                inputs = [*inputs, path]
        return self

    def write(self, result: "Forecast", events: "Events | None") -> None:
        """Write each file that was asked for."""
        if self.table:
            result.save(self.table, self.levels, self.exceed)
        if self.draws:
            result.save_draws(self.draws)
        if self.plot:
            style = stpp.plots.style
            if result.cells.shapes is None:
                ax = stpp.plots.fan_chart(result, events, levels=self.levels, ax=style.new_axes())
            else:
                ax = stpp.plots.forecast_map(result, ax=style.new_axes(6.5, 6))
            style.save(ax, self.plot)
        for path in filter(None, (self.table, self.draws, self.plot)):
            tell(f"Wrote {path}.")


def history(fit: "Fit", files: list[Path] | None, data: dict[str, Any]) -> "Events":
    """Read newer events as the fit's were read; with no files, add any context to the fit's own."""
    from bayes_stpp.io.companions import CONTEXT_OPTIONS, with_context
    from bayes_stpp.io.options import ReadOptions

    if files:
        return read(files, data, like=fit)
    if idle := [name for name in data if name not in CONTEXT_OPTIONS]:
        raise InputError(
            f"--{idle[0].replace('_', '-')} says how to read events, but no file was given."
        )
    own = fit.program.events
    events = with_context(replace(own, reading=replace(own.reading, notes=())), ReadOptions(**data))
    for note in events.reading.notes:
        tell(f"Note: {note}")
    return events


def print_table(frame: "pd.DataFrame") -> None:
    """Print a table aligned for a person, or as CSV for a pipe."""
    from bayes_stpp.io.output import csv_text

    if sys.stdout.isatty():
        say(frame.to_string(index=False, max_rows=60, float_format="{:.6g}".format))
    else:
        sys.stdout.write(csv_text(frame))


@args.with_data_options
def forecast(
    fit_file: args.FitFile,
    files: args.NewerFiles = None,
    *,
    horizon: args.Horizon,
    start: Annotated[
        str | None, option("T", "The origin. By default, where the events end.")
    ] = None,
    every: args.Every = None,
    by: args.By = "total",
    min_magnitude: args.MinMagnitude = None,
    levels: args.Levels = "50,90",
    exceed: args.Exceed = None,
    draws: args.Draws = 1000,
    seed: args.Seed = 0,
    max_events: args.MaxEvents = None,
    out: args.Table = None,
    save_draws: args.DrawsFile = None,
    plot: args.Plot = None,
    jobs: args.Jobs = 1,
    scheduler: args.Scheduler = None,
    data: dict[str, Any],
) -> None:
    """Forecast counts with intervals, continuing the observed events."""
    outputs = Outputs(
        out, save_draws, plot, args.numbers(levels, "--levels"), args.numbers(exceed, "--exceed")
    )
    outputs.check([fit_file, *(files or []), by.split(":")[0]])
    fit = stpp.load(fit_file)
    events = history(fit, files, data)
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
    )
    tell(repr(result))
    outputs.write(result, events)
    if not out:
        print_table(result.to_frame(outputs.levels, outputs.exceed))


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
    out: args.Table = None,
    data: dict[str, Any],
) -> None:
    """Simulate one path of events, from a fit or from a model.

    For a model, give --start, --horizon and any --region, and fix parameters as in
    --set priors.rate=20.
    """
    from bayes_stpp.io.output import TABLE_ENDINGS, check_writable, write_table

    if out:
        check_writable(out, TABLE_ENDINGS, [source, *(files or [])])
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
        fit = stpp.load(source)
        events = stpp.simulate(
            fit,
            history(fit, files, data),
            horizon=horizon,
            start=start,
            seed=seed,
            max_events=max_events,
        )
    tell(f"Simulated {len(events):,} events from {events.span}.")
    if out:
        write_table(events.to_frame(), out)
        tell(f"Wrote {out}.")
    else:
        print_table(events.to_frame())
