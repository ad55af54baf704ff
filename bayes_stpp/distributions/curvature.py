"""Second derivatives of a whole log-likelihood, from differences of its exact gradients.

    H v = (∇f(x + ε v) - ∇f(x - ε v)) / 2ε

A gradient written by hand hides its own derivative from autograd, which would count it as zero.
Differencing the whole function is right whatever it is made of. A product costs two gradients for
each parameter that v touches, and is good to about six figures.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bayes_stpp.distributions.signature import Signature
from bayes_stpp.ops.adjoint import no_derivative

Function = Callable[[dict[str, Tensor]], Tensor]

#: As a share of an entry's room. The cube root of the machine's precision balances the errors of
#: rounding and of truncation.
_STEP = 1e-5


def twice_differentiable(
    function: Function, params: Mapping[str, Tensor], signature: Signature
) -> Tensor:
    """Evaluate a deterministic scalar function as one step of autograd that has a Hessian."""
    learned = {name: value for name, value in params.items() if value.requires_grad}
    if not learned or not torch.is_grad_enabled():
        return function(dict(params))
    return _Value.apply(_Target(function, params, tuple(learned), signature), *learned.values())


@dataclass(frozen=True)
class _Target:
    """A function of the parameters in ``names``, with the rest of ``params`` held still."""

    function: Function
    params: Mapping[str, Tensor]
    names: tuple[str, ...]
    signature: Signature

    def evaluate(self, point: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Return the value and the gradient."""
        leaves = [value.detach().requires_grad_() for value in point]
        with torch.enable_grad():
            value = self.function({**self.params, **dict(zip(self.names, leaves, strict=True))})
        if not value.requires_grad:
            return value, [torch.zeros_like(leaf) for leaf in leaves]
        return value.detach(), list(torch.autograd.grad(value, leaves, materialize_grads=True))

    def hessian_times(self, vector: Sequence[Tensor]) -> list[Tensor]:
        """Multiply by the Hessian. Each parameter takes its own step, since their scales differ."""
        point = [self.params[name].detach() for name in self.names]
        product = [torch.zeros_like(value) for value in point]
        for index, direction in enumerate(vector):
            if not direction.any():
                continue
            step = self._step(self.names[index], direction)
            for sign in (1, -1):
                moved = list(point)
                moved[index] = point[index] + sign * step * direction
                for total, gradient in zip(product, self.evaluate(moved)[1], strict=True):
                    total += sign * gradient / (2 * step)
        return product

    def _step(self, name: str, direction: Tensor) -> Tensor:
        room = self.signature[name].room(self.params[name].detach())
        step = _STEP * (room / direction.abs())[direction != 0].min()
        if step == 0:
            raise NotImplementedError(
                f"There is no second derivative by {name} on the edge of its range. Use a value "
                "inside the range, or one that does not require a gradient."
            )
        return step


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, target: _Target, *point: Tensor) -> Tensor:
        # Taking the gradient now frees the graph, so that a batch holds only one at a time.
        value, ctx.gradient = target.evaluate(point)
        ctx.target = target
        ctx.save_for_backward(*point)
        return value

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        gradient = ctx.gradient
        if torch.is_grad_enabled():
            gradient = _Gradient.apply(ctx.target, gradient, *ctx.saved_tensors)
        return None, *(cotangent * part for part in gradient)


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, target: _Target, gradient: list[Tensor], *point: Tensor) -> Any:
        ctx.target = target
        return tuple(part.clone() for part in gradient)

    @staticmethod
    def backward(ctx: Any, *vector: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *_product(ctx.target, vector)


class _HessianProduct(torch.autograd.Function):
    """H v as a function of v, which ``torch.autograd.functional.hvp`` differentiates."""

    @staticmethod
    def forward(ctx: Any, target: _Target, *vector: Tensor) -> Any:
        ctx.target = target
        return tuple(target.hessian_times(vector))

    @staticmethod
    def backward(ctx: Any, *vector: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_product(ctx.target, vector)


def _product(target: _Target, vector: Sequence[Tensor]) -> list[Tensor]:
    point = [target.params[name] for name in target.names]
    zero = no_derivative("log_prob has no third derivatives. Difference its Hessian.", point)
    return [part + zero for part in _HessianProduct.apply(target, *vector)]
