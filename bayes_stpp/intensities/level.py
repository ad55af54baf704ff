"""The level factor: a gamma multiplier on the whole intensity, new in each block of time.

    level_k ~ Gamma(a + gain · Σ_{j<k} δ^(k-j) N_j,  a + gain · Σ_{j<k} δ^(k-j) Λ_j)

N_j and Λ_j are block j's count and the integral of the intensity before the level. The prior mass
a = 1 / ``level_sd``² is never discounted, which anchors the level at 1; δ = exp(-block /
``level_memory``), and gain is ``level_gain``. The gamma is cut off where level × branching
reaches 1, so no path can explode. The level is integrated out of the likelihood in closed form.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from bayes_stpp.data.clock import Clock
from bayes_stpp.data.stored import storable
from bayes_stpp.data.window import Segments, Window
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, Ints, tensor
from bayes_stpp.ops.gamma import draw_gamma_below, log_marginal
from bayes_stpp.ops.scan import scan

#: The level looks back this many blocks; at the longest default memory, 90, older ones weigh 3e-4.
WARM_UP, LONGEST_MEMORY = 730, 90
#: The ceiling when nothing can explode: a finite one keeps cascades' candidates few.
_HIGHEST = 100.0


def ceiling(growth: Tensor | None) -> Tensor:
    """Return the highest level that keeps a process with this growth from exploding."""
    return tensor(np.inf) if growth is None else 1 / growth.clamp(1 / _HIGHEST, 1.0)


@storable("level")
@dataclass(frozen=True)
class Level:
    """The blocks of the level factor, with edges at ``origin + k · block``."""

    clock: Clock
    origin: float
    block: float

    def edges(self, start: float, end: float) -> Floats:
        """Return the edges of the blocks that cover a span."""
        return self.clock.grid(self.origin, self.block, start, end)

    def index(self, times: Floats) -> Ints:
        """Number the blocks that hold these times, from the earliest of them."""
        if not len(times):
            return np.zeros(0, dtype=np.int64)
        return np.searchsorted(self.edges(times.min(), times.max()), times, side="right") - 1

    def segments(self, window: Window, earliest: float, cuts: Floats) -> Segments:
        """Divide a window and the history that the level needs, at block edges and at ``cuts``."""
        first = np.maximum(window.since, np.maximum(earliest, window.start - WARM_UP * self.block))
        first = np.minimum(first, window.start)
        edges = self.edges(first.min(), window.end.max())
        segments = window.segments(np.union1d(edges, cuts), first)
        return segments.split_at(window.start)


class LevelLikelihood:
    """The level integrated out over given segments, none of which crosses a block edge."""

    def __init__(self, level: Level, segments: Segments, counts: Ints) -> None:
        same_block = (np.diff(level.index(segments.start), prepend=-1) == 0) & ~segments.opens
        self._block, self._counts = level.block, counts.astype(float)
        self._same, self._next = 1.0 * same_block, 1.0 * (~same_block & ~segments.opens)

    def gamma(self, params: Params, integrals: Tensor) -> Tensor:
        """Return the level's shape and rate at each segment's start, ``[segments, 2]``."""
        own = (params[name] for name in ("level_sd", "level_memory", "level_gain"))
        return by_hand(self._gamma, integrals, *own)

    def _gamma(
        self, integrals: Floats, sd: Floats, memory: Floats, gain: Floats
    ) -> tuple[Floats, Pullback]:
        previous, same = np.zeros((len(integrals), 2)), self._same
        previous[1:, 0], previous[1:, 1] = self._counts[:-1], integrals[:-1]
        discount = np.exp(-self._block / memory)
        carry = same + self._next * discount
        discounted, through_discounted = scan(carry, carry[:, None] * previous)
        this_block, through_block = scan(same, same[:, None] * previous)

        def pullback(pull: Floats) -> tuple[Floats, ...]:
            by_carry, by_past = through_discounted(gain * pull)
            by_carry += (by_past * previous).sum(axis=1)
            by_previous = carry * by_past[:, 1] + same * through_block((1 - gain) * pull)[1][:, 1]
            return (
                np.append(by_previous, 0.0)[1:],
                -2 * pull.sum() / sd**3,
                by_carry @ self._next * discount * self._block / memory**2,
                (pull * (discounted - this_block)).sum(),
            )

        return this_block + gain * (discounted - this_block) + sd**-2, pullback

    def compensator(self, params: Params, integrals: Tensor, growth: Tensor | None) -> Tensor:
        """Return -log P(no further event) over each segment, if its events are at its start."""
        seen = self.gamma(params, integrals) + tensor(np.outer(self._counts, [1, 0]))
        return -by_hand(partial(log_marginal, 0 * self._counts), seen, integrals, ceiling(growth))

    def __call__(self, params: Params, integrals: Tensor, growth: Tensor | None) -> Tensor:
        """Return log E[level^N · exp(-level · Λ)] for each segment, which replaces -Λ."""
        gamma = self.gamma(params, integrals)
        return by_hand(partial(log_marginal, self._counts), gamma, integrals, ceiling(growth))


class LevelPaths:
    """The level of simulated paths, which learns from each path's own counts as it goes.

    Parameters
    ----------
    draws
        The parameters of each path.
    block, counts, integrals
        The history by segment: its block counted back from the current one as 0, its count,
        and its integral for each path.
    """

    def __init__(
        self, level: Level, draws: Draws, block: Ints, counts: Ints, integrals: Floats
    ) -> None:
        self._mass, self._gain = draws["level_sd"] ** -2, draws["level_gain"]
        self._discount = np.exp(-level.block / draws["level_memory"])
        weights = np.where(block > 0, self._discount[:, None] ** block, 0.0)
        self._past = np.stack([weights @ counts, (weights * integrals).sum(axis=1)])
        self._current = np.zeros_like(self._past)
        self._current[0], self._current[1] = counts @ (block == 0), integrals @ (block == 0)

    def mean(self) -> Floats:
        """Return each path's expected level given all that it has seen, if it has no ceiling."""
        shape, rate = self._mass + self._gain * self._past + self._current
        return shape / rate

    def draw(self, highest: Floats, rng: np.random.Generator) -> Floats:
        """Draw each path's level given all that it has seen."""
        shape, rate = self._mass + self._gain * self._past + self._current
        return draw_gamma_below(shape, rate, highest, rng)

    def observe(self, counts: Ints | Floats, integrals: Floats) -> None:
        """Take in the counts and integrals of the rest of the block, and move to the next."""
        # An exhausted path's integral can overflow; its level no longer matters.
        rest = np.stack([counts, np.nan_to_num(integrals, posinf=0.0)])
        self._past = (self._past + self._current + rest) * self._discount
        self._current = np.zeros_like(self._past)
