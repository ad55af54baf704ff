"""Covariates from a table with times, a table keyed by zone, or polygons with properties."""

import os
import warnings

import numpy as np
import pandas as pd

from bayes_stpp.data.clock import Clock
from bayes_stpp.data.context import Context
from bayes_stpp.data.context.covariates import TimeCovariates, ZoneCovariates
from bayes_stpp.data.events import Events
from bayes_stpp.data.region import Zones
from bayes_stpp.errors import DataWarning, InputError, listing
from bayes_stpp.io.context.auxiliary import AuxiliaryTable
from bayes_stpp.io.formats.raw_table import RawTable, as_text, is_blank, squash
from bayes_stpp.io.formats.shapes import read_zones, split_suffix
from bayes_stpp.io.options import ReadOptions
from bayes_stpp.io.parse.columns import given_columns, named
from bayes_stpp.io.parse.kinds import is_numeric, time_kind
from bayes_stpp.io.parse.names import PARTS, says_date
from bayes_stpp.io.parse.numbers import parse_numbers
from bayes_stpp.io.parse.parts import find_parts
from bayes_stpp.ops.arrays import Floats

#: What weather services and statisticians write for a missing value.
_SENTINELS = (99.99, 999.9, 9999.9, 999.99, 9999, 99999, -99, -999, -9999, -99.9, -999.9)
_HOLIDAYS = "If it is a list of holidays, give it as --holidays."
_SHAPE_ENDINGS = (".geojson", ".shp", ".gpkg")


def read_covariates(events: Events, options: ReadOptions, notes: list[str]) -> Context:
    """Read each of ``options.covariates``, adding to ``notes`` what was assumed."""
    found = Context()
    sources = (
        options.covariates if isinstance(options.covariates, list | tuple) else [options.covariates]
    )
    for source in sources:
        wanted = None
        if isinstance(source, str | os.PathLike):
            source, wanted = split_suffix(str(source))
        read: TimeCovariates | ZoneCovariates
        if isinstance(source, str) and source.lower().endswith(_SHAPE_ENDINGS):
            zones = read_zones(source, events.crs)
            sheet = RawTable(os.path.basename(source), pd.DataFrame(zones.properties))
            read = _by_zone(sheet, zones, _chosen(sheet, wanted, []), notes)
        else:
            read = _from_table(AuxiliaryTable(source, events, options, notes), wanted)
        key = "time_covariates" if isinstance(read, TimeCovariates) else "zone_covariates"
        if key in found:
            raise InputError("Give at most one file of covariates by time and one by zone.")
        if isinstance(read, TimeCovariates):
            found["time_covariates"] = read
        else:
            found["zone_covariates"] = read
        notes.append(f"Covariates by {key.split('_')[0]}: {listing(read.names)}.")
    return found


def warn_if_constant(events: Events) -> None:
    """Name the covariates that never change in the window, so that they can explain nothing."""
    if by_time := events.context.get("time_covariates"):
        overlaps = np.diff(np.clip(by_time.edges, events.start, events.end)) > 0
        remedy = f"Each row holds until the next, so add rows for the other times. {_HOLIDAYS}"
        values = by_time.values[overlaps] if overlaps.any() else by_time.values
        _warn_if_constant(by_time.names, values, "window", remedy)
    if by_zone := events.context.get("zone_covariates"):
        _warn_if_constant(by_zone.names, by_zone.values, "region", "Choose with FILE:COL,COL.")


def _warn_if_constant(names: tuple[str, ...], values: Floats, over: str, remedy: str) -> None:
    if len(constant := np.array(names)[(values == values[0]).all(axis=0)]):
        warnings.warn(
            f"The covariate {listing(constant)} is constant over the {over}, so its effect cannot "
            f"be learned. {remedy}",
            DataWarning,
            stacklevel=4,
        )


def _from_table(table: AuxiliaryTable, wanted: str | None) -> TimeCovariates | ZoneCovariates:
    sheet, events = table.sheet, table.events
    zones = events.region.zones if events.region is not None else None
    dated = any(
        time_kind(sheet.frame[column]) in ("stamp", "date", "month") for column in sheet.frame
    )
    dated = dated or set(PARTS[:2]) <= set(find_parts(sheet))
    dated = dated or any(says_date(column) for column in named(sheet, "time")[1])
    if dated or named(sheet, "time")[0]:
        columns = table.time_columns()
        table.drop_margins(columns[0])
        return _by_time(table, table.times(columns), _chosen(sheet, wanted, columns))
    for key in sheet.frame:
        names = pd.Index(as_text(sheet.frame[key]).map(squash))
        for labels in zones.properties.values() if zones and names.is_unique else ():
            rows = names.get_indexer([squash(label) for label in labels])
            if zones and (rows >= 0).mean() > 0.5:
                if (rows < 0).any():
                    absent = np.array(labels)[rows < 0]
                    raise InputError(f"{sheet.name} has no row for the zone(s) {listing(absent)}.")
                ordered = RawTable(sheet.name, sheet.frame.iloc[rows], decimal=sheet.decimal)
                return _by_zone(ordered, zones, _chosen(sheet, wanted, [key]), table.notes)
    raise InputError(
        f"The covariates in {sheet.name} have no time column, and no column that names the zones "
        "of the --region file."
    )


