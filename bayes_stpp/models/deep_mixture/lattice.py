"""What both forms of the deep mixture share: the lattice of points, and its networks."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

import numpy as np
import shapely
from scipy import ndimage

from bayes_stpp.core.parameter import REAL, Parameter, log_normal
from bayes_stpp.core.priors import Prior
from bayes_stpp.data.clock import HOUR
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.grid import Grid
from bayes_stpp.data.region import Region
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.background.calendar import Calendar
from bayes_stpp.models.deep_mixture import context
from bayes_stpp.models.deep_mixture.context_networks import ImageNetwork, TextNetwork
from bayes_stpp.models.deep_mixture.fusion import Fusion, Inputs, JointFusion, ProductFusion
from bayes_stpp.models.deep_mixture.modulated.patterns import PatternNetworks
from bayes_stpp.models.deep_mixture.modulated.shared import SharedDesign
from bayes_stpp.models.deep_mixture.options import MixtureOptions
from bayes_stpp.models.deep_mixture.points import NoticeBoard, Times
from bayes_stpp.models.poisson.calendar import (
    covariate_scalers,
    holiday_names,
    with_covariates,
)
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
#: The prior sd of a district's log weight in each pattern.
_PATTERN_SD = 0.7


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


def lattice_design(model: MixtureOptions, data: Observation) -> MixtureDesign:
    """Lay out the points, and prepare what the networks read at them."""
    domain, window, region = data.domain, data.window, region_of(data.domain)
    start, end = float(window.start.min()), float(window.end.max())
    grid, cycles = _grid(model, data), model.cycles(data)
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
        "course": model.has_level(domain),
        "holidays": holiday_names(domain),
        "time_step": _time_step(model, domain, cycles, end - start),
        "span": end - domain.origin if model.absolute_time else None,
        "covariates": covariate_scalers(data),
        "image": None,
        "text": None,
    }
    if (image := context.wanted(domain, "map", "image", model.image)) is not None:
        side = model.patch_size or grid.spacing
        design["image"] = context.image_design(image, region, grid, side)
    if (notices := context.wanted(domain, "notices", "text", model.text)) is not None:
        # On a coarse grid a notice must still reach the point nearest to it.
        radius = max(model.notice_radius, 0.71 * grid.spacing)
        sizes = radius, model.words, model.vocabulary
        design["text"] = context.text_design(notices, region, grid, (start, end), *sizes)
    return design


def _grid(model: MixtureOptions, data: Observation) -> Grid:
    region, least = region_of(data.domain), data.domain.resolution.space
    if model.points is not None and model.spacing is not None:
        raise InputError("Give either points or spacing, since each decides the other.")
    usual = _POINTS_PER_ROOT * math.sqrt(len(data.scored))
    points = model.points or min(max(usual, _FEWEST_POINTS), _USUAL_POINTS)
    spacing = model.spacing or math.sqrt(region.area / points)
    if model.points is None and model.spacing is None:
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


def _time_step(
    model: MixtureOptions, domain: Domain, cycles: tuple[str, ...], span: float
) -> float:
    tick = domain.resolution.time
    if model.time_step is None:
        return max(HOUR if "daily" in cycles else 1.0 if cycles else span / _TIME_POINTS, tick)
    if (step := domain.clock.duration(model.time_step)) < tick * (1 - 1e-9):
        raise InputError(
            f"A time_step of {model.time_step} is finer than the times, which are rounded to "
            f"one per {domain.clock.length(tick)}. Use a longer one."
        )
    return step


def lattice_parameters(
    model: MixtureOptions,
    design: MixtureDesign,
    domain: Domain,
    point_sd: float,
    point_start: Floats | float,
) -> dict[str, Parameter]:
    """Declare the bandwidths, the networks' weights and the places' own effects."""
    grid, unit, fusion = design["grid"], domain.clock.unit, fusion_of(model, design, domain)
    declared: dict[str, Parameter] = {}
    dims: dict[str, Any]
    if model.kernel != "uniform":
        found = domain.resolution
        declared["time_bandwidth"] = _bandwidth(design["time_step"], found.time / 2, f"{unit}s")
        declared["space_bandwidth"] = _bandwidth(grid.spacing, found.space, "km")
    for network in fusion.networks:
        start, meaning = network.start(), f"standardised weights of the {network.name}"
        dims = {f"{network.name}_weight": range(len(start))}
        weights = normal(1.0, start, meaning.replace("_", " "), dims)
        declared[network.name] = replace(weights, is_weight=True)
    if model.point_effects:
        dims, meaning = {"point": range(len(grid))}, "each place's own log weight"
        declared["point_effect"] = normal(point_sd, point_start, meaning, dims)
        if isinstance(fusion, ProductFusion) and fusion.patterns > 1:
            sizes = map(range, (*fusion.districts, fusion.patterns))
            dims = dict(zip(("district_x", "district_y", "pattern"), sizes, strict=True))
            meaning = "each district's log weight in each pattern"
            declared["pattern_effect"] = normal(_PATTERN_SD, 0.0, meaning, dims)
    return declared


def times_of(design: MixtureDesign, domain: Domain) -> Times:
    """Return the points in time."""
    layout = domain.clock, domain.origin, design["time_step"], design["cycles"], design["span"]
    if not design["covariates"]:
        return Times(*layout)
    known = with_covariates(Calendar(domain.clock, domain.origin), design["covariates"], domain)
    return Times(*layout, known.covariates, known.mean, known.spread)


def fusion_of(model: MixtureOptions, design: MixtureDesign, domain: Domain) -> Fusion:
    """Build the networks."""
    image, text = None, None
    if design["image"]:
        patches = tensor(design["image"]["patches"])
        image = ImageNetwork(patches, model.image_units, model.attention_units, model.activation)
    if design["text"]:
        text = TextNetwork(len(design["text"]["vocabulary"]), model.activation)
    times, places = times_of(design, domain).features(range(1)).shape[1], design["places"]
    units = model.units or design["units"]
    inputs = Inputs(times, tensor(places), image, text, units, model.layers, model.activation)
    if model.fusion == "joint":
        return JointFusion(inputs)
    patterns = (model.patterns or design["patterns"]) if times else 1
    kind = PatternNetworks if "shared" in design else ProductFusion
    return kind(inputs, patterns, design["grid"], tensor(design["shares"]))


def board_of(design: MixtureDesign, domain: Domain, seeing: Grid) -> NoticeBoard | None:
    """Post the notices, if they are read, for the cells of a grid to see."""
    if not design["text"]:
        return None
    notices = domain.context["notices"]
    return context.notice_board(design["text"], notices, region_of(domain), seeing)


def region_of(domain: Domain) -> Region:
    """Return the region, which the model cannot do without."""
    if domain.region is None:
        raise InputError(
            "deep-mixture needs events with coordinates. Name them with --x and --y, or use "
            "poisson or lgcp for times alone."
        )
    return domain.region


def _bandwidth(step: float, floor: float, unit: str) -> Parameter:
    median, meaning = max(_BANDWIDTH * step, 1.2 * floor), "standard deviation of a kernel"
    return Parameter(log_normal(median, 0.3), median, meaning, unit, floor=floor, cap=4 * median)


def normal(sd: float, start: Any, meaning: str, dims: Mapping[str, Any]) -> Parameter:
    """Declare effects that are normal about zero."""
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
