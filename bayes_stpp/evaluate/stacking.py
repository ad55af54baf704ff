"""Several models' forecasts as one: a mixture whose weights minimise a backtest's CRPS."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from bayes_stpp.evaluate import metrics
from bayes_stpp.evaluate.backtest import Backtest
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.predict.result import Forecast


def stacking_weights(backtests: Sequence[Backtest]) -> Floats:
    """Find the weights, which are not negative and sum to one.

    A mixture's CRPS is quadratic in its weights, so each model's own and that of each pair's even
    mixture determine it.
    """
    scored, count = [backtest.scored() for backtest in backtests], len(backtests)
    observed = scored[0][1]
    form = np.diag([metrics.crps(draws, observed).mean() for draws, _ in scored])
    for i, j in zip(*np.triu_indices(count, 1), strict=True):
        even = metrics.crps(np.concatenate([scored[i][0], scored[j][0]]), observed).mean()
        form[i, j] = form[j, i] = 2 * even - (form[i, i] + form[j, j]) / 2
    form /= max(form.max(), 1e-300)
    found = optimize.minimize(
        lambda weights: (weights @ form @ weights, 2 * form @ weights),
        np.full(count, 1 / count),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints=optimize.LinearConstraint(np.ones(count), 1, 1),
        tol=1e-12,
    )
    weights = np.maximum(found.x, 0)
    return weights / weights.sum()


def mix(forecasts: Sequence[Forecast], weights: Floats, seed: int = 0) -> Forecast:
    """Take whole paths from each forecast in proportion to its weight."""
    draws = len(forecasts[0].counts)
    source = np.searchsorted(np.cumsum(weights), (np.arange(draws) + 0.5) / draws)
    np.random.default_rng(seed).shuffle(source)
    return replace(
        forecasts[0],
        counts=np.stack([forecasts[own].counts[draw] for draw, own in enumerate(source)]),
        exhausted=np.array([forecasts[own].exhausted[draw] for draw, own in enumerate(source)]),
    )
