"""Self-exciting counts on a window of bins: their likelihood and their simulation.

Given the expected counts λ and their sum Λ, a bin's total N is drawn first, and is then split:

    N ~ negative binomial with mean m = Λ · E[level] and variance m + m² (φ / Λ + v)
    n | N ~ Dirichlet-multinomial(N, λ / φ)

φ is ``dispersion``, and v is the level's relative variance. The total is a mixture of these, over
the components of :mod:`bayes_stpp.models.sihp.totals`. With no level the counts are exactly
independent, with variance λ (1 + φ). Empty cells enter only through Λ, and so cost no logarithm.

Relative excitation and the level both follow recent counts, so together they divide the work. The
level multiplies the background's total, which takes the place of Λ in the first line. λ is worked
out from the background scaled to each bin's observed total, and is scaled to sum to N. Without
that, the many cells would bend the network's curve to suit the split, and spoil the totals. For
the same reason the nodes' own curves only share out a total that the network's curves set.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from bayes_stpp.data.bins import Bins
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.binned_counts import BinnedCounts
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.level.adaptive import AdaptiveLevel
from bayes_stpp.intensities.level.blocks import Level, ceiling
from bayes_stpp.intensities.paths import Budget, Draws, params_at
from bayes_stpp.models.sihp import flow_paths
from bayes_stpp.models.sihp.calendar import known_from
from bayes_stpp.models.sihp.flow_gradient import as_arrays, background_totals, expected_counts
from bayes_stpp.models.sihp.flows import Entries, Values
from bayes_stpp.models.sihp.interaction import Interaction, Prepared
from bayes_stpp.models.sihp.pochhammer import log_pochhammer
from bayes_stpp.models.sihp.total_paths import Memory
from bayes_stpp.models.sihp.totals import AdaptiveTotals, AnchoredTotals, Law, Totals
from bayes_stpp.ops.arrays import Bools, Floats, Ints, tensor

#: Likelihoods are reported by bin, or by groups of bins if that would give more than this.
_MAX_BLOCKS = 400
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
        counts = np.zeros((len(self.recorded), self.pairs))
        np.add.at(counts, (slot, pair), count)
        return counts

    @cached_property
    def observed(self) -> Tensor:
        """The counts in the window as ``[bins, pairs]``: the value to observe."""
        return torch.from_numpy(self.dense(self.data.scored)[self.first :])

    @cached_property
    def likelihood(self) -> "BinnedLikelihood":
        """The likelihood of the observed counts, prepared once."""
        return BinnedLikelihood(self, self.data.scored)

    def likelihood_of(self, value: Tensor) -> "BinnedLikelihood":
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
        return self._rows(tensor(value).detach().numpy(), 0)

    def _rows(self, counts: Floats, path: int) -> Table:
        slot, pair = np.nonzero(counts)
        table = Table.of(self.edges[self.first + slot], mark=pair, sequence=path)
        return Table(table.values, counts[slot, pair].astype(np.int64))

    def check_bins(self, edges: Floats) -> None:
        """Refuse bins that would cut the model's own."""
        self.bins.check(edges, "the forecast", "Give --every a whole number of bins.")

    def expected(self, params: Params) -> Floats:
        """Return each cell's expected count given all earlier bins, ``[bins, pairs]``."""
        counts = self.dense(self.data.table)
        start, slot = np.arange(self.pairs + 1) * len(counts), np.arange(len(counts))
        entries = Entries(start, np.tile(slot, self.pairs), counts.T.ravel())
        with torch.no_grad():
            rates, totals, usual = self.likelihood.rates(params, entries)
            law = self.likelihood.level(params, usual)
            scale = torch.nan_to_num((law.chance * law.mean).sum(0) * usual / totals)
        return (rates.view(self.pairs, -1) * scale).T.numpy()[self.first :]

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
        """Return the draws for each origin. Origins share no work."""
        return [draws] * len(origins)

    def simulate(
        self, sequence: int, draws: Draws, draw: Ints, budget: Budget, rng: np.random.Generator
    ) -> Iterator[Table]:
        """Continue the history over the window, bin by bin, once for each entry of ``draw``."""
        if self.first == len(self.recorded):
            return
        layout, recorded = self.prepared.layout, self.recorded.astype(float)
        trips = self.dense(self.data.history)
        state = flow_paths.State(trips, *np.zeros((6, *trips.shape)))
        block = self.totals.block
        for index in np.unique(draw):
            params = params_at(draws, index)
            noise = self.totals.noise(params, self.highest(params), self.shares)
            values = self.scaled(params)[0] if self.shares else self.prepared.values(params)
            given = layout, self.interaction.pools, as_arrays(values), noise, state
            span = self.totals.learns_from(params, self.first), self.first
            memory = Memory.blank(noise)
            flow_paths.warm_up(*given, recorded, block, span, memory)
            tables = []
            for path in np.flatnonzero(draw == index).tolist():
                left = flow_paths.continue_path(
                    *given, recorded, block, self.first, memory.copy(), budget.left[path], rng
                )
                budget.left[path], budget.exhausted[path] = max(left, 0), left < 0
                tables.append(self._rows(trips[self.first :], path))
            yield Table.join(tables)


def binned(process: object) -> BinnedProcess:
    """Return a process that is known to be SIHP's, with its type."""
    assert isinstance(process, BinnedProcess)
    return process


