"""Places for a growing surface's simulated events, in one compiled loop.

It draws what ``Mixture.draw`` and ``LocalPaths.accept`` draw between them: a layer, an anchor, a
place in the region near it, and all of that again until the district's own level accepts.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from bayes_stpp.data.region import Triangles
from bayes_stpp.intensities.background.local import HIGHEST, Districts
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.lattice import NODES_PER_SCALE
from bayes_stpp.ops.pairs import count_below
from bayes_stpp.ops.polygon import Outline, holds

_inlined = numba.njit(inline="always", error_model="numpy")


class LayerTable(NamedTuple):
    """A surface's layers as arrays, with every layer's anchors end to end.

    Attributes
    ----------
    kept, first, stop
        ``[layers, groups, stages]``: the share of its weight that a layer keeps, and the range of
        members that a query sees.
    parent, width, exact, source
        For each layer: where the rest of its weight goes, its kernel's width, the chance of an
        anchor's very place, and its row of ``centres``.
    members, running
        Each member's anchor, and the weight of those before it in its layer.
    centres
        ``[rows, anchors, 2]``. The first row holds the anchors' own places.
    """

    kept: Floats
    first: Ints
    stop: Ints
    parent: Ints
    width: Floats
    exact: Floats
    source: Ints
    members: Ints
    running: Floats
    centres: Floats


@njit(error_model="numpy")
def place(
    layers: LayerTable, triangles: Triangles, outline: Outline, districts: Districts,
    ladders: Floats, draw: Ints, path: Ints, mark: Ints, stage: Ints, stratum: Ints,
    rng: np.random.Generator,
) -> Floats:  # fmt: skip
    """Draw a place for each event. ``ladders`` holds each draw's cumulative weights."""
    places = np.empty((len(path), 2))
    for event in range(len(path)):
        group, now = min(mark[event], layers.kept.shape[1] - 1), stage[event]
        own = draw[path[event]]
        while True:
            layer, point = -1, rng.random() * ladders[own, -1]
            while layer + 2 < ladders.shape[1] and ladders[own, layer + 1] <= point:
                layer += 1
            while layer >= 0 and rng.random() >= layers.kept[layer, group, now]:
                layer = layers.parent[layer]
            if layer < 0:
                x, y = _anywhere(triangles, rng.random(), rng.random(), rng.random())
            else:
                anchor = _anchor(layers, layer, group, now, rng.random())
                x, y = layers.centres[0, anchor, 0], layers.centres[0, anchor, 1]
                if layers.exact[layer] == 0 or rng.random() >= layers.exact[layer]:
                    width = layers.width[layer]
                    east = _snapped(layers.centres[layers.source[layer], anchor, 0], width)
                    north = _snapped(layers.centres[layers.source[layer], anchor, 1], width)
                    while True:
                        x = east + width * rng.standard_normal()
                        y = north + width * rng.standard_normal()
                        if holds(outline, x, y):
                            break
            if not districts.columns:
                break
            if rng.random() < _chance(districts, path[event], stratum[event], x, y):
                break
        places[event, 0], places[event, 1] = x, y
    return places


@_inlined
def _anywhere(triangles: Triangles, share: float, u: float, v: float) -> tuple[float, float]:
    """Turn three uniform numbers into a uniform place."""
    corners, ladder = triangles
    own = count_below(ladder, 1, len(corners), share * ladder[-1]) - 1
    if u + v > 1:
        u, v = 1 - u, 1 - v
    x = (1 - u - v) * corners[own, 0, 0] + u * corners[own, 1, 0] + v * corners[own, 2, 0]
    y = (1 - u - v) * corners[own, 0, 1] + u * corners[own, 1, 1] + v * corners[own, 2, 1]
    return x, y


@_inlined
def _anchor(layers: LayerTable, layer: int, group: int, stage: int, share: float) -> int:
    """Find the anchor that lies a share of the way through the weight that a query sees."""
    first, stop = layers.first[layer, group, stage], layers.stop[layer, group, stage]
    point = layers.running[first] + share * (layers.running[stop] - layers.running[first])
    member = min(first + int(share * (stop - first)), stop - 1)  # Right if the weights are even.
    if not layers.running[member] <= point < layers.running[member + 1]:
        member = count_below(layers.running, first + 1, stop, point) - 1
    return layers.members[member]


@_inlined
def _snapped(value: float, width: float) -> float:
    spacing = width / NODES_PER_SCALE
    return np.rint(value / spacing) * spacing


@_inlined
def _chance(districts: Districts, path: int, stratum: int, x: float, y: float) -> float:
    """Return the factor at a place over the path's highest."""
    column = min(max(math.floor((x - districts.west) / districts.side), 0), districts.columns - 1)
    row = min(max(math.floor((y - districts.south) / districts.side), 0), districts.rows - 1)
    unit, variance = row * districts.columns + column, districts.cycle_sd[path] ** 2
    observed, expected = districts.by_phase[0, stratum, unit], districts.by_phase[1, stratum, unit]
    cycle = min((1 + variance * observed) / (1 + variance * expected), HIGHEST)
    chance = districts.drift[path, unit] * cycle / districts.peak[path]
    if not chance <= 1 + 1e-9:
        raise RuntimeError("A district's level is above its bound, so thinning would not be exact.")
    return chance
