"""The expected trips of each pair in each bin, given the counts of earlier bins."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.pairs import PairDomain
from bayes_stpp.intensities.background.calendar import Calendar
from bayes_stpp.intensities.base import Params
from bayes_stpp.models.sihp.calendar import mean_course, on_holiday
from bayes_stpp.models.sihp.cycles import Cycles
from bayes_stpp.models.sihp.flows import Layout, Pools, Values, earlier
from bayes_stpp.ops.arrays import Bools, Floats, Ints, tensor

#: With no background, a pair keeps this rate per bin, so that its first trip is not impossible.
_MIN_RATE = 1e-6


@dataclass(frozen=True, eq=False)
class Interaction:
    """The parameters of ``sihp`` as the values that :mod:`bayes_stpp.models.sihp.flows` takes.

    A term whose parameters are absent is off.

    Attributes
    ----------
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
    pools: Pools
    terms_on: tuple[str, ...]
    relative: bool
    periods: int
    reset: bool
    max_feedback: float

    def prepare(self, edges: Floats, recorded: Bools) -> tuple[Layout, Callable[[Params], Values]]:
        """Lay out consecutive bins, and return a function that gives the values on them."""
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
        bases, course = self._bases(edges, numbers), mean_course(self.calendar, edges)
        return layout, lambda params: self._values(params, bases(params), exposure * course(params))

    def _bases(self, edges: Floats, numbers: Ints) -> Callable[[Params], dict[str, Tensor]]:
        """Return a function for each curve's basis, which on holidays moves towards a Sunday's."""
        curves = self.cycles.curves
        bases = {name: tensor(curve.basis(numbers)) for name, curve in curves.items()}
        if not (self.calendar.holidays and self.cycles.daily):
            return lambda params: bases
        moved = np.where(on_holiday(self.calendar, edges), self.cycles.on_sunday(numbers), numbers)
        sundays = {name: tensor(curve.basis(moved)) for name, curve in curves.items()}
        return lambda params: {
            name: basis.lerp(sundays[name], params.get("holiday_as_sunday", tensor(0.0)))
            for name, basis in bases.items()
        }

    def _values(self, params: Params, bases: dict[str, Tensor], exposure: Tensor) -> Values:
        zeros = exposure.new_zeros(len(self.domain.trips.nodes), len(exposure))
        logs, ones = [zeros, zeros], self._ones
        if "pair_log_rate" in params:
            base = params["pair_log_rate"].exp()
            for name, curve in self.cycles.curves.items():
                end = int(curve.owner == "destination")
                logs[end] = logs[end] + params[name] @ bases[name]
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
            logs[0].exp() * exposure,
            logs[1].exp(),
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
