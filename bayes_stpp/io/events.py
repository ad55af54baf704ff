"""Events from files or DataFrames."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from bayes_stpp.data.clock import DurationLike, TimeLike
from bayes_stpp.data.events import Events
from bayes_stpp.errors import InputError, unknown
from bayes_stpp.io.context.attach import with_context
from bayes_stpp.io.context.covariates import warn_if_constant
from bayes_stpp.io.formats.tables import Source, read_sheet
from bayes_stpp.io.options import ReadOptions
from bayes_stpp.io.reader import LASTING, EventReader
from bayes_stpp.io.source import EventSource
from bayes_stpp.io.trips.counts import read_counts

#: Any of these options makes the rows trips, to be counted by pair of nodes and bin of time.
_TRIPS = ("origin", "destination", "count", "bin", "busiest")


def read_events(
    source: Source | Sequence[Source],
    *,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    like: Any = None,
    **options: Any,
) -> Events:
    """Read events from files, or from a table in memory.

    Usual column names are recognised unaided. ``events.reading`` tells what was used, what was
    assumed and which rows were left out.

    Parameters
    ----------
    source
        One or several of: a CSV, Parquet, xlsx, JSON, GeoJSON, GeoPackage, shapefile or QuakeML
        file; a pandas, polars or Arrow table; a dict of columns; a NumPy array with named fields,
        or of times, or with the columns time, x and y.
    start, end
        The window. Earlier events are history, and later ones are removed.
    like
        A fit, or other events, whose options and region are the defaults.
    **options
        The command line's data options, such as ``time``, ``x``, ``y``, ``crs``, ``timezone``,
        ``dayfirst``, ``region``, ``where``, ``mark``, ``sequence`` and ``covariates``.

    Warns
    -----
    DataWarning
        If rows are left out, the record has long gaps, or the reading as a whole is in doubt.
    """
    model = like.program.events if hasattr(like, "program") else like
    chosen = read_options(options, model)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("No file was given.")
    reader = EventReader(
        [read_sheet(item, chosen) for item in sources], chosen, model, (start, end)
    )
    follows_trips = model is not None and model.bins is not None
    are_trips = follows_trips or any(getattr(chosen, name) for name in _TRIPS)
    events = with_context(read_counts(reader) if are_trips else reader.read(), chosen, model)
    source = EventSource.of(sources, chosen, reader.rows.sheets[0])
    events = dataclasses.replace(events, reading=dataclasses.replace(events.reading, source=source))
    if chosen.drop_last is not None:
        events = _without_last(events, chosen.drop_last)
    if start is not None or end is not None:
        events = events.between(start, end)
    if model is None:
        warn_if_constant(events)
    return events


def _without_last(events: Events, length: DurationLike) -> Events:
    """End the record so much earlier, and say what that left out."""
    clock = events.clock
    end = clock.shift(events.end, -clock.duration(length))
    if end <= events.start:
        raise InputError(f"--drop-last leaves nothing: the events run from {events.span}.")
    kept = events.within(None, end)
    note = (
        f"The record was cut short at {clock.label(end)}, which left out "
        f"{len(events) - len(kept):,} event(s)."
    )
    return dataclasses.replace(
        kept, reading=dataclasses.replace(kept.reading, notes=(*kept.reading.notes, note))
    )


def read_options(given: dict[str, Any], like: Events | None = None) -> ReadOptions:
    """Check options by name, and fill in those that last from earlier events."""
    known = [option.name for option in dataclasses.fields(ReadOptions)]
    if wrong := [name for name in given if name not in known]:
        raise unknown("data option", wrong[0], known)
    lasting: dict[str, Any] = {}
    if like is not None:
        lasting = {name: like.reading.options.get(name) for name in LASTING}
        lasting |= {"region": like.region, "space": like.place is not None}
    return ReadOptions(
        **lasting | {name: value for name, value in given.items() if value is not None}
    )
