"""Positive numbers whose common size is less certain than their ratios."""

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions.utils import broadcast_all


class CorrelatedLogNormal(TorchDistribution):
    """A vector whose logarithms are normal, with the same ``correlation`` between any two.

    Each entry is LogNormal(``loc``, ``scale``). ``loc`` is a vector, and gives the length.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "loc": constraints.real_vector,
        "scale": constraints.positive,
        "correlation": constraints.half_open_interval(0.0, 1.0),
    }
    support = constraints.independent(constraints.positive, 1)

    def __init__(
        self, loc: Tensor, scale: Tensor, correlation: Tensor, validate_args: bool | None = None
    ) -> None:
        self.loc, self.scale = broadcast_all(loc, scale)
        if not self.loc.dim() or correlation.dim():
            raise ValueError("loc must be a vector, and the correlation one number.")
        self.correlation = correlation
        super().__init__(self.loc.shape[:-1], self.loc.shape[-1:], validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "CorrelatedLogNormal":
        loc = self.loc.expand(*batch_shape, -1)
        return CorrelatedLogNormal(loc, self.scale, self.correlation, self._validate_args)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        own = torch.randn(shape, dtype=self.loc.dtype)
        shared = torch.randn((*shape[:-1], 1), dtype=self.loc.dtype)
        standard = self.correlation.sqrt() * shared + (1 - self.correlation).sqrt() * own
        return (self.loc + self.scale * standard).exp()

    def log_prob(self, value: Tensor) -> Tensor:
        size = self.event_shape[0]
        logs = value.log()
        standard = (logs - self.loc) / self.scale
        # The correlation matrix has one eigenvalue along the mean, and another across it.
        across = 1 - self.correlation
        along = across + size * self.correlation
        squares = standard.square().sum(-1) - self.correlation / along * standard.sum(-1).square()
        constant = along.log() + (size - 1) * across.log() + size * math.log(2 * math.pi)
        return -(squares / across + constant) / 2 - (logs + self.scale.log()).sum(-1)
