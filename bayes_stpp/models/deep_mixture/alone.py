"""The mixture as the whole intensity, as in the paper."""

from dataclasses import replace
from typing import Any

from bayes_stpp.core.parameter import Parameter, log_normal
from bayes_stpp.data.domain import Domain
from bayes_stpp.intensities.background.calendar import Calendar
from bayes_stpp.models.deep_mixture.intensity import MixtureIntensity
from bayes_stpp.models.deep_mixture.kernel import BallKernel, GaussianKernel
from bayes_stpp.models.deep_mixture.lattice import (
    MixtureDesign,
    board_of,
    fusion_of,
    lattice_parameters,
    normal,
    region_of,
    times_of,
)
from bayes_stpp.models.deep_mixture.options import MixtureOptions
from bayes_stpp.models.poisson.calendar import (
    cycle_parameters,
    holiday_parameters,
    holiday_terms,
)

#: The prior sd of a point's own log weight.
_POINT_SD = 1.5
#: The mixture alone is trained by Adam, as in the paper. On the shared background that would leave
#: the surface's weights far short of their mode, so there it is L-BFGS that finds it.
FIT_OPTIONS = {
    "optimizer": "adam",
    "adam_steps": 800,
    "steps": 800,
    "learning_rate": 0.03,
    "batch_size": 8000,
    "draws": 200,
}


def parameters(
    model: MixtureOptions, design: MixtureDesign, domain: Domain
) -> dict[str, Parameter]:
    """Declare the course in time, and the lattice."""
    own = _course_parameters(design, domain)
    return own | lattice_parameters(model, design, domain, _POINT_SD, design["log_density"])


def intensity(model: MixtureOptions, design: MixtureDesign, domain: Domain) -> MixtureIntensity:
    """Build the mixture."""
    grid = design["grid"]
    kernel = GaussianKernel() if model.kernel == "gaussian" else BallKernel(model.radius)
    fusion = fusion_of(model, design, domain)
    board = board_of(design, domain, grid)
    times = times_of(design, domain)
    calendar = _calendar(design, domain)
    return MixtureIntensity(times, grid, region_of(domain), kernel, fusion, board, calendar)


def _course_parameters(design: MixtureDesign, domain: Domain) -> dict[str, Parameter]:
    rates, unit = design["rates"] if domain.marks else design["rates"][0], domain.clock.unit
    marks = {"mark": domain.marks} if domain.marks else {}
    meaning = "events in the whole region if all weights were 1"
    declared = {"rate": Parameter(log_normal(rates, 1), rates, meaning, f"per {unit}", marks)}
    calendar = _calendar(design, domain)
    declared |= cycle_parameters(calendar.cycles)
    declared |= holiday_parameters(design.get("holidays", ()))
    if calendar.covariates:
        dims: dict[str, Any] = {"time_covariate": calendar.covariates.names}
        meaning = "effect of one standard deviation, besides the network's"
        declared["time_effect"] = normal(0.5, 0.0, meaning, dims)
    return declared


def _calendar(design: MixtureDesign, domain: Domain) -> Calendar:
    """Choose what the course reads. With no level, the networks see the totals well enough."""
    holidays = holiday_terms(design.get("holidays", ()), domain)
    plain = Calendar(domain.clock, domain.origin, holidays=holidays)
    if not design["course"]:
        return plain
    times = times_of(design, domain)
    slow = tuple(cycle for cycle in times.cycles if cycle in ("weekly", "yearly"))
    return replace(
        plain, cycles=slow, covariates=times.covariates, mean=times.mean, spread=times.spread
    )
