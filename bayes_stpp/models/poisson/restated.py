"""The shared background in a user's terms: events a day, and effects as percentages.

``rate`` leaves out the level, and is a geometric mean over the cycles. ``mean_background_rate`` is
the plain mean of the background over the training window, level and all. With no level it is an
integral. A level is free to match the counts, so then it is inferred from the number of events that
nothing triggered, taken as a Poisson count; for ``poisson`` that is every event.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.core.model import Derived
from bayes_stpp.core.program import Program
from bayes_stpp.distributions.process import continuous
from bayes_stpp.intensities.background.calendar import Calendar
from bayes_stpp.intensities.background.separable import Background
from bayes_stpp.intensities.background.zones import ZoneBase
from bayes_stpp.intensities.base import Intensity, Params
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.ops.arrays import Floats, tensor

#: The integral is worked out for as many draws as make so many events in all, within limits.
_EXACT_EVENTS, _MIN_EXACT, _MAX_EXACT = 10_000_000, 40, 120
#: The other draws get it by regression on their parameters, with this many draws to a column.
_DRAWS_PER_COLUMN = 4
#: Keeps this random stream apart from the fit's.
_STREAM = 2
#: Gives the mean and the variance of the background's integral.
_Moments = Callable[[Params], tuple[Tensor, Tensor]]


def restate(program: Program, draws: Draws, seed: int, prior: bool) -> dict[str, Derived]:
    """Return what applies to a model, which is nothing unless it has the shared background."""
    intensity, background = program.intensity, _shared(program.intensity)
    if background is None:
        return {}
    restated = {}
    none = program.data.table[:0]
    if program.model.is_background or intensity.log_background(none, none) is not None:
        restated["mean_background_rate"] = Derived(
            _mean_rate(program, draws, np.random.default_rng([seed, _STREAM]), prior),
            "background events, averaged over the training window",
            f"per {program.domain.clock.unit}",
        )
    return restated | in_percent(program, _effects(program, background, draws))


def in_percent(program: Program, effects: Iterator[tuple[str, Floats, str]]) -> dict[str, Derived]:
    """Turn the log factors of the effects that are learned into percentages."""
    restated = {}
    for name, log_factor, meaning in effects:
        parameter = program.parameters[name]
        if not parameter.fixed:
            percent = 100 * np.expm1(log_factor)
            restated[f"{name}_percent"] = Derived(percent, meaning, "%", parameter.dims)
    return restated


def _shared(intensity: Intensity | None) -> Background | None:
    while intensity is not None and not isinstance(intensity, Background):
        intensity = getattr(intensity, "background", None)
    return intensity


def calendar_effects(calendar: Calendar, draws: Draws) -> Iterator[tuple[str, Floats, str]]:
    """Yield each effect's name, its log factor for one of the user's own units, and its meaning."""
    if "holiday_effect" in draws:
        meaning = "change in the background around a typical holiday"
        yield "holiday_effect", draws["holiday_effect"], meaning
    if "time_effect" in draws:
        meaning = "change in the background for one unit more"
        yield "time_effect", draws["time_effect"] / calendar.spread, meaning


def _effects(
    program: Program, background: Background, draws: Draws
) -> Iterator[tuple[str, Floats, str]]:
    yield from calendar_effects(background.calendar, draws)
    if "zone_effect" in draws and program.domain.region is not None:
        spread = ZoneBase(program.domain.context["zone_covariates"], program.domain.region).spread
        # A smooth surface's other layers follow the events, whatever the covariates.
        part = "the surface's zones layer" if "surface" in draws else "the background per km²"
        yield "zone_effect", draws["zone_effect"] / spread, f"change in {part} for one unit more"


def _mean_rate(program: Program, draws: Draws, rng: np.random.Generator, prior: bool) -> Floats:
    count = count_draws(draws)
    affordable = np.clip(_EXACT_EVENTS // max(len(program.data.table), 1), _MIN_EXACT, _MAX_EXACT)
    exact = np.linspace(0, count - 1, min(count, affordable)).round().astype(np.int64)
    # Before any events, the level is 1 on average.
    moments = _at_level_one(program) if prior or program.level is None else _given_events(program)
    with torch.no_grad():
        mean, variance = np.array([moments(params_at(draws, index)) for index in exact]).T
    with np.errstate(all="ignore"):  # A fit that went wrong may have draws that overflow.
        known = np.column_stack([np.log(mean), np.sqrt(np.log1p(variance / mean**2))])
        log_mean, spread = _filled(known, exact, _columns(program, draws), rng).T
        if count > 1:
            log_mean = log_mean + spread * rng.standard_normal(count) - spread**2 / 2
        return np.exp(log_mean) / program.data.window.duration


def _at_level_one(program: Program) -> _Moments:
    window = program.data.window
    segments = window.segments(window.gaps.ravel())
    intensity = program.intensity
    if not program.model.is_background:
        intensity = intensity.background  # type: ignore[attr-defined]
    integral = intensity.integral(program.data.table, segments)
    recorded = tensor(window.recorded(segments.start))
    return lambda params: (integral(params) @ recorded, tensor(0.0))


def _given_events(program: Program) -> _Moments:
    count = tensor(len(program.data.scored))
    if program.model.is_background:
        return lambda params: (count, count)
    likelihood = continuous(program.process).likelihood

    def moments(params: Params) -> tuple[Tensor, Tensor]:
        chances = likelihood.background_chances(params)
        # Which events are background is uncertain, and so is the mean of a given count.
        return chances.sum(), chances @ (1 - chances) + chances.sum()

    return moments


def _columns(program: Program, draws: Draws) -> Floats:
    """Lay out the total rate, the main parameters and then the small ones, as logs if positive."""
    count = count_draws(draws)
    learned = {name: p for name, p in program.parameters.items() if not p.fixed and name != "rate"}
    names = sorted(learned, key=lambda name: (not learned[name].headline, draws[name][0].size))
    columns = [np.log(draws["rate"].reshape(count, -1).sum(axis=1, keepdims=True))]
    for name in names:
        values = draws[name].reshape(count, -1)[:, :_MAX_EXACT]
        columns.append(np.log(values) if (values > 0).all() else values)
    return np.hstack(columns)


def _filled(known: Floats, rows: np.ndarray, columns: Floats, rng: np.random.Generator) -> Floats:
    """Extend values that are ``known`` in some rows to all: a linear fit and resampled errors."""
    filled = np.full((len(columns), known.shape[1]), np.nan)
    columns = np.column_stack([np.ones(len(columns)), columns - np.median(columns, axis=0)])
    usable = np.isfinite(known).all(axis=1) & np.isfinite(columns[rows]).all(axis=1)
    if len(rows) < len(columns) and (width := usable.sum() // _DRAWS_PER_COLUMN):
        columns = columns[:, :width]
        slopes, _, rank, _ = np.linalg.lstsq(columns[rows[usable]], known[usable])
        errors = known[usable] - columns[rows[usable]] @ slopes
        filled = (
            columns @ slopes + rng.choice(errors, len(columns)) / (1 - rank / len(errors)) ** 0.5
        )
    filled[rows] = known
    return filled
