"""The command's entry point. Commands import the library only when they run, so help is quick."""

import atexit
import gc
import sys
import warnings
from typing import Annotated, Any

import typer

import bayes_stpp
from bayes_stpp.cli import (
    checking,
    congestion,
    data,
    demo,
    evaluating,
    fitting,
    next_event,
    predicting,
)
from bayes_stpp.cli.guard import guarded
from bayes_stpp.cli.help import GroupedHelp
from bayes_stpp.cli.printing import tell
from bayes_stpp.errors import (
    DataWarning,
    FitError,
    FitWarning,
    InputError,
    interruptible,
    on_command_line,
)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    demo.demo,
    data.inspect,
    fitting.models,
    fitting.fit,
    fitting.update,
    predicting.forecast,
    predicting.hotspots,
    evaluating.alerts,
    next_event.next,
    predicting.simulate,
    evaluating.score,
    evaluating.backtest,
    checking.diagnose,
    checking.compare,
    checking.report,
    next_event.triggering,
    next_event.catalogs,
    congestion.congestion,
):
    app.command(cls=GroupedHelp)(guarded(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(bayes_stpp.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Bayesian point processes: from a table of events to a posterior and count forecasts.

    Try `bayes-stpp demo` first. With your own file: inspect, fit, then report.
    """


def main(arguments: list[str] | None = None) -> None:
    """Run the command. A user's mistake exits with status 2, and a failed fit with 1."""
    shown: set[str] = set()
    if arguments is None:  # The process is ours, and torch's many objects make collections slow.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            tell(f"Warning: {message}")

    with warnings.catch_warnings(), on_command_line():
        warnings.showwarning = show
        for category in (DataWarning, FitWarning):
            warnings.simplefilter("always", category)
        try:
            with interruptible():
                app(arguments, prog_name="bayes-stpp")
        except KeyboardInterrupt:
            sys.exit(130)
        except (InputError, FitError) as error:
            tell(f"Error: {error}")
            sys.exit(2 if isinstance(error, InputError) else 1)
        except MemoryError:
            tell("Error: Out of memory. Use a shorter window, fewer draws or larger cells.")
            sys.exit(1)
