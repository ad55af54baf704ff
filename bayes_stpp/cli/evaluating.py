"""``score``, ``backtest`` and ``alerts``."""

import sys
from typing import Annotated, Any

import bayes_stpp as stpp
from bayes_stpp.cli import arguments as args
from bayes_stpp.cli.arguments import option
from bayes_stpp.cli.data import read
from bayes_stpp.cli.outputs import Outputs, put_table
from bayes_stpp.cli.printing import say, say_json, tell

AfterTraining = Annotated[str | None, option("T", "The start. By default, where training ended.")]


@args.with_data_options
def score(
    fit_file: args.FitFile,
    files: args.Files,
    *,
    start: AfterTraining = None,
    end: args.End = None,
    json: args.Json = False,
    data: dict[str, Any],
) -> None:
    """Score held-out events: the log predictive density per event."""
    from bayes_stpp.predict.posterior import after_training

    fit = stpp.load(fit_file)
    events = read(files, data, like=fit, start=start, end=end)
    events = events if start else after_training(fit, events)
    result = stpp.score(fit, events)
    if json:
        say_json(result.to_dict())
        return
    say(f"{result.events:,} events from {events.span}, in nats per event (higher is better)")
    for name, value in list(result.to_dict().items())[1:]:
        say(f"{name.replace('_', '-'):<18}{value:8.4f}")


@args.with_data_options
def backtest(
    fit_file: args.FitFile,
    files: args.Files,
    *,
    horizon: args.Horizon,
    start: AfterTraining = None,
    end: args.End = None,
    every: args.Every = None,
    by: args.By = "total",
    min_magnitude: args.MinMagnitude = None,
    refit: Annotated[int | None, option("N", "Update the parameters at every Nth origin.")] = None,
    top: Annotated[
        int | None,
        option("N", "Score the top N cells as hot spots. By default 1% of them; 0 for none."),
    ] = None,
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
    json: args.Json = False,
    data: dict[str, Any],
) -> None:
    """Forecast from a moving origin and compare with what happened."""
    outputs = Outputs(
        out, save_draws, plot, args.numbers(levels, "--levels"), args.numbers(exceed, "--exceed")
    )
    fit = stpp.load(fit_file)
    result = stpp.backtest(
        fit,
        read(files, data, like=fit),
        horizon=horizon,
        start=start,
        end=end,
        every=every,
        by=by,
        min_magnitude=min_magnitude,
        draws=draws,
        refit=refit,
        top=top,
        seed=seed,
        max_events=max_events,
        workers=args.workers(jobs, scheduler),
    )
    outputs.write(result.forecast, None)
    if json:
        say_json(result.to_dict())
        return
    bins, cells = result.observed.shape
    say(f"{result.origin[-1] + 1:,} origins, {bins:,} bins, {cells:,} cell(s)\n\n{result!r}\n")
    say("Lower errors are better. Coverage is that of 90% intervals, and should be near 0.9.")
    if result.top:
        say(
            f"The hot spots are the top {result.top:,} cell(s) at each origin. hit_rate is their "
            "share of the events, pai is that over their share of the area, and pei (PEI*) is "
            "their events over the most that such an area held. Higher is better."
        )


@args.with_data_options
def alerts(
    fit_file: args.FitFile,
    files: args.Files,
    *,
    start: AfterTraining = None,
    end: args.End = None,
    every: Annotated[str, option("1d", "The length of a bin.")] = "1d",
    by: args.By = "total",
    rate: Annotated[float, option("0.05", "The share of alerts that may be false.")] = 0.05,
    min_magnitude: args.MinMagnitude = None,
    draws: args.Draws = 2000,
    seed: args.Seed = 0,
    max_events: args.MaxEvents = None,
    out: args.Table = None,
    jobs: args.Jobs = None,
    scheduler: args.Scheduler = None,
    data: dict[str, Any],
) -> None:
    """List the bins and cells that ran above their forecast."""
    fit = stpp.load(fit_file)
    flagged = stpp.alerts(
        fit,
        read(files, data, like=fit),
        start=start,
        end=end,
        every=every,
        by=by,
        rate=rate,
        min_magnitude=min_magnitude,
        draws=draws,
        seed=seed,
        max_events=max_events,
        workers=args.workers(jobs, scheduler),
    )
    tell(
        f"{len(flagged):,} alert(s) among {flagged.attrs['checked']:,} counts from "
        f"{flagged.attrs['span']}, at a false-discovery rate of {100 * rate:g}%."
    )
    if out or len(flagged) or not sys.stdout.isatty():
        put_table(flagged, out)
