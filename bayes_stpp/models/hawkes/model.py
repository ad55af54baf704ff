"""The Hawkes process: in time alone, with several types, and in space and time."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, NotRequired, TypedDict, cast

import numpy as np
import pydantic
from pydantic import Field

from bayes_stpp.core.level import with_cells
from bayes_stpp.core.model import Derived, Design
from bayes_stpp.core.parameter import UNIT, Parameter, log_normal
from bayes_stpp.core.priors import Prior
from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.events import Events
from bayes_stpp.data.limits import check_marks
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.background.offspring_cycle import OffspringCycle
from bayes_stpp.intensities.kernels import Exponential, Gaussian, Kernel, SpaceKernel, TimeKernel
from bayes_stpp.intensities.kernels.scaled import Scaled
from bayes_stpp.intensities.level import Level
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.models.hawkes import kernel_review
from bayes_stpp.models.hawkes.heavy_tails import heavy_tail_gain
from bayes_stpp.models.hawkes.intensity import HawkesIntensity
from bayes_stpp.models.hawkes.kernel_intensity import KernelIntensity
from bayes_stpp.models.hawkes.kernel_options import AUTO, kernel_spec, read_kernel, shape_parameters
from bayes_stpp.models.poisson.composed import OnBackground
from bayes_stpp.models.poisson.model import Poisson, Separable

#: The standard deviation of a log scale a priori: a factor of 20 either way holds 95%.
_SCALE_SPREAD = 1.5
#: The level that comes with heavy tails in undated data has blocks of at least so many events.
_EVENTS_PER_BLOCK = 2.5
_PLAIN = {"time": "exponential", "space": "gaussian"}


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
    #: If the kernels ``auto`` are power laws, the gain in the test that decided it; else zero.
    tail_gain: NotRequired[float]


class Hawkes(OnBackground):
    r"""Each event raises the rate of others nearby, for a while, on top of a background.

    .. math::

        \lambda(t, s) = \text{level}(t) \left[ \mu(t, s)
        + c(t) \sum_{t_j < t} n \, f(t - t_j) \, g(s - s_j) \right]

    :math:`\mu` is the background, and :math:`n` is ``branching``, the expected offspring of one
    event. The density :math:`f` has the mean ``time_scale``, and :math:`g` has the standard
    deviation ``space_scale`` along an axis. :math:`c` averages 1, and lets offspring follow the
    background's cycles. With marks, :math:`n` is a matrix. See :doc:`/docs/models/hawkes`.

    Parameters
    ----------
    time_kernel
        ``"exponential"``, ``"power-law"``, ``"mixture"`` or a :class:`TimeKernel`. By default the
        first, or the second if events with places clearly have heavy tails.
    space_kernel
        ``"gaussian"``, ``"power-law"``, ``"mixture"`` or a :class:`SpaceKernel`. The default is
        chosen as in time.
    scales_by_mark
        Whether the offspring of each mark have their own ``time_scale`` and ``space_scale``.
    background
        ``"smooth"``, ``"uniform"``, or a model whose events do not interact, or its name or spec.
    seasonality, drift
        As for :class:`Poisson`.
    **options
        ``priors``, ``level``, ``level_block`` and ``min_scale``, as for :class:`Model`.

    Examples
    --------
    >>> model = stpp.Hawkes(time_kernel="power-law", priors={"branching": "Beta(2, 5)"})
    >>> model.bind(events).priors().loc["branching", "prior"]
    'Beta(2, 5)'
    """

    name: ClassVar[str] = "hawkes"
    former_defaults: ClassVar[Mapping[str, Any]] = {
        f"{axis}_kernel": name for axis, name in _PLAIN.items()
    }

    time_kernel: Any = Field(
        AUTO,
        description="exponential, power-law or mixture. By default the first, or the second if "
        "events with places clearly have heavy tails.",
    )
    space_kernel: Any = Field(
        AUTO, description="gaussian, power-law or mixture. The default is chosen as in time."
    )
    scales_by_mark: bool = Field(
        False, description="Give the offspring of each mark a time_scale and a space_scale."
    )

    @pydantic.field_validator("time_kernel", "space_kernel")
    @classmethod
    def _read_kernel(cls, value: Any, info: pydantic.ValidationInfo) -> Kernel | str:
        return read_kernel(str(info.field_name).removesuffix("_kernel"), value)

    @pydantic.field_serializer("time_kernel", "space_kernel")
    def _write_kernel(self, kernel: Kernel | str) -> str | dict[str, Any]:
        return kernel_spec(kernel)

    def __repr_args__(self) -> Any:
        return [
            (key, kernel_spec(value) if isinstance(value, Kernel) else value)
            for key, value in super().__repr_args__()
        ]

    def kernels(
        self, design: HawkesDesign, domain: Domain
    ) -> tuple[Scaled[TimeKernel], Scaled[SpaceKernel] | None]:
        """Return the kernels in force: in time, and in space if the events have places."""

        def scaled(axis: Literal["time", "space"], kernel: Kernel | str) -> Any:
            if kernel == AUTO:
                name = "power-law" if design.get("tail_gain") else _PLAIN[axis]
                kernel = read_kernel(axis, name)
            return Scaled(cast(Kernel, kernel), design[axis][0], self.scales_by_mark)

        in_space = None if domain.region is None else scaled("space", self.space_kernel)
        return scaled("time", self.time_kernel), in_space

    def _is_plain(self, design: HawkesDesign, domain: Domain) -> bool:
        """Tell whether one exponential × Gaussian serves all events, which has faster code."""
        kinds = {type(law.kernel) for law in self.kernels(design, domain) if law is not None}
        return kinds <= {Exponential, Gaussian} and not self.scales_by_mark

    def bind(self, events: Events) -> Program:
        program = super().bind(events)
        kernel_review.check_own_kernels(program, self.kernels(program.design, program.domain))
        return program

    def _tail_gain(self, data: Observation) -> float:
        """Return what heavy tails gain if ``auto`` should take them, and else zero."""
        is_open = AUTO in (self.time_kernel, self.space_kernel)
        # A prior on a scale was meant for the kernel that its author knew.
        if not is_open or {"time_scale", "space_scale"} & set(self.priors):
            return 0.0
        gain = heavy_tail_gain(data)
        return gain.both if gain.is_clear else 0.0

    def design(self, data: Observation) -> HawkesDesign:
        domain, window = data.domain, data.window
        check_marks(domain.kinds, paired=True)
        if self.scales_by_mark and not domain.marks:
            raise InputError("scales_by_mark needs marks. Name their column with --mark.")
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
            "tail_gain": self._tail_gain(data),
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
        dims = {"source": domain.marks} if self.scales_by_mark else {}
        declared["time_scale"] = _scale(design["time"], "mean delay of an offspring", unit, dims)
        if domain.region is not None:
            meaning = "standard deviation of an offspring's offset"
            declared["space_scale"] = _scale(design["space"], meaning, "km", dims)
        if design.get("cycled"):
            meaning = "how far offspring follow the background's hours and days"
            declared["offspring_cycle"] = Parameter(
                Prior("Beta", 2, 1.2), 0.6, meaning, support=UNIT, may_be_zero=True, absent=0.0
            )
        for law in filter(None, self.kernels(design, domain)):
            for name, parameter in shape_parameters(law.kernel).items():
                if name in declared or name.startswith("level_") or name.endswith("_floor"):
                    raise InputError(
                        f"The model already has a use for {name}. Give that parameter of "
                        f"{type(law.kernel).__name__} another name."
                    )
                declared[name] = parameter
        return declared

    def intensity(self, design: HawkesDesign, domain: Domain) -> HawkesIntensity:
        background = self.background_model.intensity(design["background"], domain)
        cycle = None
        if design.get("cycled") and isinstance(self.background_model, Separable):
            cycle = OffspringCycle(self.background_model.calendar(design["background"], domain))
        if self._is_plain(design, domain):
            return HawkesIntensity(background, domain.region, cycle)
        kernels = self.kernels(design, domain)
        return KernelIntensity(background, domain.region, cycle, *kernels, domain.kinds)

    def level_factor(self, data: Observation) -> Level | None:
        level = super().level_factor(data)
        if level is None and self.level is None and self._tail_gain(data):
            # With no level, a slow tail would stand in for every change in the overall rate.
            span = float((data.window.end - data.window.start).max())
            block = self.level_block or max(span / 100, _EVENTS_PER_BLOCK / data.domain.rate)
            return self.model_copy(update={"level": True, "level_block": block}).level_factor(data)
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
        if domain.resolution.recurs:  # So are quick repeats at one address.
            starts.append(
                {"time_scale": moved("time", 1 / 3), "space_scale": 1.5 * design["space"][0]}
            )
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
        return {"spectral_radius": Derived(spectral_radii(draws["branching"]), meaning)}

    def review(self, program: Program, draws: Draws) -> list[str]:
        problems = self.background_model.review(program, draws)
        if (chance := (spectral_radii(draws["branching"]) >= 1).mean()) > 0:
            problems.append(
                f"The process is supercritical in {chance:.1%} of draws: an event has one "
                "offspring or more on average, so long forecasts explode."
            )
        kernels = self.kernels(program.design, program.domain)
        return problems + kernel_review.problems(program, draws, kernels)

    def notes(self, design: HawkesDesign, domain: Domain) -> list[str]:
        notes = super().notes(design, domain)
        if design.get("tail_gain"):
            axes = [axis for axis in _PLAIN if getattr(self, f"{axis}_kernel") == AUTO]
            plain = " and ".join(f"{axis}_kernel={_PLAIN[axis]}" for axis in axes)
            notes.append(
                f"The kernel is a power law in {' and '.join(axes)}, since heavy tails gained "
                f"{design['tail_gain']:.2f} nats an event in a quick test. For light tails, set "
                f"{plain}."
            )
            if self.level is None and not domain.clock.dated:
                notes.append("The level is on with it, to follow changes in the overall rate.")
        kernels = self.kernels(design, domain)
        return notes + kernel_review.notes(kernels, self.parameters(design, domain))


def _ladder(median: float, cap: float, floor: float) -> tuple[float, float, float]:
    """Return a scale's floor, prior median and cap, kept in that order."""
    median = max(median, 2 * floor)
    return floor, median, max(cap, 4 * median)


def _scale(
    ladder: tuple[float, float, float], meaning: str, unit: str, dims: dict[str, Any]
) -> Parameter:
    floor, median, cap = ladder
    prior = log_normal(median, _SCALE_SPREAD)
    return Parameter(prior, median, meaning, unit, dims, floor=floor, cap=cap)


def spectral_radii(branching: np.ndarray) -> np.ndarray:
    """Return the largest eigenvalue of each draw's matrix; a number is its own."""
    return branching if branching.ndim == 1 else np.abs(np.linalg.eigvals(branching)).max(axis=1)
