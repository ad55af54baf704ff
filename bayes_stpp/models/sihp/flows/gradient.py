"""The expected counts of :mod:`bayes_stpp.models.sihp.flows.rates` as a differentiable function.

The adjoint is written out: autograd would hold dozens of ``[pairs, bins]`` arrays, and this holds
seven. Names that begin with ``by_`` are gradients with respect to what follows.
"""

import weakref
from functools import partial

import numpy as np
from torch import Tensor

from bayes_stpp.models.sihp.flows.rates import (
    Entries,
    Layout,
    Pools,
    Values,
    add,
    background,
    combine,
    dot,
    earlier,
    fill,
    filter_pairs,
    helper,
    kernel,
    pair_rows,
    pool_signal,
    read_pools,
    scatter,
    smooth,
)
from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, Ints


def expected_counts(
    layout: Layout, pools: Pools, entries: Entries, values: Values, spare: list[Floats]
) -> tuple[Tensor, Tensor]:
    """Return λ at each entry, and λ summed over all pairs in each bin.

    Working memory is taken from ``spare`` and returned to it, so that repeated calls with one list
    do not pay for fresh pages.
    """
    return by_hand(partial(_expected, layout, pools, entries, spare), *values)


def background_totals(layout: Layout, values: Values) -> Tensor:
    """Return b summed over all pairs in each bin."""
    return by_hand(partial(_background_totals, layout), *values)


def _background_totals(layout: Layout, *arrays: Floats) -> tuple[Floats, Pullback]:
    values = Values(*arrays)

    def pullback(by_totals: Floats) -> Values:
        slopes = Values(*(np.zeros(value.shape) for value in values))
        _sum_background_back(layout, values, by_totals, slopes)
        return slopes

    return _sum_background(layout, values), pullback


@kernel
def _sum_background(layout: Layout, values: Values) -> Floats:
    totals, row = np.zeros(len(layout.keep)), np.empty(len(layout.keep))
    for pair in range(len(layout.origin)):
        background(layout, values, pair, row)
        add(totals, 1.0, row)
    return totals


@helper
def _sum_background_back(layout: Layout, values: Values, pull: Floats, slopes: Values) -> None:
    for pair in range(len(layout.origin)):
        _background_back(layout, values, pair, pull, slopes)


def _expected(
    layout: Layout, pools: Pools, entries: Entries, spare: list[Floats], *arrays: Floats
) -> tuple[tuple[Floats, Floats], Pullback]:
    values = Values(*arrays)
    memory = spare.pop() if spare else np.zeros((7, len(layout.origin), len(layout.keep)))
    own, seen, usual, drive, by_drive, by_seen, by_usual = memory
    drive.fill(0.0)
    rates = np.empty(len(entries.bin))
    totals = np.zeros(len(layout.keep))
    filter_pairs(layout, entries, values, own, seen, usual)
    read_pools(layout.relative, pools, values, seen, usual, drive)
    combine(layout.relative, entries, values, own, drive, rates, totals)

    def pullback(by_rates: Floats, by_totals: Floats) -> Values:
        memory[4:].fill(0.0)
        slopes = Values(*(np.zeros(value.shape) for value in values))
        outer = by_rates, by_totals
        inner = by_seen, by_usual
        _combine_back(layout.relative, entries, values, own, drive, outer, by_drive, slopes)
        _pool_back(layout.relative, pools, values, seen, usual, by_drive, inner, slopes)
        _filter_back(layout, entries, values, (own, seen, usual, drive), outer, inner, slopes)
        return slopes

    weakref.finalize(pullback, spare.append, memory)
    return (rates, totals), pullback


@helper
def _earlier_back(last: Ints, expired: Ints, pull: Floats, out: Floats) -> None:
    fill(out, 0.0)
    for t in range(len(pull) - 1, -1, -1):
        if last[t] >= 0:
            pull[np.uint64(last[t])] += pull[t]
            out[np.uint64(last[t])] += pull[t]
            if expired[t] >= 0:
                out[expired[t]] -= pull[t]


@helper
def _beside(by_smoothed: Floats, row: Floats) -> float:
    """Return the gradient by the weight with which ``smooth`` adds the neighbouring bins."""
    return dot(by_smoothed[1:], row[:-1]) + dot(by_smoothed[:-1], row[1:])


@helper
def _pull(entries: Entries, pair: int, outer: tuple[Floats, Floats], row: Floats) -> None:
    """Fill a row with the gradient by one pair's λ."""
    smooth(0.0, outer[1], row)
    scatter(entries, pair, outer[0], row)


@kernel
def _combine_back(
    relative: bool,
    entries: Entries,
    values: Values,
    own: Floats,
    drive: Floats,
    outer: tuple[Floats, Floats],
    by_drive: Floats,
    slopes: Values,
) -> None:
    row = np.empty(own.shape[1])
    for pair in range(len(own)):
        _pull(entries, pair, outer, row)
        if relative:
            mine = own[pair]
            for t in range(len(row)):
                row[t] *= mine[t]
        slopes.influence[pair] = dot(row, drive[pair])
        add(by_drive[pair], values.influence[pair], row)


