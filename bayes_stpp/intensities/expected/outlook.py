"""What an intensity is given in order to work out its expected counts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.expected.cover import Cover
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.ops.arrays import Floats, Ints

_Params = Mapping[str, Tensor]


class LocalNoise(NamedTuple):
    """The expected factors of the level's cells, ``[draws, cells]``, in a block that has begun."""

    cells: LevelCells
    factors: Floats
    until: float


class Simulated(NamedTuple):
    """What simulated paths say of the part of an intensity that has no closed form.

    Attributes
    ----------
    events, draw
        All the events of some paths, in order of time and with the path's number as their
        sequence, and each such path's draw.
    level
        The mean factor on that part, ``[draws, segments]``.
    totals
        Its expected count in the region, ``[draws, segments]``.
    share
        Its share of all events.
    """

    events: Table
    draw: Ints
    level: Floats
    totals: Floats
    share: float


@dataclass(frozen=True, eq=False)
class Outlook:
    """The future of one sequence, in bins of time and the columns of a ``cover``.

    Attributes
    ----------
    history
        The events before the first segment, numbered as sequence 0.
    segments, edges
        The time to come, cut at the level's blocks and the bins' edges. It may start before them.
    level
        The expected factor on the background, ``[draws, segments]``; 0 where nothing is recorded.
    pooled
        Whether counts have one row, their mean, in place of a row for each draw.
    simulated
        ``None`` if events do not interact.
    """

    draws: Draws
    history: Table
    segments: Segments
    edges: Floats
    cover: Cover
    level: Floats
    pooled: bool
    local: LocalNoise | None = None
    simulated: Simulated | None = None

    @property
    def start(self) -> float:
        """The time at which the history ends."""
        return float(self.segments.start[0])

    @property
    def end(self) -> float:
        """The end of the last bin."""
        return float(self.segments.end[-1])

    @property
    def bins(self) -> int:
        """The number of bins."""
        return len(self.edges) - 1

    @cached_property
    def bin(self) -> Ints:
        """The bin of each segment; -1 before the first."""
        return np.searchsorted(self.edges, self.segments.start, side="right") - 1

    def by_bin(self, values: Floats) -> Floats:
        """Add up ``[draws, segments]`` values in each bin."""
        used = np.flatnonzero(self.bin >= 0)
        entries = np.ones(len(used)), (used, self.bin[used])
        return values @ sparse.csr_array(entries, shape=(len(self.bin), self.bins))

    def each(self, term: Callable[[_Params], Tensor]) -> Floats:
        """Evaluate a function of the parameters at every draw."""
        return each_draw(term, self.draws)

    def totals(self, integral: Callable[[_Params], Tensor]) -> Floats:
        """Turn a background's integral over the segments into counts, ``[draws, bins]``."""
        return self.by_bin(self.level * self.each(integral))

    def rows(self, by_draw: Floats) -> Floats:
        """Average over the first axis if the counts are pooled."""
        return by_draw.mean(axis=0, keepdims=True) if self.pooled else by_draw

    def zeros(self) -> Floats:
        """Return counts of zero, ``[rows, bins, columns]``."""
        return np.zeros((1 if self.pooled else count_draws(self.draws), self.bins, len(self.cover)))

    def gather(self, counts_of: Callable[[int, _Params], Floats]) -> Floats:
        """Collect ``[bins, columns]`` counts from each draw's number and parameters."""
        counts, draws = self.zeros(), count_draws(self.draws)
        with torch.no_grad():
            for draw in range(draws):
                counts[0 if self.pooled else draw] += counts_of(draw, params_at(self.draws, draw))
        counts /= draws if self.pooled else 1
        return counts


def each_draw(term: Callable[[_Params], Tensor], draws: Draws, most: int | None = None) -> Floats:
    """Evaluate a function of the parameters at every draw, or at ``most`` evenly spaced ones."""
    count = count_draws(draws)
    used = min(count, most or count)
    with torch.no_grad():
        return np.array([term(params_at(draws, i * count // used)).numpy() for i in range(used)])
