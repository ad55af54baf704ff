"""An account of events as they were read, as plain data and in words."""

from typing import Any

import numpy as np

from bayes_stpp.data.events import Events
from bayes_stpp.data.projection import FLAT, Projection
from bayes_stpp.data.region import Region, distinct
from bayes_stpp.data.resolution import Resolution
from bayes_stpp.data.table import Table
from bayes_stpp.errors import InputError, listing
from bayes_stpp.io.output import netcdf_times
from bayes_stpp.io.parse.record import long_gaps


def describe(events: Events) -> dict[str, Any]:
    """Describe the events in their window. Times are on the local clock."""
    scored, clock, reading = events.take(events.scored), events.clock, events.reading
    if not len(scored.time):
        raise InputError(f"There are no events in the window from {events.span}.")

    def written(times: Any) -> list[Any]:
        local = netcdf_times(clock, np.asarray(times)).tolist()
        return [time.isoformat() for time in local] if clock.dated else local

    notes, region, xy = list(reading.notes), events.region, np.zeros(2)
    if scored.place is not None:
        if region is None and len(distinct(scored.place)) >= 3:
            region = Region.infer(scored.place, events.crs)
            strays = int((~region.covers(scored.place)).sum())
            lost = f", leaving out {strays:,} event(s) at stray places" if strays else ""
            notes.append(
                f"No region was given. A fit would infer one of {region.area:,.0f} km²{lost}."
            )
        around = Projection.around((*scored.place[0], *scored.place[0]), events.crs)
        xy = (around if region is None else region.projection).to_km(scored.place)
    found = Resolution.detect(
        Table.of(scored.time, xy),
        clock,
        scored.place is not None,
        events.crs not in FLAT,
        events.months,
    )
    first, last = written(scored.time[[0, -1]])
    marks = (
        {}
        if scored.mark is None
        else dict(
            zip(
                scored.mark.names,
                np.bincount(scored.mark.codes, scored.count).astype(int).tolist(),
                strict=False,
            )
        )
    )
    return {
        "events": len(events),
        "start": first,
        "end": last,
        "bounds": events.bounds,
        "dropped": reading.dropped,
        "history": events.total - len(events),
        "window": written([events.start, events.end]),
        "timezone": clock.timezone,
        "crs": None if scored.place is None else events.crs,
        "area": None if events.region is None else events.region.area,
        "columns": reading.columns,
        "marks": marks,
        "sequences": len(events.window),
        "resolution": {"time": found.time, "space": found.space},
        "gaps": []
        if events.own_windows
        else [written(gap) for gap in long_gaps(scored.time, clock)],
        "notes": notes + (found.describe(clock) if events.bins is None else []),
    }


def rows_of(found: dict[str, Any]) -> dict[str, str]:
    """Write what :func:`describe` found as labelled lines."""
    zone = f" ({found['timezone']})" if found["timezone"] else ""
    rows = {
        "Events": f"{found['events']:,}",
        "History": found["history"] and f"{found['history']:,} earlier events",
        "First, last": f"{found['start']}, {found['end']}{zone}",
        "Window": "{} to {}".format(*found["window"]),
        "Bounds": found["bounds"]
        and listing(f"{edge:.5f}" for edge in found["bounds"]) + " (W, S, E, N)",
        "Region": found["area"] and f"{found['area']:,.1f} km²",
        "Marks": found["marks"]
        and listing((f"{name} ({n:,})" for name, n in found["marks"].items()), 10),
        "Sequences": found["sequences"] > 1 and f"{found['sequences']:,}",
        "Columns": "; ".join(f"{role}: {names}" for role, names in found["columns"].items()),
        "Left out": listing(f"{reason} ({count:,})" for reason, count in found["dropped"].items()),
    }
    return {label: value for label, value in rows.items() if value}


def in_words(found: dict[str, Any]) -> str:
    """Lay out what :func:`describe` found, with its notes."""
    lines = [f"{label:<14}{value}" for label, value in rows_of(found).items()]
    return "\n".join([*lines, *[""] * bool(found["notes"]), *found["notes"]])
