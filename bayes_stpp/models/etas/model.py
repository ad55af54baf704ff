"""The epidemic-type aftershock sequence (ETAS) model of earthquakes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, TypedDict

import numpy as np
from pydantic import Field

from bayes_stpp.core.model import Design
from bayes_stpp.core.parameter import REAL, Parameter, log_normal
from bayes_stpp.core.priors import Prior
from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.events import Events
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.models.etas.intensity import EtasIntensity
from bayes_stpp.models.etas.magnitudes import LOG_TEN, Magnitudes
from bayes_stpp.models.etas.power_law import FINEST
from bayes_stpp.models.poisson.composed import OnBackground
from bayes_stpp.models.poisson.model import Season
from bayes_stpp.ops.arrays import Floats

#: The roundings that catalogues use, from the coarsest.
_STEPS = (1.0, 0.5, 0.25, 0.2, 0.1, 0.05, 0.01)
#: Completeness is judged in bins this wide, and doubted if a later bin holds more events than the
#: first by this many standard errors.
_BIN, _SURPRISE = 0.2, 3.0
#: Catalogues have a productivity of up to about 2.5. Far above that, the sums over distant parents
#: cannot be interpolated in magnitude, and come out too small.
_MAX_PRODUCTIVITY = 4.0


class EtasDesign(TypedDict):
    """What the model works out from its training events."""

    background: Design
    magnitudes: Magnitudes
    b_value: float
    span: float


class ETAS(OnBackground):
    r"""Earthquakes set off aftershocks by their magnitude, with power laws in time and space.

    .. math::

        \lambda(t, s) = \text{level}(t) \left[ \mu(t, s)
        + \sum_{t_j < t} K(m_j) \, f(t - t_j; m_j) \, g(s - s_j; m_j) \right]

    :math:`\mu` is the background. The expected aftershocks :math:`K` grow exponentially with the
    magnitude :math:`m`, and average ``branching``. :math:`f` is Omori's law with a taper, and
    :math:`g` a power law in distance. Magnitudes follow the Gutenberg–Richter law. See
    :doc:`/docs/models/etas`.

    Parameters
    ----------
    completeness
        Leave out smaller events. By default the least training magnitude.
    max_magnitude
        The greatest magnitude that can occur.
    magnitude_step
        What magnitudes are rounded to, or 0. By default it is detected.
    delays_by_magnitude
        Whether Omori's offset and exponent depend on the parent's magnitude. By default they do,
        unless either is given a prior.
    whole_plane
        Integrate aftershocks over the whole plane, as some benchmarks do.
    background, seasonality, drift
        As for :class:`Hawkes`, but with no cycles by default.
    **options
        ``priors``, ``level``, ``level_block`` and ``min_scale``, as for :class:`Model`.

    Examples
    --------
    >>> quakes = stpp.read_events("quakes.csv", magnitude="mag")
    >>> priors = stpp.ETAS(completeness=1.5).bind(quakes).priors()
    """

    name: ClassVar[str] = "etas"
    former_defaults: ClassVar[Mapping[str, Any]] = {"delays_by_magnitude": False}

    seasonality: Literal["auto"] | tuple[Season, ...] = Field(
        (), description="Cycles of the background: any of daily, weekly and yearly."
    )
    completeness: float | None = Field(
        None, description="Leave out smaller events. By default the least training magnitude."
    )
    max_magnitude: float = Field(10.0, description="The greatest magnitude that can occur.")
    magnitude_step: float | None = Field(
        None, ge=0, description="What magnitudes are rounded to, or 0. By default it is detected."
    )
    delays_by_magnitude: bool | None = Field(
        None,
        description="Let Omori's offset and exponent grow with the parent's magnitude. On by "
        "default, unless either is given a prior.",
    )
    whole_plane: bool = Field(
        False, description="Integrate aftershocks over the whole plane, as some benchmarks do."
    )

    def domain(self, events: Events) -> Domain:
        if events.magnitude is None:
            raise InputError("etas needs magnitudes. Name their column with --magnitude.")
        if events.mark is not None:
            raise InputError("etas has no marks. Leave out --mark, or keep one with --where.")
        known, least = events.magnitude[~np.isnan(events.magnitude)], self.completeness
        if least is None:
            least = float(known.min()) if len(known) else 0.0
        if least >= self.max_magnitude:
            raise InputError(
                f"max_magnitude ({self.max_magnitude:g}) must be above the least magnitude "
                f"({least:g})."
            )
        kept = events.take(events.magnitude >= least)
        if len(events) and not len(kept):
            raise InputError(
                f"None of the {len(events):,} events from {events.span} has a magnitude of "
                f"{least:g} or more. Lower completeness, or check the column of magnitudes."
            )
        return replace(super().domain(kept), least_magnitude=least)

    def design(self, data: Observation) -> EtasDesign:
        domain, window, sizes = data.domain, data.window, data.table.magnitude
        assert domain.least_magnitude is not None
        if (sizes > self.max_magnitude).any():
            raise InputError(
                f"{(sizes > self.max_magnitude).sum():,} event(s) have magnitudes above "
                f"{self.max_magnitude:g}, up to {sizes.max():g}. Correct them, or raise "
                "max_magnitude."
            )
        step, least = self.magnitude_step, domain.least_magnitude
        step = _rounding(sizes) if step is None else step
        if step:
            least = round(math.ceil(least / step - 1e-6) * step, 10)
        excess = float((sizes - least + step / 2).sum())
        return {
            "background": self.background_model.design(data),
            "magnitudes": Magnitudes(least, self.max_magnitude, step),
            "b_value": (len(sizes) + 1) / (LOG_TEN * max(excess, 0) + 1),
            "span": float((window.end - window.start).max()),
        }

    def _has_growing_delays(self) -> bool:
        if self.delays_by_magnitude is not None:
            return self.delays_by_magnitude
        named = set(self.priors)
        if named & {"omori_offset_growth", "omori_exponent_growth"}:
            return True
        # Such a prior was meant for parents of every magnitude.
        return not named & {"omori_offset", "omori_exponent"}

    def parameters(self, design: EtasDesign, domain: Domain) -> dict[str, Parameter]:
        span, unit, tick = design["span"], f"{domain.clock.unit}s", domain.resolution.time
        offset = max(1e-3 * min(1 / domain.rate, span), 2 * tick)
        growth = "per magnitude"
        declared = self.background_model.parameters(design["background"], domain) | {
            "branching": Parameter(
                Prior("Beta", 2, 2), 0.6, "expected direct aftershocks of one event"
            ),
            "productivity": Parameter(
                Prior("Gamma", 4, 3), 1.2, "rise in log aftershocks", growth, may_be_zero=True
            ),
            "b_value": Parameter(log_normal(1, 0.5), design["b_value"], "Gutenberg–Richter slope"),
            "omori_offset": Parameter(
                log_normal(offset, 2.5), offset, "delay before the decay sets in", unit, floor=tick
            ),
            "omori_exponent": Parameter(log_normal(1, 0.25), 1.0, "power of the decay in time"),
            "omori_taper": Parameter(
                log_normal(span, 1.5), span, "time over which the decay is cut off", unit
            ),
        }
        if self._has_growing_delays():
            declared["omori_offset_growth"] = Parameter(
                Prior("Gamma", 2, 2), 0.7, "rise in the log offset", growth, may_be_zero=True,
                absent=0.0,
            )  # fmt: skip
            declared["omori_exponent_growth"] = Parameter(
                Prior("Normal", 0, 0.1), 0.0, "rise in the log exponent", growth, support=REAL,
                absent=0.0,
            )  # fmt: skip
        if domain.region is None:
            return declared
        width = math.sqrt(domain.area)
        floor = max(domain.resolution.space, FINEST * width)
        scale = max(width / 300, 2 * floor)
        meaning = "radius of the core of the least event's aftershocks"
        return declared | {
            "space_scale": Parameter(log_normal(scale, 2), scale, meaning, "km", floor=floor),
            "space_growth": Parameter(
                Prior("Gamma", 2, 2), 1.0, "rise in the core's log area", growth, may_be_zero=True
            ),
            "space_tail": Parameter(
                log_normal(0.6, 0.5), 0.6, "the share beyond r falls as r² to minus this"
            ),
        }

    def intensity(self, design: EtasDesign, domain: Domain) -> EtasIntensity:
        background = self.background_model.intensity(design["background"], domain)
        return EtasIntensity(background, domain.region, design["magnitudes"], self.whole_plane)

    def notes(self, design: EtasDesign, domain: Domain) -> list[str]:
        law = design["magnitudes"]
        rounded = f", in steps of {law.step:g}" if law.step else ""
        note = f"Magnitudes run from {law.least:g} to {law.most:g}{rounded}."
        return [*super().notes(design, domain), note]

    def review(self, program: Program, draws: Draws) -> list[str]:
        problems = []
        if (chance := (draws["branching"] >= 1).mean()) > 0:
            problems.append(
                f"The process is supercritical in {chance:.1%} of draws: an event has one "
                "aftershock or more on average, so long forecasts explode."
            )
        productivity = np.median(draws["productivity"])
        if program.domain.region is not None and productivity > _MAX_PRODUCTIVITY:
            problems.append(
                f"productivity is {productivity:.3g}, where the likelihood is no longer accurate, "
                "so this fit is probably wrong. Bound it, as with the prior Uniform(0, 3)."
            )
        law = program.design["magnitudes"]
        width = law.step * math.ceil(_BIN / law.step - 1e-6) if law.step else _BIN
        counts = np.bincount(
            ((program.data.scored.magnitude - law.least) / width + 1e-6).astype(int)
        )
        if counts.max() - counts[0] > _SURPRISE * math.sqrt(counts.max() + counts[0]):
            problems.append(
                f"Events are commonest near magnitude {law.least + counts.argmax() * width:.3g}, "
                f"so the catalogue seems incomplete at {law.least:g} and b_value is biased low. "
                "Set completeness to at least the former."
            )
        return problems


def _rounding(magnitudes: Floats) -> float:
    """Find the coarsest step that nine magnitudes in ten are multiples of; 0 if none is."""
    if len(np.unique(magnitudes)) < 3:
        return 0.0
    on_step = (np.abs(magnitudes / step - np.rint(magnitudes / step)) < 1e-6 for step in _STEPS)
    return next((step for step, on in zip(_STEPS, on_step, strict=True) if on.mean() >= 0.9), 0.0)