class BinnedLikelihood:
    """The log probability of the counts, with all that is free of parameters done once."""

    def __init__(self, process: BinnedProcess, scored: Table) -> None:
        self._process = process
        bins, first = len(process.recorded), process.first
        slot, pair, count = process.cells(Table.join([process.data.history, scored]))
        order = np.lexsort((slot, pair))
        slot, pair, count = slot[order], pair[order], count[order]
        self._entries = Entries(np.searchsorted(pair, np.arange(process.pairs + 1)), slot, count)
        totals, inside = np.bincount(slot, count, bins), np.flatnonzero(slot >= first)
        live = first + np.flatnonzero(process.recorded[first:])
        self._cells, self._counts = torch.from_numpy(inside), count[inside]
        self._live, self._totals = torch.from_numpy(live), totals[live].astype(float)
        self._factorials = tensor(special.gammaln(self._counts + 1))
        self._spare: list[Floats] = []
        self._scale = tensor(totals + flow_paths.MIN_TOTAL)
        self._cell_bin = torch.from_numpy(np.searchsorted(live, slot[inside]))
        self._recorded = tensor(process.recorded)
        self._all_totals = totals.astype(float)
        size = math.ceil((bins - first) / _MAX_BLOCKS) or 1
        if size > 1 and (slots := process.interaction.cycles.slots):
            size = slots * math.ceil(size / slots)
        self.blocks = process.data.window.segments(process.edges[first:-1:size][1:])
        self._event_block = torch.from_numpy((slot[inside] - first) // size)
        self._segment_block = torch.from_numpy((live - first) // size)

    def rates(self, params: Params, entries: Entries) -> tuple[Tensor, Tensor, Tensor]:
        """Return λ at the entries, and for each bin Λ and the total that the level multiplies."""
        process = self._process
        layout = process.prepared.layout
        if process.shares:
            values, usual = process.scaled(params, self._scale)
        else:
            values = process.prepared.values(params)
        rates, totals = expected_counts(
            layout, process.interaction.pools, entries, values, self._spare
        )
        return rates, totals, usual if process.shares else totals * self._recorded

    def level(self, params: Params, usual: Tensor) -> Law:
        """Return the law of the level in each bin, history included."""
        process = self._process
        return process.totals.law(params, self._all_totals, usual, process.highest(params))

    def parts(self, params: Params) -> tuple[Tensor, Tensor]:
        """Return the term of each cell that is not empty, and that of each bin."""
        return self._parts(params, *self.rates(params, self._entries))

    def _parts(
        self, params: Params, rates: Tensor, totals: Tensor, usual: Tensor
    ) -> tuple[Tensor, Tensor]:
        trips = tensor(self._totals)
        chance, level, excess = (part[:, self._live] for part in self.level(params, usual))
        rates, totals, usual = (
            rates.index_select(0, self._cells),
            totals[self._live],
            usual[self._live],
        )
        if (dispersion := params.get("dispersion")) is None:
            cells, split = torch.from_numpy(self._counts) * rates.log(), -trips * totals.log()
            if self._process.level is None:
                return cells - self._factorials, -totals
            own = torch.zeros_like(usual)
        else:
            mass, own = (trips if self._process.shares else totals) / dispersion, dispersion / usual
            scale = (mass / totals).index_select(0, self._cell_bin)
            cells, split = (
                log_pochhammer(rates * scale, self._counts),
                -log_pochhammer(mass, self._totals),
            )
        components = self._log_total(usual * level, own + excess)
        # The floor keeps the gradient finite when the chance of a wild bin is fixed at zero.
        total = (components + (chance + 1e-300).log()).logsumexp(0)
        return cells - self._factorials, split + total

    def __call__(self, params: Params) -> Tensor:
        """Return the log probability."""
        cells, bins = self.parts(params)
        return cells.sum() + bins.sum()

    def by_block(self, params: Params, temporal: bool = False) -> Tensor:
        """Return each block's log probability given all earlier bins, ``[blocks]``."""
        return self._sum_by_block(*self.parts(params))

    def _sum_by_block(self, cells: Tensor, bins: Tensor) -> Tensor:
        totals = bins.new_zeros(len(self.blocks)).index_add(0, self._segment_block, bins)
        return totals.index_add(0, self._event_block, cells)

    def replicate(self, params: Params, rng: np.random.Generator) -> tuple[Tensor, Ints]:
        """Return ``by_block``, and each block's sum of bins drawn given all earlier bins."""
        rates, totals, usual = self.rates(params, self._entries)
        means = usual[self._live].numpy()
        chance, level, excess = (part[:, self._live].numpy() for part in self.level(params, usual))
        drawn = (chance.cumsum(0)[:-1] < rng.random(len(means))).sum(0), np.arange(len(means))
        level, excess = level[drawn], excess[drawn]
        excess = np.maximum(excess + float(params.get("dispersion", 0.0)) / means, 1e-12)
        counts = rng.poisson(rng.gamma(1 / excess, excess) * level * means)
        by_block = np.bincount(self._segment_block, counts, len(self.blocks)).astype(np.int64)
        return self._sum_by_block(*self._parts(params, rates, totals, usual)), by_block

    def magnitudes(self, params: Params) -> float:
        """Return zero, since trips have no magnitudes."""
        return 0.0

    def _log_total(self, mean: Tensor, excess: Tensor) -> Tensor:
        """Return the negative binomial's log probability plus log N!, which the split cancels."""
        trips, odds = torch.from_numpy(self._totals), mean * excess
        kernel = trips * odds.log() - (trips + 1 / excess) * odds.log1p()
        rising = log_pochhammer(1 / excess.ravel(), np.tile(self._totals, len(excess)))
        return rising.view_as(kernel) + kernel

    def poisson_parts(self, params: Params) -> tuple[Tensor, Tensor]:
        """Return Σ n log λ and Σ λ over the window, whose gradients make an EM step."""
        rates, totals, _ = self.rates(params, self._entries)
        return torch.from_numpy(self._counts) @ rates[self._cells].log(), totals[self._live].sum()
