"""Self-exciting counts on a window of bins: what their likelihood and their paths share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.bins import Bins
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.binned_counts import BinnedCounts
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.level.adaptive import AdaptiveLevel
from bayes_stpp.intensities.level.blocks import Level, ceiling
from bayes_stpp.intensities.paths import Budget, Draws
from bayes_stpp.models.sihp import next_bin, paths
from bayes_stpp.models.sihp.calendar import known_from
from bayes_stpp.models.sihp.flows.gradient import background_totals
from bayes_stpp.models.sihp.flows.rates import Values
from bayes_stpp.models.sihp.interaction import Interaction, Prepared
from bayes_stpp.models.sihp.likelihood import BinnedLikelihood
from bayes_stpp.models.sihp.totals import AdaptiveTotals, AnchoredTotals, Totals
from bayes_stpp.ops.arrays import Bools, Floats, Ints, tensor

#: The most cells of pairs × bins, history included. Each takes about 80 bytes.
_MAX_CELLS = 200_000_000


@dataclass(frozen=True, eq=False)
class BinnedProcess:
    """Counts ``[bins, pairs]`` on the window of ``data``, given all of its history.

    ``needs`` names the parameters, since one that was left out would switch its term off.
    """

    interaction: Interaction
    level: Level | None
    data: Observation
    needs: tuple[str, ...]

    def __post_init__(self) -> None:
        window = self.data.window
        self.bins.check(
            np.concatenate([window.start, window.end]),
            "the window",
            "Give a start, an end and a horizon that fall between bins.",
        )
        if (bins := len(self.edges) - 1) * self.pairs > _MAX_CELLS:
            raise InputError(
                f"{self.pairs:,} pairs × {bins:,} bins, history included, is past the limit of "
                f"{_MAX_CELLS:,} cells. Use a longer --bin, --busiest, or a shorter record."
            )

    @property
    def bins(self) -> Bins:
        """The bins that trips are counted in."""
        return self.interaction.domain.trips.bins

    @property
    def pairs(self) -> int:
        """The number of pairs."""
        return len(self.interaction.domain.marks)

    @cached_property
    def edges(self) -> Floats:
        """The edges of the bins of the history and the window."""
        return self.bins.edges(self.data.window.since[0], self.data.window.end[0])

    @cached_property
    def first(self) -> int:
        """The number of bins before the window."""
        return int(self.bins.locate(self.edges, self.data.window.start)[0])

    @property
    def window_edges(self) -> Floats:
        """The edges of the window's bins."""
        return self.edges[self.first :]

    @cached_property
    def recorded(self) -> Bools:
        """Which bins were recorded. The others hold no counts and are not scored."""
        return self.bins.clear_of(self.edges, self.data.window.gaps)

    @cached_property
    def prepared(self) -> Prepared:
        """The layout of the bins, and the functions from parameters to values on it."""
        if covariates := self.interaction.calendar.covariates:
            window = self.data.window
            covariates.require(window.start[0], window.end[0], self.bins.clock)
        return self.interaction.prepare(self.edges, self.recorded)

    def cells(self, table: Table) -> tuple[Ints, Ints, Floats]:
        """Return the bin, pair and count of the rows that lie in recorded bins."""
        slot = self.bins.locate(self.edges, table.time)
        kept = np.append(self.recorded, False)[slot]
        return slot[kept], table.mark[kept], table.weights[kept].astype(float)

    def dense(self, table: Table) -> Floats:
        """Return counts as ``[bins, pairs]``, with the history's bins first."""
        slot, pair, count = self.cells(table)
        shape = len(self.recorded), self.pairs
        counts = np.bincount(slot * self.pairs + pair, count, math.prod(shape))
        return counts.astype(float, copy=False).reshape(shape)

    @cached_property
    def observed(self) -> Tensor:
        """The counts in the window as ``[bins, pairs]``: the value to observe."""
        return torch.from_numpy(self.dense(self.data.scored)[self.first :])

    @cached_property
    def likelihood(self) -> BinnedLikelihood:
        """The likelihood of the observed counts, prepared once."""
        return BinnedLikelihood(self, self.data.scored)

    def likelihood_of(self, value: Tensor) -> BinnedLikelihood:
        """Prepare the likelihood of any counts in the window."""
        if value is self.observed or torch.equal(tensor(value), self.observed):
            return self.likelihood
        if value.shape != self.observed.shape:
            raise InputError(
                f"Counts must have the shape [bins, pairs], which is {list(self.observed.shape)}, "
                f"not {list(value.shape)}."
            )
        if not ((value >= 0) & (value % 1 == 0)).all():
            raise InputError("Counts must be whole numbers from 0 up.")
        return BinnedLikelihood(self, self.table_of(value))

    def distribution(self, params: Params, max_events: int | None = None) -> Any:
        """Return the Pyro distribution of the counts in the window."""
        return BinnedCounts(self, params, max_events)

    def table_of(self, value: Tensor) -> Table:
        """Return a row for each cell of a value that is not empty."""
        return self.rows(tensor(value).detach().numpy()[None], np.zeros(1, np.int64))

    def rows(self, counts: np.ndarray, paths: Ints) -> Table:
        """Return a row for each cell of ``[paths, bins, pairs]`` counts that is not empty."""
        cells = np.flatnonzero(counts)
        path, slot, pair = np.unravel_index(cells, counts.shape)
        table = Table.of(self.window_edges[slot], mark=pair, sequence=paths[path])
        return Table(table.values, counts.take(cells).astype(np.int64))

    def check_bins(self, edges: Floats) -> None:
        """Refuse bins that would cut the model's own."""
        self.bins.check(edges, "the forecast", "Give --every a whole number of bins.")

    def expected(self, params: Params) -> Floats:
        """Return each cell's expected count given all earlier bins, ``[bins, pairs]``."""
        with torch.no_grad():
            rates, total = self.likelihood.predictions(params)
        shares = torch.nan_to_num(rates / rates.sum(1, keepdim=True))
        return (shares * (total.chance * total.mean).sum(0)[:, None]).numpy()

    @property
    def shares(self) -> bool:
        """Whether the level carries the total, and the rates give only the pairs' shares."""
        return self.interaction.relative and self.level is not None

    def scaled(self, params: Params, totals: Tensor | None = None) -> tuple[Values, Tensor]:
        """Scale a background that gives shares to these totals, by default the usual ones.

        Return its values and the usual totals.
        """
        layout, values = self.prepared.layout, self.prepared.values(params)
        usual = sums = background_totals(layout, values)
        if isinstance(self.level, AdaptiveLevel) and "pair_log_rate" in params:
            usual = self.prepared.network(params)
        scale = (usual if totals is None else totals) / (sums + tensor(~self.recorded))
        return values._replace(leaving=values.leaving * scale), usual

    def highest(self, params: Params) -> Tensor:
        """Return the most that the level's mean may be, so that it cannot set off an explosion."""
        return ceiling(None if self.shares else self.interaction.growth(params))

    @cached_property
    def totals(self) -> Totals:
        """The law of the bins' totals."""
        if self.level is None or not len(self.recorded):
            return Totals(self.edges)
        if not isinstance(self.level, AdaptiveLevel):
            return AnchoredTotals(self.edges, self.level)
        start = max(self.level.first(self.data.window)[0], known_from(self.interaction.calendar))
        return AdaptiveTotals(self.edges, self.level, start, self.interaction.domain.rate)

    def at_origins(self, draws: Draws, origins: Floats) -> list[Draws]:
        """Return the draws for each origin. Origins one bin apart share a pass over the record."""
        return next_bin.at_origins(self, draws, origins)

    def simulate(
        self, sequence: int, draws: Draws, draw: Ints, budget: Budget, rng: np.random.Generator
    ) -> Iterator[Table]:
        """Continue the history over the window, bin by bin, once for each entry of ``draw``."""
        if next_bin.serves(self, draws):
            yield next_bin.simulate(self, draws, draw, budget, rng)
        elif self.first < len(self.recorded):
            yield from paths.simulate(self, draws, draw, budget, rng)


def binned(process: object) -> BinnedProcess:
    """Return a process that is known to be SIHP's, with its type."""
    assert isinstance(process, BinnedProcess)
    return process
