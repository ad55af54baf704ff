"""Simulate the counts bin by bin, at the rates of ``rates.py``: a total, then its split.

Arrays here are ``[bins, pairs]``. The history's rows are filled once for each parameter draw, and
each path writes over the rows that follow them.
"""

from typing import NamedTuple

import numpy as np

from bayes_stpp.models.sihp.flows.rates import Layout, Pools, Values, add, fill, helper, kernel
from bayes_stpp.models.sihp.total_paths import Memory, Noise, draw_mean, learn
from bayes_stpp.ops.arrays import Floats, Ints

#: Added to a total before the background is scaled to it, so that an empty bin still has shares.
MIN_TOTAL = 1e-3


class State(NamedTuple):
    """The symbols of ``rates.py``: n, b, ``earlier`` of each, the own rate, S, E."""

    trips: Floats
    base: Floats
    past: Floats
    past_base: Floats
    own: Floats
    seen: Floats
    usual: Floats


@helper
def _recall(layout: Layout, t: int, side: float, source: Floats, out: Floats) -> None:
    row, last = out[t], layout.last[t]
    fill(row, 0.0)
    if last < 0:
        return
    add(row, 1.0, out[last])
    for other, sign in ((last, 1.0), (layout.expired[t], -1.0)):
        if other >= 0:
            add(row, sign, source[other])
            if side:
                add(row, sign * side, source[other + 1])
            if side and other:
                add(row, sign * side, source[other - 1])


@helper
def _carry(keep: float, values: Values, t: int, source: Floats, out: Floats) -> None:
    row, decay, emission = out[t], values.scalars[0], values.emission
    if t == 0 or keep == 0:
        fill(row, 0.0)
        return
    before, fresh = out[t - 1], source[t - 1]
    for pair in range(len(row)):
        row[pair] = decay * before[pair] + emission[pair] * fresh[pair]


@kernel
def _background(layout: Layout, values: Values, t: int, base: Floats) -> float:
    """Fill b for bin ``t``, and return its sum."""
    leaving, reaching = values.leaving[:, t].copy(), values.reaching[:, t].copy()
    column, total = np.uint64(layout.column[t] if values.base.shape[1] > 1 else 0), 0.0
    for pair in range(len(base)):
        ends = leaving[np.uint64(layout.origin[pair])]
        ends *= reaching[np.uint64(layout.destination[pair])]
        base[pair] = values.base[pair, column] * ends
        total += base[pair]
    return total


@helper
def _rescale(row: Floats, factor: float) -> None:
    for pair in range(len(row)):
        row[pair] *= factor


@helper
def _advance(layout: Layout, values: Values, state: State, t: int) -> None:
    """Fill row ``t`` of everything but n and b."""
    base, own, past, past_base = state.base[t], state.own[t], state.past[t], state.past_base[t]
    recurrence = values.recurrence
    _carry(layout.keep[t], values, t, state.trips, state.seen)
    if layout.relative:
        _carry(layout.keep[t], values, t, state.own, state.usual)
        _recall(layout, t, values.scalars[2], state.trips, state.past)
        _recall(layout, t, values.scalars[2], state.base, state.past_base)
        for pair in range(len(base)):
            own[pair] = base[pair] * (1 + recurrence[pair] * past[pair])
            own[pair] /= 1 + recurrence[pair] * past_base[pair]
    else:
        _recall(layout, t, 0.0, state.seen, state.past)
        for pair in range(len(base)):
            own[pair] = base[pair] + recurrence[pair] * layout.share[t] * max(past[pair], 0.0)


@kernel
def _rates(
    relative: bool, pools: Pools, values: Values, state: State, t: int, rates: Floats
) -> float:
    """Fill λ for bin ``t``, and return its sum."""
    own, seen, usual, c = state.own[t], state.seen[t], state.usual[t], values.scalars[1]
    members, readers = pools.member_start.view(np.uint64), pools.reader_start.view(np.uint64)
    fill(rates, 0.0)
    for pool in range(len(members) - 1):
        above, below = 0.0, 0.0
        for entry in range(members[pool], members[pool + 1]):
            member = np.uint64(pools.member[entry])
            above += pools.weight[entry] * seen[member]
            below += pools.weight[entry] * usual[member]
        signal = (above - below) / (below + c) if relative else above
        for entry in range(readers[pool], readers[pool + 1]):
            weight = values.weight[np.uint64(pools.term[entry])]
            rates[np.uint64(pools.reader[entry])] += weight * signal
    total = 0.0
    for pair in range(len(rates)):
        scale = own[pair] if relative else 1.0
        rates[pair] = own[pair] + values.influence[pair] * rates[pair] * scale
        total += rates[pair]
    return total


