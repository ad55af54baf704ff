"""Shares that a local level has tilted, and made to sum to one again."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.local import LocalFactors, LocalLevel, Stage
from bayes_stpp.intensities.base import Params
from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit


class Tilt:
    """The tilt at some queries, and the shares of some cells at other ``moments``.

    Parameters
    ----------
    base
        The row of the untilted shares that holds for each query, and then for each moment.
    cell
        The cell of each unit.
    """

    def __init__(
        self,
        level: LocalLevel,
        events: Table,
        queries: Table,
        moments: Table,
        base: Ints,
        cell: Ints,
        stage: Stage | None = None,
    ) -> None:
        self._factors = factors = LocalFactors(level, events, Table.join([queries, moments]), stage)
        rows = np.stack([base, factors.row, factors.stratum])
        sizes = rows.max(axis=1, initial=0) + 1
        keys, which = np.unique(np.ravel_multi_index(rows, sizes), return_inverse=True)
        self._sums = partial(_sums, np.stack(np.unravel_index(keys, sizes)), cell)
        self._of_queries, self._of_moments = map(torch.from_numpy, np.split(which, [len(queries)]))
        own = rows[1:, : len(queries)] * level.size + level.locate(queries)
        self._in_drift, self._in_cycle = torch.from_numpy(own)

    def __call__(self, params: Params, shares: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log factor on each query's density, and ``[moments, cells]`` shares."""
        drift, cycle = self._factors(params, usual)
        sums = by_hand(self._sums, shares, drift, cycle)
        totals = sums.sum(1)
        factor = drift.view(-1).index_select(0, self._in_drift)
        factor = factor * cycle.view(-1).index_select(0, self._in_cycle)
        log_factor = (factor / totals.index_select(0, self._of_queries)).log()
        return log_factor, (sums / totals[:, None]).index_select(0, self._of_moments)


def _sums(
    rows: Ints, cell: Ints, shares: Floats, drift: Floats, cycle: Floats
) -> tuple[Floats, Pullback]:
    """Sum shares · drift · cycle over each cell's units, for each triple of their ``rows``."""
    given = rows, cell, shares, drift, cycle
    return _forward(*given), lambda pull: _backward(*given, pull)


@njit()
def _forward(rows: Ints, cell: Ints, shares: Floats, drift: Floats, cycle: Floats) -> Floats:
    sums = np.zeros((rows.shape[1], cell.max() + 1))
    for triple in range(rows.shape[1]):
        base, epoch, stratum = rows[0, triple], rows[1, triple], rows[2, triple]
        for unit in range(len(cell)):
            product = shares[base, unit] * drift[epoch, unit] * cycle[stratum, unit]
            sums[triple, cell[unit]] += product
    return sums


@njit()
def _backward(
    rows: Ints, cell: Ints, shares: Floats, drift: Floats, cycle: Floats, pull: Floats
) -> tuple[Floats, Floats, Floats]:
    by_shares, by_drift, by_cycle = (
        np.zeros_like(shares),
        np.zeros_like(drift),
        np.zeros_like(cycle),
    )
    for triple in range(rows.shape[1]):
        base, epoch, stratum = rows[0, triple], rows[1, triple], rows[2, triple]
        for unit in range(len(cell)):
            own = pull[triple, cell[unit]]
            by_shares[base, unit] += own * drift[epoch, unit] * cycle[stratum, unit]
            by_drift[epoch, unit] += own * shares[base, unit] * cycle[stratum, unit]
            by_cycle[stratum, unit] += own * shares[base, unit] * drift[epoch, unit]
    return by_shares, by_drift, by_cycle
