"""Intensities that are a background plus what earlier events trigger."""

from abc import abstractmethod

from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.base import Intensity, Params, Term, Terms


class Additive(Intensity):
    """λ = background + excitation. A subclass gives the triggered part of each term."""

    background: Intensity

    @abstractmethod
    def excitation(self, events: Table, queries: Table) -> Term:
        """Return the triggered part of λ at each query."""

    @abstractmethod
    def _triggered_total(self, events: Table, queries: Table) -> Term:
        """Return the triggered part of the total rate."""

    @abstractmethod
    def _triggered_integral(self, events: Table, segments: Segments) -> Term:
        """Return the triggered part of the integral."""

    def log_background(self, events: Table, queries: Table) -> Term:
        return self.background.log_rate(events, queries)

    def log_rate(self, events: Table, queries: Table) -> Term:
        base, excited = self.background.log_rate(events, queries), self.excitation(events, queries)
        return lambda params: (base(params).exp() + excited(params)).log()

    def total_rate(self, events: Table, queries: Table) -> Term:
        base = self.background.total_rate(events, queries)
        triggered = self._triggered_total(events, queries)
        return lambda params: base(params) + triggered(params)

    def integral(self, events: Table, segments: Segments) -> Term:
        base = self.background.integral(events, segments)
        triggered = self._triggered_integral(events, segments)
        return lambda params: base(params) + triggered(params)

    def terms(self, events: Table, queries: Table, segments: Segments) -> Terms:
        base = self.background.terms(events, queries, segments)
        excited = self.excitation(events, queries)
        triggered = self._triggered_integral(events, segments)

        def terms(params: Params) -> tuple[Tensor, Tensor]:
            log_rate, integral = base(params)
            return (log_rate.exp() + excited(params)).log(), integral + triggered(params)

        return terms
