"""What a model is: options, priors and an intensity. It holds no data and no fitted state."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pydantic
from pydantic import Field
from torch import Tensor

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.level import CALM_WALK, level_parameters, usual_walk
from bayes_stpp.core.parameter import Parameter
from bayes_stpp.core.priors import Prior, parse_prior
from bayes_stpp.core.program import Program
from bayes_stpp.core.released import ReleasedHooks
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.events import Events
from bayes_stpp.distributions.process import Process
from bayes_stpp.distributions.protocol import ProcessLike
from bayes_stpp.errors import InputError, unknown
from bayes_stpp.intensities.base import Intensity, Params
from bayes_stpp.intensities.level import Level
from bayes_stpp.intensities.level.adaptive import AdaptiveLevel
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.ops.arrays import Floats

#: All that a model works out from its training data: a mapping that is saved with the fit. Each
#: family declares the keys of its own as a ``TypedDict``.
Design = Any
#: A dated window of fewer days than this has hourly blocks.
_MIN_DAILY_BLOCKS = 14


@dataclass(frozen=True, eq=False)
class Derived:
    """A quantity computed from the draws, ``[draws, *dims]``, and stored beside them."""

    values: Floats
    meaning: str
    unit: str = ""
    dims: Mapping[str, Any] = field(default_factory=dict)


class Model(ReleasedHooks):
    """The base of every model. A subclass gives ``design``, ``parameters`` and ``intensity``.

    A model holds options and priors, and no data or fitted state. Every model takes the options
    below, as keywords.

    Parameters
    ----------
    priors
        By parameter name: a Pyro distribution, its text such as ``"Beta(2, 5)"``, or a number or
        array that fixes the value. The other priors are scaled from the training events.
    level
        Whether the rate has a factor that follows lasting shifts, swings and outlying days. It is
        on by default for dated events.
    level_block
        How often the level changes. By default a day; an hour for a window under 14 days; and a
        hundredth of the window for events without dates.
    min_scale
        The least spatial scale in km. By default the data's resolution.

    Examples
    --------
    >>> model = stpp.Hawkes(level=False, priors={"branching": "Beta(2, 5)"})
    >>> model.spec()["priors"]
    {'branching': 'Beta(2.0, 5.0)'}
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    #: The name on the command line and in specs.
    name: ClassVar[str]
    #: How it is fitted. Override ``fitting_for`` if its options or the data change that.
    fitting: ClassVar[Fitting] = Fitting()
    #: Whether events do not excite each other, so that other models can stand on it.
    is_background: ClassVar[bool] = False
    #: Whether simulation costs a network's call for each event, so that checks must simulate less.
    stepwise: ClassVar[bool] = False
    #: What an option was before it could be set. A fit file that does not state it takes this.
    former_defaults: ClassVar[Mapping[str, Any]] = {}

    priors: dict[str, Any] = Field(
        {}, description="By parameter name: a distribution, or a number that fixes the value."
    )
    level: bool | None = Field(
        None,
        description="Follow lasting shifts, swings and wild days. On by default for dated events.",
    )
    level_block: str | float | None = Field(
        None, description="How often the level changes. By default a day, less for short windows."
    )
    min_scale: float | None = Field(
        None, ge=0, description="The least spatial scale in km. By default the data's resolution."
    )

    def __init__(self, **options: Any) -> None:
        try:
            super().__init__(**options)
        except pydantic.ValidationError as error:
            raise explain(error, type(self), f"{self.name} option") from None

    @pydantic.field_validator("priors")
    @classmethod
    def _read_priors(cls, priors: dict[str, Any]) -> dict[str, Any]:
        return {name: parse_prior(prior) for name, prior in priors.items()}

    @pydantic.field_serializer("priors")
    def _write_priors(self, priors: dict[str, Any]) -> dict[str, Any]:
        return {name: p.text() if isinstance(p, Prior) else p for name, p in priors.items()}

    @abstractmethod
    def design(self, data: Observation) -> Design:
        """Work out from the training data all that the priors and the intensity need."""

    @abstractmethod
    def parameters(self, design: Design, domain: Domain) -> dict[str, Parameter]:
        """Declare the parameters and their default priors."""

    @abstractmethod
    def intensity(self, design: Design, domain: Domain) -> Intensity:
        """Build the intensity."""

    def domain(self, events: Events) -> Domain:
        """Work out the domain. Override it if the marks or the region come from the context."""
        if events.bins is not None:
            raise InputError(f"{self.name} models single events, but these are counts in bins.")
        return Domain.of(events)

    def process(self, program: Program, data: Observation) -> ProcessLike:
        """Put the intensity on a window. Override it for a likelihood of another form."""
        return Process(program.intensity, program.level, data)

    def batches(self, program: Program, size: int) -> list[ProcessLike]:
        """Divide the training data into minibatches whose log-likelihoods sum to the whole."""
        parts = program.data.batches(size)
        return [program.process] if len(parts) == 1 else [program.on(part) for part in parts]

    def coupling(self, design: Design, domain: Domain) -> Callable[[Params], Tensor] | None:
        """Return a log prior factor that ties parameters together. Prior draws leave it out."""
        return None

    def starts(self, design: Design, domain: Domain) -> list[dict[str, Any]]:
        """Offer starting values to try besides the parameters' own, if there are local optima."""
        return []

    def derived(self, program: Program, draws: Draws) -> dict[str, Derived]:
        """Compute quantities that are easier to read than the parameters."""
        return {}

    def restated(
        self, program: Program, draws: Draws, seed: int, prior: bool
    ) -> dict[str, Derived]:
        """Put the draws in a user's terms. Unless they are the ``prior``'s, the events may help."""
        return {}

    def reads(self) -> tuple[str, ...]:
        """Name which of ``map``, ``notices`` and ``incidents`` it uses. A fit notes the others."""
        return ()

    def notes(self, design: Design, domain: Domain) -> list[str]:
        """Say what was decided from the data."""
        return []

    def review(self, program: Program, draws: Draws) -> list[str]:
        """Name any reason, peculiar to this model, not to trust fitted draws."""
        return []

    @classmethod
    def headline(cls) -> str:
        """Return the first line of the model's description."""
        return (cls.__doc__ or "").strip().split("\n")[0]

    def bind(self, events: Events) -> Program:
        """Return the Pyro program of this model for training events.

        Parameters
        ----------
        events
            The training events, from which the region and the default priors are worked out.

        Returns
        -------
        Program
            A callable Pyro model, which prints as its priors.
        """
        return Program.of(self, events)

    def spec(self) -> dict[str, Any]:
        """Return the name and every option as plain data, which ``load_model`` reads back."""
        return {"model": self.name, **self.model_dump(mode="json")}

    def has_level(self, domain: Domain) -> bool:
        """Tell whether the level factor is on."""
        return domain.clock.dated if self.level is None else self.level

    def level_factor(self, data: Observation) -> Level | None:
        """Lay out the level factor's blocks, if it is on."""
        clock, window = data.domain.clock, data.window
        if not self.has_level(data.domain):
            return None
        span = float((window.end - window.start).max())
        if self.level_block is not None:
            block = clock.duration(self.level_block)
        elif clock.dated:
            block = 1.0 if span >= _MIN_DAILY_BLOCKS else 1 / 24
        else:
            block = span / 100
        start = float(window.start.min())
        # Without places a rise cannot be told from a cascade, so it is left to any excitation.
        is_clear = self.is_background or data.domain.region is not None
        walk = usual_walk(data, block) if is_clear else CALM_WALK
        return AdaptiveLevel(clock, data.domain.origin, block, start, walk=walk)

    def level_parameters(self, level: Level, domain: Domain) -> dict[str, Parameter]:
        """Declare the level's parameters and their default priors."""
        return level_parameters(level, domain.rate)

    def __repr_args__(self) -> Any:
        fields = type(self).model_fields
        own = ((key, getattr(self, key)) for key in fields)  # Iterating gives cached values too.
        return [(key, value) for key, value in own if value != fields[key].default]

    def __str__(self) -> str:
        return repr(self)


def explain(
    error: pydantic.ValidationError, cls: type[pydantic.BaseModel], kind: str
) -> InputError:
    """Turn pydantic's first complaint into a message for a user."""
    problem = error.errors()[0]
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause
    name = str(problem["loc"][0]) if problem["loc"] else ""
    if problem["type"] == "extra_forbidden":
        hint = f" To set a prior, use priors.{name}." if "priors" in cls.model_fields else ""
        return InputError(f"{unknown(kind, name, cls.model_fields)}{hint}")
    reasons = dict.fromkeys(
        item["msg"].removeprefix("Input should be ")
        for item in error.errors()
        if item["loc"][:1] == problem["loc"][:1]
    )
    return InputError(
        f"The {kind} {name} cannot be {problem['input']!r}: it should be {', or '.join(reasons)}."
    )
