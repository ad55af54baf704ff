"""The layers of a smooth surface, written plainly from their equations.

Each layer is a function from a place to its density followed by its mass in each tile.
"""

import math
from functools import cache

import numpy as np
import shapely
from scipy.spatial import KDTree

from bayes_stpp.data.table import Table
from tests.support import area_nodes


def gaussian(offset, scale):
    return np.exp(-np.sum(offset**2, axis=-1) / (2 * scale**2)) / (2 * math.pi * scale**2)


@cache
def _pieces(program, tiling):
    shape = program.domain.region.shape
    return [shape] if tiling is None else shapely.intersection(tiling.boxes(), shape)


@cache
def _nodes(program, tiling, spacing):
    """Quadrature points, their weights and their tiles."""
    pieces = enumerate(_pieces(program, tiling))
    own = {tile: area_nodes(piece, spacing) for tile, piece in pieces if piece.area}
    points, weights = (np.concatenate(part) for part in zip(*own.values(), strict=True))
    tiles = np.repeat(list(own), [len(nodes[1]) for nodes in own.values()])
    return KDTree(points), weights, tiles


@cache
def _kernel_masses(program, tiling, scale, centre):
    tree, weights, tiles = _nodes(program, tiling, min(scale / 2, 0.1))
    near = np.array(tree.query_ball_point(centre, 6.5 * scale))
    masses = gaussian(tree.data[near] - centre, scale) * weights[near]
    return np.bincount(tiles[near], masses, len(_pieces(program, tiling)))


def _snapped(places, scale):
    return np.round(places / (scale / 2)) * (scale / 2)


def _estimate(program, tiling, places, weights, scale, xy):
    """A weighted kernel estimate: its density at ``xy``, then its mass in each tile."""
    centres, weights = _snapped(places[weights > 0], scale), weights[weights > 0]
    masses = np.array([_kernel_masses(program, tiling, scale, tuple(c)) for c in centres])
    weights = weights / weights.sum() / masses.sum(axis=1)
    return np.append(weights @ gaussian(xy - centres, scale), weights @ masses)


def uniform(program, tiling):
    return np.append(1, shapely.area(_pieces(program, tiling))) / program.domain.region.area


def folded_layers(program, design, tiling, point):
    table, (start, end) = program.data.table, design["folds"][[0, -1]]
    fold, own = (
        np.floor((time - start) / (end - start) * 20) for time in (table.time, point.time[0])
    )
    others = (fold != own) | (fold < 0)
    sets = {
        "training": others & (fold >= 0),
        "history": fold < 0,
        "same mark": others & (table.mark == point.mark[0]),
    }
    return [
        _estimate(program, tiling, table.xy, sets[anchors.name] * 1.0, scale, point.xy)
        for anchors in design["anchors"]
        for scale in design["scales"]
    ]


def growing_layers(program, design, params, tiling, point, past):
    record, training = design["record"], program.data.table
    start, end = design["folds"][[0, -1]]
    table = training
    if past is not None and record.step:
        table = Table.join([training, past[past.time >= end]])

    def stage(time):
        after = np.maximum((time - end) / (record.step or np.inf) + 1e-9, 0) // 1
        return (time[:, None] >= record.edges).sum(axis=1) + after

    stages, number = stage(table.time), np.arange(len(table))
    seen, history = stages < stage(point.time), (training.time < start).sum()
    sets = {
        "training": number >= history - (len(training) - history) // 2,
        "history": number < history,
        "same mark": table.mark == point.mark[0],
    }

    def kept(members, index):
        def coverage(count):
            company = count / len(training) * (record.company[index] + 1e-3)
            return np.mean(company / (1 + company))

        whole = coverage(max(members[: len(training)].sum(), 1))
        return min(coverage((members & seen).sum()) / whole, 1)

    def blend(share, places, weights, scale, rest):
        if not share:
            return rest
        own = _estimate(program, tiling, places, weights * seen, scale, point.xy)
        return share * own + (1 - share) * rest

    layers, widths = [], design["scales"] * math.sqrt(47 / 48)
    for name in design["sets"]:
        coarser = [uniform(program, tiling)]
        for index, scale in reversed(list(enumerate(widths))):
            rest = coarser[:2][-1]  # The coarsest layer, or for that one the uniform.
            coarser.append(blend(kept(sets[name], index), table.xy, sets[name], scale, rest))
        layers += coarser[:0:-1]
    finest, plain, earlier = layers[0], layers.copy(), stages[:, None] > stages

    def neighbours(scale):
        area = 4 * math.pi * scale**2
        near = area * gaussian(table.xy[:, None] - _snapped(table.xy, scale), scale) * earlier
        visits = near.sum(axis=1)
        return visits, (near @ table.xy + table.xy) / (1 + visits[:, None])

    if share := params.get("surface_sharpened"):
        index, middles = len(widths) - 1, neighbours(widths[-1])[1]
        trust = kept(sets["training"], index)
        sharpened = blend(trust, middles, np.ones(len(table)), widths[-1], plain[index])
        layers[index] = (1 - share) * plain[index] + share * sharpened
    for index, share in enumerate(params.get("surface_recurring", ())):
        scale, area = widths[index], 4 * math.pi * widths[index] ** 2
        visits, middles = neighbours(scale)
        doubt = 2 * area * (earlier.sum(axis=1) + 1) / program.domain.region.area + 0.3
        weights = visits**2 / (visits**2 + doubt**2) / (1 + visits)
        trust = kept(sets["training"], index) ** 2 * (weights @ seen) / (weights @ seen + 0.5)
        recurring = blend(trust, middles, weights, scale, plain[index])
        layers[index] = (1 - share) * layers[index] + share * recurring
    if "surface_recent" in params:
        weights, trust = np.exp(10 * (table.time - end) / (end - start)), kept(sets["training"], -1)
        layers.append(blend(trust, table.xy, weights, widths[-1], uniform(program, tiling)))
    if "surface_fading" in params:
        weights = np.exp((table.time - end) / (0.3 * (end - start)))
        layers.append(blend(kept(sets["training"], 0), table.xy, weights, widths[0], finest))
    return layers
