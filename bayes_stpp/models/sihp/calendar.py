"""Holidays and covariates, which multiply the background of every pair alike."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.core.model import Derived
from bayes_stpp.core.parameter import REAL, UNIT, Parameter
from bayes_stpp.core.priors import Prior
from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Domain
from bayes_stpp.intensities.background.calendar import Calendar
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.models.poisson.calendar import (
    effect_parameter,
    holiday_parameters,
    holiday_terms,
    with_covariates,
)
from bayes_stpp.models.poisson.restated import calendar_effects, in_percent
from bayes_stpp.models.sihp.background import PairDesign
from bayes_stpp.models.sihp.cycles import dates_of
from bayes_stpp.ops.arrays import Bools, Floats, tensor


def calendar_of(design: PairDesign, domain: Domain) -> Calendar:
    """Join the holidays and covariates of a design to the dates and values that are known now."""
    holidays = holiday_terms(design.get("holidays", ()), domain)
    calendar = Calendar(domain.clock, domain.origin, holidays=holidays)
    return with_covariates(calendar, design.get("covariates"), domain)


def odd_days(design: PairDesign) -> tuple[str, ...]:
    """Write the dates of the training weekdays that had Sunday-like hours."""
    return tuple(str(np.datetime64(int(day), "D")) for day in design.get("odd_days", ()))


def calendar_parameters(design: PairDesign) -> dict[str, Parameter]:
    """Declare the shared effects, and how far a holiday keeps a Sunday's hours and routes."""
    declared = holiday_parameters(design.get("holidays", ()))
    if declared and "weekly_cycle" in design["curves"]:
        declared["holiday_as_sunday"] = Parameter(
            Prior("Beta", 2, 2),
            0.5,
            "how far a holiday's curves move to a Sunday's",
            support=UNIT,
            may_be_zero=True,
        )
    if days := odd_days(design):
        declared["odd_day_effect"] = Parameter(
            Prior("Normal", 0, 0.5),
            0.0,
            "effect of a training day that had Sunday-like hours",
            "log rate",
            {"odd_day": days},
            REAL,
            headline=False,
        )
        declared["odd_day_as_sunday"] = Parameter(
            Prior("Beta", 2, 2),
            0.5,
            "how far that day's curves move to a Sunday's",
            dims={"odd_day": days},
            support=UNIT,
            may_be_zero=True,
            headline=False,
        )
    if covariates := design.get("covariates"):
        declared["time_effect"] = effect_parameter("time_covariate", covariates[0])
    return {name: replace(parameter, absent=0.0) for name, parameter in declared.items()}


def restate(program: Program, draws: Draws) -> dict[str, Derived]:
    """Give the effects as percentages."""
    calendar = calendar_of(program.design, program.domain)
    return in_percent(program, calendar_effects(calendar, draws))


def known_from(calendar: Calendar) -> float:
    """Return the time at which the covariates begin."""
    return float(calendar.covariates.edges[0]) if calendar.covariates else -np.inf


def mean_course(calendar: Calendar, edges: Floats) -> Callable[[Params], Tensor]:
    """Return a function for the mean factor in each bin; 1 in history before the covariates."""
    known = edges[edges >= known_from(calendar)]
    if not (calendar.holidays or calendar.covariates) or len(known) < 2:
        return lambda params: tensor(1.0)
    slots = calendar.slots(known[0], known[-1])
    integrate = slots.integrator(known[:-1], known[1:])
    widths = tensor(np.diff(known))
    before = widths.new_ones(len(edges) - len(known))
    return lambda params: torch.cat([before, integrate(slots.log_course(params)) / widths])


def on_holiday(calendar: Calendar, edges: Floats) -> Bools:
    """Tell which bins have their middle on a holiday."""
    dates = dates_of(calendar.clock, edges)
    return np.isin(dates, calendar.holidays.holidays.days if calendar.holidays else [])
