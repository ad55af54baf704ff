"""Weighted points that stand for the measure λ(x) dx, by which information is an average.

The events are such points, but where few are expected there is often none, and the rate would seem
free to soar. So uniform points are added. For any density u, the events take the share
λ / (λ + u) of the measure and the added points take the rest, which leaves the sum unbiased.
"""

import numpy as np
import torch

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.region import UniformSampler
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.process import Process
from bayes_stpp.intensities.base import Params
from bayes_stpp.ops.arrays import Floats

#: For each point that is added: the candidates that it is picked from, and the integral of u.
_CANDIDATES, _UNIFORM_MASS = 10, 2


def weighted_points(
    process: Process, params: Params, added: int, rng: np.random.Generator
) -> tuple[Table, Floats]:
    """Return the scored events and about ``added`` more points, in order, with their weights."""
    data = process.data
    count = _CANDIDATES * added
    candidates, volume = _uniform_points(data, count, rng)
    points = Table.join([data.scored, candidates])
    with torch.no_grad():
        rates = process.intensity.log_rate(data.table, points)(params).exp().numpy()
    uniform = _UNIFORM_MASS * added / volume
    weights = rates / (rates + uniform)
    is_added = np.arange(len(points)) >= len(data.scored)
    weights[is_added] *= uniform * volume / count
    chance = np.where(is_added, np.minimum(added * weights / weights[is_added].sum(), 1), 1)
    kept = np.flatnonzero(rng.random(len(points)) < chance)
    kept = kept[np.lexsort((points.time[kept], points.sequence[kept]))]
    return points[kept], weights[kept] / chance[kept]


def _uniform_points(data: Observation, count: int, rng: np.random.Generator) -> tuple[Table, float]:
    """Draw points over the window, region and marks; return those recorded, and the volume."""
    window, domain = data.window, data.domain
    spans = window.end - window.start
    sequence = np.sort(rng.choice(len(spans), count, p=spans / spans.sum()))
    time = window.start[sequence] + rng.random(count) * spans[sequence]
    xy = np.zeros((count, 2))
    volume = float(spans.sum()) * domain.kinds
    if domain.region is not None:
        xy = UniformSampler([domain.region.shape])(np.zeros(count, dtype=np.int64), rng)
        volume *= domain.area
    points = Table.of(time, xy, rng.integers(domain.kinds, size=count), sequence=sequence)
    return points[window.recorded(time)].sorted(), volume
