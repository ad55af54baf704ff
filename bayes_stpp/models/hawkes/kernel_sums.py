"""For each query, Σ f(lag) · g(distance) over earlier events, for any kernels f and g."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.compensator import decayed_at
from bayes_stpp.intensities.kernels import Exponential, Gaussian, SpaceKernel, TimeKernel
from bayes_stpp.intensities.kernels.mixtures import ScaleMixture
from bayes_stpp.models.hawkes.excitation import NearSum
from bayes_stpp.models.hawkes.intensity import points
from bayes_stpp.ops.arrays import tensor
from bayes_stpp.ops.cubic import LogGrid
from bayes_stpp.ops.pair_lattice import PairLattice

#: The sums, from the parameters of the kernel in time and of the kernel in space together.
Sums = Callable[[Params], Tensor]

#: Single pairs read the kernels from tables this fine in log lag and log distance: to 1e-7.
_TABLE_STEP = 0.02
#: Places that coincide are taken to be this share of the region's width apart.
_TOUCHING = 1e-7


def kernel_sums(
    time: TimeKernel, space: SpaceKernel | None, events: Table, queries: Table, width: float
) -> Sums:
    """Prepare the sums in the cheapest way that the kernels allow."""
    if space is None:
        return weighted_sums(time, events, queries, lambda params: tensor(np.ones(len(events))))
    if type(time) is Exponential and type(space) is Gaussian:
        return _near_sums(events, queries)
    return _lattice_sums(time, space, events, queries, width)


def weighted_sums(time: TimeKernel, events: Table, queries: Table, weight: Sums) -> Sums:
    """Prepare Σ weight · f(lag), by a recursion for each exponential."""
    decayed = decayed_at(events, queries)

    def sums(params: Params) -> Tensor:
        rates, shares = time.exponentials(params)
        return (decayed(weight(params)[:, None], rates) @ (shares * rates)).clamp(min=0)

    return sums


def _near_sums(events: Table, queries: Table) -> Sums:
    near = NearSum(*(points(table)._replace(kind=0 * table.mark) for table in (events, queries)))

    def sums(params: Params) -> Tensor:
        delay, offset = params["time_scale"], params["space_scale"]
        height = 1 / (2 * math.pi * delay * offset**2)
        return near(height.reshape(1, 1), torch.stack([delay, offset]))

    return sums


def _lattice_sums(
    time: TimeKernel, space: SpaceKernel, events: Table, queries: Table, width: float
) -> Sums:
    # No mixture of scales is sharper than one component. A user's kernel may have a peak.
    detail = 2 if isinstance(time, ScaleMixture) and isinstance(space, ScaleMixture) else 3
    ones = np.ones((len(events), 1))
    lattice = PairLattice(points(events), ones[:, 0], ones, points(queries), width, detail)
    lags = LogGrid(lattice.pair_lag, _TABLE_STEP)
    distances = LogGrid(np.sqrt(lattice.pair_squared).clip(_TOUCHING * width), _TABLE_STEP)
    query = torch.from_numpy(lattice.query)
    at_lags = torch.cat([lags.nodes, lattice.lag])
    at_distances = torch.cat([distances.nodes, lattice.squared.sqrt()])

    def sums(params: Params) -> Tensor:
        near_time, far_time = time.density(at_lags, params).tensor_split([len(lags.nodes)])
        in_space = space.density(at_distances, params)
        near_space, far_space = in_space.tensor_split([len(distances.nodes)])
        pairs = lags(near_time) * distances(near_space)
        near = pairs.new_zeros(len(queries)).index_add(0, query, pairs).clamp(min=0)
        return near if lattice.is_empty else near + lattice.separable(far_time, far_space)

    return sums
