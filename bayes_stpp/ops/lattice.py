"""Gaussian smoothing of many points, at a cost per query that does not grow with them."""

import math

import numba
import numpy as np

from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.pairs import count_below

#: Nodes are half a standard deviation apart, and those within 5.5 of them are summed.
_NODES_PER_SCALE, _REACH = 2, 11
#: Shifts node numbers to be positive, and separates columns in a key.
_SHIFT, _WIDTH = 1 << 30, 1 << 31


def snap(points: Floats, scale: float | Floats) -> Floats:
    """Move points to the nearest node of the lattice for a scale."""
    spacing = scale / _NODES_PER_SCALE
    return np.rint(points / spacing) * spacing


class Lattice:
    """Points moved to the nearest node of a square lattice, each carrying a Gaussian.

    Attributes
    ----------
    centres
        The occupied nodes, ``[nodes, 2]``.
    node
        The node of each point.
    """

    def __init__(self, points: Floats, scale: float) -> None:
        self.scale = scale
        self._spacing = scale / _NODES_PER_SCALE
        index = np.rint(points / self._spacing).astype(np.int64)
        keys = (index[:, 0] + _SHIFT) * _WIDTH + index[:, 1] + _SHIFT
        self._keys, first, self.node = np.unique(keys, return_index=True, return_inverse=True)
        self.centres = snap(points[first], scale)

    def density(self, weights: Floats, queries: Floats) -> Floats:
        """Return Σ weights[node] · N(query; centre, scale² I) for each query."""
        sums = _smooth(self._keys, weights, np.ascontiguousarray(queries / self._spacing))
        return sums / (2 * math.pi * self.scale**2)


@numba.njit(cache=True, error_model="numpy")
def _smooth(keys: Ints, weights: Floats, queries: Floats) -> Floats:
    sums, across = np.zeros(len(queries)), np.empty(2 * _REACH + 1)
    spread = 2.0 * _NODES_PER_SCALE**2
    for query in range(len(queries)):
        x, y = queries[query, 0], queries[query, 1]
        left, bottom = math.floor(x + 0.5) - _REACH, math.floor(y + 0.5) - _REACH
        for row in range(len(across)):
            across[row] = math.exp(-((bottom + row - y) ** 2) / spread)
        node = 0
        for column in range(left, left + len(across)):
            base = (column + _SHIFT) * _WIDTH + bottom + _SHIFT
            node = count_below(keys, node, len(keys), base)
            total = 0.0
            while node < len(keys) and keys[node] < base + len(across):
                total += weights[node] * across[keys[node] - base]
                node += 1
            sums[query] += total * math.exp(-((column - x) ** 2) / spread)
    return sums
