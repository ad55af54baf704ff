"""The layers of :mod:`counting` in NumPy, each returning its result and its pullback.

Features run along the first axis and states along the last. A pullback takes the gradient by the
result, and adds those by the weights to a dictionary. It may be called any number of times.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayes_stpp.models.neural.attention import loops
from bayes_stpp.ops.arrays import Floats, Ints

Arrays = Mapping[str, Floats]
Gradients = dict[str, Floats]


class Embedded(NamedTuple):
    """What is remembered of each event, ``[units, events]``."""

    key: Floats
    query: Floats
    hidden_latest: Floats
    value: Floats


def _joined(weights: Arrays, names: list[str]) -> Floats:
    """Stack the weights of several inputs to one layer, ``[inputs, outputs]``."""
    return np.concatenate([weights[name].reshape(-1, weights[name].shape[-1]) for name in names])


def _parted(joined: Floats, weights: Arrays, names: list[str]) -> Gradients:
    """Undo :func:`_joined`."""
    parts = {}
    low = 0
    for name in names:
        high = low + weights[name].size // joined.shape[1]
        parts[name] = joined[low:high].reshape(weights[name].shape)
        low = high
    return parts


def _through_tanh(cotangent: Floats, result: Floats) -> Floats:
    gradient = np.square(result)
    np.subtract(1, gradient, out=gradient)
    gradient *= cotangent
    return gradient


def embedding(
    weights: Arrays, mark: Ints, inputs: Arrays
) -> tuple[Embedded, Callable[[Embedded, Gradients], None]]:
    """Embed events. Each of the ``inputs``, ``[features, events]``, is named by its weights."""
    features = np.concatenate(list(inputs.values()))
    summed = _joined(weights, list(inputs)).T @ features
    summed += weights["mark_embedding"].T[:, mark]
    embedded = np.tanh(summed, out=summed)
    unused = np.zeros((len(embedded), weights["score_output"].size), embedded.dtype)
    readers = [weights.get(name, unused).reshape(len(embedded), -1) for name in Embedded._fields]

    def pullback(cotangents: Embedded, gradients: Gradients) -> None:
        for name, cotangent in zip(Embedded._fields, cotangents, strict=True):
            if name in weights:
                gradients[name] = (embedded @ cotangent.T).reshape(weights[name].shape)
        by_sum = _through_tanh(np.hstack(readers) @ np.vstack(cotangents), embedded)
        gradients |= _parted(features @ by_sum.T, weights, list(inputs))
        gradients["mark_embedding"] = loops.sum_by(by_sum, mark, len(weights["mark_embedding"])).T

    return Embedded(*(reader.T @ embedded for reader in readers)), pullback


def scoring(
    weights: Arrays, embedded: Embedded, last: Ints, lag: Floats, filled: Floats
) -> tuple[Floats, Callable[[Floats, Gradients], tuple[Floats, Floats]]]:
    """Score log lags ``[slots, times, states]``, adding a first axis of heads.

    ``filled`` is ``[slots, states]``. The pullback returns the gradients by the keys and queries.
    """
    query = embedded.query.take(last, axis=1) + weights["score_bias"].reshape(-1, 1)
    given = lag, embedded.key, query, last, weights["score_lag"], weights["score_output"]
    scores = -weights["decay"].reshape(-1, 1, 1, 1) * lag
    scores += weights["score_output_bias"].reshape(-1, 1, 1, 1)
    loops.add_scores(scores, *given)
    np.exp(scores, out=scores)
    scores *= filled[:, None]

    def pullback(cotangent: Floats, gradients: Gradients) -> tuple[Floats, Floats]:
        by_log = cotangent * scores
        by_key, by_query, by_slope, by_output = loops.score_gradients(by_log, *given)
        by_log = by_log.reshape(len(scores), -1)
        gradients["score_lag"] = by_slope
        gradients["score_output"] = by_output
        gradients["score_bias"] = by_query.sum(axis=1).reshape(by_slope.shape)
        gradients["score_output_bias"] = by_log.sum(axis=1)
        gradients["decay"] = -(by_log @ lag.ravel())
        return by_key, loops.sum_by(by_query, last, by_key.shape[1])

    return scores, pullback


def hidden_layer(
    weights: Arrays, embedded: Embedded, last: Ints, filled: Floats, scores: Floats, inputs: Arrays
) -> tuple[Floats, Callable[[Floats, Gradients], Any]]:
    """Pool the heads, and mix them with ``inputs`` ``[features, times, states]``.

    The result is ``[width, times, states]``. The pullback returns the gradients by the scores, by
    ``hidden_latest`` and by the values.
    """
    nodes = scores.shape[2:]
    mass = scores.sum(axis=1)
    share = 1 / (1 + mass[:, None])
    heads = loops.pool(scores, embedded.value, last)
    heads *= share
    inputs = {"hidden_heads": heads, "hidden_mass": np.log1p(mass), **inputs}
    features = np.concatenate([part.reshape(-1, mass[0].size) for part in inputs.values()])
    matrix = _joined(weights, list(inputs))
    latest = embedded.hidden_latest.take(last, axis=1) * filled[0]
    summed = (matrix.T @ features).reshape(-1, *nodes)
    summed += (latest + weights["hidden_bias"][:, None])[:, None]
    hidden = np.tanh(summed, out=summed)

    def pullback(cotangent: Floats, gradients: Gradients) -> tuple[Floats, Floats, Floats]:
        by_sum = _through_tanh(cotangent, hidden)
        by_latest = by_sum.sum(axis=1)
        by_sum = by_sum.reshape(len(hidden), -1)
        gradients["hidden_bias"] = by_latest.sum(axis=1)
        gradients |= _parted(features @ by_sum.T, weights, list(inputs))
        pooled = heads.shape[0] * heads.shape[1]
        by_pooled = (matrix[:pooled] @ by_sum).reshape(heads.shape) * share
        by_mass = (weights["hidden_mass"] @ by_sum).reshape(share.shape) * share
        by_mass -= (by_pooled * heads).sum(axis=1, keepdims=True)
        by_scores, by_value = loops.pool_gradients(by_pooled, scores, embedded.value, last)
        by_scores += by_mass
        return by_scores, loops.sum_by(by_latest * filled[0], last, by_value.shape[1]), by_value

    return hidden, pullback
