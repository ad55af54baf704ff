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

    Usual column names are recognised, and an option that is left out is worked out from the file.
    ``events.reading`` tells what was used, what was assumed and which rows were left out.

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
        Any of those below. They are the command line's data options, with ``_`` for ``-``.

    Other Parameters
    ----------------
    time
        The time column; a date and a time column; or columns of year, month, day and any hour.
    timezone
        The local time zone, such as ``"America/Chicago"``. Cycles follow its clock.
    dayfirst
        Whether 01/02/2020 is in February. It is needed only if the column allows both readings.
    time_format
        ``"number"``, ``"unix"``, ``"unix-ms"``, ``"excel"``, or a pattern such as ``"%y%m%d"``.
    exclude
        Stretches that were not recorded: ``"START/END"``, or a list of those or of pairs.
    exclude_gaps
        Take long gaps as not recorded. By default they count as observed and empty.
    drop_last
        Leave out the end of the record, such as ``"3d"``, if reports arrive late.
    keep_strays
        Keep times that lie far from all the rest.
    x, y
        The columns of longitude and latitude, or of easting and northing. ``x`` alone may name a
        column of points.
    crs
        The coordinate system: a code such as ``"EPSG:3435"``, or ``"km"`` or ``"m"`` for a plane.
    region
        Where events are observed: a file of polygons, ``"W,S,E,N"`` or a shapely polygon. With
        none, a fit takes the convex hull of its events.
    space
        If false, ignore the coordinates.
    where
        The rows to keep: ``"COL=VALUE"``, a list of those, or a mapping from columns to values.
    mark
        The column of each event's type.
    site
        The column of each event's site, in place of coordinates.
    magnitude
        The column of each event's size.
    sequence
        The column that divides the events into independent sequences.
    own_windows
        Observe each sequence only from just after its first event to its last.
    drop_repeats
        Drop rows that repeat an earlier one.
    encoding
        The text encoding, such as ``"cp1250"``.
    decimal
        The decimal mark, ``"."`` or ``","``.
    sheet
        The sheet of a workbook, the layer of a GeoPackage, or the file in a zip.
    covariates
        Numbers that may explain the rate, by time or by zone: a table, ``"FILE[:COL,COL]"``, or a
        list with one of each kind.
    holidays
        A country or subdivision, such as ``"US"`` or ``"US-NY"``, or a file of dates.
    map
        A GeoTIFF, or a PNG or JPEG with a world file, for :class:`DeepMixture` and the report.
    notices
        Announcements for :class:`DeepMixture`: start, end, latitude, longitude and text.
    network
        Roads between sites for :class:`TrafficAttention`: from, to, length and any volume.
    incidents
        Incidents on those roads: start, site or place, and duration or end.
    incident_duration
        The duration of incidents that give none, such as ``"30min"``.
    origin, destination
        The columns of the nodes at which a trip starts and ends. These and the next three options
        make the rows trips, to be counted by pair of nodes for :class:`SIHP`.
    count
        The column of how many trips each row stands for.
    bin
        The length of the bins that trips are counted in, such as ``"1h"``.
    busiest
        Keep only so many of the nodes, those with the most trips.
    nodes
        A table of the coordinates of the nodes or sites.

    Returns
    -------
    Events
        The events, sorted by time, with their window and any region.

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in two ways.

    Warns
    -----
    DataWarning
        If rows are left out, the record has long gaps, or the reading as a whole is in doubt.

    Examples
    --------
    >>> events = stpp.read_events("pickups.csv", region="-74,40.74,-73.96,40.77")
    >>> len(events)
    160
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
