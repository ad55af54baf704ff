"""``next``, ``triggering`` and ``catalogs``: predictions about single events."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_stpp as stpp
from bayes_stpp.cli import arguments as args
from bayes_stpp.cli.arguments import option
from bayes_stpp.cli.data import open_fit
from bayes_stpp.cli.guard import Writes
from bayes_stpp.cli.outputs import put_table
from bayes_stpp.cli.printing import say, say_json, tell

Origin = Annotated[str | None, option("T", "The origin. By default, where the events end.")]


@args.with_data_options
def next(
    fit_file: args.FitFile,
    files: args.NewerFiles = None,
    *,
    start: Origin = None,
    horizon: Annotated[
        str | None, option("7d", "Look only this far, and give the chance of an event by then.")
    ] = None,
    levels: args.Levels = "50,90",
    draws: args.Draws = 1000,
    seed: args.Seed = 0,
    out: args.Table = None,
    as_json: args.Json = False,
    data: dict[str, Any],
) -> None:
    """Predict the next event's time, place and mark, with intervals."""
    import json

    from bayes_stpp.io.output import json_text
    from bayes_stpp.predict.result import check_levels

    check_levels(percents := args.numbers(levels, "--levels"))
    fit, events = open_fit(fit_file, files, data)
    result = stpp.next_event(fit, events, start=start, horizon=horizon, draws=draws, seed=seed)
    frame = result.to_frame(percents)
    if out:
        put_table(frame, out)
    if as_json:
        rows = json.loads(json_text(frame))
        say_json(rows if result.sequences else rows[0])
    elif result.sequences and not out:
        put_table(frame, None)
    else:
        say(result.describe(percents))


@args.with_data_options
def triggering(
    fit_file: args.FitFile,
    files: args.NewerFiles = None,
    *,
    start: args.Start = None,
    end: args.End = None,
    out: args.Table = None,
    data: dict[str, Any],
) -> None:
    """Give each event's probability of being background or triggered."""
    fit, events = open_fit(fit_file, files, data)
    frame = stpp.triggering(fit, events.between(start, end) if start or end else events)
    tell(f"About {frame['triggered'].sum():,.0f} of {len(frame):,} events were triggered.")
    put_table(frame, out)


@args.with_data_options
def catalogs(
    fit_file: args.FitFile,
    files: args.NewerFiles = None,
    *,
    horizon: args.Horizon,
    out: Annotated[
        Path, typer.Option(metavar="FILE.csv", help="The file for pyCSEP."), Writes("catalogs")
    ],
    start: Origin = None,
    min_magnitude: Annotated[
        float | None, option("M", "Write only events at least this large.")
    ] = None,
    draws: Annotated[int, option("N", "The number of catalogues.")] = 1000,
    seed: args.Seed = 0,
    max_events: args.MaxEvents = None,
    data: dict[str, Any],
) -> None:
    """Simulate earthquake catalogues, as a catalog forecast for pyCSEP."""
    fit, events = open_fit(fit_file, files, data)
    result = stpp.catalogs(
        fit,
        events,
        horizon=horizon,
        start=start,
        min_magnitude=min_magnitude,
        draws=draws,
        seed=seed,
        max_events=max_events,
    )
    result.save(out)
    tell(f"{result!r}.\nWrote {out}.")
