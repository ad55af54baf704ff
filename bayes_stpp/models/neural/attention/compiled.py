"""The default attention on known events, as one step of autograd.

It gives what :class:`CountingAttention` does, several times as fast. While training on random
nodes, whose noise is far above its rounding error, it works in float32.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.distributions.quadrature import may_be_rough
from bayes_stpp.intensities.base import Params
from bayes_stpp.models.neural.attention import layers
from bayes_stpp.models.neural.attention.counting import (
    POSITION_STEPS,
    CountingAttention,
    standard_places,
)
from bayes_stpp.models.neural.network import Encoder, Network, State, Values, arrivals, since_latest
from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, Ints, tensor

_WEIGHTS = (
    *("mark_embedding", "gap_embedding", "place_embedding", "key", "query", "value", "decay"),
    *("score_lag", "score_bias", "score_output", "score_output_bias", "hidden_latest"),
    *("hidden_heads", "hidden_mass", "hidden_lag", "hidden_bias", "position_steps"),
    *("position_linear", "output", "output_bias"),
)
#: Float32 ends near exp(±88), so it is used only if no log score can pass this.
_MAX_SINGLE_LOG = 60.0


class FusableAttention(CountingAttention):
    """Attention to the latest events, by score networks of two layers."""

    def on(self, events: Table) -> Network:
        described = arrivals(events)
        if self.region is not None:
            described["place"] = standard_places(self.region, described["xy"])
        # Slots that are not filled point at the blank rows that come first.
        blank = self.slots(int(np.max(described["index"].numpy(), initial=0)) + 1)
        columns = {
            name: np.concatenate([np.zeros((blank, *values.shape[1:]), values.dtype), values])
            for name, values in ((name, values.numpy()) for name, values in described.items())
        }
        shared = self.lags, self.memory, self.score, self.scale, self.region, self.position
        return _Fused(*shared, 2 * self.memory.heads, self.nearby, columns=columns, blank=blank)


@dataclass(eq=False, kw_only=True)
class _Fused(CountingAttention):
    """A state holds only ``last``, the row of its latest event in the ``columns``."""

    columns: dict[str, Any]
    blank: int

    def encoder(self, events: Table, first: Ints, stop: Ints, resume: bool) -> Encoder:
        last = torch.from_numpy(stop + self.blank - 1)
        return lambda params: lambda states: {"last": last.index_select(0, states)}

    def rates(self, params: Params, state: State, time: Values) -> Values:
        return self._apply(params, state, time, to_output=True).exp() * self.scale

    def attend(self, params: Params, state: State, time: Values) -> tuple[Values, Values]:
        return self._apply(params, state, time, to_output=False)

    def with_slots(self, state: State) -> State:
        rows = state["last"].numpy()[:, None] - self._ages(state)
        held = {"row": rows - self.blank} | {n: self.columns[n][rows] for n in ("xy", "mark")}
        return state | {name: torch.from_numpy(values) for name, values in held.items()}

    def _ages(self, state: State) -> Ints:
        """Number the slots that any of the states fills, from the latest event back."""
        return np.arange(min(max(state["count"].numpy().max(), 1), self.blank))

    def _apply(self, params: Params, state: State, time: Tensor, to_output: bool) -> Any:
        names = [name for name in _WEIGHTS if name in params]
        forward = partial(self._forward, state, time.detach().T.contiguous(), to_output, names)
        return by_hand(forward, *(params[name] for name in names))

    def _forward(
        self, state: State, time: Tensor, to_output: bool, names: list[str], *arrays: Floats
    ) -> tuple[Any, Pullback]:
        """Return the log rates less the scale's, or else the scores and the hidden layer."""
        weights = dict(zip(names, arrays, strict=True))
        ages = self._ages(state)[:, None]
        last, count = state["last"].numpy(), state["count"].numpy()
        lag = time.numpy() - self.columns["time"][last - ages][:, None]
        lag *= (ages < count)[:, None]
        dtype = self._precision(weights, float(lag.max()))
        weights = {name: values.astype(dtype, copy=False) for name, values in weights.items()}
        filled = (ages < count).astype(dtype)
        lag = self.lags.log(torch.from_numpy(lag.astype(dtype, copy=False))).numpy()
        rows, last = _held_rows(last, len(ages))

        mark = self.columns["mark"][rows]
        embedded, embedding_back = layers.embedding(weights, mark, self._event_inputs(rows, dtype))
        scores, scoring_back = layers.scoring(weights, embedded, last, lag, filled)
        inputs = self._node_inputs(state, time, dtype)
        hidden, hidden_back = layers.hidden_layer(weights, embedded, last, filled, scores, inputs)

        def pullback(by_scores: Any, by_hidden: Floats, gradients: layers.Gradients) -> list[Any]:
            by_pooled, by_latest, by_value = hidden_back(by_hidden, gradients)
            by_key, by_query = scoring_back(by_pooled + by_scores, gradients)
            embedding_back(layers.Embedded(by_key, by_query, by_latest, by_value), gradients)
            return [gradients.get(name) for name in names]

        if to_output:
            return _output_layer(weights, hidden, partial(pullback, 0))

        def inner_pullback(by_scores: Floats, by_hidden: Floats) -> list[Any]:
            return pullback(_turned(by_scores, dtype), _turned(by_hidden, dtype), {})

        return (scores.T, hidden.T), inner_pullback

    def _precision(self, weights: layers.Arrays, longest: float) -> type[np.floating[Any]]:
        if not may_be_rough():
            return np.float64
        lags = self.lags.log(tensor([0, longest])).numpy()
        reach = np.abs(weights["score_output"]).sum(axis=1) + np.abs(weights["score_output_bias"])
        reach += np.abs(weights["decay"]) * np.abs(lags).max()
        return np.float32 if reach.max() < _MAX_SINGLE_LOG else np.float64

    def _ladder(self, lag: Floats, dtype: Any) -> Floats:
        """Return ``Lags.ladder`` with the rungs first."""
        return _steps(self.lags.height(torch.from_numpy(lag)).numpy(), self.lags.rungs, dtype)

    def _event_inputs(self, rows: Ints, dtype: Any) -> layers.Arrays:
        ladder = self._ladder(self.columns["gap"][rows], dtype) * (self.columns["index"][rows] > 0)
        if self.region is None:
            return {"gap_embedding": ladder}
        places = self.columns["place"][rows].T.astype(dtype)
        return {"gap_embedding": ladder, "place_embedding": places}

    def _node_inputs(self, state: State, time: Tensor, dtype: Any) -> layers.Arrays:
        ladder = self._ladder(since_latest(state, time.T).numpy().T, dtype)
        inputs = {"hidden_lag": ladder * (state["count"].numpy() > 0)}
        if self.position is None:
            return inputs
        height, *trends = (part.numpy().T for part in self.position.inputs(state, time.T))
        inputs["position_steps"] = _steps(height, POSITION_STEPS, dtype)
        inputs["position_linear"] = np.stack(np.broadcast_arrays(*trends), dtype=dtype)
        return inputs


