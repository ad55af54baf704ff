"""``inspect``, and reading events for the other commands."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import bayes_stpp as stpp
from bayes_stpp.cli import arguments as args
from bayes_stpp.cli.guard import Writes
from bayes_stpp.cli.outputs import put_table
from bayes_stpp.cli.printing import say, say_json, tell
from bayes_stpp.errors import InputError

if TYPE_CHECKING:
    from bayes_stpp.data.events import Events
    from bayes_stpp.infer.fit import Fit


def read(files: list[Path], data: dict[str, Any], **options: Any) -> "Events":
    """Read events, and say how."""
    events = stpp.read_events(files, **data, **options)
    used = "; ".join(f"{role}: {names}" for role, names in events.reading.columns.items())
    tell(f"Read {events.total:,} events ({used}).")
    for note in events.reading.notes:
        tell(f"Note: {note}")
    return events


def open_fit(
    path: Path, files: list[Path] | None, data: dict[str, Any], drawn: tuple[str, ...] = ()
) -> tuple["Fit", "Events"]:
    """Load a fit, and newer events read as its own were; with no files, its own and any context.

    ``drawn`` names the context that the command shows, whether or not the model reads it.
    """
    from bayes_stpp.infer.summary import unread
    from bayes_stpp.io.context.attach import CONTEXT_OPTIONS, with_context
    from bayes_stpp.io.options import ReadOptions

    fit = stpp.load(path)
    for note in unread(fit, data.keys() - drawn):
        tell(f"Note: {note}")
    if files:
        return fit, read(files, data, like=fit)
    if idle := [name for name in data if name not in CONTEXT_OPTIONS]:
        raise InputError(
            f"--{idle[0].replace('_', '-')} says how to read events, but no file was given."
        )
    own = fit.program.events
    events = with_context(
        replace(own, reading=replace(own.reading, notes=())), ReadOptions(**data), own
    )
    for note in events.reading.notes:
        tell(f"Note: {note}")
    return fit, events


@args.with_data_options
def inspect(
    files: args.Files,
    *,
    start: args.Start = None,
    end: args.End = None,
    dropped: Annotated[
        Path | None, args.option("TABLE", "Write the rows left out, with reasons."), Writes("table")
    ] = None,
    json: args.Json = False,
    data: dict[str, Any],
) -> None:
    """Show how a file is read: columns, assumptions and dropped rows."""
    from bayes_stpp.io.describe import describe, in_words

    events = stpp.read_events(files, start=start, end=end, **data)
    description = describe(events)
    if dropped:
        put_table(events.reading.dropped_rows, dropped)
    if json:
        say_json(description)
    else:
        say(in_words(description))
