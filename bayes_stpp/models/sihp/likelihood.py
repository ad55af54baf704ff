"""The log probability of self-exciting counts on a window of bins.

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
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import special
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.distributions.blockwise import Blockwise
from bayes_stpp.intensities.base import Params
from bayes_stpp.models.sihp.flows.gradient import expected_counts
from bayes_stpp.models.sihp.flows.rates import Entries
from bayes_stpp.models.sihp.flows.steps import MIN_TOTAL
from bayes_stpp.models.sihp.pochhammer import log_pochhammer
from bayes_stpp.models.sihp.totals import Law
from bayes_stpp.ops.arrays import Floats, Ints, tensor

if TYPE_CHECKING:
    from bayes_stpp.models.sihp.process import BinnedProcess

#: Likelihoods are reported by bin, or by groups of bins if that would give more than this.
_MAX_BLOCKS = 400


class BinnedLikelihood(Blockwise):
    """The log probability of the counts, with all that is free of parameters done once."""

    def __init__(self, process: "BinnedProcess", scored: Table) -> None:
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
        self._scale = tensor(totals + MIN_TOTAL)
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

    @cached_property
    def _every_cell(self) -> Entries:
        process = self._process
        counts = np.zeros((process.pairs, len(process.recorded)))
        start, slot, trips = self._entries
        counts[np.repeat(np.arange(process.pairs), np.diff(start)), slot] = trips
        start = np.arange(process.pairs + 1) * counts.shape[1]
        return Entries(start, np.tile(np.arange(counts.shape[1]), process.pairs), counts.ravel())

    def predictions(self, params: Params) -> tuple[Tensor, Law]:
        """Predict each bin of the window from those before it.

        Return λ as ``[bins, pairs]``, and the law of the total. Where λ gives only the pairs'
        shares, it sums to 1.
        """
        rates, totals, usual = self.rates(params, self._every_cell)
        rates = rates.view(self._process.pairs, -1)
        if self._process.shares:
            rates = rates / totals
        total = _of_total(params, self.level(params, usual), usual)
        first = self._process.first
        return rates.T[first:], Law(*(part[:, first:] for part in total))

    def parts(self, params: Params) -> tuple[Tensor, Tensor]:
        """Return the term of each cell that is not empty, and that of each bin."""
        return self._parts(params)[:2]

    def _parts(self, params: Params) -> tuple[Tensor, Tensor, Law]:
        """Also return the law of each recorded bin's total."""
        trips = tensor(self._totals)
        rates, totals, usual = self.rates(params, self._entries)
        level = Law(*(part.index_select(1, self._live) for part in self.level(params, usual)))
        total = _of_total(params, level, usual.index_select(0, self._live))
        rates = rates.index_select(0, self._cells)
        totals = totals.index_select(0, self._live)
        if (dispersion := params.get("dispersion")) is None:
            cells = torch.from_numpy(self._counts) * rates.log()
            if self._process.level is None:
                return cells - self._factorials, -totals, total
            split = -trips * totals.log()
        else:
            mass = (trips if self._process.shares else totals) / dispersion
            scale = (mass / totals).index_select(0, self._cell_bin)
            cells = log_pochhammer(rates * scale, self._counts)
            split = -log_pochhammer(mass, self._totals)
        return cells - self._factorials, split + total.log_mass(self._totals), total

    def __call__(self, params: Params) -> Tensor:
        """Return the log probability."""
        cells, bins = self.parts(params)
        return cells.sum() + bins.sum()

    def by_block(self, params: Params, temporal: bool = False) -> Tensor:
        """Return each block's log probability given all earlier bins, ``[blocks]``."""
        return self._sum_by_block(*self.parts(params))

    def _with_law(self, params: Params) -> list[Tensor]:
        cells, bins, total = self._parts(params)
        return [self._sum_by_block(cells, bins), *total]

    def _draw_counts(self, law: list[Floats], rng: np.random.Generator) -> Ints:
        counts = Law(*law).draw(rng)
        return np.bincount(self._segment_block, counts, len(self.blocks)).astype(np.int64)

    def magnitudes(self, params: Params) -> float:
        """Return zero, since trips have no magnitudes."""
        return 0.0

    def poisson_parts(self, params: Params) -> tuple[Tensor, Tensor]:
        """Return Σ n log λ and Σ λ over the window, whose gradients make an EM step."""
        rates, totals, _ = self.rates(params, self._entries)
        return torch.from_numpy(self._counts) @ rates[self._cells].log(), totals[self._live].sum()


def _of_total(params: Params, level: Law, usual: Tensor) -> Law:
    """Turn the law of the level into that of the total."""
    if (dispersion := params.get("dispersion")) is not None:
        level = level._replace(excess=level.excess + dispersion / usual)
    return level._replace(mean=level.mean * usual)
