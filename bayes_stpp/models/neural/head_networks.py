"""A small deep network for each head, over many rows of few inputs, storing no activations.

Rows are taken in blocks that stay in cache, with the row innermost so that every loop vectorises.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.models.neural.lag_network import plain_arrays
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.ops.caches import njit

_BLOCK = 128
_compiled = njit(fastmath=True, error_model="numpy")


def head_networks(inputs: Tensor, weight: Tensor, bias: Tensor, output: Tensor) -> Tensor:
    """Carry ``[heads or 1, features, rows]`` through squashed layers to ``[heads, rows]``.

    ``weight`` is ``[layers, heads, width, width]``, of which the first layer reads only as many
    rows as there are features. ``bias`` is ``[layers, heads, width]``, and ``output``, the linear
    last layer, ``[heads, width]``.
    """
    return _HeadNetworks.apply(inputs, weight, bias, output)


@_compiled
def _activate(
    inputs: Floats, low: int, head: int, weight: Floats, bias: Floats, work: Floats
) -> int:
    """Fill ``work`` with a block's values and their slopes, ``[2, layers + 1, units, rows]``."""
    features, own = inputs.shape[1], head % len(inputs)
    rows = min(_BLOCK, inputs.shape[2] - low)
    for feature in range(features):
        given = inputs[own, feature, low:]
        for row in range(rows):
            work[0, 0, feature, row] = given[row]
    for layer in range(len(weight)):
        for unit in range(bias.shape[2]):
            value, slope = work[0, layer + 1, unit], work[1, layer + 1, unit]
            start = bias[layer, head, unit]
            for row in range(_BLOCK):
                value[row] = start
            for source in range(bias.shape[2] if layer else features):
                factor = weight[layer, head, source, unit]
                for row in range(_BLOCK):
                    value[row] += factor * work[0, layer, source, row]
            for row in range(_BLOCK):
                inverse = 1 / math.sqrt(1 + value[row] * value[row])
                value[row] *= inverse
                slope[row] = inverse * inverse * inverse
    return rows


@_compiled
def _forward(inputs: Floats, weight: Floats, bias: Floats, output: Floats) -> Floats:
    (layers, heads, width), count = bias.shape, inputs.shape[2]
    work, result = np.zeros((2, layers + 1, weight.shape[2], _BLOCK)), np.zeros((heads, count))
    for head in range(heads):
        for low in range(0, count, _BLOCK):
            rows, total = _activate(inputs, low, head, weight, bias, work), result[head, low:]
            for unit in range(width):
                factor = output[head, unit]
                for row in range(rows):
                    total[row] += factor * work[0, layers, unit, row]
    return result


@_compiled
def _backward(
    inputs: Floats, weight: Floats, bias: Floats, output: Floats, pull: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    (layers, heads, width), (_, features, count) = bias.shape, inputs.shape
    work, summed = np.zeros((2, layers + 1, weight.shape[2], _BLOCK)), np.empty(_BLOCK)
    by_inputs, by_weight = np.zeros_like(inputs), np.zeros_like(weight)
    by_bias, by_output = np.zeros_like(bias), np.zeros_like(output)
    for head in range(heads):
        for low in range(0, count, _BLOCK):
            rows, above = _activate(inputs, low, head, weight, bias, work), pull[head, low:]
            # From the last layer down, each slope becomes the gradient at that unit's sum.
            for unit in range(width):
                factor, total = output[head, unit], 0.0
                for row in range(rows):
                    total += above[row] * work[0, layers, unit, row]
                    work[1, layers, unit, row] *= above[row] * factor
                by_output[head, unit] += total
            for layer in range(layers - 1, -1, -1):
                for unit in range(width):
                    total = 0.0
                    for row in range(rows):
                        total += work[1, layer + 1, unit, row]
                    by_bias[layer, head, unit] += total
                for source in range(width if layer else features):
                    for row in range(rows):
                        summed[row] = 0.0
                    for unit in range(width):
                        factor, total = weight[layer, head, source, unit], 0.0
                        for row in range(rows):
                            total += work[0, layer, source, row] * work[1, layer + 1, unit, row]
                            summed[row] += factor * work[1, layer + 1, unit, row]
                        by_weight[layer, head, source, unit] += total
                    if layer:
                        for row in range(rows):
                            work[1, layer, source, row] *= summed[row]
                    else:
                        below = by_inputs[head % len(inputs), source, low:]
                        for row in range(rows):
                            below[row] += summed[row]
    return by_inputs, by_weight, by_bias, by_output


class _HeadNetworks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        return torch.from_numpy(_forward(*plain_arrays(*inputs)))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, ...]:
        return tuple(map(torch.from_numpy, _backward(*plain_arrays(*ctx.saved_tensors, pull))))
