"""Supposed covariates for a forecast, joined to the real ones at its origin."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from bayes_stpp.core.program import Program
from bayes_stpp.data.clock import TimeLike
from bayes_stpp.data.context.covariates import TimeCovariates
from bayes_stpp.data.events import Events
from bayes_stpp.errors import InputError, listing, unknown
from bayes_stpp.io.context.covariates import read_covariates
from bayes_stpp.io.options import ReadOptions

#: A number for each name, or a file or table as ``read_events`` takes its ``covariates``.
Scenario: TypeAlias = Any
#: Constants hold this many days, which is longer than any forecast.
_FOREVER = 1e6


def with_scenario(
    program: Program, events: Events | None, scenario: Scenario, start: TimeLike | None
) -> Events:
    """Return the events, with the scenario in place of their covariates from the origin on."""
    events = program.events if events is None else events
    trained = program.domain.context.get("time_covariates")
    if trained is None:
        raise InputError("A scenario needs a fit that was made with --covariates by time.")
    real, clock = events.context.get("time_covariates", trained), events.clock
    origin = events.end if start is None else clock.time(start)
    supposed = _read(scenario, events, origin)
    for name in supposed.names:
        if name not in real.names:
            raise unknown("covariate", name, real.names)
    real.require(origin, origin, clock)
    first, last = max(origin, supposed.edges[0]), supposed.edges[-1]
    if last <= origin or first > real.edges[-1]:
        raise InputError(
            f"The scenario runs from {clock.label(supposed.edges[0])} to {clock.label(last)}, but "
            f"the forecast starts at {clock.label(origin)}. Give rows from then on."
        )
    others = [name for name in real.names if name not in supposed.names]
    if others and real.edges[-1] <= origin:
        raise InputError(
            f"Nothing is known of {listing(others)} after {clock.label(origin)}. Put it in the "
            "scenario too."
        )
    # Outside the scenario the real values hold, as far as they are known.
    end = real.edges[-1] if others else max(last, real.edges[-1])
    edges = np.union1d(real.edges, [first, *supposed.edges[supposed.edges > first]])
    edges = edges[edges <= end]
    values = real.at(edges[:-1])
    rows = np.flatnonzero((edges[:-1] >= first) & (edges[:-1] < last))
    columns = [real.names.index(name) for name in supposed.names]
    values[rows[:, None], columns] = supposed.at(edges[rows])
    joined = TimeCovariates(real.names, edges, values)
    return replace(events, context={**events.context, "time_covariates": joined})


def _read(scenario: Scenario, events: Events, origin: float) -> TimeCovariates:
    if isinstance(scenario, Mapping) and all(np.ndim(value) == 0 for value in scenario.values()):
        values = np.array([[_number(name, value) for name, value in scenario.items()]])
        return TimeCovariates(tuple(scenario), np.array([origin, origin + _FOREVER]), values)
    context = read_covariates(events, ReadOptions(covariates=scenario), [])
    if "zone_covariates" in context:
        raise InputError("A scenario changes covariates by time, so its table needs a time column.")
    return context["time_covariates"]


def _number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"The scenario gives {name} the value {value!r}, which is not a number.")
    return number
