"""Σ log λ of an exponential Hawkes process in time, and its gradient, in one compiled pass.

λ(t, k) = rate[k] · course[slot of t] + Σ_j weight[k_j, k] · exp(-(t - t_j) / τ), over t_j < t

The cost is events × types, and no array of the events' length enters autograd.
"""

import math

import numpy as np
from torch import Tensor

from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Bools, Floats, Ints, search_within
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.pairs import Points

#: After this many time scales a contribution has fallen to 2e-16 of its start.
FORGOTTEN = 36.0
#: Multiplying rates is cheaper than adding their logs, while the product stays in this range.
_SMALL, _LARGE = 1e-100, 1e100


class DecayLikelihood:
    """The sum over the ``scored`` events, and each type's Σ_j exp(-(t - t_j) / τ) at some probes.

    Events and probes are both sorted by sequence, then time.
    """

    def __init__(
        self, events: Points, scored: Bools, slot: Ints, probe_time: Floats, probe_sequence: Ints
    ) -> None:
        self._events, self._scored, self._slot = events, scored, slot
        # A negative gap marks the first event of a sequence.
        self._gap = np.full(len(events.time), -1.0)
        same = events.sequence[1:] == events.sequence[:-1]
        np.subtract(events.time[1:], events.time[:-1], out=self._gap[1:], where=same)
        self._stop = search_within(events.sequence, events.time, probe_sequence, probe_time)
        own = self._stop > np.searchsorted(events.sequence, probe_sequence)
        self._lag = np.full(len(probe_time), -1.0)
        self._lag[own] = probe_time[own] - events.time[self._stop[own] - 1]
        alone = len(events.time) and events.sequence[0] == events.sequence[-1]
        self._earliest = probe_time.min(initial=math.inf) if alone else -math.inf

    def __call__(
        self, rate: Tensor, course: Tensor, weight: Tensor, scale: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the sum, and ``[probes, types]``. No scored event may precede the first probe."""
        return by_hand(self._apply, rate, course, weight, scale)

    def _apply(
        self, rate: Floats, course: Floats, weight: Floats, scale: Floats
    ) -> tuple[tuple[float, Floats], Pullback]:
        first = 0
        if self._earliest > -math.inf:
            first = int(np.searchsorted(self._events.time, self._earliest - FORGOTTEN * scale))
        decay = self._gap[first:] * (-1 / scale)
        np.exp(np.minimum(decay, 0, out=decay), out=decay)
        total, probes, slopes, by_rate, by_course, by_into, by_scale = _sweep(
            self._gap[first:], decay, self._events.kind[first:], self._scored[first:],
            self._slot[first:], self._stop - first, self._lag,
            rate, course, np.ascontiguousarray(weight.T), float(scale), (0,) * (len(rate) == 1),
        )  # fmt: skip

        def pullback(pull: Floats, probe_pull: Floats) -> tuple[Floats, ...]:
            whole = pull * by_scale + (probe_pull * slopes).sum()
            return pull * by_rate, pull * by_course, pull * by_into.T, whole

        return (total, probes), pullback


@njit(error_model="numpy", fastmath={"reassoc", "contract"})
def _sweep(
    gap: Floats, decay: Floats, kind: Ints, scored: Bools, slot: Ints, stop: Ints, lag: Floats,
    rate: Floats, course: Floats, into: Floats, scale: float, width: tuple[int, ...],
) -> tuple[float, Floats, Floats, Floats, Floats, Floats, float]:  # fmt: skip
    # A tuple's length is known when compiling, so a lone type gets a version with no inner loops.
    kinds = len(width) or len(rate)
    probes, slopes = np.zeros((len(stop), kinds)), np.zeros((len(stop), kinds))
    by_rate, by_course, by_into = np.zeros(kinds), np.zeros(len(course)), np.zeros(into.shape)
    # Σ kernel and Σ lag · kernel over earlier events; those at this very time wait in `tied`.
    state, lagged, tied = np.zeros(kinds), np.zeros(kinds), np.zeros(kinds)
    total, product, by_scale, done = 0.0, 1.0, 0.0, 0
    for probe in range(len(stop) + 1):
        until = max(stop[probe], 0) if probe < len(stop) else len(gap)
        for event in range(done, until):
            step, target = gap[event], kind[event]
            if step != 0:
                kept = decay[event] if step > 0 else 0.0
                for source in range(kinds):
                    before = state[source] + tied[source]
                    lagged[source] = (lagged[source] + step * before) * kept
                    state[source], tied[source] = before * kept, 0.0
            tied[target] += 1.0
            if not scored[event]:
                continue
            own, value, slope = course[slot[event]], 0.0, 0.0
            for source in range(kinds):
                value += into[target, source] * state[source]
                slope += into[target, source] * lagged[source]
            value += rate[target] * own
            inverse = 1 / value
            for source in range(kinds):
                by_into[target, source] += state[source] * inverse
            by_rate[target] += own * inverse
            by_course[slot[event]] += rate[target] * inverse
            by_scale += slope * inverse
            if _SMALL < value < _LARGE and _SMALL < product < _LARGE:
                product *= value
            else:
                total, product = total + np.log(product), value
        done = until
        if probe < len(stop) and lag[probe] >= 0:
            kept = math.exp(-lag[probe] / scale)
            for source in range(kinds):
                before = state[source] + tied[source]
                probes[probe, source] = before * kept
                slopes[probe, source] = (lagged[source] + lag[probe] * before) * kept / scale**2
    total += np.log(product)
    return total, probes, slopes, by_rate, by_course, by_into, by_scale / scale**2
