"""The priors of cycles, holidays and covariates."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_stpp.core.parameter import REAL, Parameter
from bayes_stpp.core.priors import Prior
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.errors import InputError, listing
from bayes_stpp.intensities.background.calendar import CYCLES, Calendar
from bayes_stpp.intensities.background.holidays import AROUND, HolidayTerms
from bayes_stpp.ops.arrays import Floats

#: The names of the covariates in time, and their means and spreads in training.
Scalers = tuple[tuple[str, ...], Floats, Floats]
#: The scales, on the days before, of and after a holiday, of the shared effect and of a name's own.
_SHARED, _OWN = np.array([0.1, 0.2, 0.1]), np.array([0.06, 0.12, 0.06])


def cycle_parameters(
    cycles: tuple[str, ...], scales: Mapping[str, float] | None = None
) -> dict[str, Parameter]:
    """Declare the coefficients of some calendar features, with ``scales`` on their priors."""
    return {
        name: Parameter(
            Prior("Normal", 0, CYCLES[name].spreads * (scales or {}).get(name, 1.0)),
            0.0,
            f"coefficients of the {name} cycle",
            "log rate",
            {f"{name}_term": CYCLES[name].labels},
            REAL,
            headline=False,
        )
        for name in cycles
    }


def holiday_names(domain: Domain) -> tuple[str, ...]:
    """Name the holidays that get effects of their own."""
    return domain.context["holidays"].names if "holidays" in domain.context else ()


def holiday_terms(names: tuple[str, ...], domain: Domain) -> HolidayTerms | None:
    """Join the names of a design to the dates that are known now."""
    return HolidayTerms(domain.context["holidays"], names) if names else None


def holiday_parameters(names: tuple[str, ...]) -> dict[str, Parameter]:
    """Declare an effect that holidays share, and heavy-tailed departures from it by name."""
    if not names:
        return {}
    days = {"holiday_day": tuple(AROUND)}
    return {
        "holiday_effect": Parameter(
            Prior("Normal", 0, _SHARED), 0.0, "effect of a typical holiday", "log rate", days, REAL
        ),
        "holiday_own": Parameter(
            Prior("StudentT", 4, 0, _OWN),
            0.0,
            "what one holiday adds to that",
            "log rate",
            {"holiday": names, **days},
            REAL,
            headline=False,
        ),
    }


def covariate_scalers(data: Observation) -> Scalers | None:
    """Measure any covariates in time over the training window, which they must cover."""
    if not (covariates := data.domain.context.get("time_covariates")):
        return None
    start, end = float(data.window.start.min()), float(data.window.end.max())
    covariates.require(start, end, data.domain.clock)
    return (covariates.names, *covariates.moments(start, end))


def with_covariates(calendar: Calendar, scalers: Scalers | None, domain: Domain) -> Calendar:
    """Join the scalers of a design to the values that are known now."""
    if not scalers:
        return calendar
    (names, mean, spread), covariates = scalers, domain.context["time_covariates"]
    if covariates.names != names:
        raise InputError(
            f"The fit uses the covariates {listing(names)}, but got {listing(covariates.names)}."
        )
    return replace(calendar, covariates=covariates, mean=mean, spread=spread)


def effect_parameter(dim: str, names: tuple[str, ...]) -> Parameter:
    """Declare the effects of some standardised covariates."""
    meaning = "effect of one standard deviation"
    return Parameter(Prior("Normal", 0, 0.5), 0.0, meaning, "log rate", {dim: names}, REAL)
