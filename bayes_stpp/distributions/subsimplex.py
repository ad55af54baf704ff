"""A prior for rows of non-negative numbers that sum to less than one."""

from typing import Any, ClassVar

import torch
from pyro.distributions import Dirichlet, TorchDistribution, constraints
from torch import Tensor
from torch.distributions import StickBreakingTransform, Transform, biject_to, transform_to


class _SubSimplex(constraints.Constraint):
    event_dim, lower_bound, upper_bound = 1, 0.0, 1.0

    def check(self, value: Tensor) -> Tensor:
        return (value >= 0).all(-1) & (value.sum(-1) <= 1)


def _with_rest(value: Tensor) -> Tensor:
    rest = (1 - value.sum(-1, keepdim=True)).clamp(min=torch.finfo(value.dtype).tiny)
    return torch.cat([value, rest], dim=-1)


class _ToSubSimplex(Transform):
    """Stick breaking with the last piece thrown away."""

    domain, codomain, bijective = constraints.real_vector, _SubSimplex(), True

    def _call(self, x: Tensor) -> Tensor:
        return StickBreakingTransform()(x)[..., :-1]

    def _inverse(self, y: Tensor) -> Tensor:
        return StickBreakingTransform().inv(_with_rest(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return StickBreakingTransform().log_abs_det_jacobian(x, _with_rest(y))


biject_to.register(_SubSimplex, lambda _: _ToSubSimplex())
transform_to.register(_SubSimplex, lambda _: _ToSubSimplex())


class SubSimplex(TorchDistribution):
    """The first parts of Dirichlet(``concentration``, ``rest``).

    A row's sum is Beta(Σ concentration, rest), so a branching matrix with such rows is subcritical.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "concentration": constraints.independent(constraints.positive, 1),
        "rest": constraints.positive,
    }
    support = _SubSimplex()

    def __init__(self, concentration: Tensor, rest: Tensor, validate_args: Any = None) -> None:
        self.concentration, self.rest = concentration, rest
        shape = concentration.shape
        super().__init__(shape[:-1], shape[-1:], validate_args=validate_args)
        last = rest.expand(shape[:-1])[..., None]
        self._whole = Dirichlet(torch.cat([concentration, last], dim=-1), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SubSimplex":
        # Pyro's stand-in for this changes itself when it is expanded again, as a plate does.
        concentration = self.concentration.expand(torch.Size(batch_shape) + self.event_shape)
        return SubSimplex(concentration, self.rest, self._validate_args)

    @property
    def mean(self) -> Tensor:
        return self._whole.mean[..., :-1]

    def log_prob(self, value: Tensor) -> Tensor:
        return self._whole.log_prob(_with_rest(value))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._whole.sample(sample_shape)[..., :-1]
