"""The expected trips of each pair in each bin, given the counts of earlier bins."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.pairs import PairDomain
from bayes_stpp.intensities.background.calendar import Calendar
from bayes_stpp.intensities.base import Params
from bayes_stpp.models.sihp.calendar import mean_course, on_holiday
from bayes_stpp.models.sihp.cycles import Cycles, dates_of
from bayes_stpp.models.sihp.flows.rates import Layout, Pools, Values, earlier
from bayes_stpp.ops.arrays import Bools, Floats, Ints, tensor

#: With no background, a pair keeps this rate per bin, so that its first trip is not impossible.
_MIN_RATE = 1e-6
#: Gives the log factor of the network, of each origin or of each destination, in each bin.
_LogCurves = Callable[[Params, str], Tensor]


class Prepared(NamedTuple):
    """Consecutive bins, and functions of the parameters on them.

    ``network`` gives the pairs' summed rates times all that the whole network shares: its curves,
    holidays and covariates. It is for a pooled background only.
    """

    layout: Layout
    values: Callable[[Params], Values]
    network: Callable[[Params], Tensor]


@dataclass(frozen=True, eq=False)
class Interaction:
    """The parameters of ``sihp`` as the values that ``flows.rates`` takes.

    A term whose parameters are absent is off.

    Attributes
    ----------
    odd_days
        The dates of training days that have an effect of their own, as holidays do.
    periods
        How many previous periods act.
    reset
        Whether each period starts with no excitation.
    max_feedback
        In the relative form, the most that recent counts may weigh against the background.
    """

    domain: PairDomain
    cycles: Cycles
    calendar: Calendar
    odd_days: Floats
    pools: Pools
    terms_on: tuple[str, ...]
    relative: bool
    periods: int
    reset: bool
    max_feedback: float

    def prepare(self, edges: Floats, recorded: Bools) -> Prepared:
        """Lay out consecutive bins."""
        bins, cycles = self.domain.trips.bins, self.cycles
        numbers = bins.numbers(edges[:-1])
        last = expired = np.full(len(numbers), -1)
        if self.periods:
            last, expired = cycles.previous(numbers, self.periods, self.relative)
        seen = np.empty(len(numbers))
        earlier(last, expired, recorded.astype(float), seen)
        keep = 1.0 - cycles.opens(numbers) if self.reset else np.ones(len(numbers))
        origin, destination = self.domain.ends.T.copy()
        phase, share = cycles.phase(numbers), 1 / np.maximum(seen, 1)
        layout = Layout(self.relative, origin, destination, phase, keep, last, expired, share)
        exposure = tensor(np.round(np.diff(edges) / bins.width, 6) * recorded)
        log_curves = self._log_curves(edges, numbers)
        course = mean_course(self.calendar, edges)
        on_odd_day = self._on_odd_day(edges)

        def shared(params: Params) -> Tensor:
            """Return the factor in each bin that is common to all pairs."""
            factor = exposure * course(params)
            if "odd_day_effect" in params:
                factor = factor * (params["odd_day_effect"] @ on_odd_day).exp()
            if "pair_log_rate" in params:
                factor = factor * log_curves(params, "network").exp()
            return factor

        def values(params: Params) -> Values:
            return self._values(params, log_curves, shared(params))

        def network(params: Params) -> Tensor:
            return params["pair_log_rate"].exp().sum() * shared(params)

        return Prepared(layout, values, network)

    def _on_odd_day(self, edges: Floats) -> Tensor:
        """Return 1 where a bin lies in an odd day, ``[odd days, bins]``."""
        return tensor(dates_of(self.domain.clock, edges) == self.odd_days[:, None])

    def _log_curves(self, edges: Floats, numbers: Ints) -> _LogCurves:
        """Return a function that sums one owner's curves. On holidays they move to a Sunday's."""
        curves = self.cycles.curves
        bases = {name: tensor(curve.basis(numbers)) for name, curve in curves.items()}
        is_holiday = tensor(on_holiday(self.calendar, edges))
        on_odd_day = self._on_odd_day(edges)
        moved = (is_holiday + on_odd_day.sum(0)).nonzero()[:, 0]
        sundays = self.cycles.on_sunday(numbers[moved.numpy()])
        changes = {
            name: tensor(curve.basis(sundays)) - bases[name][:, moved]
            for name, curve in curves.items()
        }

        def log_curves(params: Params, owner: str) -> Tensor:
            names = [name for name, curve in curves.items() if curve.owner == owner]
            total = sum((params[name] @ bases[name] for name in names), tensor(0.0))
            shares = []
            if "holiday_as_sunday" in params:
                shares.append(params["holiday_as_sunday"] * is_holiday[moved])
            if "odd_day_as_sunday" in params:
                shares.append(params["odd_day_as_sunday"] @ on_odd_day[:, moved])
            if not shares:
                return total
            change = sum(params[name] @ changes[name] for name in names)
            return total.index_add(-1, moved, tensor(sum(shares) * change))

        return log_curves

    def _values(self, params: Params, log_curves: _LogCurves, shared: Tensor) -> Values:
        zeros = shared.new_zeros(len(self.domain.trips.nodes), len(shared))
        leaving, reaching, ones = zeros, zeros, self._ones
        if "pair_log_rate" in params:
            base = params["pair_log_rate"].exp()
            leaving = zeros + log_curves(params, "origin")
            reaching = zeros + log_curves(params, "destination")
        else:
            base = params.get("background_rate", _MIN_RATE * ones)
        decay, emission = self._decay(params), params.get("emission", ones)
        recurrence = params.get("recurrence", 0 * ones) * ones
        if not self.relative:
            # The kernel decays from the bin after a trip, and gives previous periods the same sums.
            emission, recurrence = emission * decay, recurrence / emission
        side = params.get("adjacent_weight", tensor(self.cycles.side))
        return Values(
            base.reshape(len(ones), -1),
            leaving.exp() * shared,
            reaching.exp(),
            emission,
            self._influence(params),
            recurrence,
            self._weights(params),
            torch.stack([decay, params.get("pseudo_count", ones[0]), side]),
        )

    @cached_property
    def _ones(self) -> Tensor:
        return tensor(np.ones(len(self.domain.marks)))

    def _decay(self, params: Params) -> Tensor:
        if "time_scale" not in params:
            return tensor(0.0)
        return torch.exp(-self.domain.trips.bins.width / params["time_scale"])

    def _weights(self, params: Params) -> Tensor:
        return params.get("term_weight", tensor(np.ones(len(self.terms_on))))

    def _influence(self, params: Params) -> Tensor:
        influence = params.get("influence", 0 * self._ones)
        if not self.relative:
            return influence
        return self.max_feedback * influence / (1 + influence * self._weights(params).sum())

    def growth(self, params: Params) -> Tensor:
        """Return the mean over pairs of the feedback: the rise in λ per lasting rise in counts."""
        spread = self._influence(params).mean() * self._weights(params).sum()
        if self.relative:
            return spread
        decay, zero = self._decay(params), tensor(0.0)
        own = params.get("recurrence", zero).mean()
        return (spread * params.get("emission", zero).mean() + own) * decay / (1 - decay)
