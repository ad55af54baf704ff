"""One chain of the No-U-Turn sampler, on arrays.

It is the multinomial form of Betancourt, "A conceptual introduction to Hamiltonian Monte Carlo",
with the step size of Hoffman and Gelman, "The No-U-Turn sampler". Pyro's own spends longer on each
step's bookkeeping than a likelihood takes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_stpp.infer.variational.hamiltonian import Energy, State, matched_scales
from bayes_stpp.ops.arrays import Floats

_MAX_TREE_DEPTH = 8
_FIRST_STEP = 0.3
#: A trajectory has diverged when its energy has risen by this much.
_DIVERGENCE = 1000.0
#: The coordinates are scaled again after these shares of the warm-up, from at least so many draws.
_WINDOW_ENDS, _MIN_WINDOW = (0.3, 0.7), 20
#: Hoffman and Gelman's γ, t₀ and κ.
_SHRINKAGE, _DELAY, _FORGETTING = 0.05, 10, 0.75


class Statistics(NamedTuple):
    """What ArviZ keeps of a transition."""

    lp: float
    energy: float
    diverging: bool
    acceptance_rate: float
    step_size: float
    n_steps: int


class _Phase(NamedTuple):
    state: State
    momentum: Floats

    @property
    def energy(self) -> float:
        return float(self.state.energy + self.momentum @ self.momentum / 2)


class _Tree(NamedTuple):
    """A stretch of a trajectory, its sum of momenta, and a draw from it with their total weight."""

    first: _Phase
    last: _Phase
    momenta: Floats
    draw: _Phase
    log_weight: float

    def reversed(self) -> "_Tree":
        return self._replace(first=self.last, last=self.first)


class Sampler:
    """A chain on an ``energy`` that is roughly that of a standard normal.

    Attributes
    ----------
    state
        Where it is now.
    """

    def __init__(self, energy: Energy, start: Floats, rng: np.random.Generator) -> None:
        self._energy = energy
        self._rng = rng
        self._scales = np.ones(len(start))
        self._step_size = _FIRST_STEP
        self.state = State(start, *energy(start))
        self._chances: list[float] = []
        self._has_diverged = False

    def warm_up(self, steps: int, target_accept: float, advance: Callable[[], None]) -> None:
        """Tune the step size by dual averaging, and each coordinate's scale."""
        ends = {round(share * steps) for share in _WINDOW_ENDS}
        anchor = math.log(self._step_size)
        shortfall = 0.0
        average = anchor
        window = []
        for step in range(1, steps + 1):
            accepted = self.transition().acceptance_rate
            advance()
            shortfall += (target_accept - accepted - shortfall) / (step + _DELAY)
            log_step = anchor - math.sqrt(step) / _SHRINKAGE * shortfall
            average += (log_step - average) * step**-_FORGETTING
            self._step_size = math.exp(log_step)
            window.append(self.state)
            if step in ends and len(window) >= _MIN_WINDOW:
                self._scales = matched_scales(window, self._scales)
                window = []
        self._step_size = math.exp(average)

    def transition(self) -> Statistics:
        """Double a trajectory until it turns back, and move to a draw from it."""
        start = _Phase(self.state, self._rng.standard_normal(len(self._scales)))
        self._chances = []
        self._has_diverged = False
        tree = _Tree(start, start, start.momentum, start, 0.0)
        step = self._step_size
        for depth in range(_MAX_TREE_DEPTH):
            if self._rng.random() < 0.5:
                tree, step = tree.reversed(), -step
            if (further := self._grow(tree.last, step, depth, start.energy)) is None:
                break
            # The new half is favoured, which takes the draw further from the start.
            tree, has_turned = self._join(tree, further, further.log_weight - tree.log_weight)
            if has_turned:
                break
        self.state = tree.draw.state
        return Statistics(
            lp=-self.state.energy,
            energy=tree.draw.energy,
            diverging=self._has_diverged,
            acceptance_rate=float(np.mean(self._chances)),
            step_size=self._step_size,
            n_steps=len(self._chances),
        )

    def _grow(self, edge: _Phase, step: float, depth: int, initial: float) -> _Tree | None:
        """Return the next 2^depth steps, unless they diverge or turn back."""
        if depth == 0:
            phase = self._leapfrog(edge, step)
            rise = phase.energy - initial
            if not rise < _DIVERGENCE:
                self._has_diverged = True
                self._chances.append(0.0)
                return None
            self._chances.append(math.exp(min(-rise, 0)))
            return _Tree(phase, phase, phase.momentum, phase, -rise)
        if (near := self._grow(edge, step, depth - 1, initial)) is None:
            return None
        if (far := self._grow(near.last, step, depth - 1, initial)) is None:
            return None
        log_share = far.log_weight - np.logaddexp(near.log_weight, far.log_weight)
        tree, has_turned = self._join(near, far, log_share)
        return None if has_turned else tree

    def _join(self, near: _Tree, far: _Tree, log_chance: float) -> tuple[_Tree, bool]:
        """Join two stretches, with a chance of taking the far one's draw. Tell if they turn."""
        draw = far.draw if self._rng.random() < math.exp(min(log_chance, 0)) else near.draw
        momenta = near.momenta + far.momenta
        log_weight = float(np.logaddexp(near.log_weight, far.log_weight))
        # Each half with one step of the other shows a turn that the whole hides by coming round.
        spans = (
            (near.first, far.last, momenta),
            (near.first, far.first, near.momenta + far.first.momentum),
            (near.last, far.last, near.last.momentum + far.momenta),
        )
        has_turned = any(min(a.momentum @ total, b.momentum @ total) <= 0 for a, b, total in spans)
        return _Tree(near.first, far.last, momenta, draw, log_weight), has_turned

    def _leapfrog(self, phase: _Phase, step: float) -> _Phase:
        steps = step * self._scales
        momentum = phase.momentum - steps / 2 * phase.state.gradient
        point = phase.state.point + steps * momentum
        state = State(point, *self._energy(point))
        return _Phase(state, momentum - steps / 2 * state.gradient)
