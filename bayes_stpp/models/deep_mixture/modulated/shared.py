"""What the model designs and declares when it modulates the shared background."""

import math
from dataclasses import replace
from typing import TypedDict

import numpy as np

from bayes_stpp.core.parameter import REAL, Parameter
from bayes_stpp.core.priors import Prior
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.grid import Grid
from bayes_stpp.intensities.modulated.intensity import ModulatedIntensity
from bayes_stpp.intensities.modulated.squares import Squares
from bayes_stpp.models.deep_mixture.modulated.modulation import MixtureModulation
from bayes_stpp.models.deep_mixture.modulated.patterns import KNOT_HOURS
from bayes_stpp.models.deep_mixture.modulated.strength import district_spread, weekday_spread
from bayes_stpp.models.deep_mixture.points import Times
from bayes_stpp.models.poisson.model import Poisson, SeparableDesign
from bayes_stpp.models.poisson.surface_error import error_parameters, surface_error

#: At a scale of 1, prior draws give a district's or a weekday's share about this relative spread.
_UNIT_SPREAD = 0.4
#: The scales of what the networks add to a course that has no weekdays to judge by, and to the map.
_HOURS_SD, _PLACES_SD = 0.1, 0.1
#: The prior sd of a place's own effect, up to so many events. It corrects the surface's blur, which
#: outweighs chance only on dense data. So from there it grows with the root of the events.
_POINT_SD, _FEW_EVENTS, _MAX_GROWTH = 0.1, 10_000, 3
#: The prior sd of what a part of the week adds to an output of the time network.
_WEEK_SD = 0.3
_MEANINGS = {
    "pattern_sd": "how far places keep hours of their own",
    "hours_sd": "how far the networks may change the course in time",
    "places_sd": "how far the networks may change the surface",
}


class SharedDesign(TypedDict):
    """The design of ``poisson``, the squares, and the scales of the mixture's departures."""

    poisson: SeparableDesign
    squares: Squares
    scales: dict[str, float]
    point_sd: float


def design(
    poisson: Poisson, data: Observation, grid: Grid, times: Times, point_effects: bool
) -> SharedDesign:
    """Design the background, and what the mixture needs in order to modulate it."""
    assert data.domain.region is not None
    squares = Squares.of(data, data.domain.region, grid.spacing)
    points = times.around(float(data.window.start.min()), float(data.window.end.max()), 0)
    nearest = np.rint(times.position(data.scored.time)).astype(np.int64) - points.start
    by_district = district_spread(data, times.features(points)[nearest], squares.districts)
    scales = {"pattern_sd": by_district / _UNIT_SPREAD, "hours_sd": _HOURS_SD}
    if "weekend" in times.cycles:
        scales["hours_sd"] = weekday_spread(data) / _UNIT_SPREAD
    scales["places_sd"] = _PLACES_SD
    growth = min(max(math.sqrt(len(data.scored) / _FEW_EVENTS), 1), _MAX_GROWTH)
    return {
        "poisson": poisson.design(data),
        "squares": squares,
        "scales": scales,
        "point_sd": _POINT_SD * growth * point_effects,
    }


def parameters(poisson: Poisson, design: SharedDesign, domain: Domain) -> dict[str, Parameter]:
    """Declare the background's parameters, and the scales of the networks' outputs."""
    declared = poisson.parameters(design["poisson"], domain)
    for name, value in design["scales"].items():
        meaning = _MEANINGS[name]
        declared[name] = Parameter(value, value or 0.1, meaning, may_be_zero=True, absent=value)
    declared |= error_parameters(design["poisson"])
    # A program that was written for the mixture alone names none of these.
    for name in {"daily", "weekly", "weekend", "yearly", "time_effect", "zone_effect", "surface"}:
        if name in declared:
            declared[name] = replace(declared[name], absent=float(np.max(declared[name].start)))
    return declared


def week_effect(patterns: int) -> Parameter:
    """Declare what each part of the week adds to the time network's outputs."""
    dims = {"week_hour": range(0, 7 * 24, KNOT_HOURS), "pattern": range(patterns)}
    meaning = "each part of the week's own effect on each pattern"
    prior = Prior("Normal", 0, _WEEK_SD)
    return Parameter(prior, 0.0, meaning, "", dims, REAL, headline=False, absent=0.0)


def with_spreads(declared: dict[str, Parameter], design: SharedDesign) -> dict[str, Parameter]:
    """Guess each posterior's spread. They differ a hundredfold, which would stall the optimiser."""
    tight = math.sqrt(2 / max(design["squares"].counts.sum(), 50))
    guesses = {"daily": tight, "weekend": 2 * tight, "point_effect": 0.1}
    guesses |= dict.fromkeys(("rate", "weekly", "yearly", "time_effect"), 0.05)
    guesses |= {name: 0.2 for name in declared if name.endswith(("network", "week_effect"))}
    return {name: replace(p, spread=guesses.get(name, 0.5)) for name, p in declared.items()}


def intensity(
    poisson: Poisson, design: SharedDesign, domain: Domain, modulation: MixtureModulation
) -> ModulatedIntensity:
    """Build the background, and modulate it."""
    own, squares = design["poisson"], design["squares"]
    # A place's effect is shared by the squares about it, and so is known from all their events.
    variance = (design["point_sd"] * modulation.grid.spacing / squares.tiling.side) ** 2
    error = surface_error(own, squares, variance)
    return ModulatedIntensity(poisson.intensity(own, domain), modulation, error, domain.kinds)
