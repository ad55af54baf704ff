"""Coordinates from two columns or a column of points, and the system that they are in."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_stpp.data.projection import DEGREES, FLAT, area_of_use, convert, is_angular, parse_crs
from bayes_stpp.data.region import Region
from bayes_stpp.errors import DataWarning, InputError
from bayes_stpp.io.formats.raw_table import as_text, is_blank, squash
from bayes_stpp.io.formats.shapes import read_region
from bayes_stpp.io.options import ReadOptions
from bayes_stpp.io.parse.columns import POINT
from bayes_stpp.io.parse.kinds import sample
from bayes_stpp.io.parse.names import says_degrees
from bayes_stpp.io.parse.numbers import MARKED_ANGLE, parse_angles, parse_numbers
from bayes_stpp.ops.arrays import Bools, Floats

#: Flat coordinates this large are metres or feet on a map, and not kilometres.
_PROJECTED = 20_000
#: Almost nothing happens nearer the poles than this, but many swapped cities land there.
_INHABITED = (-65.0, 80.0)
#: A system is often used this many degrees beyond its stated area, as a UTM zone is for a country.
_AREA_MARGIN = 3.0
_FARTHEST_FLAT = 1e12


@dataclass(eq=False)
class Places:
    """``[rows, 2]`` coordinates in ``crs``, with the rows that cannot be used, by reason."""

    xy: Floats
    crs: str
    region: Region | None
    faults: dict[str, Bools]
    notes: list[str]


def parse_places(columns: list[pd.Series], options: ReadOptions, usual: dict[str, Any]) -> Places:
    """Read places and the region. ``usual`` is as in ``times.parse_times``."""
    notes: list[str] = []
    names = [str(column.name) for column in columns]
    blank = np.any(
        [is_blank(as_text(c)) if c.dtype.kind not in "iuf" else c.isna() for c in columns], axis=0
    )
    crs = None if options.crs is None else parse_crs(options.crs)
    marked = any(sample(column).str.contains(MARKED_ANGLE).any() for column in columns)
    degrees = marked or all(map(says_degrees, names)) or len(columns) == 1
    if len(columns) == 1:
        xy = _points(columns[0], notes)
    elif degrees and (crs is None or is_angular(crs)):
        xy = np.column_stack([parse_angles(column) for column in columns])
    else:
        xy = np.column_stack(
            [parse_numbers(c, options.decimal, usual.get("decimal")) for c in columns]
        )
    missing, zero = np.isnan(xy).any(axis=1), (xy == 0).all(axis=1)
    real = xy[~missing & ~zero].clip(-1e15, 1e15)
    if degrees and len(columns) == 2 and (crs is None or is_angular(crs)):
        _check_decimal_point(columns, real, crs or usual.get("crs"))
    if not len(real):
        real = np.zeros((1, 2))
    crs = _system(real, crs, degrees, names, usual, notes)
    _check_area(real, crs, names, notes)
    region = None if options.region is None else read_region(options.region, crs)
    if is_angular(crs) and _swapped(real, region, certain=options.y is not None):
        xy = xy[:, ::-1].copy()
        notes.append(
            f"Longitude and latitude were the wrong way round in {' and '.join(names)}, and were "
            "swapped."
        )
        if len(columns) == 2:
            warnings.warn(
                f"{notes[-1]} To prevent that, give --x and --y.", DataWarning, stacklevel=4
            )
    faults = {"no coordinates": missing & blank, "unreadable coordinates": missing & ~blank}
    if crs not in FLAT:
        faults["coordinates of (0, 0)"] = zero
        on_globe = np.nan_to_num(convert(np.nan_to_num(xy), crs, DEGREES), posinf=1e9)
        faults["impossible coordinates"] = (np.abs(on_globe) > [360, 90]).any(axis=1)
    else:
        faults["impossible coordinates"] = (np.abs(xy) > _FARTHEST_FLAT).any(axis=1)
    return Places(xy, crs, region, faults, notes)


def _check_decimal_point(columns: list[pd.Series], xy: Floats, crs: str | None) -> None:
    """Refuse degrees that a spreadsheet has turned into whole numbers, or into thousands."""
    regrouped = any(
        sample(c).str.fullmatch(r"-?\d+([.,]\d{3}){2,}").mean() > 0.5
        for c in columns
        if len(sample(c))
    )
    too_large = len(xy) > 0 and ((np.abs(xy) > 360) & (xy % 1 == 0)).mean(axis=0).max() > 0.5
    if (regrouped or too_large) and (crs is None or is_angular(crs)):
        example = " and ".join(f"{c.name} {next(iter(sample(c)), '')}" for c in columns)
        raise InputError(
            f"Degrees such as {example} seem to have lost their decimal point, as when a "
            "spreadsheet takes it for a thousands mark. Export the file again from its source. If "
            "they are not degrees but metres or feet, name their system with --crs."
        )


def _check_area(xy: Floats, crs: str, names: list[str], notes: list[str]) -> None:
    """Warn of places far outside the area that their coordinate system was made for."""
    if (area := area_of_use(crs)) is None or not xy.any():
        return
    west, south, east, north = area
    middle = np.median(xy, axis=0)
    longitude, latitude = convert(np.array([middle, middle[::-1]]), crs, DEGREES).clip(-1e9, 1e9).T
    width = (east - west) % 360 or 360
    inside = (longitude - west + _AREA_MARGIN) % 360 <= width + 2 * _AREA_MARGIN
    inside &= (latitude >= south - _AREA_MARGIN) & (latitude <= north + _AREA_MARGIN)
    if inside[0] or abs(latitude[0]) > 90:  # Impossible places are dropped under their own name.
        return
    remedy = "Check --crs."
    if inside[1] and len(names) == 2:
        remedy = f"If {names[0]} is the northing, give --x '{names[1]}' --y '{names[0]}'."
    notes.append(
        f"In {crs} the events lie near longitude {longitude[0]:.1f}, latitude {latitude[0]:.1f}, "
        f"outside its area of use ({west:g},{south:g},{east:g},{north:g} as W,S,E,N). {remedy}"
    )
    warnings.warn(notes[-1], DataWarning, stacklevel=5)


def _points(column: pd.Series, notes: list[str]) -> Floats:
    text = as_text(column)
    parts = text.str.extract(POINT)
    xy = np.column_stack([parse_numbers(parts[index], ".") for index in parts])
    name, known = squash(str(column.name)), text[parts[0].notna()]
    # WKT and JSON put x first. A bare pair in parentheses, as portals write, puts latitude first.
    x_first = len(known) and re.match(r"(?i)point|srid|\[", known.iloc[0])
    y_first = name.startswith("lat") or not (x_first or name.startswith(("lon", "lng", "xy")))
    if y_first and len(known) and np.nanmedian(np.abs(xy)) <= 360:
        notes.append(f"The points in {column.name} were read as latitude, then longitude.")
        return xy[:, ::-1].copy()
    return xy


def _system(
    xy: Floats,
    crs: str | None,
    degrees: bool,
    names: list[str],
    usual: dict[str, Any],
    notes: list[str],
) -> str:
    """Settle the coordinate system, never taking projected numbers for degrees or the reverse."""
    middle, spread = np.median(xy, axis=0), np.ptp(np.quantile(xy, [0.05, 0.95], axis=0), axis=0)
    could_be_degrees = np.abs(middle).max() <= 360 and np.abs(middle).min() <= 90
    example = f"({middle[0]:.8g}, {middle[1]:.8g}) in {' and '.join(names)}"
    if crs is None and not (degrees and could_be_degrees):
        crs = usual.get("crs")
    if crs is None and could_be_degrees:
        # A city in degrees is a small patch far from zero, which flat coordinates seldom are.
        patch = spread.max() < 5 and np.abs(middle).max() > 10 * spread.max() > 0
        crs = DEGREES if degrees or patch else "km"
        if not degrees:
            kind = "degrees of longitude and latitude" if patch else "flat kilometres"
            notes.append(f"{' and '.join(names)} were read as {kind}. If they are not, give --crs.")
    elif crs is None and not degrees and np.abs(middle).max() < _PROJECTED and spread.max() < 2000:
        crs = "km"
        notes.append(
            f"{' and '.join(names)} were read as flat kilometres. If they are not, give --crs."
        )
    if crs is None or (is_angular(crs) and not could_be_degrees):
        raise InputError(
            f"Coordinates such as {example} are not degrees. Name their system with --crs, as in "
            "--crs EPSG:3435, or use --crs m or --crs km for flat coordinates."
        )
    if crs not in FLAT and not is_angular(crs) and could_be_degrees and spread.max() < 20:
        raise InputError(
            f"Coordinates such as {example} look like degrees, not {crs}. Leave out --crs."
        )
    return crs


def _swapped(xy: Floats, region: Region | None, certain: bool) -> bool:
    """Tell whether longitude and latitude are the wrong way round."""
    sample, latitude = xy[:: max(len(xy) // 2000, 1)], float(np.median(xy[:, 1]))
    if abs(latitude) > 90:
        evident = True
    elif region is not None and is_angular(region.crs):
        evident = bool(region.covers(sample[:, ::-1]).any() > region.covers(sample).any())
    else:
        low, high = _INHABITED
        return not certain and not low < latitude < high and low < float(np.median(xy[:, 0])) < high
    if evident and certain:
        raise InputError(
            "--x and --y seem to be swapped: --x is the longitude, and --y the latitude."
        )
    return evident
