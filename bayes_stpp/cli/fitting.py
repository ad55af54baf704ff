"""``fit`` and ``models``."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_stpp as stpp
from bayes_stpp.cli import arguments as args
from bayes_stpp.cli.arguments import option
from bayes_stpp.cli.data import read
from bayes_stpp.cli.guard import Writes
from bayes_stpp.cli.printing import say, tell
from bayes_stpp.errors import WorkerError, interruptible


@args.with_data_options
def fit(
    files: args.Files,
    *,
    out: Annotated[Path, option("FIT.nc", "Where to write the fit."), Writes("fit")],
    model: Annotated[str, option("NAME|SPEC.toml", "See `bayes-stpp models`.")] = "hawkes",
    settings: args.Settings = None,
    method: Annotated[
        str | None, option("map|svi|nuts|laplace|admm", "By default, the model's own.")
    ] = None,
    guide: Annotated[
        str | None, option("NAME", "Run Pyro's SVI with this autoguide, such as AutoNormal.")
    ] = None,
    start: args.Start = None,
    end: args.End = None,
    seed: args.Seed = 0,
    init: Annotated[Path | None, option("FIT.nc", "Start from an earlier fit.")] = None,
    draws: Annotated[
        int | None,
        option("N", "Draws in all (svi, 1000; laplace, 100 to 400) or per chain (nuts, 400)."),
    ] = None,
    chains: Annotated[int | None, option("N", "Chains of nuts (4).")] = None,
    warmup: Annotated[int | None, option("N", "Adaptation steps of each chain (200).")] = None,
    target_accept: Annotated[
        float | None, option("P", "Higher makes nuts more careful (0.85).")
    ] = None,
    steps: Annotated[int | None, option("N", "The most steps of svi, map or laplace.")] = None,
    batch_size: Annotated[int | None, option("N", "Events in one minibatch.")] = None,
    checkpoint: Annotated[
        bool, typer.Option(help="Log the work beside --out, so that a stopped fit resumes.")
    ] = True,
    jobs: args.Jobs = None,
    scheduler: args.Scheduler = None,
    data: dict[str, Any],
) -> None:
    """Fit a model to events and write a fit file that ArviZ opens."""
    chosen = stpp.load_model(model, **args.settings(settings))
    events = read(files, data, start=start, end=end)
    log = (
        out.with_name(f"{out.name}.checkpoint") if checkpoint and not out.is_char_device() else None
    )
    if log and log.exists():
        tell(f"Found {log}; the fit resumes from it if nothing has changed.")
    tuning = {"draws": draws, "chains": chains, "warmup": warmup, "target_accept": target_accept}
    tuning |= {"steps": steps, "batch_size": batch_size}
    given: dict[str, Any] = {name: value for name, value in tuning.items() if value is not None}
    given["guide"] = guide
    given["workers"] = args.workers(jobs, scheduler)
    try:
        with interruptible():
            given |= {"seed": seed, "init": stpp.load(init) if init else None, "checkpoint": log}
            result = stpp.fit(chosen, events, method, **given)
            result.save(out, workers=1 if jobs == 1 else None)
    except KeyboardInterrupt:
        tell("Stopped. Run the same command again to resume." if log else "Stopped.")
        raise typer.Exit(130) from None
    except stpp.FitError as error:
        if not isinstance(error, WorkerError):  # Only a fit that lost its workers can resume.
            _remove(log)
        raise
    _remove(log)
    if given["workers"] not in (None, 1) and result.method != "nuts":
        tell(f"Note: Only the chains of nuts are shared out, so {result.method} ran here.")
    say(result.describe(warnings=False))
    tell(f"Wrote {out}.")


@args.with_data_options
def update(
    fit_file: args.FitFile,
    files: args.Files,
    *,
    out: Annotated[Path, option("NEW.nc", "Where to write the new fit."), Writes("fit")],
    end: args.End = None,
    method: Annotated[
        str | None, option("map|svi|nuts|laplace|admm", "By default, that of the earlier fit.")
    ] = None,
    jobs: args.Jobs = None,
    scheduler: args.Scheduler = None,
    data: dict[str, Any],
) -> None:
    """Refit on a fit's own events and newer ones, starting from that fit."""
    earlier = stpp.load(fit_file)
    events = read(files, data, like=earlier, end=end)
    options: dict[str, Any] = {"method": method} if method else {}
    result = stpp.update(earlier, events, workers=args.workers(jobs, scheduler), **options)
    result.save(out, workers=1 if jobs == 1 else None)
    say(result.describe(warnings=False))
    tell(f"Wrote {out}.")


def _remove(log: Path | None) -> None:
    if log:
        log.unlink(missing_ok=True)


@args.with_data_options
def models(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME|SPEC.toml]", help="A model to describe.")
    ] = None,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE...]", help="Events to show its priors for."),
    ] = None,
    *,
    settings: args.Settings = None,
    start: args.Start = None,
    end: args.End = None,
    data: dict[str, Any],
) -> None:
    """List the models, or show one model's options and priors."""
    import json

    from bayes_stpp.core.registry import model_class
    from bayes_stpp.core.released import fitting_of

    if name is None:
        for known in stpp.model_names():
            say(f"{known:<20}{model_class(known).headline()}")
        say(
            "\n`bayes-stpp models NAME` shows options, and `bayes-stpp models NAME FILE` priors "
            "too."
        )
        return
    model = stpp.load_model(name, **args.settings(settings))
    fitting = fitting_of(model)
    others = ", ".join(method for method in fitting.methods if method != fitting.default)
    alternatives = f", or by {others}" if others else ""
    say(f"{model.name}: {model.headline()}\nFitted by {fitting.default}{alternatives}.\n")
    say("Options, for --set KEY=VALUE or a spec:")
    values = model.spec()
    for key, field in reversed(type(model).model_fields.items()):
        value = "" if values[key] in (None, {}) else f" = {json.dumps(values[key])}"
        say(f"  {key}{value}\n      {field.description}")
    if files:
        say(f"\nPriors:\n{model.bind(read(files, data, start=start, end=end)).describe_priors()}")
