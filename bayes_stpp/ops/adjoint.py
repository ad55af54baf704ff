"""Functions of arrays whose gradients are written by hand, as single steps of autograd.

A small torch operation costs some 20 µs with its gradient, whatever its size. A formula of dozens
on a few hundred numbers is therefore several times faster in NumPy or numba.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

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
    with np.errstate(all="ignore"):  # Autograd's bookkeeping would cost more than small terms do.
        found = function(*(value.detach().contiguous().numpy() for value in inputs))[0]
    return tuple(map(_tensor, found)) if isinstance(found, tuple) else _tensor(found)


def no_derivative(message: str, inputs: Sequence[Tensor]) -> Tensor:
    """Return a zero that raises ``message`` if it is differentiated by any of ``inputs``.

    Torch's ``once_differentiable`` does not: it lets ``autograd.grad`` take the derivative as zero.
    """
    return _Refusal.apply(message, *inputs)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, message: str, *inputs: Tensor) -> Tensor:
        ctx.message = message
        return _tensor(0.0)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> None:
        raise NotImplementedError(ctx.message)


def _tensor(values: Any) -> Tensor:
    return torch.from_numpy(np.asarray(values, dtype=np.float64))


class _ByHand(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], *inputs: Tensor) -> Any:
        ctx.inputs = inputs
        # As in torch, absurd inputs give inf or NaN in silence, and the optimiser backs away.
        with np.errstate(all="ignore"):
            found, ctx.pullback = function(*(value.contiguous().numpy() for value in inputs))
        return tuple(map(_tensor, found)) if isinstance(found, tuple) else _tensor(found)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        with np.errstate(all="ignore"):
            arrays = ctx.pullback(*(part.detach().contiguous().numpy() for part in cotangents))
        gradients = [None if array is None else _tensor(array) for array in arrays]
        if torch.is_grad_enabled():
            zero = no_derivative(_FIRST_ONLY, [*ctx.inputs, *cotangents])
            gradients = [None if part is None else part + zero for part in gradients]
        return None, *gradients