def _chosen(sheet: RawTable, wanted: str | None, keys: list[str]) -> list[str]:
    if wanted:
        return given_columns(sheet, wanted)
    columns = [
        c
        for c in sheet.frame
        if c not in keys and is_numeric(sheet.frame[c].replace({True: 1, False: 0}))
    ]
    if not columns:
        raise InputError(
            f"{sheet.name} has no column of numbers to use as a covariate. {_HOLIDAYS}"
        )
    return columns


def _numbers(sheet: RawTable, name: str, notes: list[str]) -> Floats:
    column = sheet.frame[name]
    values = parse_numbers(column, likely=sheet.decimal)
    if (bad := np.isnan(values) & ~is_blank(as_text(column))).any():
        raise InputError(
            f"In {sheet.name}, {name} has {column[bad].iloc[0]!r}, which is not a number."
        )
    coded = np.isin(values, _SENTINELS)
    others = values[~coded & np.isfinite(values)]
    if len(others):
        # A code stands far outside the real values, where a pressure of 999.9 does not.
        coded &= np.abs(values - np.median(others)) > 3 * np.ptp(others)
    if coded.any():
        notes.append(f"In the covariate {name}, {values[coded][0]:g} was taken to mean missing.")
    return np.where(coded, np.nan, values)


def _by_zone(sheet: RawTable, zones: Zones, names: list[str], notes: list[str]) -> ZoneCovariates:
    values = np.column_stack([_numbers(sheet, name, notes) for name in names])
    if len(lacking := np.array(names)[np.isnan(values).any(axis=0)]):
        raise InputError(
            f"In {sheet.name}, some zones have no value for {listing(lacking)}. Fill them in, or "
            "choose columns with FILE:COL,COL."
        )
    return ZoneCovariates(tuple(names), zones, values)


def _by_time(table: AuxiliaryTable, times: Floats, names: list[str]) -> TimeCovariates:
    sheet, clock = table.sheet, table.events.clock
    frame = pd.DataFrame({name: _numbers(sheet, name, table.notes) for name in names}, times)
    frame = frame.sort_index(kind="stable")
    if len(frame) < 2:
        raise InputError(f"{sheet.name} needs at least two rows of covariates.")
    repeated = frame.index.duplicated()
    if repeated.mean() > 0.01:
        raise InputError(
            f"{sheet.name} has several rows for {clock.label(frame.index[repeated][0])}. "
            "Covariates vary either by time or by zone, so give one row for each time."
        )
    if repeated.any():  # As when a clock goes back.
        table.notes.append(f"{repeated.sum()} repeated time(s) in {sheet.name} were averaged.")
        frame = frame.groupby(level=0).mean()
    if len(empty := frame.columns[frame.isna().all()]):
        raise InputError(
            f"In {sheet.name}, {listing(empty)} has no values. Choose with FILE:COL,COL."
        )
    if holes := {name: count for name, count in frame.isna().sum().items() if count}:
        counts = listing(f"{count:,} of {name}" for name, count in holes.items())
        table.notes.append(f"Missing covariates were filled with the last known value: {counts}.")
    starts = frame.index.to_numpy()
    steps = np.diff(clock.local(starts))
    if steps.max() > 3 * np.median(steps):
        after = clock.label(starts[steps.argmax()])
        table.notes.append(f"{sheet.name} has a gap after {after}, over which its values are held.")
    values = frame.ffill().bfill().to_numpy()
    return TimeCovariates(tuple(names), np.append(starts, _last_end(starts, steps, clock)), values)


def _last_end(starts: Floats, steps: Floats, clock: Clock) -> float:
    """Let the last row hold for the usual step, or to the end of its month if rows are months."""
    step = float(np.median(steps))
    if clock.dated and 28 <= step <= 31:
        return float(clock.from_stamps(clock.stamps(starts[-1:]) + pd.DateOffset(months=1))[0])
    return clock.shift(float(starts[-1]), round(step, 9) if round(step, 9) % 1 == 0 else step)
