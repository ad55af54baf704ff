"""A scalar distribution restricted to an interval."""

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Distribution, biject_to

from bayes_stpp.ops.arrays import tensor

#: More Gauss-Hermite nodes would reach quantiles that round to one.
_MEAN_NODES = 20


class Truncated(TorchDistribution):
    """``base`` given that it lies in ``(low, high)``. The base needs a ``cdf``."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, base: Distribution, low: float, high: float = math.inf) -> None:
        own_low, own_high = support_bounds(base)
        self.base, self.low, self.high = base, max(low, own_low), min(high, own_high)
        self._below = base.cdf(tensor(self.low)) if self.low > own_low else tensor(0.0)
        self.mass = (base.cdf(tensor(self.high)) if self.high < own_high else 1.0) - self._below
        super().__init__(base.batch_shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        """The open interval."""
        if self.high == math.inf:
            return constraints.greater_than(self.low)
        if self.low == -math.inf:
            return constraints.less_than(self.high)
        return constraints.interval(self.low, self.high)

    @cached_property
    def mean(self) -> Tensor:
        """The mean, by Gauss-Hermite quadrature of the quantile function over normal scores."""
        scores, weights = map(tensor, np.polynomial.hermite_e.hermegauss(_MEAN_NODES))
        shares = torch.special.ndtr(scores).reshape(-1, *[1] * len(self.batch_shape))
        quantiles = self.icdf(shares.expand(-1, *self.batch_shape))
        return quantiles.movedim(0, -1) @ weights / weights.sum()

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Truncated":
        return Truncated(self.base.expand(batch_shape), self.low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        inside = (value >= self.low) & (value <= self.high)
        density = self.base.log_prob(value.clamp(self.low, self.high)) - self.mass.log()
        return torch.where(inside, density, -math.inf)

    def cdf(self, value: Tensor) -> Tensor:
        return (self.base.cdf(value.clamp(self.low, self.high)) - self._below) / self.mass

    def icdf(self, value: Tensor) -> Tensor:
        # Bisection, since torch has no inverse for the gamma and its kin.
        inside = biject_to(self.support)
        low, high = torch.full_like(value, -64.0), torch.full_like(value, 64.0)
        for _ in range(56):
            middle = (low + high) / 2
            under = self.cdf(inside(middle)) < value
            low, high = torch.where(under, middle, low), torch.where(under, high, middle)
        return inside(low)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self.icdf(torch.rand(self.shape(sample_shape), dtype=torch.float64))


def support_bounds(distribution: Distribution) -> tuple[float, float]:
    """Return the least and greatest values that a distribution's elements can take."""
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.simplex:
        return 0.0, 1.0
    low, high = (
        getattr(support, "lower_bound", -math.inf),
        getattr(support, "upper_bound", math.inf),
    )
    return float(tensor(low).min()), float(tensor(high).max())
