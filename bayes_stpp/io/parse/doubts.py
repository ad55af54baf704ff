"""Checks of a reading as a whole. Each returns what to tell the user, or ``None``."""

import numpy as np
import pandas as pd

from bayes_stpp.data.clock import HOUR, Clock
from bayes_stpp.data.region import Region, distinct
from bayes_stpp.errors import listing
from bayes_stpp.io.formats.raw_table import RawTable
from bayes_stpp.io.parse import names, parts
from bayes_stpp.io.parse.columns import POINT
from bayes_stpp.io.parse.kinds import sample, sample_numbers, time_kind
from bayes_stpp.ops.arrays import Floats

#: Fewer rows than this show no pattern.
_ENOUGH_ROWS = 10
#: More columns than this that look like coordinates are a table of measurements.
_MAX_COORDINATES = 16
#: Events whose bounding box is under this share of the region fill a speck of it.
_SPECK = 0.005


def short_span(times: Floats, clock: Clock, used: list[str]) -> str | None:
    """Doubt sorted times that are all but the same, as the time of an export is."""
    if len(times) < _ENOUGH_ROWS or times[-1] - times[0] > (HOUR / 60 if clock.dated else 0):
        return None
    return (
        f"All {len(times):,} times in {listing(used)} are at about {clock.label(times[0])}. If "
        "that is when the file was made, name the events' own times with --time."
    )


def lone_part(sheet: RawTable, clock: Clock, used: list[str]) -> str | None:
    """Doubt plain numbers that are only the hour of the day, or the day of the month or year."""
    if clock.dated or len(sheet.frame) < parts.TELLING_ROWS:
        return None
    part = names.part_of(used[0])
    if part is None and names.has_word(used[0], "day") and names.has_word(used[0], "year"):
        part = "day"
    elif part not in ("day", "hour") or not parts.holds_part(sheet.frame[used[0]], part):
        return None
    return (
        f"The times are the plain numbers in {used[0]}, which look like only the {part} of a date. "
        "If other columns hold the rest, name them with --time, in the order year, month, day, "
        "hour."
    )


def unused_day(sheet: RawTable, used: list[str]) -> str | None:
    """Doubt a year and a month, beside a column that runs from 1 to 31."""
    for column in sheet.frame if len(used) == 2 else ():
        values = sample_numbers(sheet.frame[column])
        if np.isin(values, range(32)).all() and len(set(values)) > 15 and values.max() >= 28:
            return (
                f"The times are months alone, but {column} may hold the day. To use it, give "
                f"--time '{','.join([*used, column])}'."
            )
    return None


def unused_clock(sheet: RawTable, times: Floats, clock: Clock, used: list[str]) -> str | None:
    """Doubt times with no time of day, or no afternoon, beside a column that would give one."""
    if not clock.dated:
        return None
    of_day = clock.local(times[:: max(len(times) // 1000, 1)]) % 1
    unused = [c for c in sheet.frame if c not in used and not names.has_word(c, "other")]
    if not of_day.any():
        if likely := [column for column in unused if _looks_like_clock(sheet.frame[column])]:
            return (
                f"The times are dates alone, but {listing(likely)} may hold the time of day. To "
                f"use it, give --time '{','.join([*used, likely[0]])}'."
            )
    elif of_day.max() < 13 * HOUR:
        for column in unused:
            if set(sample(sheet.frame[column]).str.lower()) == {"am", "pm"}:
                return f"AM and PM in {column} were not used. Join them to the times in {used[-1]}."
    return None


def _looks_like_clock(column: pd.Series) -> bool:
    name = str(column.name)
    if names.has_word(name, "measure"):
        return False
    if time_kind(column) == "time":
        return True
    mentions = names.says_clock(name) or names.part_of(name) == "hour"
    has_afternoon = bool((sample_numbers(column) > 12).any())
    return mentions and has_afternoon and parts.holds_part(column, "hour")


def unused_places(sheet: RawTable, used: list[str]) -> str | None:
    """Doubt a reading with no places, of a table with columns that look like coordinates."""
    unused = [c for c in sheet.frame if c not in used and not names.has_word(c, "placeless")]
    likely = [column for column in unused if _looks_like_coordinate(sheet.frame[column])]
    if 2 <= len(likely) <= _MAX_COORDINATES or any(map(names.says_degrees, likely)):
        remedy = "name the longitude or easting with --x and the latitude or northing with --y"
    elif likely := [column for column in unused if _looks_like_points(sheet.frame[column])]:
        remedy = f"give --x '{likely[0]}'"
    else:
        return None
    return (
        f"The events were read with no places, but {listing(likely, 6)} may hold coordinates. To "
        f"use them, {remedy}; otherwise give --no-space."
    )


def _looks_like_coordinate(column: pd.Series) -> bool:
    cells, values = sample(column), sample_numbers(column)
    if len(cells) < _ENOUGH_ROWS or cells.nunique() < 3:
        return False
    if cells.str.contains(r"\d\s*[°º度].*[\dNSEW]").mean() > 0.5:
        return True
    if np.isnan(values).mean() > 0.5:
        return False
    values = values[~np.isnan(values)]
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
    if abs(middle) <= 180:  # Degrees come with several decimals.
        precise = cells.str.contains(r"[.,]\d{3}").mean() > 0.5
        return bool(precise and max(-low, high) <= 180 and max(-low, high) > 1)
    is_serial = (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()
    return bool(1e4 < abs(middle) < 1e9 and high - low < 0.5 * abs(middle) and not is_serial)


def _looks_like_points(column: pd.Series) -> bool:
    cells = sample(column)
    precise = cells.str.contains(r"\.\d{3}.*\.\d{3}")
    return len(cells) > 0 and (cells.str.match(POINT) & precise).mean() > 0.5


def speck(places: Floats, region: Region) -> str | None:
    """Doubt a region that is far larger than the area in which its events lie."""
    places = distinct(places[:: max(len(places) // 5000, 1)])
    if len(places) < 2 * _ENOUGH_ROWS:
        return None
    extent = np.ptp(np.quantile(region.projection.to_km(places), [0.01, 0.99], axis=0), axis=0)
    if extent.prod() > _SPECK * region.area:
        return None
    return (
        f"The events fill a speck of the region: about {extent.prod():,.3g} of its "
        f"{region.area:,.0f} km². A model would take that for clustering. Give a --region that "
        "covers only where events are recorded, or none."
    )
