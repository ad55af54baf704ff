"""A differentiable first-order linear recursion."""

import numpy as np
from torch import Tensor

from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.ops.caches import njit


def linear_scan(decay: Tensor, gain: Tensor) -> Tensor:
    """Compute ``state[m] = decay[m] * state[m - 1] + gain[m]``, starting from zero.

    ``decay`` is ``[steps]``; ``gain`` and the result are ``[steps]`` or ``[steps, columns]``.
    A decay of zero starts afresh, so one call serves many sequences. Cost is linear.
    """
    columns = gain if gain.dim() == 2 else gain[:, None]
    return by_hand(scan, decay, columns).reshape(gain.shape)


def scan(decay: Floats, gain: Floats) -> tuple[Floats, Pullback]:
    """Do the same on arrays, with ``gain`` as ``[steps, columns]``; return the pullback too."""
    state = _forward(decay, gain)
    return state, lambda pull: _backward(decay, state, pull)


@njit()
def _forward(decay: Floats, gain: Floats) -> Floats:
    state = gain.copy()
    for step in range(1, len(decay)):
        for column in range(gain.shape[1]):
            state[step, column] += decay[step] * state[step - 1, column]
    return state


@njit()
def _backward(decay: Floats, state: Floats, pull: Floats) -> tuple[Floats, Floats]:
    by_decay, adjoint = np.zeros(len(decay)), pull.copy()
    for step in range(len(decay) - 1, 0, -1):
        for column in range(pull.shape[1]):
            by_decay[step] += adjoint[step, column] * state[step - 1, column]
            adjoint[step - 1, column] += decay[step] * adjoint[step, column]
    return by_decay, adjoint
