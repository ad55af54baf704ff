"""Sums of earlier events' weights, each column decaying at a rate of its own."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, Ints, search_within
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.replay.recorder import decide, rounded_up

#: Factors below exp(-100), and gradients below 1e-200, would only slow the processor down.
_STEEPEST, _NEGLIGIBLE = 100.0, 1e-200
#: History that every column has decayed by exp(-25), or 1e-11, is passed over.
_FORGOTTEN = 25.0


class DecayedSums:
    """Σ_j weight[j, k] · exp(-rate[k] · (t - t_j)) at each query, at a cost of events × columns.

    Events are sorted by sequence and time. A query sees those of its own sequence that are
    strictly before its ``cutoff``, which is by default its time.
    """

    def __init__(
        self, time: Floats, sequence: Ints, at: Floats, at_sequence: Ints, cutoff: Any = None
    ) -> None:
        last = search_within(sequence, time, at_sequence, at if cutoff is None else cutoff) - 1
        self.last = np.where(np.append(sequence, -1)[last] == at_sequence, last, -1)
        self.order = np.argsort(self.last, kind="stable")
        self.continues = np.diff(sequence, prepend=-1) == 0
        self.gap = np.where(self.continues, np.diff(time, prepend=0.0), 0.0)
        self.lag = np.where(self.last >= 0, at - np.append(time, 0.0)[self.last], 0.0)
        one_record = len(at) and self.continues[1:].all()
        self._ahead = time - at.min() if one_record else np.empty(0)

    def forgotten(self, rate: Tensor) -> int:
        """Count the leading events that no query can feel at these rates."""
        return decide(self._forgotten, rate)

    def _forgotten(self, rate: Floats) -> int:
        slowest = float(rate.min())
        if not slowest > 0:
            return 0
        history = int(np.searchsorted(self._ahead, 0))
        felt = history - int(np.searchsorted(self._ahead, -_FORGOTTEN / slowest))
        return max(history - rounded_up(felt), 0)

    def __call__(self, weight: Tensor, rate: Tensor, row: Ints | None = None) -> Tensor:
        """Sum ``[events, columns]`` weights, or ``[events, 1]``, into ``[queries, columns]``.

        With ``row``, event j has the weights ``weight[row[j]]``; forgotten events need none.
        """
        row = np.arange(len(self.gap)) if row is None else row
        return by_hand(partial(self._sums, row), weight, rate)

    def _sums(self, row: Ints, weight: Floats, rate: Floats) -> tuple[Floats, Pullback]:
        first = self._forgotten(rate)
        # NumPy's exponential is vectorised, and several times faster than a compiled loop's.
        between, after = (_exponents(lag, rate) for lag in (self.gap[first:], self.lag))
        walk = (
            row[first:], self.continues[first:], np.exp(between, out=between),
            self.order, self.last - first, np.exp(after, out=after),
        )  # fmt: skip
        sums, slopes = _forward(*walk, weight, self.gap[first:], self.lag)
        return sums, lambda pull: _backward(*walk, pull, slopes, np.zeros(weight.shape))


@njit()
def _exponents(lag: Floats, rate: Floats) -> Floats:
    exponents = np.empty((len(lag), len(rate)))
    for entry in range(len(lag)):
        for k in range(len(rate)):
            exponents[entry, k] = max(-lag[entry] * rate[k], -_STEEPEST)
    return exponents


@njit(fastmath={"contract"})
def _forward(
    row: Ints, continues: np.ndarray, between: Floats, order: Ints, last: Ints, after: Floats,
    weight: Floats, gap: Floats, lag: Floats,
) -> tuple[Floats, Floats]:  # fmt: skip
    found, slopes, columns = np.zeros(after.shape), np.zeros(after.shape), after.shape[1]
    state, aged = np.zeros(columns), np.zeros(columns)  # Σ terms, and Σ age · terms
    event, shared = 0, weight.shape[1] == 1
    for query in order:
        while event <= last[query]:
            if not continues[event]:
                state[:], aged[:] = 0.0, 0.0
            step, own, decay = gap[event], weight[row[event]], between[event]
            common = own[0] if shared else 0.0
            for k in range(columns):
                aged[k] = (aged[k] + step * state[k]) * decay[k]
                state[k] = state[k] * decay[k] + common
            if not shared:
                for k in range(columns):
                    state[k] += own[k]
            event += 1
        if last[query] >= 0:
            step = lag[query]
            for k in range(columns):
                found[query, k] = state[k] * after[query, k]
                slopes[query, k] = -(aged[k] + step * state[k]) * after[query, k]
    return found, slopes


@njit(fastmath={"contract", "reassoc"})
def _backward(
    row: Ints, continues: np.ndarray, between: Floats, order: Ints, last: Ints, after: Floats,
    pull: Floats, slopes: Floats, by_weight: Floats,
) -> tuple[Floats, Floats]:  # fmt: skip
    columns, position = after.shape[1], len(order) - 1
    adjoint, by_rate = np.zeros(columns), np.zeros(columns)
    for event in range(len(row) - 1, -1, -1):
        while position >= 0 and last[order[position]] == event:
            query = order[position]
            for k in range(columns):
                adjoint[k] += pull[query, k] * after[query, k]
                by_rate[k] += pull[query, k] * slopes[query, k]
            position -= 1
        own, decay, kept = by_weight[row[event]], between[event], 1.0 * continues[event]
        if len(own) == 1:
            own[0] += adjoint.sum()
        else:
            for k in range(columns):
                own[k] += adjoint[k]
        for k in range(columns):
            carried = adjoint[k] * decay[k] * kept
            adjoint[k] = carried if abs(carried) > _NEGLIGIBLE else 0.0
    return by_weight, by_rate
