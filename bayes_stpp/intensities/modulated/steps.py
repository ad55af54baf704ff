"""A factor M on each step of time and each square. Here it is 1, and subclasses make it vary."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.modulated.squares import Squares
from bayes_stpp.ops.arrays import Floats, Ints


class Patterns(NamedTuple):
    """M(m, c) = time[m] @ place[c], plus ``added`` at the steps and squares that see a notice.

    Attributes
    ----------
    total
        The mean of M over the usual places of events, at each step.
    """

    time: Tensor
    place: Tensor
    added: Tensor
    total: Tensor


@dataclass(frozen=True, eq=False)
class Modulation:
    """The factor, before any times are known."""

    squares: Squares

    def covering(self, *times: Floats) -> "Steps":
        """Prepare the steps that cover all these times."""
        every = np.concatenate(times)
        edges = np.array([every.min(), every.max()]) if len(every) else np.zeros(2)
        return Steps(edges, len(self.squares))


class Steps:
    """The factor over consecutive steps of time.

    Attributes
    ----------
    edges
        The edges of the steps.
    step, square
        The steps and squares that see a notice, sorted by step and then by square.
    """

    def __init__(self, edges: Floats, squares: int) -> None:
        self.edges = edges
        self.step = self.square = np.empty(0, np.int64)
        self._squares = squares

    def index(self, times: Floats) -> Ints:
        """Find the step of each time."""
        return np.searchsorted(self.edges[1:-1], times, side="right")

    def listed(self, step: Ints, square: Ints) -> tuple[Ints, Ints]:
        """Return which of these pairs see a notice, and their entries of ``added``."""
        keys, wanted = self.step * self._squares + self.square, step * self._squares + square
        entry = np.searchsorted(keys, wanted)
        rows = np.flatnonzero(np.append(keys, -1)[entry] == wanted)
        return rows, entry[rows]

    def during(self, step: Ints) -> tuple[Ints, Ints]:
        """Pair each of these steps with all its entries of ``added``."""
        first, stop = (np.searchsorted(self.step, step, side) for side in ("left", "right"))
        sizes = stop - first
        rows = np.repeat(np.arange(len(step)), sizes)
        return rows, (stop - np.cumsum(sizes))[rows] + np.arange(len(rows))

    def __call__(self, params: Params) -> Patterns:
        """Work out the factor."""
        time = torch.ones(len(self.edges) - 1, 1, dtype=torch.float64)
        return Patterns(time, time.new_ones(self._squares, 1), time.new_zeros(0), time[:, 0])