@kernel
def warm_up(
    layout: Layout,
    pools: Pools,
    values: Values,
    noise: Noise,
    state: State,
    recorded: Floats,
    block: Ints,
    span: tuple[int, int],
    memory: Memory,
) -> None:
    """Run through the history, which ends at ``span[1]``. The level learns from ``span``."""
    rates = np.empty(state.trips.shape[1])
    for t in range(span[1]):
        expected, trips = _background(layout, values, t, state.base[t]), state.trips[t].sum()
        if noise.shares and recorded[t]:
            _rescale(state.base[t], (trips + MIN_TOTAL) / expected)
        _advance(layout, values, state, t)
        if t >= span[0]:
            if not noise.shares:
                expected = recorded[t] * _rates(layout.relative, pools, values, state, t, rates)
            learn(memory, noise, trips, expected, block[t + 1] > block[t])


@kernel
def split(
    rates: Floats, total: int, dispersion: float, rng: np.random.Generator, row: Floats
) -> None:
    """Share a total among the pairs: Dirichlet-multinomial, or multinomial with no dispersion."""
    if total < len(rates) or rates.sum() < 10 * dispersion:
        # Pólya's urn costs one step a trip: each copies an earlier trip, or is drawn afresh.
        ladder, chosen = np.cumsum(rates), np.empty(total, np.int64)
        for trip in range(total):
            point = rng.random() * (ladder[-1] + trip * dispersion)
            if point < ladder[-1] or not trip * dispersion:
                chosen[trip] = min(np.searchsorted(ladder, point, side="right"), len(rates) - 1)
            else:
                chosen[trip] = chosen[min(int((point - ladder[-1]) / dispersion), trip - 1)]
            row[chosen[trip]] += 1
        return
    if dispersion:
        for pair in range(len(rates)):
            rates[pair] = rng.standard_gamma(rates[pair] / dispersion)
    ladder = np.cumsum(rates)
    for pair in range(len(rates) - 1, -1, -1):
        if total:
            trips = rng.binomial(total, min(rates[pair] / ladder[pair], 1.0))
            row[pair], total = trips, total - trips


@kernel
def continue_path(
    layout: Layout,
    pools: Pools,
    values: Values,
    noise: Noise,
    state: State,
    recorded: Floats,
    block: Ints,
    first: int,
    memory: Memory,
    left: int,
    rng: np.random.Generator,
) -> int:
    """Fill the counts from bin ``first`` on; return the budget ``left``, or -1 if it ran out."""
    rates = np.empty(state.trips.shape[1])
    for t in range(first, len(state.trips)):
        fill(state.trips[t], 0.0)
    for t in range(first, len(state.trips)):
        expected, total, dispersion = (
            _background(layout, values, t, state.base[t]),
            0,
            noise.dispersion,
        )
        if not noise.shares:
            _advance(layout, values, state, t)
            expected = recorded[t] * _rates(layout.relative, pools, values, state, t, rates)
        if recorded[t]:
            mean = draw_mean(memory, noise, expected, rng)
            total = rng.poisson(mean) if mean < 2 * left + 1000 else left + 1
            if total > left:
                return -1
            left -= total
        if noise.shares:
            if recorded[t]:
                _rescale(state.base[t], (total + MIN_TOTAL) / expected)
            _advance(layout, values, state, t)
            if total:
                dispersion *= _rates(layout.relative, pools, values, state, t, rates) / total
        if total:
            split(rates, total, dispersion, rng, state.trips[t])
        learn(memory, noise, float(total), expected, block[t + 1] > block[t])
    return left
