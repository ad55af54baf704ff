"""Two weighted sums over each place's leaves, fused so that no large array is made twice."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit


def leaf_sums(
    weights: Tensor, row: Ints, height: Tensor, state: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """Return Σ_k w[k] · height[k] and Σ_k w[k] · state[i, k] · scale[k], with w = weights[row[i]].

    ``state`` may have more rows than ``row``; the rest are passed over.
    """
    return _Sums.apply(row, *(part.contiguous() for part in (weights, height, state, scale)))


class _Sums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, row: Ints, *parts: Tensor) -> tuple[Tensor, ...]:
        ctx.row = row
        ctx.save_for_backward(*parts)
        return tuple(map(torch.from_numpy, _forward(row, *(part.numpy() for part in parts))))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *pulls: Tensor) -> tuple[Tensor | None, ...]:
        arrays = (part.contiguous().numpy() for part in (*ctx.saved_tensors, *pulls))
        return None, *map(torch.from_numpy, _backward(ctx.row, *arrays))


@njit(fastmath={"contract", "reassoc"})
def _forward(
    row: Ints, weights: Floats, height: Floats, state: Floats, scale: Floats
) -> tuple[Floats, Floats]:
    steady, varying = np.empty(len(row)), np.empty(len(row))
    for i, own in enumerate(row):
        first = second = 0.0
        for k in range(len(height)):
            first += weights[own, k] * height[k]
            second += weights[own, k] * state[i, k] * scale[k]
        steady[i], varying[i] = first, second
    return steady, varying


@njit(fastmath={"contract"})
def _backward(
    row: Ints, weights: Floats, height: Floats, state: Floats, scale: Floats,
    steady: Floats, varying: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:  # fmt: skip
    by_weight, by_state = np.zeros(weights.shape), np.zeros(state.shape)
    by_height, by_scale = np.zeros(len(height)), np.zeros(len(height))
    for i, own in enumerate(row):
        first, second = steady[i], varying[i]
        for k in range(len(height)):
            weight, value = weights[own, k], state[i, k]
            by_weight[own, k] += first * height[k] + second * value * scale[k]
            by_state[i, k] = second * weight * scale[k]
            by_height[k] += first * weight
            by_scale[k] += second * weight * value
    return by_weight, by_height, by_state, by_scale
