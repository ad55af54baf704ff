"""The log-Gaussian Cox process, alone and under a Hawkes process."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
import pydantic
import shapely
from pydantic import Field

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.parameter import REAL, Parameter, log_normal
from bayes_stpp.core.priors import Prior
from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.grid import Grid
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.models.hawkes.model import Hawkes
from bayes_stpp.models.lgcp.field import CELLS_PER_KNOT, GaussianField
from bayes_stpp.models.lgcp.intensity import CoxIntensity
from bayes_stpp.models.poisson.layers import layer_sets
from bayes_stpp.models.poisson.model import Separable, SeparableDesign

#: The default knots, and the field's prior median sd. On a uniform background the field must
#: explain all the structure in space, and not only what the smooth surface misses. With
#: 7 knots and 5 periods, the field is small enough for the sampler to whiten its correlations.
_KNOTS, _USUAL_SD = {"smooth": 7, "uniform": 24}, {"smooth": 0.15, "uniform": 1.0}
#: A scale below this share of the knots' spacing, or of a period, is not resolved.
_RESOLVED = 0.6


class FieldDesign(SeparableDesign):
    """What the model works out from its training events."""

    field: GaussianField


class LGCP(Separable):
    r"""A log-Gaussian Cox process: a background times a hidden field, smooth in space and time.

    .. math::

        \lambda(t, s, k) = \text{level}(t) \, \mu(t, s, k) \, e^{y(t, s)} / Z

    :math:`\mu` is the background. :math:`y` is a Gaussian process with a squared-exponential
    covariance, whose scales are ``field_sd``, ``field_time_scale`` and ``field_space_scale``.
    :math:`Z` is the mean of :math:`e^y` in the training window. See :doc:`/docs/models/lgcp`.

    Parameters
    ----------
    knots
        The field's knots along the region's longer side: 7, or 24 on a uniform background.
    periods
        The parts of the training window, on each of which the field is constant in time.
    background, seasonality
        As for :class:`Poisson`.
    drift
        Always off: the field takes its place.
    **options
        ``priors``, ``level``, ``level_block`` and ``min_scale``, as for :class:`Model`.

    Examples
    --------
    >>> stpp.LGCP(knots=5, periods=3).bind(events).parameters["field_noise"].shape[0]
    3
    """

    name: ClassVar[str] = "lgcp"
    is_background: ClassVar[bool] = True
    fitting: ClassVar[Fitting] = Fitting("nuts", options={"chains": 2, "warmup": 120, "draws": 850})

    drift: Literal[False] = Field(False, description="Always off: the field takes its place.")
    knots: int | None = Field(
        None,
        ge=2,
        le=100,
        description="The field's knots along the longer side: 7, or 24 on a uniform background.",
    )
    periods: int = Field(
        5, ge=1, le=500, description="The parts of the training window in which the field is fixed."
    )

    def design(self, data: Observation) -> FieldDesign:
        region, grid, shares = data.domain.region, None, np.ones(1)
        if region is not None:
            west, south, east, north = region.shape.bounds
            cells = CELLS_PER_KNOT * ((self.knots or _KNOTS[self.background]) - 1) + 1
            grid = Grid.over(region, max(east - west, north - south) / cells)
            if grid.spacing < data.domain.resolution.space:
                raise InputError(
                    f"The field's cells would be {grid.spacing:.3g} km wide, but places are "
                    f"rounded to about {data.domain.resolution.space:.3g} km. Use fewer knots, or "
                    "set min_scale."
                )
            # Roughly the background's own shares, before any of it is fitted.
            shares = np.zeros(grid.columns * grid.rows)
            shares[grid.cells] = shapely.area(shapely.intersection(grid.boxes, region.shape))
            if self.background == "smooth":
                counts = np.bincount(grid.locate(data.scored.xy), minlength=len(shares))
                shares = shares / region.area + counts
        start, end = float(data.window.start.min()), float(data.window.end.max())
        field = GaussianField(start, end, self.periods, grid, shares / shares.sum())
        design = self.separable_design(data)
        if record := design.get("record"):  # After the training it is the field that moves.
            design["record"] = replace(record, step=0.0)
        return {**design, "field": field}

    def parameters(self, design: FieldDesign, domain: Domain) -> dict[str, Parameter]:
        field, declared = design["field"], self.separable_parameters(design, domain)
        sd, time = _USUAL_SD[self.background], (field.end - field.start) / 2
        declared["field_sd"] = Parameter(
            log_normal(sd, 0.8), sd, "standard deviation of the field", "log rate", held=True
        )
        declared["field_time_scale"] = Parameter(
            log_normal(time, 0.7),
            time,
            "time over which the field changes",
            f"{domain.clock.unit}s",
            held=True,
        )
        if field.grid is not None:
            space = math.sqrt(domain.area) / 5
            declared["field_space_scale"] = Parameter(
                log_normal(space, 0.6),
                space,
                "distance over which the field changes",
                "km",
                held=True,
            )
        axes = zip(("field_period", "field_x", "field_y"), field.shape, strict=False)
        dims = {name: range(size) for name, size in axes}
        standard: dict[str, Any] = {
            "prior": Prior("Normal", 0, 1),
            "start": 0.0,
            "support": REAL,
            "headline": False,
        }
        declared["field_noise"] = Parameter(meaning="the whitened field", dims=dims, **standard)
        meaning = "selects the field's course after the training window"
        declared["field_future"] = Parameter(meaning=meaning, **standard)
        return declared

    def intensity(self, design: FieldDesign, domain: Domain) -> CoxIntensity:
        background = self.separable(design, domain)
        is_smooth = bool(layer_sets(design))
        folds = background.surface.edges if is_smooth and background.surface else np.empty(0)
        return CoxIntensity(background, design["field"], domain.region, folds, domain.kinds)

    def notes(self, design: FieldDesign, domain: Domain) -> list[str]:
        field = design["field"]
        cells = "" if field.grid is None else f" and cells of {field.grid.spacing:.3g} km"
        layout = f"The field is constant on periods of {field.length:.3g} {domain.clock.unit}s"
        return [*super().notes(design, domain), f"{layout}{cells}."]

    def review(self, program: Program, draws: Draws) -> list[str]:
        field = program.design.get("background", program.design)["field"]
        steps = {"field_time_scale": (field.length if field.periods > 1 else 0.0, "periods")}
        if field.grid is not None:
            steps["field_space_scale"] = (CELLS_PER_KNOT * field.grid.spacing, "knots")
        if len(draws["field_sd"]) == 1 and not program.parameters["field_sd"].fixed:
            return [
                "A point estimate overstates field_sd and fits the field to noise. Use nuts or "
                "svi, or fix the field's scales with priors."
            ]
        return [
            f"{name} is about {np.median(draws[name]):.3g}, finer than {option} that are "
            f"{step:.3g} apart can show, so the field is too smooth. Set more {option}."
            for name, (step, option) in steps.items()
            if np.median(draws[name]) < _RESOLVED * step
        ]


class CoxHawkes(Hawkes):
    r"""A Hawkes process whose background is a log-Gaussian Cox process.

    .. math::

        \lambda(t, s) = \text{level}(t) \left[ \mu(t, s) \, e^{y(t, s)} / Z
        + c(t) \sum_{t_j < t} n \, f(t - t_j) \, g(s - s_j) \right]

    The symbols are those of :class:`LGCP` and :class:`Hawkes`. See :doc:`/docs/models/cox-hawkes`.

    Parameters
    ----------
    background
        The options of the :class:`LGCP`, as a mapping.
    time_kernel, space_kernel, scales_by_mark, seasonality, drift
        As for :class:`Hawkes`.
    **options
        ``priors``, ``level``, ``level_block`` and ``min_scale``, as for :class:`Model`.

    Examples
    --------
    >>> program = stpp.CoxHawkes(background={"knots": 5}).bind(events)
    >>> {"field_sd", "branching"} <= set(program.parameters)
    True
    """

    name: ClassVar[str] = "cox-hawkes"

    background: str | dict[str, Any] = Field(
        "lgcp", description="The options of the lgcp, as in background.knots=16."
    )

    @pydantic.field_validator("background")
    @classmethod
    def _on_lgcp(cls, value: str | dict[str, Any]) -> str | dict[str, Any]:
        spec = {"model": value} if isinstance(value, str) else {"model": LGCP.name} | value
        if spec["model"] != LGCP.name:
            raise InputError(
                f"cox-hawkes stands on an lgcp. For the background {spec['model']!r}, use hawkes."
            )
        return value if isinstance(value, str) else spec