@kernel
def _pool_back(
    relative: bool,
    pools: Pools,
    values: Values,
    seen: Floats,
    usual: Floats,
    by_drive: Floats,
    inner: tuple[Floats, Floats],
    slopes: Values,
) -> None:
    rows = np.empty((4, seen.shape[1]))
    signal, scale, above, below = rows[0], rows[1], rows[2], rows[3]
    for pool in range(len(pools.member_start) - 1):
        pool_signal(relative, pools, pool, values.scalars[1], seen, usual, rows)
        fill(above, 0.0)
        for entry in range(pools.reader_start[pool], pools.reader_start[pool + 1]):
            pull = by_drive[pools.reader[entry]]
            add(above, values.weight[pools.term[entry]], pull)
            slopes.weight[pools.term[entry]] += dot(pull, signal)
        if relative:
            for t in range(len(signal)):
                above[t] *= scale[t]
                below[t] = -above[t] * (signal[t] + 1)
            slopes.scalars[1] -= dot(above, signal)
        for entry in range(pools.member_start[pool], pools.member_start[pool + 1]):
            add(inner[0][pools.member[entry]], pools.weight[entry], above)
            if relative:
                add(inner[1][pools.member[entry]], pools.weight[entry], below)


@kernel
def _filter_back(
    layout: Layout,
    entries: Entries,
    values: Values,
    saved: tuple[Floats, Floats, Floats, Floats],
    outer: tuple[Floats, Floats],
    inner: tuple[Floats, Floats],
    slopes: Values,
) -> None:
    own, seen, usual, drive = saved
    bins, decay, keep = own.shape[1], values.scalars[0], layout.keep
    rows = np.empty((8, bins))
    count, base, past, past_base = rows[0], rows[1], rows[2], rows[3]
    work, pull, spare, by_past = rows[4], rows[5], rows[6], rows[7]
    for pair in range(len(own)):
        pair_rows(layout, entries, values, pair, rows)
        _pull(entries, pair, outer, pull)
        mine, push, by_seen, by_usual = own[pair], drive[pair], inner[0][pair], inner[1][pair]
        recurrence, influence, by_recurrence = values.recurrence[pair], values.influence[pair], 0.0
        if not layout.relative:
            earlier(layout.last, layout.expired, seen[pair], past)
            for t in range(bins):
                work[t] = pull[t] * layout.share[t]
            by_recurrence = dot(work, past)
            _earlier_back(layout.last, layout.expired, work, spare)
            add(by_seen, recurrence, spare)
        # The decayed sums' adjoints, each stored at the bin that feeds it.
        state, other = 0.0, 0.0
        for t in range(bins - 1, -1, -1):
            work[t], spare[t] = state, other
            state = state * (decay * keep[t]) + keep[t] * by_seen[t]
            other = other * (decay * keep[t]) + keep[t] * by_usual[t]
        slopes.scalars[0] += dot(work, seen[pair]) + dot(spare, usual[pair])
        slopes.emission[pair] = dot(work, count) + dot(spare, mine)
        if layout.relative:
            emission = values.emission[pair]
            for t in range(bins):
                by_own = pull[t] * (1 + influence * push[t]) + emission * spare[t]
                by_own /= 1 + recurrence * past_base[t]
                by_recurrence += by_own * (base[t] * past[t] - mine[t] * past_base[t])
                pull[t] = by_own * (1 + recurrence * past[t])
                work[t] = -by_own * recurrence * mine[t]
                by_past[t] = by_own * recurrence * base[t]
            _earlier_back(layout.last, layout.expired, by_past, spare)
            slopes.scalars[2] += _beside(spare, count)
            _earlier_back(layout.last, layout.expired, work, spare)
            slopes.scalars[2] += _beside(spare, base)
            smooth(values.scalars[2], spare, work)
            add(pull, 1.0, work)
        slopes.recurrence[pair] = by_recurrence
        _background_back(layout, values, pair, pull, slopes)


@helper
def _background_back(
    layout: Layout, values: Values, pair: int, pull: Floats, slopes: Values
) -> None:
    origin, destination, base = layout.origin[pair], layout.destination[pair], values.base[pair]
    leaving, reaching = values.leaving[origin], values.reaching[destination]
    by_leaving, by_reaching = slopes.leaving[origin], slopes.reaching[destination]
    if len(base) > 1:
        for t in range(len(pull)):
            slopes.base[pair, layout.column[t]] += pull[t] * leaving[t] * reaching[t]
            by_leaving[t] += pull[t] * base[layout.column[t]] * reaching[t]
            by_reaching[t] += pull[t] * base[layout.column[t]] * leaving[t]
        return
    total, first = 0.0, base[0]
    for t in range(len(pull)):
        total += pull[t] * leaving[t] * reaching[t]
        by_leaving[t] += pull[t] * first * reaching[t]
        by_reaching[t] += pull[t] * first * leaving[t]
    slopes.base[pair, 0] = total
