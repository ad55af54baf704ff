"""A tree of straight cuts among tiles, kept as far as the evidence carries it.

At each node every cut gets a Bayes factor, and their mean is the evidence for cutting there at all,
which allows for the number tried. The tree is grown to its full depth along the best cuts and then
pruned, since a weak cut may lead to strong ones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.models.tree_hawkes.districts.evidence import Evidence
from bayes_stpp.models.tree_hawkes.districts.layout import Districts
from bayes_stpp.ops.arrays import Bools, Floats, Ints

#: A district has a level, hours, a branching and a delay: about this many events' worth.
MIN_EVENTS = 50
#: A cut must have a Bayes factor of 20.
_LOG_THRESHOLD = math.log(20)
#: Directions over half a turn; the odd phase keeps the tiles' middles from tying.
_ANGLES = (np.arange(24) + 0.137) * np.pi / 24
#: The cuts along one direction are at most so many.
_MAX_OFFSETS = 48
#: Evidence is compared to this many decimals, so that rounding cannot decide a tie.
_DECIMALS = 6


class _Subtree(NamedTuple):
    """The log odds for a subtree against none, its leaves' tiles, and each tile's sureness."""

    gain: float
    leaves: list[Ints]
    sureness: Floats


def find_districts(
    tiling: Tiling, areas: Floats, counts: Ints, evidence: Sequence[Evidence], depth: int
) -> Districts:
    """Search for at most 2 to the power ``depth`` districts, given the ``counts`` in each tile."""
    centres = tiling.centres()

    def grow(tiles: Ints, depth: int) -> _Subtree:
        uncut = _Subtree(0.0, [tiles], np.ones(len(tiling)))
        if not depth or not len(cuts := _cuts(centres[tiles], counts[tiles])):
            return uncut
        factors = sum((_log_factors(own, tiles, cuts) for own in evidence), np.zeros(len(cuts)))
        best = cuts[factors.round(_DECIMALS).argmax()]
        first, second = grow(tiles[best], depth - 1), grow(tiles[~best], depth - 1)
        gain = float(_log_mean(factors)) - _LOG_THRESHOLD + first.gain + second.gain
        if gain <= 0:
            return uncut
        sureness = first.sureness * second.sureness
        sureness[tiles] *= special.softmax(factors) @ _agreement(cuts, best)
        return _Subtree(gain, first.leaves + second.leaves, sureness)

    tree, leaf = grow(np.flatnonzero(areas > 0), depth), np.zeros(len(tiling), np.int64)
    for number, tiles in enumerate(tree.leaves):
        leaf[tiles] = number
    return Districts.of(tiling, leaf, areas, (1 - tree.sureness).clip(0))


def _cuts(places: Floats, counts: Ints) -> Bools:
    """List the distinct straight cuts that leave enough events on both sides, ``[cuts, tiles]``."""
    along = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1) @ places.T
    rank = along.argsort(axis=1).argsort(axis=1)
    sizes = np.arange(1, len(places), math.ceil(len(places) / _MAX_OFFSETS))
    cuts = [(rank[:, None] < sizes[:, None]).reshape(-1, len(places))]
    cuts += [axis < np.unique(axis)[1:, None] for axis in places.T]
    every = np.vstack(cuts)
    distinct = np.unique(every == every[:, :1], axis=0)
    inside = distinct @ counts
    return distinct[np.minimum(inside, counts.sum() - inside) >= MIN_EVENTS]


def _log_factors(evidence: Evidence, tiles: Ints, cuts: Bools) -> Floats:
    """Return each cut's log Bayes factor, given even odds that its sides differ in this respect."""
    statistics = evidence.within(tiles)
    first, whole = cuts @ statistics, statistics.sum(axis=0, keepdims=True)
    by_variant = evidence(first) + evidence(whole - first) - evidence(whole)
    return np.logaddexp(_log_mean(by_variant), 0) - math.log(2)


def _log_mean(values: Floats) -> Floats:
    return special.logsumexp(values, axis=-1) - math.log(values.shape[-1])


def _agreement(cuts: Bools, best: Bools) -> Bools:
    """Tell which tiles each cut puts on the same side as the best does. Sides have no order."""
    same = cuts == best
    return same == (same.mean(axis=1, keepdims=True) >= 0.5)
