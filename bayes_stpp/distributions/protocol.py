"""What the engine needs of a process, whether its events are single or counted in bins."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import Budget, Draws
from bayes_stpp.ops.arrays import Floats, Ints

#: By default a path may hold this many times the events that the training rate would give it.
_BUDGET_FACTOR, _MIN_BUDGET = 20, 10_000


class LikelihoodLike(Protocol):
    """The log-likelihood of given events, as a function of the parameters."""

    @property
    def blocks(self) -> Segments:
        """The stretches of time, or the sequences, by which it is reported."""

    def __call__(self, params: Params) -> Tensor:
        """Return the log-likelihood."""

    def parts(self, params: Params) -> tuple[Tensor, Tensor]:
        """Return the terms of the events, and those of the stretches of time."""

    def by_block(self, params: Params, temporal: bool = False) -> Tensor:
        """Return each block's log-likelihood given all earlier events."""

    def replicate(self, params: Params, rng: np.random.Generator) -> tuple[Tensor, Ints]:
        """Return ``by_block``, and a count for each block at the rate that the events imply."""

    def magnitudes(self, params: Params) -> Tensor | float:
        """Return the log density of the magnitudes, which ``by_block`` leaves out."""


class ProcessLike(Protocol):
    """A model's law on the window of ``data``, given its history."""

    @property
    def data(self) -> Observation:
        """The window, the events in it and their history."""

    @property
    def observed(self) -> Tensor:
        """The events in the window, as the value to observe."""

    @property
    def likelihood(self) -> LikelihoodLike:
        """The likelihood of the observed events."""

    def likelihood_of(self, value: Tensor) -> LikelihoodLike:
        """Prepare the likelihood of any events in the window."""

    def distribution(self, params: Params, max_events: int | None = None) -> Any:
        """Return the Pyro distribution of the events in the window."""

    def table_of(self, value: Tensor) -> Table:
        """Return the events that a value of the distribution holds."""

    def check_bins(self, edges: Floats) -> None:
        """Refuse bins that the process cannot be counted in."""

    def at_origins(self, draws: Draws, origins: Floats) -> Sequence[Draws]:
        """Return draws to simulate from each origin, with the work that they share done once."""

    def simulate(
        self, sequence: int, draws: Draws, draw: Ints, budget: Budget, rng: np.random.Generator
    ) -> Iterator[Table]:
        """Continue one sequence's history over its window, once for each entry of ``draw``.

        Yields the events step by step, with the path's number in the sequence column.
        """


class BinnedProcessLike(ProcessLike, Protocol):
    """A process whose value is a matrix of counts, ``[bins, marks]``."""

    @property
    def needs(self) -> tuple[str, ...]:
        """The names of its parameters."""

    @property
    def window_edges(self) -> Floats:
        """The edges of the window's bins."""


def default_budget(data: Observation) -> int:
    """Return the most events that one simulated sequence may hold, unless the user says."""
    window = data.window
    length, history = float((window.end - window.start).max()), data.history
    # The level follows a lasting rise, so the budget must too.
    recent = history.weights[history.time >= window.start[history.sequence] - length].sum()
    expected = max(data.domain.rate * length, recent / len(window))
    return max(int(_BUDGET_FACTOR * expected), _MIN_BUDGET)
