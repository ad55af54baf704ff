"""The Hawkes process: in time alone, with several types, and in space and time."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Literal, NotRequired, TypedDict

import numpy as np

from bayes_stpp.core.level import with_cells
from bayes_stpp.core.model import Derived, Design
from bayes_stpp.core.parameter import UNIT, Parameter, log_normal
from bayes_stpp.core.priors import Prior
from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.limits import check_marks
from bayes_stpp.intensities.background.offspring_cycle import OffspringCycle
from bayes_stpp.intensities.level import Level
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.models.hawkes.intensity import HawkesIntensity, points
from bayes_stpp.models.poisson.composed import OnBackground
from bayes_stpp.models.poisson.model import Poisson, Separable
from bayes_stpp.ops.pairs import CUT, NearPairs, lost_mass

#: The standard deviation of a log scale a priori: a factor of 20 either way holds 95%.
_SCALE_SPREAD = 1.5


class HawkesDesign(TypedDict):
    """What the model works out from its training events."""

    background: Design
    #: Each scale's floor, prior median and cap.
    time: tuple[float, float, float]
    space: tuple[float, float, float]
    #: Whether offspring follow the background's cycles. Those of a fit in format 1 do not.
    cycled: NotRequired[bool]
    #: The rate in the first tenth of the window, over the mean rate.
    opening: NotRequired[float]


class Hawkes(OnBackground):
    """Each event raises the rate of others nearby, for a while, on top of a background."""

    name: ClassVar[str] = "hawkes"

    def design(self, data: Observation) -> HawkesDesign:
        domain, window = data.domain, data.window
        check_marks(domain.kinds, paired=True)
        span, width = float((window.end - window.start).max()), math.sqrt(domain.area)
        gap = min(1 / domain.rate, span / 4)
        # In space an event meets only its neighbours, so longer memories are plausible.
        time = gap if domain.region is None else math.sqrt(gap * span)
        background = self.background_model.design(data)
        is_cycled = isinstance(self.background_model, Separable) and bool(
            set(background["cycles"]) - {"yearly"} or background["holidays"]
        )
        early = data.scored.time < (0.9 * window.start + 0.1 * window.end)[data.scored.sequence]
        return {
            "background": background,
            "opening": float((early.sum() + 1) / (0.1 * len(early) + 1)),
            "cycled": is_cycled,
            "time": _ladder(time, span / 2, domain.resolution.time),
            "space": _ladder(width / 50, width / 4, domain.resolution.space),
        }

    def parameters(self, design: HawkesDesign, domain: Domain) -> dict[str, Parameter]:
        declared = self.background_model.parameters(design["background"], domain)
        meaning, kinds = "expected offspring of one event", domain.kinds
        branching = Parameter(Prior("Beta", 1, 2), 0.3, meaning, may_be_zero=True)
        if domain.marks:
            branching = replace(
                branching,
                prior=Prior("SubSimplex", np.ones((kinds, kinds)), kinds + 1),
                start=0.3 / kinds,
                dims={"source": domain.marks, "target": domain.marks},
            )
        declared["branching"] = branching
        unit = f"{domain.clock.unit}s"
        declared["time_scale"] = _scale(design["time"], "mean delay of an offspring", unit)
        if domain.region is not None:
            meaning = "standard deviation of an offspring's offset"
            declared["space_scale"] = _scale(design["space"], meaning, "km")
        if design.get("cycled"):
            meaning = "how far offspring follow the background's hours and days"
            declared["offspring_cycle"] = Parameter(
                Prior("Beta", 2, 1.2), 0.6, meaning, support=UNIT, may_be_zero=True, absent=0.0
            )
        return declared

    def intensity(self, design: HawkesDesign, domain: Domain) -> HawkesIntensity:
        background = self.background_model.intensity(design["background"], domain)
        cycle = None
        if design.get("cycled") and isinstance(self.background_model, Separable):
            cycle = OffspringCycle(self.background_model.calendar(design["background"], domain))
        return HawkesIntensity(background, domain.region, cycle)

    def level_factor(self, data: Observation) -> Level | None:
        level = super().level_factor(data)
        return with_cells(level, data) if isinstance(self.background_model, Poisson) else level

    def starts(self, design: HawkesDesign, domain: Domain) -> list[dict[str, Any]]:
        # Brief bursts and slow local drift are rival explanations, each a local optimum.
        def moved(axis: Literal["time", "space"], factor: float) -> float:
            floor, median, cap = design[axis]
            return min(floor + (median - floor) * factor, (median + cap) / 2)

        starts: list[dict[str, Any]] = [
            {"time_scale": moved("time", 1 / 30), "space_scale": moved("space", 1 / 2)},
            {"time_scale": moved("time", 10), "space_scale": moved("space", 1 / 5)},
        ]
        if domain.region is not None:  # So is a brief surge over a whole district.
            starts.append({"time_scale": moved("time", 1 / 100), "space_scale": moved("space", 8)})
        # So are a rising level and a cascade that grows from a small background.
        if (opening := design.get("opening", 1.0)) < 0.5 and "rates" in design["background"]:
            rates = design["background"]["rates"] * opening
            cascade = {"rate": rates if domain.marks else rates[0], "branching": 0.8 / domain.kinds}
            starts.append(cascade | {"time_scale": design["time"][2] / 10})
        return starts

    def derived(self, program: Program, draws: Draws) -> dict[str, Derived]:
        if not program.domain.marks:
            return {}
        meaning = "growth per generation; below 1 is stable"
        return {"spectral_radius": Derived(_radius(draws), meaning)}

    def review(self, program: Program, draws: Draws) -> list[str]:
        problems = self.background_model.review(program, draws)
        if (chance := (_radius(draws) >= 1).mean()) > 0:
            problems.append(
                f"The process is supercritical in {chance:.1%} of draws: an event has one "
                "offspring or more on average, so long forecasts explode."
            )
        if program.domain.region is not None:
            pairs = NearPairs(points(program.data.table), points(program.data.scored))
            scales = (float(np.quantile(draws[k], 0.9)) for k in ("time_scale", "space_scale"))
            if (cut := pairs.cover(*scales)) < CUT / 2:
                problems.append(
                    f"The fitted kernel reaches more pairs of events than memory allows, so up to "
                    f"{lost_mass(cut):.1%} of its mass was left out and its scales are biased low. "
                    "Fit a shorter window, or put priors on time_scale and space_scale."
                )
        return problems


def _ladder(median: float, cap: float, floor: float) -> tuple[float, float, float]:
    """Return a scale's floor, prior median and cap, kept in that order."""
    median = max(median, 2 * floor)
    return floor, median, max(cap, 4 * median)


def _scale(ladder: tuple[float, float, float], meaning: str, unit: str) -> Parameter:
    floor, median, cap = ladder
    return Parameter(log_normal(median, _SCALE_SPREAD), median, meaning, unit, floor=floor, cap=cap)


def _radius(draws: Draws) -> np.ndarray:
    branching = draws["branching"]
    return branching if branching.ndim == 1 else np.abs(np.linalg.eigvals(branching)).max(axis=1)
