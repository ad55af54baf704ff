"""Paths of counts: for each parameter draw, a pass over the history and then its continuations."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.paths import Budget, Draws, params_at
from bayes_stpp.models.sihp.flows import steps
from bayes_stpp.models.sihp.flows.rates import Values
from bayes_stpp.models.sihp.total_paths import Memory
from bayes_stpp.ops.arrays import Ints

if TYPE_CHECKING:
    from bayes_stpp.models.sihp.process import BinnedProcess


def simulate(
    process: "BinnedProcess", draws: Draws, draw: Ints, budget: Budget, rng: np.random.Generator
) -> Iterator[Table]:
    """Continue the history over the window, bin by bin, once for each entry of ``draw``."""
    first, totals = process.first, process.totals
    trips = process.dense(process.data.history)
    state = steps.State(trips, *np.zeros((6, *trips.shape)))
    network = process.prepared.layout, process.interaction.pools
    timing = process.recorded.astype(float), totals.block
    for index in np.unique(draw):
        params = params_at(draws, index)
        with torch.no_grad():
            noise = totals.noise(params, process.highest(params), process.shares)
            values = (
                process.scaled(params)[0] if process.shares else process.prepared.values(params)
            )
        arrays = Values(*(value.contiguous().numpy() for value in values))
        given = *network, arrays, noise, state, *timing
        memory = Memory.blank(noise)
        steps.warm_up(*given, (totals.learns_from(params, first), first), memory)
        tables = []
        for path in np.flatnonzero(draw == index):
            left = steps.continue_path(*given, first, memory.copy(), budget.left[path], rng)
            budget.left[path] = max(left, 0)
            budget.exhausted[path] = left < 0
            tables.append(process.rows(trips[None, first:], np.array([path])))
        yield Table.join(tables)
