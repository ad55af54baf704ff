"""The triggered integral of a delay that is a sum of exponentials, by segment and cell.

It is the recursion of :mod:`cycled_integral`, for all the exponentials at once.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.background.offspring_cycle import OffspringCycle
from bayes_stpp.intensities.base import Params
from bayes_stpp.models.hawkes.cycled_integral import OverPieces
from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.scan import linear_scan

#: Factors below exp(-100) would only slow the processor down.
_STEEPEST = 100.0


class KernelIntegral(OverPieces):
    """∫ factor(t) · Σ_j weight[j, cell] · f(t - t_j) dt, ``[segments, cells]``.

    The cost is events × exponentials × cells.

    Attributes
    ----------
    events
        The events that matter, in the order in which weights must be given.
    """

    def __init__(self, events: Table, segments: Segments, cycle: OffspringCycle | None) -> None:
        segment = segments.following(events)
        events, segment = events[segment >= 0], segment[segment >= 0]
        is_history = events.time < segments.start[segment]
        order = np.argsort(is_history, kind="stable")
        self.events, segment, is_history = events[order], segment[order], is_history[order]
        pieces = self._cut(segments, cycle)

        inside = self.events[~is_history]
        piece = pieces.following(inside)
        self._segment = torch.from_numpy(segment[~is_history])
        self._piece = torch.from_numpy(piece)
        self._at_piece_end = partial(_decayed_dot, piece, pieces.end[piece] - inside.time)
        # What a segment's own events leave is owed in the next; what the history leaves, at once.
        lag = np.where(is_history, segments.start[segment], segments.end[segment])
        rows = segment + len(segments) * is_history
        self._left = partial(_decayed_sums, rows, 2 * len(segments), lag - self.events.time)

    def __call__(self, params: Params, weight: Tensor, rates: Tensor, shares: Tensor) -> Tensor:
        """Integrate f(lag) = Σ shares · rates · exp(-rates · lag)."""
        factor, fading = torch.ones_like(self._widths), -rates[:, None]
        if self._cycle is not None:
            factor = self._cycle(params, self._slots).index_select(0, self._slot)
        # Each exponential is a row. No recursion runs on past a row's end, so one scan serves all.
        spent = -torch.expm1(self._widths * fading)
        kept, gain = ((1 - spent) * self._goes_on).ravel(), (factor * spent).ravel()
        reach = linear_scan(kept.flip(0), gain.flip(0)).flip(0).view_as(spent)
        excess = (reach.roll(-1, 1) * self._goes_on - factor) * shares[:, None]
        own = by_hand(self._at_piece_end, excess.T, rates) + factor.index_select(0, self._piece)
        born = weight.new_zeros(self._count, weight.shape[1])
        born = born.index_add(0, self._segment, own[:, None] * weight[: len(own)])

        left, inherited = by_hand(self._left, weight, rates).split(self._count)
        gain = (left.roll(1, 0) * self._continues[:, None, None] + inherited).permute(2, 0, 1)
        kept = (self._spans * fading).clamp(min=-_STEEPEST).exp().roll(1, 1) * self._continues
        owed = linear_scan(kept.ravel(), gain.flatten(0, 1)).view_as(gain)
        first = reach.index_select(1, self._first_piece) * shares[:, None]
        # Shares of either sign can leave a hair below zero where nothing is due.
        return (born + (owed * first[..., None]).sum(0)).clamp(min=0)


def _decays(lag: Floats, rates: Floats) -> Floats:
    exponents = np.multiply.outer(lag, -rates)
    return np.exp(np.maximum(exponents, -_STEEPEST, out=exponents), out=exponents)


def _decayed_dot(row: Ints, lag: Floats, values: Floats, rates: Floats) -> tuple[Floats, Pullback]:
    """Return Σ_k values[row, k] · exp(-rates[k] · lag) for each event."""
    decays = _decays(lag, rates)
    terms = values[row] * decays

    def pullback(pull: Floats) -> tuple[Floats, Floats]:
        by_values = _scatter(row, len(values), pull[:, None].copy(), decays)[:, 0]
        return by_values, -(pull * lag) @ terms

    return terms.sum(axis=1), pullback


def _decayed_sums(
    row: Ints, count: int, lag: Floats, weight: Floats, rates: Floats
) -> tuple[Floats, Pullback]:
    """Sum weight · exp(-rates · lag) by row, into ``[count, cells, exponentials]``."""
    decays = _decays(lag, rates)
    return _scatter(row, count, weight, decays), partial(_pull_back, row, lag, weight, decays)


@njit(fastmath={"contract"})
def _scatter(row: Ints, count: int, weight: Floats, decays: Floats) -> Floats:
    sums = np.zeros((count, weight.shape[1], decays.shape[1]))
    for event in range(len(row)):
        for cell in range(weight.shape[1]):
            for term in range(decays.shape[1]):
                sums[row[event], cell, term] += weight[event, cell] * decays[event, term]
    return sums


@njit(fastmath={"contract", "reassoc"})
def _pull_back(
    row: Ints, lag: Floats, weight: Floats, decays: Floats, pull: Floats
) -> tuple[Floats, Floats]:
    by_weight, by_rates = np.zeros(weight.shape), np.zeros(decays.shape[1])
    for event in range(len(row)):
        for cell in range(weight.shape[1]):
            aged, total = lag[event] * weight[event, cell], 0.0
            for term in range(decays.shape[1]):
                part = pull[row[event], cell, term] * decays[event, term]
                total += part
                by_rates[term] -= aged * part
            by_weight[event, cell] = total
    return by_weight, by_rates
