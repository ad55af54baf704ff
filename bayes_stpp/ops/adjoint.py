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


def by_hand(function: Callable[..., tuple[Any, Pullback]], *inputs: Tensor) -> Any:
    """Apply ``function(*arrays) -> (output or tuple of outputs, pullback)`` to tensors."""
    return _ByHand.apply(function, *inputs)


def _tensor(values: Any) -> Tensor:
    return torch.from_numpy(np.asarray(values, dtype=np.float64))


class _ByHand(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], *inputs: Tensor) -> Any:
        # As in torch, absurd inputs give inf or NaN in silence, and the optimiser backs away.
        with np.errstate(all="ignore"):
            found, ctx.pullback = function(*(value.contiguous().numpy() for value in inputs))
        return tuple(map(_tensor, found)) if isinstance(found, tuple) else _tensor(found)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *pulls: Tensor) -> tuple[Tensor | None, ...]:
        with np.errstate(all="ignore"):
            slopes = ctx.pullback(*(pull.contiguous().numpy() for pull in pulls))
        return None, *(None if slope is None else _tensor(slope) for slope in slopes)
