"""Forecasts of one bin from each of a run of origins, for one pass over the record.

The likelihood already predicts every bin from those before it. So where origins are one bin apart,
each origin's draws carry that prediction, and its paths need not go through the history again.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.paths import Budget, Draws, count_draws, params_at
from bayes_stpp.models.sihp.flows.rates import kernel
from bayes_stpp.models.sihp.flows.steps import split
from bayes_stpp.models.sihp.totals import Law
from bayes_stpp.ops.arrays import Floats, Ints

if TYPE_CHECKING:
    from bayes_stpp.models.sihp.process import BinnedProcess

#: The keys of a prediction among the draws: the pairs' rates, and the law of the total.
_RATES, _TOTAL = "next rates", "next total"
#: The most rates that are kept, over origins, draws and pairs: 800 MB.
_MAX_RATES = 100_000_000


def at_origins(process: "BinnedProcess", draws: Draws, origins: Floats) -> list[Draws]:
    """Add its prediction to the draws of each origin that starts a recorded bin of the window."""
    edges = process.window_edges
    count = count_draws(draws)
    is_run = 2 < len(origins) <= len(edges) and np.allclose(origins, edges[: len(origins)], rtol=0)
    if not is_run or len(edges) * count * process.pairs > _MAX_RATES:
        return [draws] * len(origins)
    rates = np.empty((len(edges) - 1, count, process.pairs))
    laws = []
    for index in range(count):
        with torch.no_grad():
            rates[:, index], total = process.likelihood.predictions(params_at(draws, index))
        laws.append(torch.stack(total).numpy())
    totals = np.moveaxis(np.array(laws), -1, 0)
    prepared = [
        {**draws, _RATES: rates[slot], _TOTAL: totals[slot]} if is_recorded else draws
        for slot, is_recorded in enumerate(process.recorded[process.first :])
    ]
    return [*prepared, draws][: len(origins)]


def serves(process: "BinnedProcess", draws: Draws) -> bool:
    """Tell whether the draws carry a prediction of the whole window."""
    return _RATES in draws and len(process.window_edges) == 2


def simulate(
    process: "BinnedProcess", draws: Draws, draw: Ints, budget: Budget, rng: np.random.Generator
) -> Table:
    """Draw the bin's total and its split, once for each entry of ``draw``."""
    law = Law(*np.moveaxis(draws[_TOTAL][draw], 0, -1))
    totals = law.draw(rng)
    budget.exhausted[:] = totals > budget.left
    totals[budget.exhausted] = 0
    budget.left[:] = np.where(budget.exhausted, 0, budget.left - totals)
    rates = draws[_RATES][draw]
    if process.shares:
        rates *= totals[:, None]
    dispersion = draws["dispersion"][draw] if "dispersion" in draws else np.zeros(len(draw))
    counts = _split_each(rates, totals, dispersion, rng)
    return process.rows(counts[:, None], np.arange(len(draw)))


@kernel
def _split_each(
    rates: Floats, totals: Ints, dispersion: Floats, rng: np.random.Generator
) -> Floats:
    counts = np.zeros(rates.shape)
    for path in range(len(totals)):
        if totals[path]:
            split(rates[path], totals[path], dispersion[path], rng, counts[path])
    return counts
