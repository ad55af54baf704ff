"""Time zones: from wall times and their offsets to one clock."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from bayes_stpp.data.clock import Clock
from bayes_stpp.errors import InputError
from bayes_stpp.io.parse.stamps import ZONES
from bayes_stpp.ops.arrays import Floats

#: Tried first when a zone is inferred from offsets, since many zones keep the same time.
_FAMILIAR = (
    "America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles",
    "Europe/London", "Europe/Berlin", "Europe/Helsinki", "Australia/Sydney", "Pacific/Auckland",
)  # fmt: skip

#: What abbreviations also mean: China, the Philippines, Bangladesh and eastern Australia.
_ALSO = {"cst": 8, "pst": 8, "bst": 6, "est": 10, "edt": 11}


def abbreviations(zone: str | None) -> dict[str, float]:
    """Return each abbreviation's offset in hours, as people in this zone would mean it."""
    offsets: dict[str, float] = dict(ZONES)
    for day in ("2020-01-15", "2020-07-15") if zone else ():
        stamp = pd.Timestamp(day, tz=check_zone(zone or ""))
        hours = stamp.utcoffset() / datetime.timedelta(hours=1)
        offsets |= {name: hours for name, other in _ALSO.items() if other == hours}
        if (own := str(stamp.tzname()).lower()) in offsets:
            offsets[own] = hours
    return offsets


def check_zone(name: str) -> str:
    """Refuse a time zone that is neither a known name nor an offset such as -05:00."""
    if re.fullmatch(r"[-+](0\d|1[0-4]):[0-5]\d", name):
        return name
    try:
        return zoneinfo.ZoneInfo("UTC" if name.lower() == "utc" else name).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"Unknown time zone {name!r}. Use a name such as America/Chicago."
        ) from None


def place_on_clock(
    wall: Floats, offset: Floats, zone: str | None
) -> tuple[Floats, Clock, list[str]]:
    """Turn wall times in microseconds, with offsets in minutes or NaN, into days on one clock."""
    known, notes = np.isfinite(wall), []
    stated, local = known & np.isfinite(offset), known & np.isnan(offset)
    instants = _index(wall[stated] - offset[stated] * 60e6).tz_localize("UTC")
    if zone is None and stated.any():
        zone = _infer(instants, offset[stated])
        notes.append(f"The local clock was taken to be {zone}. If it is not, give --timezone.")
    clock, days = Clock(True, zone and check_zone(zone)), np.full(len(wall), np.nan)
    days[stated], days[local] = clock.from_stamps(instants), clock.from_stamps(_index(wall[local]))
    if clock.timezone and local.any():
        naive = _index(wall[local])
        doubtful = naive.tz_localize(clock.timezone, ambiguous="NaT", nonexistent="NaT").isna()
        if doubtful.any():
            notes.append(
                f"{doubtful.sum():,} time(s) fall in an hour that daylight saving skips or "
                "repeats. Skipped ones were moved an hour on, and repeated ones taken as the first."
            )
    return days, clock, notes


def _index(microseconds: Floats) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(microseconds.astype(np.int64).astype("datetime64[us]"))


def _infer(instants: pd.DatetimeIndex, offset: Floats) -> str:
    """Find a zone whose daylight saving gives these offsets; else take the commonest as fixed."""
    values, first, counts = np.unique(offset, return_index=True, return_counts=True)
    if len(values) == 2:
        for name in (*_FAMILIAR, *sorted(zoneinfo.available_timezones())):
            # Two times rule out nearly every zone, before all of them are checked.
            if all(
                (_offsets(instants[rows], name) == offset[rows]).all()
                for rows in (first, slice(None))
            ):
                return name
    minutes = int(values[counts.argmax()])
    fixed = datetime.timezone(datetime.timedelta(minutes=minutes))
    return str(fixed).removeprefix("UTC") or "UTC"


def _offsets(instants: pd.DatetimeIndex, name: str) -> Floats:
    difference = instants.tz_convert(name).tz_localize(None) - instants.tz_localize(None)
    return (difference / pd.Timedelta(minutes=1)).to_numpy()
