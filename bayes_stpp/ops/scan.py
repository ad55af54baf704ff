"""A differentiable first-order linear recursion."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.arrays import Floats


def linear_scan(decay: Tensor, gain: Tensor) -> Tensor:
    """Compute ``state[m] = decay[m] * state[m - 1] + gain[m]``, starting from zero.

    ``decay`` is ``[steps]``; ``gain`` and the result are ``[steps]`` or ``[steps, columns]``.
    A decay of zero starts afresh, so one call serves many sequences. Cost is linear.
    """
    columns = gain if gain.dim() == 2 else gain[:, None]
    return _Scan.apply(decay, columns).reshape(gain.shape)


@numba.njit(cache=True)
def _scan(decay: Floats, gain: Floats) -> Floats:
    state = gain.copy()
    for step in range(1, len(decay)):
        for column in range(gain.shape[1]):
            state[step, column] += decay[step] * state[step - 1, column]
    return state


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, decay: Tensor, gain: Tensor) -> Tensor:
        state = torch.from_numpy(_scan(decay.contiguous().numpy(), gain.contiguous().numpy()))
        ctx.save_for_backward(decay, state)
        return state

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, Tensor]:
        decay, state = (saved.numpy() for saved in ctx.saved_tensors)
        # The adjoint obeys the same recursion, run backwards.
        adjoint = _scan(np.roll(decay[::-1], 1), pull.numpy()[::-1].copy())[::-1].copy()
        by_decay = np.zeros_like(decay)
        by_decay[1:] = np.einsum("ij,ij->i", adjoint[1:], state[:-1])
        return torch.from_numpy(by_decay), torch.from_numpy(adjoint)
