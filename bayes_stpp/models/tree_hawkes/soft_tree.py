"""The memberships of places in the leaves of a soft binary tree.

Node n has the children 2n + 1 and 2n + 2, and sends a place to the first with the weight
sigmoid(plane[n] · (x, y, 1)). A leaf's membership is the product of the weights along its path.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.arrays import Floats
from bayes_stpp.ops.caches import njit

#: A place this many border widths from a border is wholly on its side, to double precision.
_FARTHEST = 40.0


def memberships(places: Floats, planes: Tensor) -> Tensor:
    """Map ``[places, 3]`` rows (x, y, 1) and ``[nodes, 3]`` planes to ``[places, leaves]``."""
    return _Memberships.apply(places, planes)


def leaf_weights(depths: Floats, slack: Floats | None = None) -> Floats:
    """Return memberships from each place's ``depths`` into the nodes' first sides.

    With a ``slack`` for each node, return bounds that hold while no depth changes by more.
    """
    if slack is None:
        return _descend(_odds(-depths))
    weights = np.ones((len(depths), 1))
    sides = 1 / (1 + _odds(np.stack([-depths - slack, depths - slack], axis=-1)))
    while (count := weights.shape[1]) <= depths.shape[1]:
        weights = (weights[..., None] * sides[:, count - 1 : 2 * count - 1]).reshape(-1, 2 * count)
    return weights


def _odds(exponent: Floats) -> Floats:
    return np.exp(np.clip(exponent, -_FARTHEST, _FARTHEST, out=exponent), out=exponent)


class _Memberships(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, places: Floats, planes: Tensor) -> Tensor:
        ctx.places, ctx.odds = places, _odds(places @ -planes.numpy().T)
        ctx.save_for_backward(weights := torch.from_numpy(_descend(ctx.odds)))
        return weights

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[None, Tensor]:
        slopes = _ascend(ctx.odds, ctx.saved_tensors[0].numpy(), pull.contiguous().numpy())
        return None, torch.from_numpy(slopes.T @ ctx.places)


@njit(error_model="numpy")
def _descend(odds: Floats) -> Floats:
    nodes = odds.shape[1]
    weights, reach = np.empty((len(odds), nodes + 1)), np.ones(2 * nodes + 1)
    for place in range(len(odds)):
        for node in range(nodes):
            first = reach[node] / (1 + odds[place, node])
            reach[2 * node + 1], reach[2 * node + 2] = first, first * odds[place, node]
        for leaf in range(nodes + 1):
            weights[place, leaf] = reach[nodes + leaf]
    return weights


@njit(error_model="numpy")
def _ascend(odds: Floats, weights: Floats, pull: Floats) -> Floats:
    nodes = odds.shape[1]
    slopes, below = np.empty(odds.shape), np.empty(2 * nodes + 1)
    for place in range(len(odds)):
        for leaf in range(nodes + 1):
            below[nodes + leaf] = weights[place, leaf] * pull[place, leaf]
        for node in range(nodes - 1, -1, -1):
            first, second, ratio = below[2 * node + 1], below[2 * node + 2], odds[place, node]
            below[node], slopes[place, node] = (
                first + second,
                (ratio * first - second) / (1 + ratio),
            )
    return slopes
