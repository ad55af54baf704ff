"""Networks of times and marks alone, whose events take their places from a fixed surface."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.mixture import Mixture
from bayes_stpp.intensities.base import Params
from bayes_stpp.models.neural.network import Network, PointRate, State
from bayes_stpp.ops.arrays import Floats, Ints, tensor

if TYPE_CHECKING:
    from bayes_stpp.models.neural.thinning import NetworkPaths

#: A softplus is linear, so to reach many times the usual rate its input must be magnified.
GAIN = 8.0


class Placed(Network):
    """λ(t, s, k) = rate_k(t) · density(s | k). ``surface`` is ``None`` in time alone."""

    surface: Mixture | None = None

    def point_rate(self, events: Table, queries: Table) -> PointRate | None:
        if self.surface is None:
            return None
        density = self.surface.density(events, queries)
        time, mark = tensor(queries.time), torch.from_numpy(queries.mark)

        def rate(params: Params, state: State, rows: Tensor) -> Tensor:
            rates = self.rates(params, state, time[rows, None])[:, 0]
            return rates.gather(1, mark[rows, None])[:, 0] * density(params)[rows]

        return rate

    def draw_places(self, paths: "NetworkPaths", path: Ints, time: Floats, mark: Ints) -> Floats:
        if self.surface is None:
            return np.zeros((len(path), 2))
        return self.surface.draw(paths.launch, Table.of(time, mark=mark, sequence=path), None)
