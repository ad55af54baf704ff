"""Expected counts for every pair and bin, in three passes over the pairs.

    b(t) = base[pair, column(t)] · leaving[origin, t] · reaching[destination, t]
    S(t) = emission · Σ_{s<t} decay^(t-s-1) n(s), back to the last bin whose ``keep`` is 0

Additive:  λ = b + recurrence · share(t) · earlier(S) + influence · Σ_k weight_k · pool_k(S)

Relative:  e = b · (1 + recurrence · earlier(n)) / (1 + recurrence · earlier(b)),  E as S is of n
           λ = e · (1 + influence · Σ_k weight_k · ((pool_k(S) + c) / (pool_k(E) + c) - 1))

``earlier`` sums over the same bin of previous periods, in the relative form with the bins on either
side at the weight ``side``. A pool is a weighted sum over pairs.
Arrays are ``[pairs, bins]``, so that each inner loop runs along time and is vectorised.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit

#: Sums may be reordered, which vectorises them; infinities and NaN keep their meaning.
_FAST: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
kernel = njit(**_FAST)
#: For functions that allocate nothing. Counting references to rows would cost a third of the time.
_LEAN: dict[str, Any] = {"forceinline": True, "_nrt": False}
helper = njit(**_FAST, **_LEAN)


class Pools(NamedTuple):
    """Weighted sums over member pairs, each read by some pairs as one of their terms.

    Pool ``i`` has the entries from ``member_start[i]`` and from ``reader_start[i]`` to the next.
    """

    member_start: Ints
    member: Ints
    weight: Floats
    reader_start: Ints
    reader: Ints
    term: Ints


class Layout(NamedTuple):
    """All that depends on neither the counts nor the parameters.

    Attributes
    ----------
    last, expired
        The same bin of the previous period, and of the one just too old to count; or -1.
    """

    relative: bool
    origin: Ints
    destination: Ints
    column: Ints
    keep: Floats
    last: Ints
    expired: Ints
    share: Floats


class Entries(NamedTuple):
    """Counts by pair: those of pair ``p`` run from ``start[p]`` to ``start[p + 1]``."""

    start: Ints
    bin: Ints
    trips: Floats


class Values(NamedTuple):
    """The symbols of the module's formulas; ``scalars`` holds the decay, c and side."""

    base: Any
    leaving: Any
    reaching: Any
    emission: Any
    influence: Any
    recurrence: Any
    weight: Any
    scalars: Any


@helper
def fill(row: Floats, value: float) -> None:
    """Set a row to one value."""
    for t in range(len(row)):
        row[t] = value


@helper
def add(row: Floats, factor: float, other: Floats) -> None:
    """Add a multiple of another row."""
    for t in range(len(row)):
        row[t] += factor * other[t]


@helper
def dot(row: Floats, other: Floats) -> float:
    """Return the inner product of two rows."""
    total = 0.0
    for t in range(len(row)):
        total += row[t] * other[t]
    return total


@helper
def scatter(entries: Entries, pair: int, amounts: Floats, row: Floats) -> None:
    """Add one pair's ``amounts`` to a row, each at its bin."""
    for entry in range(entries.start[pair], entries.start[pair + 1]):
        row[entries.bin[entry]] += amounts[entry]


@helper
def background(layout: Layout, values: Values, pair: int, row: Floats) -> None:
    """Fill a row with one pair's b."""
    base, leaving = values.base[pair], values.leaving[layout.origin[pair]]
    reaching, first = values.reaching[layout.destination[pair]], base[0]
    if len(base) == 1:
        for t in range(len(row)):
            row[t] = first * leaving[t] * reaching[t]
    else:
        for t in range(len(row)):
            row[t] = base[layout.column[t]] * leaving[t] * reaching[t]


@helper
def smooth(side: float, row: Floats, out: Floats) -> None:
    """Add the neighbouring bins. The operator is symmetric, so it is its own adjoint."""
    for t in range(len(row)):
        out[t] = row[t]
    if side:
        add(out[1:], side, row[:-1])
        add(out[:-1], side, row[1:])


