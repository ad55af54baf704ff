"""One hidden layer over every (time, remembered event) pair, without storing its activations.

Those activations are most of attention's cost: fusing the loop makes a training step twice as fast.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.arrays import Floats
from bayes_stpp.ops.caches import njit


def squash(value: Tensor) -> Tensor:
    """Return x / √(1 + x²), which is shaped like tanh and several times cheaper."""
    return value * (1 + value * value).rsqrt()


def lag_network(lag: Tensor, fixed: Tensor, slope: Tensor, output: Tensor) -> Tensor:
    """Return Σ_u output[h, u] · squash(lag · slope[h, u] + fixed[h, u]) for each head h.

    ``lag`` is ``[states, times, slots]`` and gets no gradient; ``fixed`` is ``[states, slots,
    heads · width]``; ``slope`` and ``output`` are ``[heads, width]``. The result is ``[states,
    times, slots, heads]``.
    """
    return _LagNetwork.apply(lag, fixed, slope, output)


@njit(fastmath=True, error_model="numpy")
def _forward(lag: Floats, fixed: Floats, slope: Floats, output: Floats) -> Floats:
    # Slots run innermost in every array, so that the loop over them is vectorised.
    (count, times, slots), (heads, width) = lag.shape, output.shape
    result = np.zeros((count, times, heads, slots))
    for state in range(count):
        for time in range(times):
            for head in range(heads):
                for unit in range(width):
                    rise, weight = slope[head, unit], output[head, unit]
                    for slot in range(slots):
                        x = lag[state, time, slot] * rise + fixed[state, head * width + unit, slot]
                        result[state, time, head, slot] += weight * x / math.sqrt(1 + x * x)
    return result


@njit(fastmath=True, error_model="numpy")
def _backward(
    lag: Floats, fixed: Floats, slope: Floats, output: Floats, pull: Floats
) -> tuple[Floats, Floats, Floats]:
    (count, times, slots), (heads, width) = lag.shape, output.shape
    by_fixed, by_slope, by_output = np.zeros_like(fixed), np.zeros_like(slope), np.zeros_like(slope)
    for state in range(count):
        for head in range(heads):
            for unit in range(width):
                rise, weight, column = slope[head, unit], output[head, unit], head * width + unit
                on_slope = on_output = 0.0
                for time in range(times):
                    for slot in range(slots):
                        x = lag[state, time, slot] * rise + fixed[state, column, slot]
                        inverse = 1 / math.sqrt(1 + x * x)
                        scaled = pull[state, time, head, slot] * inverse
                        inner = scaled * inverse * inverse * weight
                        by_fixed[state, column, slot] += inner
                        on_slope += inner * lag[state, time, slot]
                        on_output += scaled * x
                by_slope[head, unit] += on_slope
                by_output[head, unit] += on_output
    return by_fixed, by_slope, by_output


def plain_arrays(*tensors: Tensor) -> list[Any]:
    """Return tensors as the contiguous arrays that a compiled loop takes."""
    return [part.detach().contiguous().numpy() for part in tensors]


def _arrays(lag: Tensor, fixed: Tensor, *rest: Tensor) -> list[Floats]:
    return plain_arrays(lag, fixed.transpose(1, 2), *rest)


class _LagNetwork(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        return torch.from_numpy(_forward(*_arrays(*inputs))).transpose(2, 3)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        found = _backward(*_arrays(*ctx.saved_tensors, pull.transpose(2, 3)))
        by_fixed, by_slope, by_output = map(torch.from_numpy, found)
        return None, by_fixed.transpose(1, 2), by_slope, by_output