def _steps(height: Floats, count: int, dtype: Any) -> Floats:
    """Return tanh(height - step) for each step, ``[count, ...]``."""
    return np.tanh(np.add.outer(-np.arange(count, dtype=dtype), height.astype(dtype, order="C")))


def _turned(cotangent: Floats, dtype: Any) -> Floats:
    return cotangent.T.astype(dtype, order="C")


def _output_layer(
    weights: layers.Arrays, hidden: Floats, below: Callable[[Floats, layers.Gradients], Any]
) -> tuple[Floats, Pullback]:
    flat = hidden.reshape(len(hidden), -1)
    summed = weights["output"].T @ flat + weights["output_bias"][:, None]

    def pullback(cotangent: Floats) -> Any:
        by_sum = _turned(cotangent, hidden.dtype).reshape(summed.shape)
        gradients = {"output": flat @ by_sum.T, "output_bias": by_sum.sum(axis=1)}
        return below((weights["output"] @ by_sum).reshape(hidden.shape), gradients)

    return summed.reshape(-1, *hidden.shape[1:]).T, pullback


def _held_rows(last: Ints, slots: int) -> tuple[Ints, Ints]:
    """Return the rows that some state holds, in order, and the place of each ``last`` in them."""
    distinct, which = np.unique(last, return_inverse=True)
    lengths = np.minimum(np.diff(distinct, prepend=-1), slots)
    ends = np.cumsum(lengths)
    return np.arange(ends[-1]) + np.repeat(distinct + 1 - ends, lengths), ends[which] - 1
