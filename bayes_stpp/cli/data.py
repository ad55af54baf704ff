"""``inspect``, and reading events for the other commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import bayes_stpp as stpp
from bayes_stpp.cli import arguments as args
from bayes_stpp.cli.printing import say, say_json, tell

if TYPE_CHECKING:
    from bayes_stpp.data.events import Events


def read(files: list[Path], data: dict[str, Any], **options: Any) -> "Events":
    """Read events, and say how."""
    events = stpp.read_events(files, **data, **options)
    used = "; ".join(f"{role}: {names}" for role, names in events.reading.columns.items())
    tell(f"Read {events.total:,} events ({used}).")
    for note in events.reading.notes:
        tell(f"Note: {note}")
    return events


@args.with_data_options
def inspect(
    files: args.Files,
    *,
    start: args.Start = None,
    end: args.End = None,
    dropped: Annotated[
        Path | None, args.option("TABLE", "Write the rows left out, with reasons.")
    ] = None,
    json: args.Json = False,
    data: dict[str, Any],
) -> None:
    """Show how a file is read: columns, assumptions and dropped rows."""
    from bayes_stpp.io.describe import describe, in_words
    from bayes_stpp.io.output import TABLE_ENDINGS, check_writable, write_table

    if dropped:
        check_writable(dropped, TABLE_ENDINGS, files)
    events = stpp.read_events(files, start=start, end=end, **data)
    description = describe(events)
    if dropped:
        write_table(events.reading.dropped_rows, dropped)
    if json:
        say_json(description)
    else:
        say(in_words(description))
