"""A bend in each unconstrained coordinate that takes the skew out of its margin.

The log of a weight or a scale that may be near zero has a long tail on one side and a wall on the
other. A normal guide then misses the tail and strays into the wall, and a sampler must take small
steps. In standard deviations from the mode, the unconstrained coordinate is

    h(u) = u - skew · (√(c² + u²) - c)

whose slope falls smoothly from 1 + skew on the far left to 1 - skew on the far right.
"""

from dataclasses import dataclass

import numpy as np

from bayes_stpp.ops.arrays import Floats

#: The c above: the bend is spread over about this many standard deviations either way.
_WIDTH = 2.0
_MAX_SKEW = 0.85
#: A rise in the loss that is smaller or larger than these says no more about the skew.
_RISES = (0.3, 30.0)


def _bend(u: Floats) -> Floats:
    return np.hypot(_WIDTH, u) - _WIDTH


def skew_of(left: Floats, right: Floats) -> Floats:
    """Return the skew that evens out the loss's rises at equal distances left and right of a mode.

    A normal's loss has risen by r²/2 at r standard deviations, so h must take those two values of
    r to equal distances.
    """
    low, high = (np.sqrt(2 * np.clip(rise, *_RISES)) for rise in (left, right))
    return ((high - low) / (_bend(high) + _bend(low))).clip(-_MAX_SKEW, _MAX_SKEW)


@dataclass(frozen=True, eq=False)
class Warp:
    """Each coordinate's mode, standard deviation and skew. A skew of 0 leaves it as it is."""

    centre: Floats
    sds: Floats
    skews: Floats

    def __call__(self, warped: Floats) -> Floats:
        """Map ``[..., size]`` vectors to unconstrained ones."""
        return warped - self.sds * self.skews * _bend((warped - self.centre) / self.sds)

    def pull_back(self, warped: Floats, gradient: Floats) -> Floats:
        """Turn the gradient of an energy by the unconstrained vector into that of the warped one.

        The warped energy is the other less ``log_jacobian``.
        """
        u = (warped - self.centre) / self.sds
        slopes = self._slopes(u)
        bend = self.skews * _WIDTH**2 / np.hypot(_WIDTH, u) ** 3
        return gradient * slopes + bend / (slopes * self.sds)

    def log_jacobian(self, warped: Floats) -> Floats:
        """Return the log of the map's Jacobian at ``[..., size]`` vectors."""
        return np.log(self._slopes((warped - self.centre) / self.sds)).sum(axis=-1)

    def _slopes(self, u: Floats) -> Floats:
        return 1 - self.skews * u / np.hypot(_WIDTH, u)
