"""The loops of attention over every state, time and slot, with their gradients.

The tables ``key`` and ``value`` have a column for each event. A state's slot s holds the event in
column ``last - s``. States run innermost in every array, so that each loop over them vectorises.
Arrays may be float32 or float64, so the loops hold no constant of their own.
"""

import math

import numpy as np

from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit

_compiled = njit(fastmath=True, error_model="numpy")


@_compiled
def _gather(row: Floats, last: Ints, slot: int, gathered: Floats) -> None:
    for state in range(len(last)):
        gathered[state] = row[np.uint64(last[state] - slot)]


@_compiled
def _scatter(row: Floats, last: Ints, slot: int, gathered: Floats) -> None:
    for state in range(len(last)):
        row[np.uint64(last[state] - slot)] += gathered[state]


@_compiled
def add_scores(
    total: Floats, lag: Floats, key: Floats, query: Floats, last: Ints, slope: Floats,
    output: Floats,
) -> None:  # fmt: skip
    """Add Σ_u output · squash(slope · lag + key + query) to ``[heads, slots, times, states]``."""
    heads, slots, times, states = total.shape
    width = output.shape[1]
    one = total.dtype.type(1)
    fixed = np.empty(states, total.dtype)
    for slot in range(slots):
        for column in range(heads * width):
            head, unit = divmod(column, width)
            rise = slope[head, unit]
            weight = output[head, unit]
            _gather(key[column], last, slot, fixed)
            for time in range(times):
                for state in range(states):
                    x = lag[slot, time, state] * rise + fixed[state] + query[column, state]
                    total[head, slot, time, state] += weight * x / math.sqrt(one + x * x)


@_compiled
def score_gradients(
    cotangent: Floats, lag: Floats, key: Floats, query: Floats, last: Ints, slope: Floats,
    output: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:  # fmt: skip
    """Return the gradients of :func:`add_scores` by the key, query, slope and output."""
    heads, slots, times, states = cotangent.shape
    width = output.shape[1]
    zero, one = cotangent.dtype.type(0), cotangent.dtype.type(1)
    by_key, by_query = np.zeros_like(key), np.zeros_like(query)
    by_slope, by_output = np.zeros_like(slope), np.zeros_like(output)
    fixed, by_fixed = np.empty(states, key.dtype), np.empty(states, key.dtype)
    for slot in range(slots):
        for column in range(heads * width):
            head, unit = divmod(column, width)
            rise = slope[head, unit]
            weight = output[head, unit]
            _gather(key[column], last, slot, fixed)
            by_fixed[:] = zero
            on_slope = on_output = zero
            for time in range(times):
                for state in range(states):
                    x = lag[slot, time, state] * rise + fixed[state] + query[column, state]
                    inverse = one / math.sqrt(one + x * x)
                    scaled = cotangent[head, slot, time, state] * inverse
                    inner = scaled * inverse * inverse * weight
                    by_fixed[state] += inner
                    on_slope += inner * lag[slot, time, state]
                    on_output += scaled * x
            by_slope[head, unit] += on_slope
            by_output[head, unit] += on_output
            for state in range(states):
                by_query[column, state] += by_fixed[state]
            _scatter(by_key[column], last, slot, by_fixed)
    return by_key, by_query, by_slope, by_output


@_compiled
def pool(scores: Floats, value: Floats, last: Ints) -> Floats:
    """Sum score · value over the slots, ``[heads, units, times, states]``."""
    heads, slots, times, states = scores.shape
    pooled = np.zeros((heads, len(value), times, states), scores.dtype)
    held = np.empty(states, scores.dtype)
    for unit in range(len(value)):
        for slot in range(slots):
            _gather(value[unit], last, slot, held)
            for head in range(heads):
                for time in range(times):
                    for state in range(states):
                        score = scores[head, slot, time, state]
                        pooled[head, unit, time, state] += score * held[state]
    return pooled


@_compiled
def pool_gradients(
    cotangent: Floats, scores: Floats, value: Floats, last: Ints
) -> tuple[Floats, Floats]:
    """Return the gradients of :func:`pool` by the scores and by the values."""
    heads, slots, times, states = scores.shape
    by_scores, by_value = np.zeros_like(scores), np.zeros_like(value)
    held, by_held = np.empty(states, scores.dtype), np.empty(states, scores.dtype)
    for slot in range(slots):
        for unit in range(len(value)):
            _gather(value[unit], last, slot, held)
            by_held[:] = 0
            for head in range(heads):
                for time in range(times):
                    for state in range(states):
                        above = cotangent[head, unit, time, state]
                        by_scores[head, slot, time, state] += above * held[state]
                        by_held[state] += above * scores[head, slot, time, state]
            _scatter(by_value[unit], last, slot, by_held)
    return by_scores, by_value


@_compiled
def sum_by(values: Floats, group: Ints, groups: int) -> Floats:
    """Add up the columns of each group, ``[rows, groups]``."""
    sums = np.zeros((len(values), groups), values.dtype)
    for row in range(len(values)):
        _scatter(sums[row], group, 0, values[row])
    return sums
