"""The self-attentive Hawkes process.

    x_j = embedding[mark_j] + sin(ω · j + phase + shift · (t_j - t_first) / longest)
    h = block(self-attention of the latest x over the remembered x_j)
    λ_k(t) = scale_k · softplus(μ_k + (η_k - μ_k) · exp(-γ_k (t - t_latest) / unit))

μ, η and log γ are linear in h. The block is a residual connection and a feed-forward layer. x_j
also has a term in the log of the gap before it. The sine is left out if the model has no position.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_stpp.intensities.base import Params
from bayes_stpp.models.neural.baselines.placed import GAIN, Placed
from bayes_stpp.models.neural.interval import softplus
from bayes_stpp.models.neural.memory import Memory, Remembering
from bayes_stpp.models.neural.network import Lags, State, Values, since_latest
from bayes_stpp.models.neural.scores import dot_product
from bayes_stpp.ops.arrays import tensor


@dataclass(eq=False)
class SAHPNetwork(Remembering, Placed):
    """One layer of self-attention. ``scale`` is the usual rate of each mark."""

    lags: Lags
    memory: Memory
    scale: Tensor
    cost: int
    null: float = 0.0

    def embed(self, params: Params, events: State) -> State:
        gap = self.lags.log(events["gap"]) * (events["index"] > 0)
        x = params["input"][events["mark"]] + gap[:, None] * params["gap_input"]
        if "position_gain" in params:
            x = x + self._position(params, events)
        key, value, query = (x @ params[name].flatten(1) for name in ("key", "value", "query"))
        return {"key": key, "value": value, "latest_query": query, "latest_embedding": x}

    def _position(self, params: Params, events: State) -> Tensor:
        unit = tensor(torch.arange(len(params["shift"])))
        pace = 10_000 ** (-2 * (unit // 2) / len(unit))
        angle = events["index"][:, None] * pace + unit % 2 * (math.pi / 2)
        angle = angle + (events["elapsed"] / self.lags.longest)[:, None] * params["shift"]
        return angle.sin() * params["position_gain"]

    def arrival_scores(self, params: Params, held: State, new: State) -> Tensor:
        scores = dot_product(
            new["latest_query"][:, :, None], held["key"][:, None], self.memory.heads
        )
        return torch.where(held["filled"][:, None, :, None], scores, -1e300).softmax(2)

    def rates(self, params: Params, state: State, time: Values) -> Values:
        heads, filled = self.memory.heads, state["filled"][:, :, None]
        asking = {"latest_query": state["latest_query"][:, None]}
        weights = self.arrival_scores(params, state, asking)[:, 0] * filled
        attended = (weights[..., None] * state["value"].unflatten(2, (heads, -1))).sum(1)
        hidden = state["latest_embedding"] + attended.flatten(1) @ params["merge"].flatten(0, 1)
        hidden = (hidden @ params["feed_forward"] + params["feed_forward_bias"]).tanh()
        curve = hidden @ params["output"].flatten(1) + params["output_bias"].flatten()
        target, start, log_decay = curve[:, None].chunk(3, 2)
        target, start = GAIN * target, GAIN * start
        lag = since_latest(state, time)[..., None] / self.lags.unit
        return softplus((lag * -log_decay.exp()).exp() * (start - target) + target) * self.scale
