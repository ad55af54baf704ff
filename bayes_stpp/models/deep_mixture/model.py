"""The deep mixture point process of Okawa et al."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, NotRequired, TypedDict

import numpy as np
import pydantic
import shapely
from pydantic import Field
from scipy import ndimage

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.level import with_cells
from bayes_stpp.core.parameter import REAL, Parameter, log_normal
from bayes_stpp.core.priors import Prior
from bayes_stpp.core.program import Program
from bayes_stpp.data.clock import HOUR
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.grid import Grid
from bayes_stpp.data.region import Region
from bayes_stpp.distributions.minibatch import interleaved
from bayes_stpp.distributions.process import continuous
from bayes_stpp.distributions.protocol import ProcessLike
from bayes_stpp.errors import InputError, listing
from bayes_stpp.intensities.background.calendar import Calendar
from bayes_stpp.intensities.base import Intensity
from bayes_stpp.intensities.level import Level
from bayes_stpp.models.deep_mixture import context
from bayes_stpp.models.deep_mixture.context_networks import ImageNetwork, TextNetwork
from bayes_stpp.models.deep_mixture.fusion import Fusion, Inputs, JointFusion, ProductFusion
from bayes_stpp.models.deep_mixture.intensity import MixtureIntensity
from bayes_stpp.models.deep_mixture.kernel import BallKernel, GaussianKernel
from bayes_stpp.models.deep_mixture.modulated import shared
from bayes_stpp.models.deep_mixture.modulated.modulation import MixtureModulation
from bayes_stpp.models.deep_mixture.modulated.patterns import PatternNetworks
from bayes_stpp.models.deep_mixture.modulated.shared import SharedDesign
from bayes_stpp.models.deep_mixture.points import Times
from bayes_stpp.models.poisson.calendar import (
    covariate_scalers,
    cycle_parameters,
    holiday_names,
    holiday_parameters,
    holiday_terms,
    with_covariates,
)
from bayes_stpp.models.poisson.model import Drifting, Poisson
from bayes_stpp.ops.arrays import Floats, tensor

#: By default there are this many places times the root of the number of events, within limits.
_POINTS_PER_ROOT, _FEWEST_POINTS, _USUAL_POINTS = 10, 16, 5000
#: By default there are this many patterns and units up to so many events. Past that they grow with
#: the fourth root of the events, until they have doubled.
_PATTERNS, _UNITS, _MODEST_EVENTS = 6, 16, 100_000
#: More cells than this in the region's bounds is taken for a slip of the unit.
_MAX_CELLS = 250_000
#: With no cycle to follow, the training window has this many time points.
_TIME_POINTS = 28
#: A bandwidth's prior median in steps; the kernels then sum to within 0.2% of a flat surface.
_BANDWIDTH = 0.6
#: The prior sd of a point's own log weight, and of a district's in each pattern.
_POINT_SD, _PATTERN_SD = 1.5, 0.7
#: The mixture alone is trained by Adam, as in the paper. On the shared background that would leave
#: the surface's weights far short of their mode, so there it is L-BFGS that finds it.
_ALONE = {
    "optimizer": "adam",
    "adam_steps": 800,
    "steps": 800,
    "learning_rate": 0.03,
    "batch_size": 8000,
    "draws": 200,
}


class MixtureDesign(TypedDict):
    """What the model works out from its training events."""

    patterns: int
    units: int
    rates: Floats
    grid: Grid
    places: Floats
    shares: Floats
    log_density: Floats
    cycles: tuple[str, ...]
    course: bool
    holidays: NotRequired[tuple[str, ...]]
    time_step: float
    span: float | None
    covariates: tuple[tuple[str, ...], Floats, Floats] | None
    image: context.ImageDesign | None
    text: context.TextDesign | None
    # Only a mixture that modulates the shared background has this.
    shared: NotRequired[SharedDesign]


class DeepMixture(Drifting):
    r"""Kernels on a lattice, weighted by networks that read time, place, a map and notices.

    .. math::

        \lambda(t, s) \propto \lambda_{\text{poisson}}(t, s) \sum_m \sum_l f(m, l) \,
        K(t - \tau_m, s - r_l)

    Kernels :math:`K` sit at evenly spaced times :math:`\tau_m` and places :math:`r_l`, and networks
    give their weights :math:`f`. Their sum multiplies the intensity of :class:`Poisson`, and so
    lets each place keep hours of its own. See :doc:`/docs/models/deep-mixture`.

    Parameters
    ----------
    background
        ``"smooth"`` is that of :class:`Poisson`. With ``"uniform"`` the mixture is the whole
        intensity, as in the paper. By default it is smooth if the kernel and the fusion allow.
    drift
        As for :class:`Poisson`, on a smooth background.
    kernel, radius
        ``"gaussian"``; or ``"compact"`` or ``"uniform"``, which end at a radius in lattice steps.
    points, spacing
        About how many places lie in the region, or the km between them.
    time_step
        The time between kernels.
    seasonality, absolute_time
        The cycles that the network reads, and whether it also reads time itself.
    fusion, patterns
        ``"product"`` sums so many products of a network of time and one of place. ``"joint"`` is
        the paper's one network of both.
    point_effects
        Whether each place has a learned weight of its own.
    units, layers, activation
        The fusion's hidden layers.
    image, text
        Whether to read the map, and the notices. By default, if the events have them.
    patch_size
        The side of a patch of the map, in km.
    image_units, attention_units
        Widths in the image network.
    notice_radius
        How far a notice acts, in km.
    words, vocabulary
        How many words of each notice are read, and how many of the commonest are known.
    **options
        ``priors``, ``level``, ``level_block`` and ``min_scale``, as for :class:`Model`.

    Examples
    --------
    >>> pickups = stpp.read_events("pickups.csv", map="map.png", notices="notices.csv")
    >>> mixture = stpp.fit("deep-mixture", pickups)
    """

    name: ClassVar[str] = "deep-mixture"
    is_background: ClassVar[bool] = True
    fitting: ClassVar[Fitting] = Fitting(
        "laplace",
        ("map", "svi", "nuts", "laplace"),
        {"adam_steps": 500, "learning_rate": 0.03, "draws": 400},
    )
    former_defaults: ClassVar[Mapping[str, Any]] = {"background": "uniform"}

    background: Literal["auto", "smooth", "uniform"] = Field(
        "auto",
        description="What the mixture multiplies: smooth is the poisson model. By default that, "
        "unless the kernel or the fusion is another of the paper's.",
    )
    kernel: Literal["gaussian", "compact", "uniform"] = Field(
        "gaussian", description="The kernel; compact is a Gaussian cut off at the radius."
    )
    radius: float = Field(
        1.5, ge=0.9, le=8, description="Where the compact and uniform kernels end, in grid steps."
    )
    points: int | None = Field(
        None, ge=1, description="About how many places lie in the region. By default 10 √events."
    )
    spacing: float | None = Field(
        None, gt=0, description="The km between places, instead of points; 0.15 resolves a venue."
    )
    time_step: str | float | None = Field(
        None, description="The time between points. By default an hour if there is a daily cycle."
    )
    absolute_time: bool = Field(
        False, description="Give the network time itself, which it cannot extrapolate."
    )
    fusion: Literal["product", "joint"] = Field(
        "product", description="Multiply networks of time and of place, or run one on both."
    )
    patterns: int | None = Field(
        None, ge=1, description="The products of time and place that are summed: 6 to 12."
    )
    point_effects: bool = Field(True, description="Give each place a learned weight of its own.")
    units: int | None = Field(
        None, ge=1, description="The width of the fusion's hidden layers: 16 to 32."
    )
    layers: int = Field(1, ge=1, description="The number of the fusion's hidden layers.")
    activation: Literal["silu", "relu"] = Field("silu", description="The networks' activation.")
    image: bool | None = Field(None, description="Read the map. By default, if there is one.")
    patch_size: float | None = Field(
        None, gt=0, description="The side of a map patch in km. By default the spacing."
    )
    image_units: int = Field(16, ge=1, description="The width of the image network's last layers.")
    attention_units: int = Field(8, ge=1, description="The width of the image attention's layer.")
    text: bool | None = Field(None, description="Read notices. By default, if there are any.")
    notice_radius: float = Field(0.62, gt=0, description="How far a notice acts, in km.")
    words: int = Field(16, ge=1, description="How many words of each notice are read.")
    vocabulary: int = Field(200, ge=0, description="How many of the commonest words are known.")

    @pydantic.model_validator(mode="after")
    def _check_background(self) -> "DeepMixture":
        if self.background == "smooth" and not self._is_factored:
            raise InputError(
                "Only kernel='gaussian' with fusion='product' can modulate a smooth background. "
                "Use those, or set background='uniform'."
            )
        if self.drift and not self._modulates:
            raise InputError("drift belongs to the smooth background. Set background='smooth'.")
        return self

    @property
    def _is_factored(self) -> bool:
        return self.kernel == "gaussian" and self.fusion == "product"

    @property
    def _modulates(self) -> bool:
        return self.background != "uniform" and self._is_factored

    @property
    def _poisson(self) -> Poisson:
        return Poisson(seasonality=self.seasonality, level=self.level, drift=self.drift)

    def design(self, data: Observation) -> MixtureDesign:
        domain, window, region = data.domain, data.window, _region(data.domain)
        start, end = float(window.start.min()), float(window.end.max())
        grid, cycles = self._grid(data), self.cycles(data)
        counts = np.bincount(data.scored.mark, minlength=domain.kinds)
        places = (grid.centres - grid.centres.mean(axis=0)) / grid.centres.std(axis=0).mean()
        if zones := domain.context.get("zone_covariates"):
            places = np.hstack([places, grid.zone_means(zones, region)])
        shares = shapely.area(shapely.intersection(grid.boxes, region.shape)) / region.area
        growth = min(max(len(data.scored) / _MODEST_EVENTS, 1) ** 0.25, 2)
        design: MixtureDesign = {
            "patterns": round(_PATTERNS * growth),
            "units": round(_UNITS * growth),
            "rates": np.maximum(counts, 0.5) / window.duration,
            "grid": grid,
            "places": places,
            "shares": shares,
            "log_density": _log_density(data, grid, shares),
            "cycles": cycles,
            "course": self.has_level(domain),
            "holidays": holiday_names(domain),
            "time_step": self._time_step(domain, cycles, end - start),
            "span": end - domain.origin if self.absolute_time else None,
            "covariates": covariate_scalers(data),
            "image": None,
            "text": None,
        }
        if (image := context.wanted(domain, "map", "image", self.image)) is not None:
            side = self.patch_size or grid.spacing
            design["image"] = context.image_design(image, region, grid, side)
        if (notices := context.wanted(domain, "notices", "text", self.text)) is not None:
            # On a coarse grid a notice must still reach the point nearest to it.
            radius = max(self.notice_radius, 0.71 * grid.spacing)
            sizes = radius, self.words, self.vocabulary
            design["text"] = context.text_design(notices, region, grid, (start, end), *sizes)
        if self._modulates:
            times = self._times(design, domain)
            design["shared"] = shared.design(self._poisson, data, grid, times, self.point_effects)
        return design

    def fitting_for(self, program: Program | None) -> Fitting:
        return (
            self.fitting
            if self._modulates
            else replace(self.fitting, default="svi", options=_ALONE)
        )

    def level_factor(self, data: Observation) -> Level | None:
        level = super().level_factor(data)
        return with_cells(level, data) if self._modulates else level

    def reads(self) -> tuple[str, ...]:
        choices = {"map": self.image, "notices": self.text}
        return tuple(name for name, choice in choices.items() if choice is not False)

    def _grid(self, data: Observation) -> Grid:
        region, least = _region(data.domain), data.domain.resolution.space
        if self.points is not None and self.spacing is not None:
            raise InputError("Give either points or spacing, since each decides the other.")
        usual = _POINTS_PER_ROOT * math.sqrt(len(data.scored))
        points = self.points or min(max(usual, _FEWEST_POINTS), _USUAL_POINTS)
        spacing = self.spacing or math.sqrt(region.area / points)
        if self.points is None and self.spacing is None:
            spacing = max(spacing, 2 * least)
        if spacing < least:
            raise InputError(
                f"The points would be {spacing:.3g} km apart, but places are rounded to about "
                f"{least:.3g} km. Use a wider spacing, or set min_scale."
            )
        if region.shape.envelope.area / spacing**2 > _MAX_CELLS:
            raise InputError(
                f"A spacing of {spacing:.3g} km needs more than {_MAX_CELLS:,} points. Use a "
                "wider spacing or a smaller --region."
            )
        return Grid.over(region, spacing, margin=1)

    def _time_step(self, domain: Domain, cycles: tuple[str, ...], span: float) -> float:
        tick = domain.resolution.time
        if self.time_step is None:
            return max(HOUR if "daily" in cycles else 1.0 if cycles else span / _TIME_POINTS, tick)
        if (step := domain.clock.duration(self.time_step)) < tick * (1 - 1e-9):
            raise InputError(
                f"A time_step of {self.time_step} is finer than the times, which are rounded to "
                f"one per {domain.clock.length(tick)}. Use a longer one."
            )
        return step

    def parameters(self, design: MixtureDesign, domain: Domain) -> dict[str, Parameter]:
        if "shared" not in design:
            own = self._course_parameters(design, domain)
            return own | self._lattice_parameters(design, domain, _POINT_SD, design["log_density"])
        own = shared.parameters(self._poisson, design["shared"], domain)
        own |= self._lattice_parameters(design, domain, design["shared"]["point_sd"], 0.0)
        if "weekend" in design["cycles"]:
            own["week_effect"] = shared.week_effect(self.patterns or design["patterns"])
        return shared.with_spreads(own, design["shared"])

    def _course_parameters(self, design: MixtureDesign, domain: Domain) -> dict[str, Parameter]:
        rates, unit = design["rates"] if domain.marks else design["rates"][0], domain.clock.unit
        marks = {"mark": domain.marks} if domain.marks else {}
        meaning = "events in the whole region if all weights were 1"
        declared = {"rate": Parameter(log_normal(rates, 1), rates, meaning, f"per {unit}", marks)}
        calendar = self._calendar(design, domain)
        declared |= cycle_parameters(calendar.cycles)
        declared |= holiday_parameters(design.get("holidays", ()))
        if calendar.covariates:
            dims: dict[str, Any] = {"time_covariate": calendar.covariates.names}
            meaning = "effect of one standard deviation, besides the network's"
            declared["time_effect"] = _normal(0.5, 0.0, meaning, dims)
        return declared

    def _lattice_parameters(
        self, design: MixtureDesign, domain: Domain, point_sd: float, point_start: Floats | float
    ) -> dict[str, Parameter]:
        grid, unit, fusion = design["grid"], domain.clock.unit, self._fusion(design, domain)
        declared: dict[str, Parameter] = {}
        dims: dict[str, Any]
        if self.kernel != "uniform":
            found = domain.resolution
            declared["time_bandwidth"] = _bandwidth(design["time_step"], found.time / 2, f"{unit}s")
            declared["space_bandwidth"] = _bandwidth(grid.spacing, found.space, "km")
        for network in fusion.networks:
            start, meaning = network.start(), f"standardised weights of the {network.name}"
            dims = {f"{network.name}_weight": range(len(start))}
            weights = _normal(1.0, start, meaning.replace("_", " "), dims)
            declared[network.name] = replace(weights, is_weight=True)
        if self.point_effects:
            dims, meaning = {"point": range(len(grid))}, "each place's own log weight"
            declared["point_effect"] = _normal(point_sd, point_start, meaning, dims)
            if isinstance(fusion, ProductFusion) and fusion.patterns > 1:
                sizes = map(range, (*fusion.districts, fusion.patterns))
                dims = dict(zip(("district_x", "district_y", "pattern"), sizes, strict=True))
                meaning = "each district's log weight in each pattern"
                declared["pattern_effect"] = _normal(_PATTERN_SD, 0.0, meaning, dims)
        return declared

    def _times(self, design: MixtureDesign, domain: Domain) -> Times:
        layout = domain.clock, domain.origin, design["time_step"], design["cycles"], design["span"]
        if not design["covariates"]:
            return Times(*layout)
        known = with_covariates(Calendar(domain.clock, domain.origin), design["covariates"], domain)
        return Times(*layout, known.covariates, known.mean, known.spread)

    def _calendar(self, design: MixtureDesign, domain: Domain) -> Calendar:
        """Choose what the course reads. With no level, the networks see the totals well enough."""
        holidays = holiday_terms(design.get("holidays", ()), domain)
        plain = Calendar(domain.clock, domain.origin, holidays=holidays)
        if not design["course"]:
            return plain
        times = self._times(design, domain)
        slow = tuple(cycle for cycle in times.cycles if cycle in ("weekly", "yearly"))
        return replace(
            plain, cycles=slow, covariates=times.covariates, mean=times.mean, spread=times.spread
        )

    def _fusion(self, design: MixtureDesign, domain: Domain) -> Fusion:
        image, text = None, None
        if design["image"]:
            patches = tensor(design["image"]["patches"])
            image = ImageNetwork(patches, self.image_units, self.attention_units, self.activation)
        if design["text"]:
            text = TextNetwork(len(design["text"]["vocabulary"]), self.activation)
        times, places = self._times(design, domain).features(range(1)).shape[1], design["places"]
        units = self.units or design["units"]
        inputs = Inputs(times, tensor(places), image, text, units, self.layers, self.activation)
        if self.fusion == "joint":
            return JointFusion(inputs)
        patterns = (self.patterns or design["patterns"]) if times else 1
        kind = PatternNetworks if "shared" in design else ProductFusion
        return kind(inputs, patterns, design["grid"], tensor(design["shares"]))

    def intensity(self, design: MixtureDesign, domain: Domain) -> Intensity:
        region, grid, board = _region(domain), design["grid"], None
        if design["text"]:
            seeing = design["shared"]["squares"].grid if "shared" in design else grid
            board = context.notice_board(design["text"], domain.context["notices"], region, seeing)
        times, fusion = self._times(design, domain), self._fusion(design, domain)
        if isinstance(fusion, PatternNetworks):
            modulation = MixtureModulation(design["shared"]["squares"], times, grid, fusion, board)
            return shared.intensity(self._poisson, design["shared"], domain, modulation)
        kernel = GaussianKernel() if self.kernel == "gaussian" else BallKernel(self.radius)
        calendar = self._calendar(design, domain)
        return MixtureIntensity(times, grid, region, kernel, fusion, board, calendar)

    def batches(self, program: Program, size: int) -> list[ProcessLike]:
        return [*interleaved(continuous(program.process), size)]

    def notes(self, design: MixtureDesign, domain: Domain) -> list[str]:
        grid, cycles = design["grid"], [c for c in design["cycles"] if c != "weekend"]
        notes = [
            f"Kernels sit at {len(grid):,} places {grid.spacing:.3g} km apart, once per "
            f"{domain.clock.length(design['time_step'])}."
        ]
        if "shared" in design:
            side = design["shared"]["squares"].tiling.side
            notes.append(f"They modulate the smooth background, in squares of {side:.3g} km.")
        if domain.clock.dated:
            notes.append(f"Seasonal cycles: {listing(cycles)}.")
        return notes + context.context_notes(design, domain)


def _region(domain: Domain) -> Region:
    if domain.region is None:
        raise InputError(
            "deep-mixture needs events with coordinates. Name them with --x and --y, or use "
            "poisson or lgcp for times alone."
        )
    return domain.region


def _bandwidth(step: float, floor: float, unit: str) -> Parameter:
    median, meaning = max(_BANDWIDTH * step, 1.2 * floor), "standard deviation of a kernel"
    return Parameter(log_normal(median, 0.3), median, meaning, unit, floor=floor, cap=4 * median)


def _normal(sd: float, start: Any, meaning: str, dims: Mapping[str, Any]) -> Parameter:
    return Parameter(Prior("Normal", 0, sd), start, meaning, "", dims, REAL, headline=False)


def _log_density(data: Observation, grid: Grid, shares: Floats) -> Floats:
    """Estimate each place's log weight roughly, as a start for the optimiser."""
    size = grid.columns * grid.rows
    counts, expected = np.bincount(grid.locate(data.scored.xy), minlength=size), np.zeros(size)
    expected[grid.cells] = shares * len(data.scored)
    seen, usual = (
        ndimage.gaussian_filter(values.reshape(-1, grid.rows) * 1.0, _BANDWIDTH).ravel()[grid.cells]
        for values in (counts, expected)
    )
    rough = np.log((seen + 1) / (usual + 1))
    return rough - rough.mean()
