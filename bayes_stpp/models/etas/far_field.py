"""Sums over all earlier events of a heavy-tailed kernel that depends on each event's size."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from bayes_stpp.ops.arrays import Floats, tensor
from bayes_stpp.ops.pair_lattice import PairLattice
from bayes_stpp.ops.pairs import Points

#: The log of a kernel, from lags, squared distances and sizes that broadcast together.
LogKernel = Callable[[Tensor, Tensor, Tensor], Tensor]
#: The log of a factor that depends on the size alone, and so is worked out once for each size.
LogWeight = Callable[[Tensor], Tensor]

#: Six Chebyshev nodes in size are about as accurate as the lattice is in lag and distance. A small
#: catalogue leaves much steeper kernels open, and can afford more.
_ORDERS, _SMALL_ORDERS, _SMALL = 6, 9, 2000
#: Interpolation that errs by more than this share of a typical event's kernel is not trusted.
_TRUSTED_ERROR = 0.3
#: What is interpolated is the kernel over exp(_TILT · size).
_TILT = 3.0


class FarField:
    """For each query, Σ kernel(lag, distance², size) over strictly earlier events.

    A kernel that is too steep in the size to interpolate gets too small a sum, and never one much
    too large, so that an optimiser can find no false likelihood there.

    Parameters
    ----------
    size
        A number from 0 up on which each event's kernel depends smoothly. Each band of sizes,
        from one whole number to the next, has a :class:`PairLattice` of its own.
    width
        The width of the region.
    """

    def __init__(self, events: Points, size: Floats, queries: Points, width: float) -> None:
        floors, self._bands = np.floor(size), []
        orders = _SMALL_ORDERS if len(size) <= _SMALL else _ORDERS
        for floor in np.union1d(floors, [0.0]):
            within = floors == floor
            members = Points(*(column[within] for column in events))
            self._bands.append(_Band(members, size[within], float(floor), queries, width, orders))

    def __call__(self, log_kernel: LogKernel, log_weight: LogWeight = torch.zeros_like) -> Tensor:
        """Return the sums of weight · kernel, ``[queries]``."""
        return torch.stack([band(log_kernel, log_weight) for band in self._bands]).sum(0)


class _Band:
    """The sums over events whose sizes lie from ``floor`` to one above it."""

    def __init__(
        self, events: Points, size: Floats, floor: float, queries: Points, width: float, orders: int
    ) -> None:
        above = size - floor
        nodes = max(above.max(initial=0), 0.01) * (chebyshev.chebpts1(orders) + 1) / 2
        lagrange = partial(_lagrange, nodes)
        strength = np.exp(_TILT * above)
        self._lattice = lattice = PairLattice(events, strength, lagrange(above), queries, width)
        # The error is measured at the band's floor, which is no node and so is worked out too.
        probed = np.append(0, nodes)
        self._error = tensor(np.append(-1, lagrange(np.zeros(1))))
        below = np.searchsorted(probed, above, side="right") - 1
        self._shares = tensor(np.bincount(below, strength / strength.sum(), orders + 1))
        self._probed = tensor(probed)
        self._floor = floor
        self._count = len(queries.time)
        self._query = torch.from_numpy(lattice.query)
        sizes, kind = np.unique(size[lattice.parent], return_inverse=True)
        self._sizes, self._kind = tensor(np.append(floor + probed, sizes)), torch.from_numpy(kind)
        self._pairs = (
            torch.from_numpy(lattice.pair_lag),
            torch.from_numpy(lattice.pair_squared),
            tensor(size[lattice.parent]),
        )

    def __call__(self, log_kernel: LogKernel, log_weight: LogWeight) -> Tensor:
        lattice, size = self._lattice, self._probed
        at_nodes, by_kind = log_weight(self._sizes).tensor_split([len(size)])
        pairs = log_kernel(*self._pairs) + by_kind.index_select(0, self._kind)
        sums = pairs.new_zeros(self._count).index_add(0, self._query, pairs.clamp(min=-300).exp())
        if lattice.is_empty:
            return sums
        nodes = lattice.lag[:, None, None], lattice.squared[:, None], self._floor + size
        logs = (log_kernel(*nodes) + (at_nodes - _TILT * size)).clamp(min=-300)
        kernels = logs.exp()
        doubt = (kernels @ self._error).abs() - _TRUSTED_ERROR * (logs @ self._shares).exp()
        # The error swings in sign along the sizes, and grows to a few times that at the floor.
        return sums + lattice(kernels[..., 1:] - 10 * doubt.clamp(min=0)[..., None])


def _lagrange(nodes: Floats, sizes: Floats) -> Floats:
    """Return each node's weight in the polynomial through them all, ``[sizes, nodes]``."""
    at_sizes, at_nodes = (
        chebyshev.chebvander(x / nodes.mean() - 1, len(nodes) - 1) for x in (sizes, nodes)
    )
    return at_sizes @ np.linalg.inv(at_nodes)
