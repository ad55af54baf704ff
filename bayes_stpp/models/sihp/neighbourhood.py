"""Which pairs act on which: the pools of ``flows.rates``, from the nodes' places."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, spatial

from bayes_stpp.data.pairs import PairDomain
from bayes_stpp.models.sihp.flows.rates import Pools
from bayes_stpp.ops.arrays import Ints

#: For each term that pools all the pairs of a node: the end that its members have at that node,
#: and the end that its readers have there. 0 is the origin and 1 the destination.
_BY_NODE = {"arrivals": (1, 0), "departures": (0, 0), "attraction": (1, 1)}
#: For each term that pools a pair's neighbours: the end that is moved.
_BY_PAIR = {"origin_neighbours": 0, "destination_neighbours": 1}
TERMS = (*_BY_PAIR, *_BY_NODE)


def neighbour_weights(domain: PairDomain, count: int, radius: float | None) -> sparse.csr_array:
    """Return w[i, h] ∝ exp(-km), over each node's ``count`` nearest or those within ``radius``.

    A node is its own neighbour, and its only one if places are unknown. Rows sum to 1.
    """
    xy, nodes = domain.xy, len(domain.trips.nodes)
    if xy is None:
        return sparse.eye_array(nodes, format="csr")
    tree = spatial.KDTree(xy)
    if radius is None:
        nearest = tree.query(xy, range(1, min(count, nodes) + 1))[1]
        # Among nodes at one place, the search need not put the node itself first.
        near = [[i, *row[row != i][: count - 1]] for i, row in enumerate(nearest)]
    else:
        near = tree.query_ball_point(xy, radius)
    row, column = np.repeat(np.arange(nodes), list(map(len, near))), np.concatenate(near)
    weight = np.exp(-np.linalg.norm(xy[row] - xy[column], axis=1))
    return sparse.csr_array((weight / np.bincount(row, weight)[row], (row, column)), (nodes, nodes))


def build_pools(
    domain: PairDomain, weights: sparse.csr_array, terms: Sequence[str], average: bool
) -> Pools:
    """Lay out the pools of some terms. A node's pool is a sum, or if ``average`` a mean.

    Pools that share a node are put together, so that their members stay in the processor's cache.
    """
    ends, nodes = domain.ends, len(domain.trips.nodes)
    pairs, none = np.arange(len(ends)), np.empty(0, np.int64)

    def key(side: int, node: Ints, pair: Ints | int) -> Ints:
        return (side * nodes + node) * (len(pairs) + 1) + pair

    members, readers = [(none, none, np.empty(0))], [(none, none, none)]
    for side in sorted({_BY_NODE[term][0] for term in terms if term in _BY_NODE}):
        size = np.bincount(ends[:, side])[ends[:, side]] if average else np.ones(len(pairs))
        members.append((key(side, ends[:, side], len(pairs)), pairs, 1 / size))
    for number, term in enumerate(terms):
        if term in _BY_NODE:
            side, own = _BY_NODE[term]
            pool = key(side, ends[:, own], len(pairs))
        else:
            moved = _BY_PAIR[term]
            pool, near = key(1 - moved, ends[:, 1 - moved], pairs), weights[ends[:, moved]].tocoo()
            other = ends[near.row]
            other[:, moved] = near.col
            found = domain.find(*other.T)
            members.append((pool[near.row][found >= 0], found[found >= 0], near.data[found >= 0]))
        readers.append((pool, pairs, np.full(len(pairs), number)))
    (member_start, *member), (reader_start, *reader) = (
        _grouped(parts, np.unique(np.concatenate([part[0] for part in members + readers])))
        for parts in (members, readers)
    )
    return Pools(member_start, member[0], member[1], reader_start, reader[0], reader[1])


def _grouped(parts: Sequence[tuple[np.ndarray, ...]], keys: Ints) -> list[np.ndarray]:
    key, *columns = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(key, kind="stable")
    return [np.append(np.searchsorted(key[order], keys), len(key)), *(c[order] for c in columns)]
