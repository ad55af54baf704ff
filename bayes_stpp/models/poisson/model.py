"""The Poisson process, whose intensity also serves other models as their background."""

from typing import ClassVar, Literal, NotRequired, TypedDict

import numpy as np
from pydantic import Field

from bayes_stpp.core.level import with_cells
from bayes_stpp.core.model import Derived, Design, Model
from bayes_stpp.core.parameter import Parameter, log_normal
from bayes_stpp.core.program import Program
from bayes_stpp.data.clock import HOUR
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.errors import InputError, listing
from bayes_stpp.intensities.background.calendar import CYCLES, YEAR, Calendar
from bayes_stpp.intensities.background.drift import Drift
from bayes_stpp.intensities.background.growing import GrowingSurface
from bayes_stpp.intensities.background.local import LocalLevel
from bayes_stpp.intensities.background.mixture import Mixture
from bayes_stpp.intensities.background.record import PlaceRecord
from bayes_stpp.intensities.background.separable import Background
from bayes_stpp.intensities.background.shrinkage import cycle_scales
from bayes_stpp.intensities.background.surface import Anchors, Surface
from bayes_stpp.intensities.level import Level
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.models.poisson.calendar import (
    covariate_scalers,
    cycle_parameters,
    effect_parameter,
    holiday_names,
    holiday_parameters,
    holiday_terms,
    with_covariates,
)
from bayes_stpp.models.poisson.layers import (
    anchor_sets,
    folded_anchors,
    layer_parameters,
    layer_scales,
    layer_sets,
)
from bayes_stpp.models.poisson.restated import restate
from bayes_stpp.models.poisson.review import slow_offspring
from bayes_stpp.ops.arrays import Floats

Season = Literal["daily", "weekly", "yearly"]
#: For each cycle: the span in days needed to learn it, and the coarsest times that can show it.
_NEEDS: dict[Season, tuple[float, float]] = {
    "daily": (3.0, HOUR),
    "weekly": (14.0, 1.0),
    "yearly": (1.5 * YEAR, 1.0),
}
#: Leaving out one fold costs the surface a twentieth of its anchors.
_FOLDS = 20
#: A priori the drift remembers this share of the training window, and at most a year.
_DRIFT_MEMORY = 1 / 3


class SeparableDesign(TypedDict):
    """What the model works out from its training events."""

    rates: Floats
    cycles: tuple[str, ...]
    covariates: tuple[tuple[str, ...], Floats, Floats] | None
    zone_covariates: bool
    anchors: tuple[Anchors, ...]
    drift: Drift | None
    scales: Floats
    folds: Floats
    # A fit in format 1 has a ``drift``, and none of these.
    cycle_scales: NotRequired[dict[str, float]]
    holidays: NotRequired[tuple[str, ...]]
    places: NotRequired[LocalLevel | None]
    marks: NotRequired[LocalLevel | None]
    # A growing surface has these in place of ``anchors``.
    record: NotRequired[PlaceRecord]
    sets: NotRequired[tuple[str, ...]]


class Seasonal(Model):
    """A model with a ``seasonality`` option."""

    seasonality: Literal["auto"] | tuple[Season, ...] = Field(
        "auto", description="Any of daily, weekly and yearly. By default all that the span allows."
    )

    def cycles(self, data: Observation) -> tuple[str, ...]:
        """Name the groups of calendar features to use on these training events."""
        domain, span = data.domain, float(data.window.end.max() - data.window.start.min())
        tick = domain.resolution.time
        if self.seasonality == "auto":
            chosen = [c for c, (days, most) in _NEEDS.items() if span >= days and tick <= most]
            chosen = chosen if domain.clock.dated else []
        elif self.seasonality and not domain.clock.dated:
            raise InputError("Seasonality needs dates, but these times are plain numbers.")
        elif "daily" in self.seasonality and tick > HOUR:
            raise InputError("A daily cycle needs times of day, but most events have only a date.")
        else:
            chosen = list(self.seasonality)
        both = "daily" in chosen and "weekly" in chosen
        return tuple(name for name in CYCLES if name in chosen or (name == "weekend" and both))


class Drifting(Seasonal):
    """A model whose background may have a smooth surface."""

    drift: bool | None = Field(
        None,
        description="Give districts and marks their own levels and hours. By default, as level is.",
    )

    def restated(
        self, program: Program, draws: Draws, seed: int, prior: bool
    ) -> dict[str, Derived]:
        return restate(program, draws, seed, prior)


