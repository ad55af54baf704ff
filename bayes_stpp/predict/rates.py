"""The conditional intensity at any times and places, for each posterior draw."""

from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.events import Events
from bayes_stpp.data.projection import convert
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.distributions.process import no_intensity
from bayes_stpp.errors import InputError, listing, unknown
from bayes_stpp.intensities.base import Params, Term, Terms
from bayes_stpp.intensities.level.adaptive import AdaptiveLevel
from bayes_stpp.intensities.level.likelihood import predicted_level
from bayes_stpp.intensities.paths import count_draws, params_at
from bayes_stpp.io.output import netcdf_times
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.predict.posterior import Posterior, observe, spread_out

_PLACE_COLUMNS = (("x", "y"), ("longitude", "latitude"), ("lon", "lat"))
_COLUMNS = ("time", *(name for pair in _PLACE_COLUMNS for name in pair), "mark", "site", "sequence")


def intensity(
    fit: Posterior, points: Any, events: Events | None = None, *, draws: int | None = None
) -> xr.DataArray:
    """Return the rate at each point, given the events strictly before it, ``[draw, point]``.

    It includes the level that earlier days predict, except for a fit in format 1. Past the end of
    the record it assumes that no event has come since: use :func:`forecast` there.

    Parameters
    ----------
    fit
        A fitted model.
    points
        A DataFrame, or a dict of columns. It has ``time``, and may have a place (``x`` and ``y``,
        or ``longitude`` and ``latitude``, in the training events' coordinates), a ``mark`` or
        ``site``, and a ``sequence``. With no mark the rate is summed over marks. With neither
        place nor mark it is the total over the region, per day.
    events
        The history and context; by default the training events.
    draws
        The most posterior draws to use; by default all.

    Returns
    -------
    xarray.DataArray
        The rate in events per day per km², which is zero outside the region.

    Examples
    --------
    >>> stpp.intensity(fit, {"time": ["2021-03-10 08:00", "2021-03-10 20:00"]}).unit
    'events per day'
    """
    program, data = observe(fit.program, events)
    if program.domain.bins is not None:
        raise no_intensity()
    if draws is not None and draws < 1:
        raise InputError(f"The intensity needs at least one draw, not {draws}.")
    frame = _frame(points)
    time = _times(program, frame)
    rate, per_area = _rate(program, program.rounding.spread(data), frame, time)
    kept = spread_out(fit.draws, draws or count_draws(fit.draws))
    with torch.no_grad():
        rates = torch.stack([rate(params_at(kept, draw)) for draw in range(count_draws(kept))])
    clock = program.domain.clock
    coords = {str(name): ("point", column.to_numpy()) for name, column in frame.items()}
    coords["time"] = ("point", netcdf_times(clock, time))
    unit = f"events per {clock.unit}" + (" per km²" if per_area else "")
    return xr.DataArray(rates.numpy(), coords, ("draw", "point"), "intensity", {"unit": unit})


def _frame(points: Any) -> pd.DataFrame:
    """Return the columns that describe the points."""
    try:
        frame = pd.DataFrame(points).rename(columns=lambda name: str(name).lower())
    except (TypeError, ValueError):
        raise InputError(
            "The points must be a DataFrame, or a dict of columns of which at least one is a list."
        ) from None
    if "time" not in frame or frame.empty:
        raise InputError(f"The points need rows and a column time. They have: {listing(frame)}.")
    frame = frame[[name for name in _COLUMNS if name in frame]]
    if frame.isna().any(axis=None):
        raise InputError(f"The points have blanks in {listing(frame.columns[frame.isna().any()])}.")
    return frame


def _times(program: Program, frame: pd.DataFrame) -> Floats:
    clock = program.domain.clock
    column = frame["time"]
    if clock.dated and pd.api.types.is_datetime64_any_dtype(column):
        time = clock.from_stamps(column)
    else:
        codes, distinct = pd.factorize(column)
        time = np.array([clock.time(value) for value in distinct])[codes]
    if time.min() < program.intensity.earliest:
        raise InputError(f"The model has no rate before {clock.label(program.intensity.earliest)}.")
    return time


def _rate(
    program: Program, data: Observation, frame: pd.DataFrame, time: Floats
) -> tuple[Term, bool]:
    """Prepare the rate at the points, and tell whether it is for a unit of area."""
    domain = program.domain
    sequence = _numbers(frame, ("sequence",), data.sequences)
    if sequence is None and len(data.window) > 1:
        raise InputError("The events are in several sequences, so the points need a sequence.")
    if sequence is None:
        sequence = np.zeros(len(time), dtype=np.int64)
    mark = _numbers(frame, ("mark", "site"), domain.marks)
    place = _places(frame)
    if place is None and mark is None:
        moments = Table.of(time, sequence=sequence)
        total = program.intensity.total_rate(data.table, moments)
        background = program.intensity.background_rate(data.table, moments)
        return _levelled(program, data, moments, lambda p: (background(p), total(p))), False
    xy = np.zeros((len(time), 2))
    rows = np.arange(len(time))
    if domain.region is not None:
        if place is None:
            raise InputError("The fit has coordinates, so the rate of a mark needs x and y too.")
        place = convert(place, program.events.crs, domain.region.crs)
        rows = rows[domain.region.covers(place)]
        xy[rows] = domain.region.projection.to_km(place[rows])
    elif place is not None:
        raise InputError("The fit has no coordinates, so the points take no place.")
    if not len(rows):
        return lambda params: torch.zeros(len(time), dtype=torch.float64), True
    if mark is None:
        marks = np.tile(np.arange(domain.kinds), len(rows))
        rows = rows.repeat(domain.kinds)
    else:
        marks = mark[rows]
    queries = Table.of(time[rows], xy[rows], marks, sequence=sequence[rows])
    terms = program.intensity.split_terms(data.table, queries, Segments.none())

    def parts(params: Params) -> tuple[Tensor, Tensor]:
        split = terms(params)
        background = split.log_background.exp()
        return background, background + (0.0 if split.excitation is None else split.excitation)

    rate = _levelled(program, data, queries, parts)
    zeros = torch.zeros(len(time), dtype=torch.float64)
    point = torch.from_numpy(rows)
    return lambda params: zeros.index_add(0, point, rate(params)), place is not None


def _levelled(program: Program, data: Observation, moments: Table, parts: Terms) -> Term:
    """Apply the level to ``parts``, which gives the background's rate and the whole rate."""
    if not isinstance(program.level, AdaptiveLevel):
        return lambda params: parts(params)[1]
    predicted = predicted_level(program.level, program.intensity, data, moments)

    def rate(params: Params) -> Tensor:
        (slow, level), (background, whole) = predicted(params), parts(params)
        return level * (whole + (slow - 1) * background)

    return rate


def _places(frame: pd.DataFrame) -> Floats | None:
    for first, second in _PLACE_COLUMNS:
        if first in frame or second in frame:
            try:
                return frame[[first, second]].to_numpy(dtype=float)
            except (KeyError, ValueError):
                raise InputError(f"A place needs numbers in both {first} and {second}.") from None
    return None


def _numbers(frame: pd.DataFrame, columns: tuple[str, ...], names: tuple[str, ...]) -> Ints | None:
    """Number the labels in the first of some columns that the frame has."""
    column = next((name for name in columns if name in frame), None)
    if column is None:
        return None
    labels = frame[column].astype(str).to_numpy()
    numbers = pd.Index(names).get_indexer(labels)
    if (numbers < 0).any():
        raise unknown(column, labels[numbers < 0][0], names)
    return numbers.astype(np.int64)
