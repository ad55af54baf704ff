"""A short chain of Hamiltonian Monte Carlo that puts right a normal approximation.

It runs in coordinates z in which the approximation is a standard normal. Each step follows that
normal's own dynamics exactly, as a rotation, and takes only the rest of the energy by leapfrog
(Shahbaba et al., "Split Hamiltonian Monte Carlo"). The momentum is only partly refreshed, so one
gradient gives one draw. Rejections, which reverse the momentum, are made to come in runs (Neal,
"Non-reversibly updating a uniform [0,1] value for Metropolis accept/reject decisions").
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_stpp.ops.arrays import Floats

#: The negative log density at a point, and its gradient.
Energy = Callable[[Floats], tuple[float, Floats]]

#: After each of these stretches of warm-up the coordinates are centred and scaled again.
_WINDOWS = (100, 200)
#: The last stretch only tunes the step size.
_SETTLING = 100
WARM_UP = sum(_WINDOWS) + _SETTLING
_TARGET_ACCEPT = 0.9
_FIRST_STEP, _MAX_STEP = 0.3, 0.8
#: The momentum is forgotten in this time. A standard normal's period is 2π.
_MOMENTUM_MEMORY = 3.0
#: Every so many steps the step size is redrawn between these multiples, to get through a funnel's
#: neck.
_JITTER_EVERY, _JITTER = 10, (0.4, 1.4)
#: One window changes a scale by at most this factor.
_MAX_RESCALING = 3.0


class State(NamedTuple):
    """A point, with the energy and its gradient there."""

    point: Floats
    energy: float
    gradient: Floats


def matched_scales(states: list[State], scales: Floats) -> Floats:
    """Return new scales that match points and gradients together, if the states have moved.

    That is exact for a normal from any two draws. See Seyboldt, Carlson and Carpenter,
    "Preconditioning Hamiltonian Monte Carlo by minimizing Fisher divergence".
    """
    points = np.array([state.point for state in states])
    gradients = np.array([state.gradient for state in states])
    if not np.ptp(gradients, axis=0).all():
        return scales
    matched = np.sqrt(points.std(axis=0) / gradients.std(axis=0))
    return matched.clip(scales / _MAX_RESCALING, scales * _MAX_RESCALING)


class Chain:
    """One chain on an ``energy`` that is roughly that of a standard normal in ``size`` dimensions.

    Attributes
    ----------
    steps
        The gradients spent so far.
    """

    def __init__(
        self, energy: Energy, size: int, rng: np.random.Generator, advance: Callable[[], None]
    ) -> None:
        self._energy = energy
        self._rng = rng
        self._advance = advance
        self._centre = np.zeros(size)
        self._scales = np.ones(size)
        self._step_size = _FIRST_STEP
        self._jitter = 1.0
        self._momentum = rng.standard_normal(size)
        self._threshold = rng.uniform(-1, 1)
        self.steps = 0
        point = rng.standard_normal(size)
        for shrinking in (1.0, 0.5, 0.1, 0.0):  # The density may vanish in the normal's tails.
            self._state = State(shrinking * point, *energy(shrinking * point))
            if self._state.energy < math.inf:
                break

    def warm_up(self) -> None:
        """Tune the step size, and move the normal that the rotations follow to the chain's own."""
        for length in _WINDOWS:
            self._rescale(self._tune(length))
        self._tune(_SETTLING)

    def sample(self, count: int, stride: int = 1) -> Floats:
        """Return ``count`` draws that are ``stride`` steps apart."""
        points = np.empty((count, len(self._centre)))
        for point in points:
            for _ in range(stride):
                self._step()
            point[:] = self._state.point
        return points

    def _tune(self, length: int) -> list[State]:
        states = []
        for step in range(length):
            excess = self._step() - _TARGET_ACCEPT
            gain = (step + 10) ** -0.6
            self._step_size = min(self._step_size * math.exp(gain * excess), _MAX_STEP)
            states.append(self._state)
        return states

    def _rescale(self, states: list[State]) -> None:
        self._scales = matched_scales(states, self._scales)
        point = np.mean([state.point for state in states], axis=0)
        gradient = np.mean([state.gradient for state in states], axis=0)
        self._centre = point - self._scales**2 * gradient

    def _step(self) -> float:
        """Make one transition, and return its chance of acceptance."""
        if self.steps % _JITTER_EVERY == 0:
            self._jitter = self._rng.uniform(*_JITTER)
        self.steps += 1
        self._advance()
        size = self._step_size * self._jitter
        kept = math.exp(-size / _MOMENTUM_MEMORY)
        fresh = self._rng.standard_normal(len(self._momentum))
        momentum = kept * self._momentum + math.sqrt(1 - kept**2) * fresh

        proposal, carried = self._integrate(momentum, size)
        before = self._state.energy + momentum @ momentum / 2
        gain = float(before - proposal.energy - carried @ carried / 2)
        gain = gain if math.isfinite(gain) else -math.inf
        self._threshold = (self._threshold + 1 + size / _MOMENTUM_MEMORY / 2) % 2 - 1
        chance = math.exp(min(gain, 0.0))
        if abs(self._threshold) < chance:
            self._state, self._momentum = proposal, carried
            self._threshold *= math.exp(-gain)
        else:
            self._momentum = -momentum
        return chance

    def _integrate(self, momentum: Floats, size: float) -> tuple[State, Floats]:
        """Kick, rotate and kick."""
        position = (self._state.point - self._centre) / self._scales
        momentum = momentum - size / 2 * (self._scales * self._state.gradient - position)
        cos, sin = math.cos(size), math.sin(size)
        position, momentum = cos * position + sin * momentum, cos * momentum - sin * position
        point = self._centre + self._scales * position
        proposal = State(point, *self._energy(point))
        return proposal, momentum - size / 2 * (self._scales * proposal.gradient - position)
