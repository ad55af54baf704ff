"""A model bound to training events: an ordinary Pyro program."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyro
from torch import Tensor

from bayes_stpp.core.parameter import Parameter
from bayes_stpp.data.context import Context
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.events import Events
from bayes_stpp.data.stored import without_caches
from bayes_stpp.distributions.curvature import twice_differentiable
from bayes_stpp.distributions.protocol import ProcessLike
from bayes_stpp.distributions.rounding import Rounding
from bayes_stpp.distributions.signature import Signature, declare, over_batch
from bayes_stpp.errors import unknown
from bayes_stpp.intensities.base import Intensity, Params
from bayes_stpp.intensities.level import Level
from bayes_stpp.io.output import aligned
from bayes_stpp.ops.arrays import Floats, tensor

if TYPE_CHECKING:
    from bayes_stpp.core.model import Design, Model


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A model bound to training events: an ordinary Pyro model, made by :meth:`Model.bind`.

    Call it with no arguments: stock ``SVI``, ``NUTS`` and ``poutine`` work. Each learned parameter
    is a sample site of its own name, and the data is the site ``"events"``.

    Attributes
    ----------
    model, events
        What was bound.
    domain
        The clock, region, marks and resolution that the training events fix.
    design
        All else that the model worked out from them before inference.
    level
        The layout of the level's blocks, if the level is on.

    Examples
    --------
    >>> import pyro
    >>> program = stpp.Hawkes().bind(events)
    >>> trace = pyro.poutine.trace(program).get_trace()
    >>> "branching" in trace.nodes
    True
    """

    model: "Model"
    events: Events
    domain: Domain
    design: "Design"
    level: Level | None

    @classmethod
    def of(cls, model: "Model", events: Events) -> "Program":
        """Bind a model. Everything learned here comes from the window and its history."""
        data = model.domain(events).encode(events)
        data = replace(data, domain=data.domain.measured(data.table, model.min_scale))
        region = data.domain.region
        if events.place is not None and region is not None and events.region is None:
            events = events.inside(region)
        program = cls(model, events, data.domain, model.design(data), model.level_factor(data))
        program.__dict__["data"] = data
        program.parameters  # noqa: B018  A bad prior is reported now, and not in mid-fit.
        return program

    def __getstate__(self) -> dict[str, Any]:
        # Encoding the events again would repeat its warnings.
        return without_caches(self) | {"data": self.data}

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter, with the user's priors in place of the defaults."""
        declared = self.model.parameters(self.design, self.domain)
        if self.level is not None:
            declared |= self.model.level_parameters(self.level, self.domain)
        for name, prior in self.model.priors.items():
            if name not in declared:
                raise unknown("prior name", name, declared)
            declared[name] = declared[name].overridden(name, prior)
        return declared

    @cached_property
    def signature(self) -> Signature:
        """The shape and the valid values of every parameter."""
        return {name: parameter.constraint for name, parameter in self.parameters.items()}

    @cached_property
    def intensity(self) -> Intensity:
        """The model's intensity on this domain."""
        return self.model.intensity(self.design, self.domain)

    @cached_property
    def coupling(self) -> Callable[[Params], Tensor] | None:
        """The part of the log prior that ties parameters together, if there is one."""
        return self.model.coupling(self.design, self.domain)

    @cached_property
    def data(self) -> Observation:
        """The training events in model units."""
        return self.domain.encode(self.events)

    @cached_property
    def rounding(self) -> Rounding:
        """The ticks that times are spread over; none, unless the model asks for it."""
        if self.model.fitting_for(None).dequantise:
            return Rounding.of(self.data)
        return Rounding(self.domain.clock, 0.0)

    def respread(self, seed: int) -> "Program":
        """Return the program with its rounded times at other points of their ticks."""
        program = copy.copy(self)
        vars(program).update(vars(self), rounding=replace(self.rounding, seed=seed))
        vars(program).pop("process", None)
        return program

    @cached_property
    def process(self) -> ProcessLike:
        """The process on the training window."""
        return self.on(self.data)

    @property
    def observed(self) -> Tensor:
        """The training events as the tensor that the site ``"events"`` observes."""
        return self.process.observed

    def on(self, data: Observation) -> ProcessLike:
        """Return the process on another window and history."""
        process = self.model.process(self, self.rounding.spread(data))
        declare(process, self.signature)
        return process

    def with_context(self, context: Context) -> "Program":
        """Return the program with newer context, such as covariates that reach further."""
        if all(self.domain.context.get(name) is value for name, value in context.items()):
            return self
        domain = replace(self.domain, context={**self.domain.context, **context})
        program = replace(self, domain=domain)
        vars(program)["rounding"] = self.rounding
        return program

    def sample_parameters(self, given: Params | None = None) -> dict[str, Tensor]:
        """Run the ``pyro.sample`` statement of every parameter that is not fixed or ``given``."""
        given = given or {}
        for name in given:
            if name not in self.parameters:
                raise unknown("parameter", name, self.parameters)
        params = {}
        for name, parameter in self.parameters.items():
            if name in given:
                params[name] = self.signature[name].shaped(name, tensor(given[name]))
            elif parameter.fixed:
                params[name] = parameter.value
            else:
                params[name] = pyro.sample(name, parameter.distribution)
        if self.coupling is not None:
            coupling = partial(twice_differentiable, self.coupling, signature=self.signature)
            pyro.factor("coupling", over_batch(coupling, params, self.signature))
        return params

    def __call__(
        self,
        process: ProcessLike | None = None,
        scale: float = 1.0,
        *,
        given: Params | None = None,
        random_quadrature: bool = False,
    ) -> Tensor:
        """Run the program.

        Parameters
        ----------
        process, scale
            A minibatch to observe in place of all the events, and its weight.
        given
            Values that a larger model supplies for some parameters, which then have no site.
        random_quadrature
            Estimate a network's integral on fresh random nodes, as its training should.
        """
        process = self.process if process is None else process
        distribution = process.distribution(self.sample_parameters(given))
        if random_quadrature:
            distribution = distribution.with_random_quadrature()
        with pyro.poutine.scale(scale=scale):
            return pyro.sample("events", distribution, obs=process.observed)

    def prior_draws(self, count: int, seed: int) -> dict[str, Floats]:
        """Draw every parameter from its prior, ``[count, *shape]``."""
        seeds = np.random.default_rng(seed).integers(2**62, size=len(self.parameters)).tolist()
        pairs = zip(self.parameters.items(), seeds, strict=True)
        return {name: parameter.draw(count, own).numpy() for (name, parameter), own in pairs}

    def starts(self) -> list[dict[str, Tensor]]:
        """Return the starting points of the learned parameters."""
        learned = {name: p for name, p in self.parameters.items() if not p.fixed}
        return [
            {name: p.inside(offered.get(name, p.start)) for name, p in learned.items()}
            for offered in [{}, *self.model.starts(self.design, self.domain)]
        ]

    @property
    def notes(self) -> list[str]:
        """What was assumed or decided from the training data."""
        domain, notes = self.domain, []
        if domain.region is not None and domain.region.inferred:
            notes.append(
                f"No region was given, so one of {domain.area:,.4g} km² was inferred from the "
                "training events: their convex hull, less stray places."
            )
        found = domain.resolution
        if self.model.min_scale is not None:
            found = replace(found, space=0.0)
        notes += found.describe(domain.clock)
        if "holidays" in domain.context and "holiday_effect" not in self.parameters:
            notes.append(f"The holidays are not used: {self.model.name} has no term for them.")
        return notes + self.model.notes(self.design, domain)

    def priors(self) -> pd.DataFrame:
        """Tabulate the priors in force."""
        rows = {name: [p.describe(), p.unit, p.meaning] for name, p in self.parameters.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "unit", "meaning"])

    def describe_priors(self) -> str:
        """Write the priors in force."""
        return aligned(self.priors())

    def __repr__(self) -> str:
        return f"{self.model!r} on {self.events!r}\n{self.describe_priors()}"
