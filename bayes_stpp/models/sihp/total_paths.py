"""Draw a bin's total by the law of :mod:`bayes_stpp.models.sihp.totals`, and learn from it."""

import math
from typing import NamedTuple

import numpy as np

from bayes_stpp.intensities.level import filter
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.ops.caches import njit

#: In a surge, an anchored level's variance is this many times the usual.
SURGE = 25.0

_compiled = njit(error_model="numpy")


class Noise(NamedTuple):
    """How counts scatter about λ.

    Attributes
    ----------
    dispersion
        The variance of a count in excess of its mean, as a share of that mean.
    regimes, settings
        The shared filter's constants; empty unless the level is adaptive.
    highest, surge
        The ceiling on the level's mean, and the chance of a wild bin.
    shares
        Whether the level multiplies the background's total, and λ gives only the pairs' shares.
    mass, gain, discount
        An anchored level's prior mass, weight of past counts, and discount per block. Without
        such a level the mass is infinite.
    """

    dispersion: float
    regimes: Floats
    settings: Floats
    highest: float = math.inf
    surge: float = 0.0
    shares: bool = False
    mass: float = math.inf
    gain: float = 0.0
    discount: float = 0.0


class Memory(NamedTuple):
    """What one path's level knows.

    Attributes
    ----------
    past, current
        The counts and their usual values: discounted over past blocks, and so far in this one.
    states
        The filter's state, ``[1, regimes, 7]``.
    """

    past: Floats
    current: Floats
    states: Floats

    @classmethod
    def blank(cls, noise: Noise) -> "Memory":
        """Return the memory of a level that has seen nothing."""
        states = np.zeros((1, 0, 7))
        if len(noise.regimes):
            nothing = np.zeros(1)
            given = np.ones(1, bool), nothing, nothing, noise.regimes, noise.settings
            states = filter.run(nothing, *given)[0]
        return cls(np.zeros(2), np.zeros(2), states)

    def copy(self) -> "Memory":
        """Return a memory for another path to write over."""
        return Memory(*(part.copy() for part in self))


@_compiled
def learn(memory: Memory, noise: Noise, trips: float, expected: float, closes: bool) -> None:
    """Take in one bin, which may close a block."""
    past, current = memory.past, memory.current
    current[0] += trips
    current[1] += expected
    if not closes:
        return
    if len(noise.regimes):
        regimes = noise.regimes.reshape((1, *noise.regimes.shape))
        settings = noise.settings.reshape((1, len(noise.settings)))
        filter.advance_paths(
            memory.states, current[:1], current[1:], np.zeros(1), regimes, settings
        )
    for index in range(2):
        past[index] = noise.discount * (past[index] + current[index])
        current[index] = 0.0


@_compiled
def _draw_regime(state: Floats, noise: Noise, point: float) -> tuple[float, float]:
    """Pick a regime by a uniform ``point``. Return its level's mean and usual relative variance."""
    regime = 0
    while regime < len(state) - 1 and point >= state[regime, filter.WEIGHT]:
        point -= state[regime, filter.WEIGHT]
        regime += 1
    own = state[regime]
    variance = own[filter.SLOW_VARIANCE] + 2 * own[filter.COVARIANCE] + own[filter.FAST_VARIANCE]
    return own[filter.SLOW] * own[filter.FAST], variance + noise.regimes[regime, filter.NOISE]


@_compiled
def draw_mean(memory: Memory, noise: Noise, expected: float, rng: np.random.Generator) -> float:
    """Draw the Poisson mean of a bin's total."""
    past, current = memory.past, memory.current
    mean, excess = expected, noise.dispersion / expected
    if len(noise.regimes):
        level, variance = _draw_regime(memory.states[0], noise, rng.random())
        if rng.random() < noise.surge:
            variance = filter.WILD_FACTOR * variance + noise.settings[filter.WILD_VARIANCE]
        shape = 1 / variance + current[0]
        mean *= min(shape / (1 / (variance * level) + current[1]), noise.highest)
        excess += 1 / shape
    elif noise.mass < np.inf:
        shape = noise.mass + noise.gain * past[0] + current[0]
        mean *= min(shape / (noise.mass + noise.gain * past[1] + current[1]), noise.highest)
        excess += (SURGE if rng.random() < noise.surge else 1.0) / shape
    return mean * rng.standard_gamma(1 / excess) * excess if excess > 0 else mean
