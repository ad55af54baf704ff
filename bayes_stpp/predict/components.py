"""What drives the rate: the level, cycles, holidays, covariates and excitation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from bayes_stpp.core.program import Program
from bayes_stpp.data.clock import DurationLike, TimeLike
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.events import Events
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.process import no_intensity
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.background.calendar import CYCLES, DAYS, Calendar
from bayes_stpp.intensities.background.holidays import AROUND
from bayes_stpp.intensities.base import Params, Terms
from bayes_stpp.intensities.level.adaptive import AdaptiveLevel
from bayes_stpp.intensities.level.anchored import LevelLikelihood
from bayes_stpp.intensities.level.likelihood import predicted_level
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.io.output import netcdf_times
from bayes_stpp.ops.arrays import Floats, tensor
from bayes_stpp.predict.posterior import Posterior, observe, spread_out

#: A Monday, in days since 1970.
_MONDAY = 4
#: By default there are at most this many bins. A covariate is read at so many moments in each.
_MAX_BINS, _MOMENTS = 800, 24
_Variable = tuple[str, xr.DataArray]


def components(
    fit: Posterior,
    events: Events | None = None,
    *,
    start: TimeLike | None = None,
    every: DurationLike | None = None,
    draws: int = 100,
) -> xr.Dataset:
    """Split the rate into its parts, for each posterior draw. Only those in the model appear.

    Parameters
    ----------
    fit
        A fitted model.
    events
        Newer events to follow the level through; by default the training events.
    start, every
        Where ``time`` starts, by default with training; and the length of its bins.
    draws
        The most posterior draws to use.

    Returns
    -------
    xarray.Dataset
        All but ``excitation`` are factors on the background, so 1.2 means 20% more events.

        - ``level[draw, time]`` is the level that earlier events predict at each bin's start.
        - ``daily[draw, day_type, hour]``, ``weekly[draw, weekday]`` and
          ``yearly[draw, day_of_year]`` are the cycles, of which the first two average 1.
        - ``holidays[draw, holiday]`` is the factor on the day itself.
        - ``covariates[draw, covariate, time]`` is relative to the covariate's training mean.
        - ``zone_covariates[draw, zone_covariate]`` is for one standard deviation more.
        - ``excitation[draw, time]`` is the share of the rate that earlier events triggered.

    Examples
    --------
    >>> by_hour = stpp.components(fit)["daily"].median("draw")
    """
    program, data = observe(fit.program, events)
    if program.domain.bins is not None:
        raise no_intensity()
    if draws < 1:
        raise InputError(f"The components need at least one draw, not {draws}.")
    params, clock = spread_out(fit.draws, draws), program.domain.clock
    data = program.rounding.spread(data)
    edges = _edges(program, data, start, every)
    parts = dict(_level_and_excitation(program, data, edges, params))
    if (calendar := _calendar(program.intensity)) is not None:
        parts |= _cycles(calendar, params)
        parts |= _holidays(calendar, params)
        parts |= _covariates(calendar, edges, params)
    if "zone_effect" in params:
        names = list(program.domain.context["zone_covariates"].names)
        parts["zone_covariates"] = _factor(params["zone_effect"], zone_covariate=names)
    if "excitation" in parts:
        parts["excitation"] = parts.pop("excitation")  # It is no factor, so it goes last.
    return xr.Dataset(parts, {"time": netcdf_times(clock, edges[:-1])})


def _edges(
    program: Program, data: Observation, start: TimeLike | None, every: DurationLike | None
) -> Floats:
    clock, window = program.domain.clock, data.window
    first = program.events.start if start is None else clock.time(start)
    first = max(first, float(window.since.min()), program.intensity.earliest)
    last = float(window.end.max())
    if first >= last:
        raise InputError(f"The events end at {clock.label(last)}. Give an earlier --start.")
    step = program.domain.block
    if clock.dated and last - first >= 7:
        step = next(days for days in (1.0, 7.0, 28.0, 364.0) if last - first <= days * _MAX_BINS)
    return clock.bins(first, last, step if every is None else clock.period(every))


def _level_and_excitation(
    program: Program, data: Observation, edges: Floats, draws: Draws
) -> Iterator[_Variable]:
    """Average the level over the sequences that are watched, and pool their excitation."""
    window = data.window
    window = window.moved(np.clip(edges[0], window.since, window.end), window.end)
    pieces = window.segments(edges)
    moments = Table.of(pieces.start, sequence=pieces.sequence)
    level = _level(program, data, moments)
    is_additive = program.intensity.log_background(data.table[:0], data.table[:0]) is not None
    terms = (
        program.intensity.split_terms(data.table, data.table[:0], pieces) if is_additive else None
    )
    slot = np.searchsorted(edges[1:-1], pieces.start, side="right")
    recorded = window.recorded(pieces.start)

    def ratio(above: Any, below: Any) -> Floats:
        top = np.bincount(slot, recorded * np.asarray(above), len(edges) - 1)
        bottom = np.bincount(slot, recorded * np.asarray(below), len(edges) - 1)
        return top / np.where(bottom > 0, bottom, np.nan)

    levels, shares = [], []
    with torch.no_grad():
        for params in (params_at(draws, index) for index in range(count_draws(draws))):
            slow = tensor(1.0)
            if level is not None:
                slow, fast = level(params)
                levels.append(ratio(slow * fast, 1.0))
            if terms is not None and (split := terms(params)).triggered is not None:
                triggered = split.triggered.sum(1)
                shares.append(ratio(triggered, triggered + slow * split.background.sum(1)))
    for name, rows in (("level", levels), ("excitation", shares)):
        if rows:
            yield name, xr.DataArray(np.array(rows), dims=("draw", "time"))


def _level(program: Program, data: Observation, moments: Table) -> Terms | None:
    """Return the slow part and the mean of the level, as earlier blocks predict them."""
    level, intensity = program.level, program.intensity
    if level is None:
        return None
    if isinstance(level, AdaptiveLevel):
        return predicted_level(level, intensity, data, moments)
    window = data.window.moved(data.window.since, data.window.end)
    segments = level.segments(window, intensity.earliest, window.gaps.ravel())
    likelihood = LevelLikelihood(level, segments, segments.counts(data.table))
    integral, recorded = intensity.integral(data.table, segments), window.recorded(segments.start)
    segment = torch.from_numpy(segments.following(moments))

    def anchored(params: Params) -> tuple[Tensor, Tensor]:
        shape, rate = likelihood.gamma(params, integral(params) * tensor(recorded))[segment].T
        return tensor(1.0), shape / rate

    return anchored


def _calendar(intensity: Any) -> Calendar | None:
    """Find the calendar of an intensity, or of the background that it is built on."""
    while intensity is not None and not hasattr(intensity, "calendar"):
        intensity = getattr(intensity, "background", None)
    return None if intensity is None else intensity.calendar


def _factor(log_factor: Floats, **coords: Any) -> xr.DataArray:
    return xr.DataArray(np.exp(log_factor), coords, ("draw", *coords))


def _cycles(calendar: Calendar, draws: Draws) -> Iterator[_Variable]:
    def course(name: str, wall: np.ndarray) -> Floats:
        if name not in calendar.cycles:
            return np.zeros((count_draws(draws), len(wall)))
        return draws[name] @ CYCLES[name].features(wall).T

    hours = _MONDAY + (np.arange(7 * 24, dtype=np.float64) + 0.5) / 24
    log_week = course("daily", hours) + course("weekend", hours) + course("weekly", hours)
    week = np.exp(log_week).reshape(-1, 7, 24)
    # A day with sharper peaks holds more events, and that belongs to its weekday's factor.
    by_day = week.mean(axis=2)
    if {"daily", "weekend"} & set(calendar.cycles):
        days = {"Mon to Fri": 0, "Sat, Sun": 5} if "weekend" in calendar.cycles else {"all days": 0}
        shapes = np.log(week / by_day[..., None])[:, list(days.values())]
        yield "daily", _factor(shapes, day_type=list(days), hour=np.arange(24))
    if {"weekly", "weekend"} & set(calendar.cycles):
        shares = np.log(by_day / by_day.mean(axis=1, keepdims=True))
        yield "weekly", _factor(shares, weekday=list(DAYS))
    if "yearly" in calendar.cycles:
        days_of_year = np.arange(1, 366)
        yield "yearly", _factor(course("yearly", days_of_year - 0.5), day_of_year=days_of_year)


def _holidays(calendar: Calendar, draws: Draws) -> Iterator[_Variable]:
    if calendar.holidays is not None:
        on = list(AROUND).index("on")
        effects = draws["holiday_effect"][:, None, on] + draws["holiday_own"][:, :, on]
        yield "holidays", _factor(effects, holiday=list(calendar.holidays.names))


def _covariates(calendar: Calendar, edges: Floats, draws: Draws) -> Iterator[_Variable]:
    if (covariates := calendar.covariates) is None:
        return
    within = (np.arange(_MOMENTS) + 0.5) / _MOMENTS
    moments = edges[:-1, None] + np.diff(edges)[:, None] * within
    values = (covariates.at(moments) - calendar.mean) / calendar.spread
    factors = [np.exp(values * effect).mean(axis=1).T for effect in draws["time_effect"]]
    coords = {"covariate": list(covariates.names)}
    yield "covariates", xr.DataArray(np.array(factors), coords, ("draw", "covariate", "time"))