class Separable(Drifting):
    """A model on a background of rate × course in time × surface."""

    background: Literal["smooth", "uniform"] = Field(
        "smooth", description="The density in space: learned from the events, or uniform."
    )

    def separable_design(self, data: Observation) -> SeparableDesign:
        """Choose the background's cycles, anchors and scales."""
        window, domain = data.window, data.domain
        start, end = float(window.start.min()), float(window.end.max())
        counts = np.bincount(data.scored.mark, minlength=domain.kinds)
        design: SeparableDesign = {
            "rates": np.maximum(counts, 0.5) / window.duration,
            "cycles": self.cycles(data),
            "covariates": covariate_scalers(data),
            "zone_covariates": "zone_covariates" in domain.context,
            "anchors": (),
            "drift": None,
            "scales": np.empty(0),
            "folds": np.linspace(start, end, _FOLDS + 1),
            "holidays": holiday_names(domain),
        }
        design["cycle_scales"] = cycle_scales(data, design["cycles"])
        if design["zone_covariates"] and domain.region is None:
            raise InputError("Covariates by zone need events with coordinates.")
        wanted = self.has_level(domain) if self.drift is None else self.drift
        if domain.region is not None and self.background == "smooth":
            sets, design["scales"] = anchor_sets(data), layer_scales(data)
            if len(window) > 1:
                design["anchors"] = folded_anchors(data, design["folds"])
            elif sets:
                design["sets"] = sets
                design["record"] = PlaceRecord.of(data, design["scales"], wanted)
        if wanted and len(window) == 1:
            layout = design["folds"], design["cycles"]
            if domain.region is not None and layer_sets(design):
                tiling = Tiling.over(domain.region, len(data.scored) // domain.kinds)
                design["places"] = LocalLevel.of(data, tiling, *layout)
            if domain.kinds > 1:
                design["marks"] = LocalLevel.of(data, None, *layout)
        return design

    def separable_parameters(self, design: SeparableDesign, domain: Domain) -> dict[str, Parameter]:
        """Declare the background's parameters."""
        rates = design["rates"] if domain.marks else design["rates"][0]
        declared = {
            "rate": Parameter(
                log_normal(rates, 1),
                rates,
                "background at level 1, a geometric mean over cycles",
                f"per {domain.clock.unit}",
                {"mark": domain.marks} if domain.marks else {},
            )
        }
        declared |= cycle_parameters(design["cycles"], design.get("cycle_scales"))
        declared |= holiday_parameters(design.get("holidays", ()))
        if design["covariates"]:
            declared["time_effect"] = effect_parameter("time_covariate", design["covariates"][0])
        if design["zone_covariates"]:
            names = domain.context["zone_covariates"].names
            declared["zone_effect"] = effect_parameter("zone_covariate", names)
        declared |= layer_parameters(design)
        for local in (design.get("places"), design.get("marks")):
            declared |= {} if local is None else _local_parameters(local)
        return declared

    def separable(self, design: SeparableDesign, domain: Domain) -> Background:
        """Build the background."""
        surface: Mixture | None = None
        if domain.region is not None:
            zones = domain.context["zone_covariates"] if design["zone_covariates"] else None
            if record := design.get("record"):
                growing = record, design["sets"], design["scales"]
                surface = GrowingSurface(domain.region, *growing, zones)
            else:
                layers = design["anchors"], design["scales"], design["folds"]
                surface = Surface(domain.region, *layers, zones, design["drift"])
        local = design.get("places"), design.get("marks")
        return Background(self.calendar(design, domain), surface, *local, domain.kinds)

    def calendar(self, design: SeparableDesign, domain: Domain) -> Calendar:
        """Build the background's course in time."""
        holidays = holiday_terms(design.get("holidays", ()), domain)
        calendar = Calendar(domain.clock, domain.origin, design["cycles"], holidays=holidays)
        return with_covariates(calendar, design["covariates"], domain)

    def review(self, program: Program, draws: Draws) -> list[str]:
        return slow_offspring(program, draws) if self.background == "smooth" else []

    def notes(self, design: Design, domain: Domain) -> list[str]:
        if not domain.clock.dated:
            return []
        return [f"Seasonal cycles: {listing(c for c in design['cycles'] if c != 'weekend')}."]


class Poisson(Separable):
    r"""Events that do not interact: a rate, with seasonal cycles, covariates and a surface.

    .. math::

        \lambda(t, s, k) = \text{level}(t) \cdot \text{rate}_k \cdot c(t) \cdot p(s \mid k)

    The temporal profile :math:`c` is log-linear in the cycles, holidays and covariates. The surface
    :math:`p` is a density over the region. Other models use this intensity as their background. See
    :doc:`/docs/models/poisson`.

    Parameters
    ----------
    background
        The surface: ``"smooth"`` learns it from the events, and ``"uniform"`` is flat.
    seasonality
        Any of ``"daily"``, ``"weekly"`` and ``"yearly"``. By default all that the span allows.
    drift
        Whether districts and marks have levels and hours of their own. By default, as ``level``.
    **options
        ``priors``, ``level``, ``level_block`` and ``min_scale``, as for :class:`Model`.

    Examples
    --------
    >>> model = stpp.Poisson(background="uniform", seasonality=["weekly"], level=False)
    >>> list(model.bind(events).parameters)
    ['rate', 'weekly']
    """

    name: ClassVar[str] = "poisson"
    is_background: ClassVar[bool] = True

    def design(self, data: Observation) -> SeparableDesign:
        return self.separable_design(data)

    def parameters(self, design: SeparableDesign, domain: Domain) -> dict[str, Parameter]:
        return self.separable_parameters(design, domain)

    def intensity(self, design: SeparableDesign, domain: Domain) -> Background:
        return self.separable(design, domain)

    def level_factor(self, data: Observation) -> Level | None:
        return with_cells(super().level_factor(data), data)


def _local_parameters(local: LocalLevel) -> dict[str, Parameter]:
    unit, clock = "mark" if local.tiling is None else "district", local.clock
    memory = min(
        (local.folds[-1] - local.folds[0]) * _DRIFT_MEMORY, YEAR if clock.dated else np.inf
    )
    declared = {
        f"{local.name}_drift_sd": Parameter(
            log_normal(0.15, 1),
            0.15,
            f"how far a {unit} rises and falls",
            may_be_zero=True,
            absent=0.0,
        ),
        f"{local.name}_drift_memory": Parameter(
            log_normal(memory, 1),
            memory,
            "time over which that is forgotten",
            f"{clock.unit}s",
            absent=float(memory),
        ),
    }
    if local.phases > 1:
        declared[f"{local.name}_cycle_sd"] = Parameter(
            log_normal(0.15, 1),
            0.15,
            f"how far a {unit} keeps its own hours",
            may_be_zero=True,
            absent=0.0,
        )
    return declared