@helper
def earlier(last: Ints, expired: Ints, row: Floats, out: Floats) -> None:
    """Sum ``row`` over the same bin of the previous periods."""
    for t in range(len(row)):
        total = 0.0
        if last[t] >= 0:
            total = out[np.uint64(last[t])] + row[np.uint64(last[t])]
            if expired[t] >= 0:
                total = max(total - row[expired[t]], 0.0)  # Rounding could leave it negative.
        out[t] = total


@helper
def pair_rows(layout: Layout, entries: Entries, values: Values, pair: int, rows: Floats) -> None:
    """Fill the rows with n and b, and in the relative form with ``earlier`` of each."""
    fill(rows[0], 0.0)
    scatter(entries, pair, entries.trips, rows[0])
    background(layout, values, pair, rows[1])
    if layout.relative:
        for index in range(2):
            smooth(values.scalars[2], rows[index], rows[4])
            earlier(layout.last, layout.expired, rows[4], rows[2 + index])


@kernel
def filter_pairs(
    layout: Layout, entries: Entries, values: Values, own: Floats, seen: Floats, usual: Floats
) -> None:
    """Fill, for each pair, the rate before any pool acts, S and E."""
    bins, decay, keep = own.shape[1], values.scalars[0], layout.keep
    rows = np.empty((5, bins))
    count, base, past, past_base = rows[0], rows[1], rows[2], rows[3]
    for pair in range(len(own)):
        pair_rows(layout, entries, values, pair, rows)
        mine, first, second = own[pair], seen[pair], usual[pair]
        emission, recurrence = values.emission[pair], values.recurrence[pair]
        state, other = 0.0, 0.0
        if layout.relative:
            for t in range(bins):
                mine[t] = base[t] * (1 + recurrence * past[t]) / (1 + recurrence * past_base[t])
            for t in range(bins):
                first[t], second[t] = keep[t] * state, keep[t] * other
                state = state * (decay * keep[t]) + emission * count[t]
                other = other * (decay * keep[t]) + emission * mine[t]
        else:
            for t in range(bins):
                first[t] = keep[t] * state
                state = state * (decay * keep[t]) + emission * count[t]
            earlier(layout.last, layout.expired, first, past)
            for t in range(bins):
                mine[t] = base[t] + recurrence * layout.share[t] * past[t]


@helper
def _sum_members(pools: Pools, pool: int, source: Floats, start: float, row: Floats) -> None:
    fill(row, start)
    for entry in range(pools.member_start[pool], pools.member_start[pool + 1]):
        add(row, pools.weight[entry], source[pools.member[entry]])


@helper
def pool_signal(
    relative: bool, pools: Pools, pool: int, c: float, seen: Floats, usual: Floats, rows: Floats
) -> None:
    """Fill the first row with what a pool's readers see, and the second with 1 / denominator."""
    signal, scale = rows[0], rows[1]
    _sum_members(pools, pool, seen, c if relative else 0.0, signal)
    if relative:
        _sum_members(pools, pool, usual, c, scale)
        for t in range(len(signal)):
            scale[t] = 1 / scale[t]
            signal[t] = signal[t] * scale[t] - 1


@kernel
def read_pools(
    relative: bool, pools: Pools, values: Values, seen: Floats, usual: Floats, drive: Floats
) -> None:
    """Add up each pair's terms."""
    rows = np.empty((2, seen.shape[1]))
    for pool in range(len(pools.member_start) - 1):
        pool_signal(relative, pools, pool, values.scalars[1], seen, usual, rows)
        for entry in range(pools.reader_start[pool], pools.reader_start[pool + 1]):
            add(drive[pools.reader[entry]], values.weight[pools.term[entry]], rows[0])


@kernel
def combine(
    relative: bool,
    entries: Entries,
    values: Values,
    own: Floats,
    drive: Floats,
    rates: Floats,
    totals: Floats,
) -> None:
    """Fill λ at the entries, and its sum in each bin."""
    row = np.empty(len(totals))
    for pair in range(len(own)):
        mine, push, influence = own[pair], drive[pair], values.influence[pair]
        for t in range(len(row)):
            row[t] = mine[t] + influence * push[t] * (mine[t] if relative else 1.0)
            totals[t] += row[t]
        for entry in range(entries.start[pair], entries.start[pair + 1]):
            rates[entry] = row[entries.bin[entry]]
