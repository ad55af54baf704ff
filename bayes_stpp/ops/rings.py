"""The mass of any round kernel inside a polygon, from its mass within each radius.

By Green's theorem it is ∮ M(r) dθ / 2π along the boundary, where M(r) is the mass within r of the
centre. That is linear in M, so each centre has weights on a fixed ladder of radii, which serve
every kernel and every value of its parameters.
"""

import math
from typing import Any

import numba
import numpy as np

from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.cubic import lagrange_taps
from bayes_stpp.ops.polygon import Boundary

#: The radii are this far apart in their logarithm, which interpolates a Gaussian's M to 1e-4.
STEP = 0.125
#: They run from this share of the region's diameter to twice the diameter.
_SMALLEST = 1e-6
_RADII = math.ceil(math.log(2 / _SMALLEST) / STEP) + 3
#: A chord stands for a stretch of boundary if it strays from it, and is long, by less than these
#: shares of its distance.
_STRAY, _LENGTH = 0.02, 0.3
#: An edge is integrated in asinh(position / distance), by two Gauss nodes in each piece this long.
_PIECE, _NODE = 0.3, 0.5 / math.sqrt(3)

_taps: Any = numba.njit(inline="always")(lagrange_taps)


def radii(diameter: float) -> Floats:
    """Return the radii at which M is needed, for centres within ``diameter`` of each vertex."""
    return _SMALLEST * diameter * np.exp(STEP * np.arange(_RADII))


def ring_weights(boundary: Boundary, centres: Floats, diameter: float) -> Floats:
    """Return ``[centres, radii]``, whose product with M is the mass in the polygon to 3e-4."""
    return _weights(*boundary.tree, np.ascontiguousarray(centres), _SMALLEST * diameter)


@njit(error_model="numpy")
def _add(row: Floats, radius: float, angle: float, by_slope: float) -> None:
    """Add ``angle`` · M(radius) + ``by_slope`` · dM / d log radius."""
    position = min(max(math.log(radius) / STEP, 1.0), _RADII - 2.001)
    node = int(position)
    u = position - node
    taps, above, below = _taps(u), _taps(u + 0.01), _taps(u - 0.01)
    for k in range(4):
        row[node + k - 1] += angle * taps[k] + by_slope * (above[k] - below[k]) / (0.02 * STEP)


@njit(error_model="numpy")
def _add_edge(row: Floats, height: float, first: float, last: float) -> None:
    """Add a straight edge at the signed distance ``height``, on which dθ = dv / cosh v."""
    distance = abs(height)
    low, high = math.asinh(first / distance), math.asinh(last / distance)
    pieces = max(math.ceil((high - low) / _PIECE), 1)
    step = (high - low) / pieces
    for piece in range(pieces):
        for side in (-_NODE, _NODE):
            stretch = math.cosh(low + (piece + 0.5 + side) * step)
            _add(row, distance * stretch, math.copysign(step / 2, height) / stretch, 0.0)


@njit(error_model="numpy")
def _weights(chords: Floats, skips: Ints, centres: Floats, unit: float) -> Floats:
    weights = np.zeros((len(centres), _RADII))
    for point in range(len(centres)):
        x, y, row, node = centres[point, 0], centres[point, 1], weights[point], 0
        while node < len(chords):
            ax, ay = (chords[node, 0] - x) / unit, (chords[node, 1] - y) / unit
            bx, by = (chords[node, 2] - x) / unit, (chords[node, 3] - y) / unit
            stray, length = chords[node, 4] / unit, math.sqrt((bx - ax) ** 2 + (by - ay) ** 2)
            middle = math.sqrt((ax + bx) ** 2 + (ay + by) ** 2) / 2
            if stray > 1e-6:
                if stray > _STRAY * middle or length > _LENGTH * middle:
                    node += 1
                    continue
                # The sliver between line and chord is small enough to weigh at its middle.
                _add(row, middle, 0.0, chords[node, 5] / (unit * middle) ** 2)
            cross = ax * by - ay * bx
            if abs(cross) > 1e-6 * length:
                first = (ax * (bx - ax) + ay * (by - ay)) / length
                _add_edge(row, cross / length, first, first + length)
            node = skips[node]
    return weights / (2 * math.pi)
