"""Intensities that are a background plus what earlier events trigger."""

from abc import abstractmethod

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.base import Intensity, Params, Split, SplitTerms, Term, Terms, joined
from bayes_stpp.intensities.expected.offspring import offspring_pattern
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.ops.arrays import Floats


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

    def closed_form(self) -> Intensity | None:
        return self.background.closed_form()

    def remainder_pattern(self, outlook: Outlook) -> Floats | None:
        if self.closed_form() is None:
            return None
        return offspring_pattern(self.excitation, self._triggered_integral, outlook)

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

    def background_rate(self, events: Table, queries: Table) -> Term:
        return self.background.total_rate(events, queries)

    def _triggered_by_cell(
        self, events: Table, segments: Segments, cells: LevelCells | None
    ) -> Term:
        """Return the triggered part of the integral, ``[segments, cells]``."""
        triggered = self._triggered_integral(events, segments)
        return lambda params: triggered(params)[:, None]

    def split_terms(
        self, events: Table, queries: Table, segments: Segments, cells: LevelCells | None = None
    ) -> SplitTerms:
        base = self.background.split_terms(events, queries, segments, cells)
        excited = self.excitation(events, queries) if len(queries) else None
        triggered = self._triggered_by_cell(events, segments, cells)

        def split(params: Params) -> Split:
            log_rate, integral = base(params)[:2]
            excitation = log_rate if excited is None else excited(params)
            return Split(log_rate, integral, excitation, triggered(params))

        return split

    def terms(self, events: Table, queries: Table, segments: Segments) -> Terms:
        return joined(self.split_terms(events, queries, segments))
