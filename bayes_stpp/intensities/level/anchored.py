"""The anchored level of ``sihp`` and of fits in format version 1: one gamma factor in each block.

    level_k ~ Gamma(a + gain · Σ_{j<k} δ^(k-j) N_j,  a + gain · Σ_{j<k} δ^(k-j) Λ_j)

N_j and Λ_j are block j's count and the integral of the intensity before the level. The prior mass
a = 1 / ``level_sd``² is never discounted, which anchors the level at 1; δ = exp(-block /
``level_memory``), and gain is ``level_gain``. The gamma is cut off where level × branching
reaches 1, so no path can explode. The level is integrated out of the likelihood in closed form.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.base import Intensity, Params
from bayes_stpp.intensities.level.blocks import Level, ceiling
from bayes_stpp.intensities.paths import Draws, Launch, count_draws, params_at
from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, Ints, tensor
from bayes_stpp.ops.gamma import draw_gamma_below, log_marginal, mean_below
from bayes_stpp.ops.scan import scan

#: The longest memory that the default prior allows, in blocks.
LONGEST_MEMORY = 90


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

    def mean(self, ceiling: Floats | None = None) -> Floats:
        """Return each path's expected level given all that it has seen."""
        shape, rate = self._mass + self._gain * self._past + self._current
        return shape / rate if ceiling is None else mean_below(shape, rate, ceiling)

    def draw(self, launch: Launch) -> Floats:
        """Draw each path's level given all that it has seen."""
        shape, rate = self._mass + self._gain * self._past + self._current
        return draw_gamma_below(shape, rate, launch.ceiling, launch.rng)

    def observe(
        self, counts: Ints | Floats, integrals: Floats, triggered: Floats | float = 0.0
    ) -> None:
        """Take in the counts and integrals of the rest of the block, and move to the next."""
        # An exhausted path's integral can overflow; its level no longer matters.
        rest = np.stack([counts, np.nan_to_num(integrals, posinf=0.0)])
        self._past = (self._past + self._current + rest) * self._discount
        self._current = np.zeros_like(self._past)


def start_anchored(
    level: Level, intensity: Intensity, data: Observation, draws: Draws, draw: Ints
) -> tuple[LevelPaths, Floats]:
    """Return each path's level at the start of one sequence's window, and its ceiling."""
    start = float(data.window.start[0])
    past = data.between(start, start)
    segments = level.segments(past.window, intensity.earliest, past.window.gaps.ravel())
    integral = intensity.integral(past.table, segments) if len(segments) else None
    integrals = np.zeros((count_draws(draws), len(segments)))
    highest = np.zeros(count_draws(draws))
    with torch.no_grad():
        for index, row in enumerate(integrals):
            params = params_at(draws, index)
            highest[index] = ceiling(intensity.growth(params))
            if integral is not None:
                row[:] = integral(params).numpy() * past.window.recorded(segments.start)
    block = level.index(np.append(segments.start, start))
    by_path = {name: values[draw] for name, values in draws.items() if name.startswith("level_")}
    counts = segments.counts(past.table)
    levels = LevelPaths(level, by_path, block[-1] - block[:-1], counts, integrals[draw])
    return levels, highest[draw]
