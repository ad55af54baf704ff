"""Gaussian smoothing of many points, at a cost per query that does not grow with them."""

import math

import numpy as np

from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.pairs import count_below

#: Nodes are half a standard deviation apart, and those within 5.5 of them are summed.
NODES_PER_SCALE, _REACH = 2, 11
#: The variance along an axis of the move to a node, as a share of the Gaussian's.
SNAP_VARIANCE = 1 / (12 * NODES_PER_SCALE**2)
#: Shifts node numbers to be positive, and separates columns in a key.
_SHIFT, _WIDTH = 1 << 30, 1 << 31


def snap(points: Floats, scale: float | Floats) -> Floats:
    """Move points to the nearest node of the lattice for a scale."""
    spacing = scale / NODES_PER_SCALE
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
        self._spacing = scale / NODES_PER_SCALE
        keys = _key(np.rint(points / self._spacing).astype(np.int64))
        self._keys, first, self.node = np.unique(keys, return_index=True, return_inverse=True)
        self.centres = snap(points[first], scale)

    def density(self, weights: Floats, queries: Floats) -> Floats:
        """Return Σ weights[node] · N(query; centre, scale² I) for each query."""
        keys, offsets = self._placed(queries)
        order, sums = np.argsort(keys), np.empty(len(queries))
        sums[order] = _smooth(self._keys, weights[None], keys[order], offsets[order])[0]
        return sums / (2 * math.pi * self.scale**2)

    def running(
        self, node: Ints, weights: Floats, first: Ints, stop: Ints, queries: Floats
    ) -> Floats:
        """Return ``density`` where each query sees only the weights from ``first`` to ``stop``.

        ``node`` gives the node of each weight. The cost is linear if there are few ranges, and
        those that begin differently do not overlap. Several rows of weights give a row each.
        """
        keys, offsets = self._placed(queries)
        order, rows = np.lexsort((keys, stop, first)), np.atleast_2d(weights)
        ranges, sums = (first[order], stop[order]), np.empty((len(rows), len(queries)))
        sums[:, order] = _running(self._keys, node, rows, *ranges, keys[order], offsets[order])
        return sums.reshape(*weights.shape[:-1], len(queries)) / (2 * math.pi * self.scale**2)

    def _placed(self, queries: Floats) -> tuple[Ints, Floats]:
        """Return each query's nearest node, and its offset from that in spacings."""
        scaled = queries / self._spacing
        nearest = np.floor(scaled + 0.5)
        return _key(nearest.astype(np.int64)), scaled - nearest


def _key(index: Ints) -> Ints:
    return (index[:, 0] + _SHIFT) * _WIDTH + index[:, 1] + _SHIFT


@njit(error_model="numpy", fastmath={"reassoc", "contract"})
def _smooth(keys: Ints, weights: Floats, at_keys: Ints, offsets: Floats) -> Floats:
    """Queries come in the order of their keys, so the search in each column only moves on."""
    side, spread = 2 * _REACH + 1, 2.0 * NODES_PER_SCALE**2
    sums = np.zeros((len(weights), len(at_keys)))
    bells, reached = np.empty((2, side)), np.zeros(side, np.int64)
    for query in range(len(at_keys)):
        for axis in range(2):  # A Gaussian's ratios from node to node are geometric.
            far = _REACH + offsets[query, axis]
            value, ratio = math.exp(-(far**2) / spread), math.exp((2 * far - 1) / spread)
            for step in range(side):
                bells[axis, step], value = value, value * ratio
                ratio *= math.exp(-2 / spread)
        for column in range(side):
            base = at_keys[query] + (column - _REACH) * _WIDTH - _REACH
            node, stride = reached[column], 1
            while node + stride < len(keys) and keys[node + stride] < base:
                node, stride = node + stride, 2 * stride
            node = reached[column] = count_below(keys, node, min(node + stride, len(keys)), base)
            last = node + side - 1
            is_full = last < len(keys) and keys[last] == base + side - 1  # No node is empty.
            for kind in range(len(weights)):
                total, own = 0.0, node
                if is_full:
                    for row in range(side):
                        total += weights[kind, np.uint64(node + row)] * bells[1, row]
                else:
                    while own < len(keys) and keys[own] < base + side:
                        total += weights[kind, own] * bells[1, keys[own] - base]
                        own += 1
                sums[kind, query] += total * bells[0, column]
    return sums


@njit()
def _running(
    keys: Ints, node: Ints, weights: Floats, first: Ints, stop: Ints, at_keys: Ints, offsets: Floats
) -> Floats:
    sums, on_nodes = np.empty((len(weights), len(at_keys))), np.zeros((len(weights), len(keys)))
    low = opened = added = 0
    while low < len(at_keys):
        high = low + 1
        while high < len(at_keys) and first[high] == first[low] and stop[high] == stop[low]:
            high += 1
        if first[low] != opened:
            for point in range(opened, added):
                for kind in range(len(weights)):
                    on_nodes[kind, node[point]] = 0.0
            opened = added = first[low]
        for point in range(added, stop[low]):
            for kind in range(len(weights)):
                on_nodes[kind, node[point]] += weights[kind, point]
        found = _smooth(keys, on_nodes, at_keys[low:high], offsets[low:high])
        for query in range(low, high):
            for kind in range(len(weights)):
                sums[kind, query] = found[kind, query - low]
        added, low = stop[low], high
    return sums
