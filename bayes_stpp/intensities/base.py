"""The interface that every conditional intensity implements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple

from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.paths import Launch, Paths
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.ops.arrays import Bools, Floats

#: One value of every parameter, as float64 tensors.
Params = Mapping[str, Tensor]
#: A differentiable function of the parameters, with all else worked out beforehand.
Term = Callable[[Params], Tensor]
Terms = Callable[[Params], tuple[Tensor, Tensor]]


class Split(NamedTuple):
    """λ at some queries and its integrals, as the background's part and the triggered part.

    The integrals are ``[segments, cells]``. An intensity that is no such sum is all background.
    """

    log_background: Tensor
    background: Tensor
    excitation: Tensor | None = None
    triggered: Tensor | None = None


SplitTerms = Callable[[Params], Split]


def joined(split_terms: SplitTerms) -> Terms:
    """Add the two parts together again."""

    def terms(params: Params) -> tuple[Tensor, Tensor]:
        split = split_terms(params)
        if split.excitation is None or split.triggered is None:
            return split.log_background, split.background.sum(1)
        log_rate = (split.log_background.exp() + split.excitation).log()
        return log_rate, (split.background + split.triggered).sum(1)

    return terms


class Intensity(ABC):
    """λ(t, s, mark | earlier events), in events per day per km².

    An intensity holds no events and no parameter values. Each method takes events, does all the
    work that does not depend on parameters, and returns a :data:`Term`. ``events`` are sorted by
    sequence and time, and act only on strictly later times of their own sequence; ``queries``
    are any points, in any order.

    Examples
    --------
    A subclass gives ``log_rate``, ``total_rate``, ``integral`` and ``paths``; see
    :doc:`/docs/adding-a-model`. To evaluate one:

    >>> import torch
    >>> program = stpp.Poisson().bind(stpp.empty_events(0, 10))
    >>> rate = program.intensity.total_rate(program.data.table, stpp.Table.of([1.0]))
    >>> round(rate({"rate": torch.tensor(2.0, dtype=torch.float64)}).item(), 6)
    2.0
    """

    #: The intensity is undefined before this time, so the level factor starts no earlier.
    earliest: float = -math.inf
    #: Whether it can be integrated and simulated by cell, so that it takes local noise.
    is_divisible: bool = False

    @abstractmethod
    def log_rate(self, events: Table, queries: Table) -> Term:
        """Return log λ at each query, ``[queries]``."""

    @abstractmethod
    def total_rate(self, events: Table, queries: Table) -> Term:
        """Return λ summed over the region and all marks at each query's time, ``[queries]``."""

    @abstractmethod
    def integral(self, events: Table, segments: Segments) -> Term:
        """Return the total rate integrated over each segment, ``[segments]``."""

    @abstractmethod
    def paths(self, launch: Launch) -> Paths:
        """Start a batch of simulated paths that continue a history."""

    def terms(self, events: Table, queries: Table, segments: Segments) -> Terms:
        """Return ``log_rate`` and ``integral`` together. Override it if they share work."""
        log_rate, integral = self.log_rate(events, queries), self.integral(events, segments)
        return lambda params: (log_rate(params), integral(params))

    def split_terms(
        self, events: Table, queries: Table, segments: Segments, cells: LevelCells | None = None
    ) -> SplitTerms:
        """Return ``terms`` with the background apart, which a lasting shift acts on alone."""
        terms = self.terms(events, queries, segments)

        def split(params: Params) -> Split:
            log_rate, integral = terms(params)
            return Split(log_rate, integral[:, None])

        return split

    def background_rate(self, events: Table, queries: Table) -> Term:
        """Return the part of ``total_rate`` that ``split_terms`` counts as background."""
        return self.total_rate(events, queries)

    def summed_terms(self, events: Table, scored: Bools, segments: Segments) -> Terms | None:
        """Return Σ log λ over the ``scored`` events and ``integral``, if that beats ``terms``."""
        return None

    def log_background(self, events: Table, queries: Table) -> Term | None:
        """Return the log of the part of λ that no event caused, if λ is a sum of such parts."""
        return None

    def closed_form(self) -> "Intensity | None":
        """Return the part of λ that no event causes, if it has ``expected_counts``.

        That is the intensity itself if its events do not interact.
        """
        return None

    def expected_counts(self, outlook: Outlook) -> Floats:
        """Integrate over bins and cells, ``[rows, bins, columns]``; see :class:`Outlook`."""
        raise NotImplementedError

    def remainder_pattern(self, outlook: Outlook) -> Floats | None:
        """Return the columns' shares, by bin, of the part of λ that ``closed_form`` leaves out.

        With ``None`` they are estimated from ``log_rate`` along simulated paths.
        """
        return None

    def log_magnitude_density(self, queries: Table) -> Term | None:
        """Return the log density of each query's magnitude, if the model has magnitudes."""
        return None

    def growth(self, params: Params) -> Tensor | None:
        """Return the factor by which one generation of events multiplies into the next.

        The level factor is kept below its inverse. ``None`` means that nothing can explode.
        """
        return None

    def delay(self, params: Params) -> Tensor | None:
        """Return an offspring's mean delay, if few come much sooner. It raises that ceiling."""
        return None
