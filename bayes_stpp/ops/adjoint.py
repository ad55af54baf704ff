"""Functions of arrays whose gradients are written by hand, as single steps of autograd.

A small torch operation costs some 20 µs with its gradient, whatever its size. A formula of dozens
on a few hundred numbers is therefore several times faster in NumPy or numba.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from bayes_stpp.ops.replay.recorder import on_arrays

#: Maps the gradient by each output to the gradient by each input.
Pullback = Callable[..., Sequence[Any]]

_FIRST_ONLY = (
    "This term has first derivatives only. For second derivatives, differentiate the log_prob of "
    "PointProcess or BinnedCounts."
)


def by_hand(function: Callable[..., tuple[Any, Pullback]], *inputs: Tensor) -> Any:
    """Apply ``function(*arrays) -> (output or tuple of outputs, pullback)`` to tensors."""
    if torch.is_grad_enabled():
        return _ByHand.apply(function, *inputs)
    return _forward(function, inputs)[0]  # Autograd's bookkeeping would cost more than small terms.


def no_derivative(message: str, inputs: Sequence[Tensor]) -> Tensor:
    """Return a zero that raises ``message`` if it is differentiated by any of ``inputs``.

    Torch's ``once_differentiable`` does not: it lets ``autograd.grad`` take the derivative as zero.
    """
    return _Refusal.apply(message, *inputs)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, message: str, *inputs: Tensor) -> Tensor:
        ctx.message = message
        return torch.zeros((), dtype=torch.float64)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> None:
        raise NotImplementedError(ctx.message)


def _forward(function: Callable[..., Any], inputs: Sequence[Tensor]) -> tuple[Any, Pullback]:
    """Return the output, or the tuple of outputs, and the pullback."""
    lone, *several, pullback = on_arrays(partial(_flattened, function), *inputs)
    return tuple(several) if lone is None else lone, pullback


def _flattened(function: Callable[..., Any], *arrays: Any) -> tuple[Any, ...]:
    found, pullback = function(*arrays)
    return (None, *found, pullback) if isinstance(found, tuple) else (found, pullback)


class _ByHand(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], *inputs: Tensor) -> Any:
        ctx.inputs = inputs
        found, ctx.pullback = _forward(function, inputs)
        return found

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        gradients = on_arrays(operator.call, ctx.pullback, *cotangents)
        if torch.is_grad_enabled():
            zero = no_derivative(_FIRST_ONLY, [*ctx.inputs, *cotangents])
            gradients = [None if part is None else part + zero for part in gradients]
        return None, *gradients
