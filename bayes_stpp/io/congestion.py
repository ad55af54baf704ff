"""Congestion events from sensors' readings of speed or flow."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_stpp.data.clock import DurationLike
from bayes_stpp.errors import DataWarning, InputError, listing
from bayes_stpp.io.context.network import SITE_COLUMNS
from bayes_stpp.io.formats.raw_table import RawTable, as_text, is_blank
from bayes_stpp.io.formats.tables import Source, read_sheet
from bayes_stpp.io.options import ReadOptions
from bayes_stpp.io.parse import columns
from bayes_stpp.io.parse.numbers import parse_numbers
from bayes_stpp.io.parse.times import parse_times
from bayes_stpp.ops.arrays import Bools, Floats

#: Readings further apart than this many usual steps have a gap between them.
_GAP = 1.5
#: The share of a step within which two lengths of time count as equal.
_SLACK = 1e-3


def congestion_events(
    source: Source,
    *,
    speed_below: float | None = None,
    flow_above: float | None = None,
    lanes: Source | Mapping[str, float] | None = None,
    lasting: DurationLike | None = None,
    clearing: DurationLike | None = None,
    missing: float | None = None,
    time: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Find the onsets of congestion, as a table that ``read_events`` takes.

    Parameters
    ----------
    source
        A time column and one column a sensor; or one row a reading, with a time, a site and a
        column named ``speed`` or ``flow``.
    speed_below, flow_above
        The threshold, in the readings' own unit. Give one of them.
    lanes
        Each site's number of lanes, as a mapping or as a table with a column ``lanes``. With it,
        ``flow_above`` is the capacity of one lane.
    lasting
        The least duration of an episode. By default one reading is enough.
    clearing
        Episodes with less than this between them are one.
    missing
        A value, such as 0, that stands for no reading.
    time, dayfirst
        As for :func:`read_events`.

    Returns
    -------
    pandas.DataFrame
        ``time``, ``site`` and ``end``. An episode is an event only if the reading just before it
        shows free flow; a warning counts those that began unseen.

    Examples
    --------
    >>> onsets = stpp.congestion_events("speeds.csv", speed_below=30, lasting="15min")
    >>> jams = stpp.read_events(onsets, site="site")
    """
    threshold = flow_above if speed_below is None else speed_below
    if threshold is None or None not in (speed_below, flow_above):
        raise InputError("Give one threshold: --speed-below or --flow-above.")
    if not 0 < threshold < np.inf:
        raise InputError(f"The threshold must be a positive number, not {threshold}.")
    if lanes is not None and flow_above is None:
        raise InputError("Lanes scale a capacity, so they need --flow-above.")
    options = ReadOptions(dayfirst=dayfirst)
    sheet = read_sheet(source, options)
    if sheet.broken:
        raise InputError(
            f"Line {min(sheet.broken)} of {sheet.name} has more cells than the header."
        )
    names = columns.given_columns(sheet, time) if time else columns.time_columns(sheet)
    times = parse_times(
        [sheet.frame[name] for name in names], options, {"from_1904": sheet.from_1904}
    )
    _refuse(sheet, np.isnan(times.days), names[0], "a time")
    readings = _by_sensor(sheet, times.days, names, "flow" if speed_below is None else "speed")
    if len(readings) < 2 or readings.empty:
        raise InputError(f"{sheet.name} needs readings at two times or more.")
    if missing is not None:
        readings = readings.mask(readings == missing)
    if lanes is not None:
        readings = readings / _lanes(lanes, list(readings.columns))
    days, clock = readings.index.to_numpy(), times.clock
    step = float(np.median(np.diff(days)))
    limits = [0.0 if length is None else clock.duration(length) for length in (lasting, clearing)]
    found, unseen = [], 0
    for site, column in readings.items():
        values = column.dropna()
        jammed = values > threshold if speed_below is None else values < threshold
        start, end, seen = _episodes(values.index.to_numpy(), jammed.to_numpy(), step, *limits)
        found.append(pd.DataFrame({"time": start[seen], "site": site, "end": end[seen]}))
        unseen += int((~seen).sum())
    if unseen:
        warnings.warn(
            f"Left out {unseen:,} episode(s) that began before the record or in a gap in it.",
            DataWarning,
            stacklevel=2,
        )
    frame = pd.concat(found).sort_values(["time", "site"], ignore_index=True)
    return frame.assign(**{name: clock.stamps(frame[name].to_numpy()) for name in ("time", "end")})


def _episodes(
    days: Floats, jammed: Bools, step: float, lasting: float, clearing: float
) -> tuple[Floats, Floats, Bools]:
    """Return each episode's start and end, and whether its start was seen."""
    follows = np.diff(days, prepend=-np.inf) < _GAP * step
    continues = jammed & np.roll(jammed, 1) & follows
    first, last = (
        np.flatnonzero(jammed & ~continues),
        np.flatnonzero(jammed & ~np.roll(continues, -1)),
    )
    start, end = days[first], days[last] + step
    opens = start - np.append(-np.inf, end)[:-1] >= clearing - _SLACK * step
    start, end, seen = start[opens], end[np.roll(opens, -1)], follows[first][opens]
    kept = end - start >= lasting - _SLACK * step
    return start[kept], end[kept], seen[kept]


def _refuse(sheet: RawTable, bad: Bools, column: str, needed: str) -> None:
    if bad.any():
        cells = as_text(sheet.frame[column])[bad]
        raise InputError(
            f"On line {cells.index[0]} of {sheet.name}, {column} is {cells.iloc[0]!r}: {needed} "
            "is needed."
        )


def _numbers(sheet: RawTable, column: str) -> Floats:
    values = parse_numbers(sheet.frame[column], likely=sheet.decimal)
    if np.isnan(values).any():
        blank = is_blank(as_text(sheet.frame[column])).to_numpy(dtype=bool)
        _refuse(sheet, np.isnan(values) & ~blank, column, "a number or an empty cell")
    return values


def _site_column(sheet: RawTable) -> str | None:
    return next(filter(None, map(sheet.find, SITE_COLUMNS)), None)


def _by_sensor(
    sheet: RawTable, days: Floats, time_columns: list[str], quantity: str
) -> pd.DataFrame:
    """Arrange the readings with a row for each time and a column for each sensor."""
    if (site := _site_column(sheet)) is None:
        _refuse(sheet, pd.Index(days).duplicated(), time_columns[0], "one row for each time")
        sensors = [name for name in sheet.frame.columns if name not in time_columns]
        return pd.DataFrame({name: _numbers(sheet, name) for name in sensors}, days).sort_index()
    sites = as_text(sheet.frame[site])
    _refuse(sheet, is_blank(sites).to_numpy(dtype=bool), site, "a site")
    index = pd.MultiIndex.from_arrays([days, sites.to_numpy(dtype=object)])
    _refuse(sheet, index.duplicated(), site, "one reading for each site and time")
    return pd.Series(_numbers(sheet, sheet.column(quantity)), index).unstack()


def _lanes(lanes: Source | Mapping[str, float], sites: list[str]) -> Floats:
    if not isinstance(lanes, Mapping):
        sheet = read_sheet(lanes, ReadOptions())
        names = as_text(sheet.frame[_site_column(sheet) or sheet.column("site")])
        lanes = dict(zip(names, _numbers(sheet, sheet.column("lanes")), strict=True))
    known = {str(site): count for site, count in lanes.items()}
    if lacking := [site for site in sites if not known.get(site, 0) > 0]:
        raise InputError(f"The site(s) {listing(lacking, 10)} need a positive number of lanes.")
    return np.array([known[site] for site in sites], dtype=float)
