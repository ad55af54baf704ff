"""Sums over all earlier events of a heavy-tailed kernel that depends on each event's size."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.arrays import Floats, tensor
from bayes_stpp.ops.pair_lattice import PairLattice
from bayes_stpp.ops.pairs import Points

#: The log of a kernel, from lags, squared distances and sizes that broadcast together.
LogKernel = Callable[[Tensor, Tensor, Tensor], Tensor]
#: The log of a factor that depends on the size alone, and so is worked out once for each size.
LogWeight = Callable[[Tensor], Tensor]

#: Six Chebyshev nodes in size are about as accurate as the lattice is in lag and distance.
_ORDERS = 6
_SIZES = (1 - np.cos(np.pi * (np.arange(_ORDERS) + 0.5) / _ORDERS)) / 2
#: What is interpolated is the kernel over exp(_TILT · size).
_TILT = 3.0


class FarField:
    """For each query, Σ kernel(lag, distance², size) over strictly earlier events.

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
        for floor in np.union1d(floors, [0.0]):
            within = floors == floor
            members = Points(*(column[within] for column in events))
            self._bands.append(_Band(members, size[within], float(floor), queries, width))

    def __call__(self, log_kernel: LogKernel, log_weight: LogWeight = torch.zeros_like) -> Tensor:
        """Return the sums of weight · kernel, ``[queries]``."""
        return torch.stack([band(log_kernel, log_weight) for band in self._bands]).sum(0)


class _Band:
    """The sums over events whose sizes lie from ``floor`` to one above it."""

    def __init__(
        self, events: Points, size: Floats, floor: float, queries: Points, width: float
    ) -> None:
        lagrange = np.vander(size - floor, _ORDERS) @ np.linalg.inv(np.vander(_SIZES))
        strength = np.exp(_TILT * (size - floor))
        self._lattice = lattice = PairLattice(events, strength, lagrange, queries, width)
        self._floor, self._count = floor, len(queries.time)
        self._query = torch.from_numpy(lattice.query)
        sizes, kind = np.unique(size[lattice.parent], return_inverse=True)
        self._sizes, self._kind = tensor(np.append(floor + _SIZES, sizes)), torch.from_numpy(kind)
        self._pairs = (
            torch.from_numpy(lattice.pair_lag),
            torch.from_numpy(lattice.pair_squared),
            tensor(size[lattice.parent]),
        )

    def __call__(self, log_kernel: LogKernel, log_weight: LogWeight) -> Tensor:
        lattice, size = self._lattice, tensor(_SIZES)
        at_nodes, by_kind = log_weight(self._sizes).tensor_split([_ORDERS])
        pairs = log_kernel(*self._pairs) + by_kind.index_select(0, self._kind)
        sums = pairs.new_zeros(self._count).index_add(0, self._query, pairs.clamp(min=-300).exp())
        if lattice.is_empty:
            return sums
        nodes = lattice.lag[:, None, None], lattice.squared[:, None], self._floor + size
        kernels = log_kernel(*nodes) + (at_nodes - _TILT * size)
        return sums + lattice(kernels.clamp(min=-300).exp())
