"""The score networks, one to a head, evaluated side by side."""

import torch
from torch import Tensor

from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.sequential.network import Values
from bayes_stpp.ops.head_networks import head_networks
from bayes_stpp.ops.interval import rising
from bayes_stpp.ops.lag_network import lag_network, squash


def _side_by_side(blocks: Tensor) -> Tensor:
    """Lay ``[heads, inputs, outputs]`` along a diagonal: one large product beats many small."""
    heads, inputs, outputs = blocks.shape
    spread = blocks[:, :, None] * torch.eye(heads, dtype=blocks.dtype)[:, None, :, None]
    return spread.reshape(heads * inputs, heads * outputs)


def score_network(params: Params, first: Values) -> Values:
    """Carry the first layer's sums ``[..., heads · width]`` to one number a head."""
    hidden = rising(squash, first)
    if "score_hidden" in params:
        for weight, bias in zip(params["score_hidden"], params["score_hidden_bias"], strict=True):
            hidden = rising(squash, hidden @ _side_by_side(weight) + bias.flatten())
    return hidden @ _side_by_side(params["score_output"][:, :, None]) + params["score_output_bias"]


def lag_scores(params: Params, lag: Values, fixed: Tensor) -> Values:
    """Score log lags ``[states, times, slots]``, adding ``fixed`` to the first layer's sums.

    ``fixed`` broadcasts to ``[states, times, slots, heads · width]``.
    """
    slope, output = params["score_lag"], params["score_output"]
    fusable = isinstance(lag, Tensor) and "score_hidden" not in params and fixed.shape[1] == 1
    # For one state, as in a stream or under vmap, calling the fused loop costs more than it saves.
    if not fusable or len(lag) == 1:
        return score_network(params, lag[..., None] @ slope.reshape(1, -1) + fixed)
    fixed = fixed[:, 0].expand(len(lag), lag.shape[2], -1)
    return lag_network(lag, fixed, slope, output) + params["score_output_bias"]


def pair_scores(params: Params, lag: Tensor, alpha: Tensor, own_slots: bool) -> Tensor:
    """Score lags and correlations ``[states, points, slots]``, adding an axis of heads.

    If ``own_slots``, each head attends only to its own run of slots, and that axis may be of one.
    """
    first, bias = params["score_input"], params["score_bias"]
    heads, width = bias.shape
    # Compiled loops cannot run under vmap, where there is always one state.
    if len(lag) == 1 or "score_hidden" not in params or width < len(first):
        return score_network(
            params, torch.stack([lag, alpha], 3) @ first.flatten(1) + bias.flatten()
        )
    padded = torch.nn.functional.pad(first.transpose(0, 1), (0, 0, 0, width - len(first)))
    runs = heads if own_slots else 1
    inputs = torch.stack([lag, alpha]).view(2, -1, runs, lag.shape[2] // runs)
    found = head_networks(
        inputs.permute(2, 0, 1, 3).flatten(2),
        torch.cat([padded[None], params["score_hidden"]]),
        torch.cat([bias[None], params["score_hidden_bias"]]),
        params["score_output"],
    )
    found = found + params["score_output_bias"][:, None]
    if own_slots:
        return found.view(heads, *inputs.shape[1::2]).transpose(0, 1).reshape(*lag.shape, 1)
    return found.view(heads, *lag.shape).movedim(0, 3)


def dot_product(query: Values, key: Tensor, heads: int) -> Values:
    """Multiply ``[..., heads · width]`` vectors within each head, scaled by 1 / √width."""
    products = (query * key).unflatten(-1, (heads, -1))
    return products.sum(-1) * products.shape[-1] ** -0.5
