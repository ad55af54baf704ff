"""A model's parameter: its prior, shape, limits and meaning."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import biject_to

from bayes_stpp.core.priors import Prior, brief
from bayes_stpp.distributions.signature import Argument
from bayes_stpp.distributions.truncated import Truncated, support_bounds
from bayes_stpp.errors import InputError
from bayes_stpp.ops.arrays import tensor

POSITIVE, UNIT, REAL = (0.0, math.inf), (0.0, 1.0), (-math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Parameter:
    """One ``pyro.sample`` site, or a fixed value if ``prior`` is a number or a list.

    A model declares its parameters with these, in :meth:`Model.parameters`.

    Parameters
    ----------
    prior
        A :class:`Prior`, or the fixed value.
    start
        Where optimisation begins.
    meaning, unit
        What a summary says of it.
    dims
        The labels along each axis, by the axis's name in ArviZ.
    support
        The values that make sense. A prior that strays outside them is refused.
    floor
        The data's resolution. Every prior is truncated below it.
    cap
        The default prior, and only that, is truncated above it.
    simplex
        Whether the last axis must sum to one.
    may_be_zero
        Whether a positive parameter may be fixed at zero.
    headline
        Whether a summary shows it; curve coefficients and network weights are left out.
    held
        Whether it stays at its start in the search for the point that SVI and NUTS begin from.
        That suits the scales of a whitened field, whose joint mode is far from the posterior mass.
    retried
        Whether a fit that starts from an earlier one also tries this parameter's usual starts. That
        suits one with several modes, among which new events may change the winner.
    spread
        A guess at the posterior standard deviation on the unconstrained scale. If a model gives
        any, the optimiser scales its steps by them.
    correlated
        Whether SVI and NUTS keep its correlations: if true in preference to those of smaller
        parameters, and if false never, which suits one whose posterior is a curved ridge.
    is_weight
        Whether it is inside a network. Laplace's method moves those only where the data speak.
    absent
        The value that a distribution takes if a user's own model leaves it out. One that is added
        to a released model needs it, so that older programs still run.

    Examples
    --------
    >>> delay = stpp.Parameter(stpp.Prior("Gamma", 2, 1), 2.0, "mean delay", "days", floor=0.5)
    >>> delay.describe()
    'Gamma(2, 1) in (0.5, inf)'
    """

    prior: Any
    start: Any
    meaning: str
    unit: str = ""
    dims: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    support: tuple[float, float] = POSITIVE
    floor: float = -math.inf
    cap: float = math.inf
    simplex: bool = False
    may_be_zero: bool = False
    headline: bool = True
    held: bool = False
    retried: bool = False
    spread: Any = None
    correlated: bool | None = None
    absent: float | None = None
    is_weight: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return tuple(len(labels) for labels in self.dims.values())

    @property
    def fixed(self) -> bool:
        """Whether the value is given and not learned."""
        return not isinstance(self.prior, Prior)

    @property
    def constraint(self) -> Argument:
        """The values at which the likelihood is defined, whatever the prior."""
        return Argument(self.shape, *self.support, self.may_be_zero, self.simplex, self.absent)

    @cached_property
    def value(self) -> Tensor:
        """The fixed value."""
        return tensor(self.prior).expand(self.shape).clone()

    @cached_property
    def distribution(self) -> TorchDistribution:
        """The prior over the whole value, truncated to the floor and cap."""
        prior = self.prior.build()
        low, high = support_bounds(prior)
        if self.floor > low or self.cap < high:
            prior = Truncated(prior, self.floor, self.cap)
        batch = self.shape[: len(self.shape) - len(prior.event_shape)]
        return prior.expand(batch).to_event(len(batch))

    def inside(self, value: Any) -> Tensor:
        """Return ``value`` if the prior allows it, and else a central value that it does allow."""
        value, prior = tensor(value).expand(self.shape), self.distribution
        transform = biject_to(prior.support)
        free = transform.inv(value)
        if transform.codomain.check(value).all() and (free.abs() < 1e6).all():
            low, high = support_bounds(prior)
            if ((value > low) & (value < high)).all() and prior.log_prob(value).isfinite():
                return value
        return self.draw(65, seed=0).mean(0)

    def draw(self, count: int, seed: int) -> Tensor:
        """Draw from the prior, ``[count, *shape]``, leaving torch's generator as it was."""
        if self.fixed:
            return self.value.expand(count, *self.shape)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self.distribution.sample(torch.Size([count]))

    def overridden(self, name: str, prior: Any) -> "Parameter":
        """Return the parameter under a user's prior or fixed value, which is checked."""
        new = replace(self, prior=prior, cap=math.inf)
        if new.fixed:
            new._check_value(name)
            return new
        new._check_prior(name)
        # The default start may be far out in the tail of a narrow prior.
        draws = new.draw(65, seed=0)
        start = tensor(self.start).expand(self.shape)
        if ((start < draws.amin(0)) | (start > draws.amax(0))).any():
            start = (
                draws.mean(0)
                if biject_to(new.distribution.support).codomain.event_dim
                else draws.median(0).values
            )
        return replace(new, start=start)

    def _check_value(self, name: str) -> None:
        value, (low, high) = np.array(self.prior), self.support
        self._check_shape(name, value.shape)
        above = value >= low if self.may_be_zero else value > low
        if not (above & (value <= high) & np.isfinite(value)).all():
            raise InputError(f"{name} cannot be fixed at {brief(value)}: {self._range()}.")
        if self.simplex and not np.allclose(self.value.sum(-1), 1):
            raise InputError(f"{name} holds weights, so its fixed values must sum to 1.")
        if value.min() < self.floor:
            raise InputError(f"{name} cannot be fixed at {brief(value)}: {self._resolution()}")

    def _check_prior(self, name: str) -> None:
        base = self.prior.build()
        self._check_shape(name, tuple(base.batch_shape + base.event_shape))
        low, high = support_bounds(base)
        if low < self.support[0] or high > self.support[1]:
            example = "Beta(2, 2)" if self.support[1] == 1 else "LogNormal(0, 1) or Gamma(2, 2)"
            raise InputError(
                f"The prior {self.prior} is outside the support of {name}: it allows values from "
                f"{low:g} to {high:g}, but {self._range()}. Try a prior such as {example}."
            )
        if self.simplex and self.prior.family != "Dirichlet":
            raise InputError(f"{name} holds weights that sum to 1, so give it a Dirichlet prior.")
        if base.event_shape and tuple(base.event_shape) != self.shape[-1:]:
            raise InputError(f"The prior for {name} needs {self.shape[-1]} concentrations.")
        if low < self.floor:
            try:
                enough = high > self.floor and (Truncated(base, self.floor).mass > 1e-6).all()
            except NotImplementedError:
                raise InputError(
                    f"The prior for {name} must be cut off at the data's resolution, which "
                    f"{self.prior.family} does not allow. Try LogNormal, Gamma or Uniform."
                ) from None
            if not enough:
                raise InputError(
                    f"The prior {self.prior} is too low for {name}: {self._resolution()}"
                )

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        pairs = zip(reversed(shape), reversed(self.shape), strict=False)
        if len(shape) > len(self.shape) or any(given not in (1, own) for given, own in pairs):
            raise InputError(f"{name} has shape {self.shape}, but its prior has shape {shape}.")

    def _range(self) -> str:
        low, high = self.support
        if high < math.inf:
            return f"it must lie between {low:g} and {high:g}"
        return "it must be finite" if low == -math.inf else "it must be positive"

    def _resolution(self) -> str:
        remedy = " Set min_scale to lower the limit." if self.unit == "km" else ""
        return f"the data's resolution is {self.floor:.3g} {self.unit}.{remedy}"

    def describe(self) -> str:
        """Write the prior, with any truncation."""
        if self.fixed:
            return f"fixed at {brief(self.prior)}"
        low, high = support_bounds(self.prior.build())
        if self.floor > low or self.cap < high:
            return f"{self.prior} in ({max(self.floor, low):.3g}, {min(self.cap, high):.3g})"
        return str(self.prior)


def log_normal(median: Any, spread: float) -> Prior:
    """Return a log-normal prior by its median and the standard deviation of its logarithm."""
    return Prior("LogNormal", np.log(median), spread)
