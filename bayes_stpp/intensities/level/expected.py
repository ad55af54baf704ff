"""The level's expected course: one factor on the background for each block and parameter draw.

The anchored level is linear in earlier counts, so their means can stand in for them. The adaptive
filter is nearly so, but after a shock that would miss a week's forecast by several percent. So the
result is corrected by an average over totals of counts, on a fixed set of paths that have no places
and owe nothing to the user's seed. Control variates remove most of that average's error.
"""

from collections.abc import Callable

import numpy as np

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.expected.outlook import LocalNoise
from bayes_stpp.intensities.level.anchored import LevelPaths
from bayes_stpp.intensities.level.paths import AdaptivePaths
from bayes_stpp.intensities.paths import Budget, Draws, Launch, count_draws
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.ops.arrays import Floats, Ints

#: Paths × blocks is about the first of these, and the paths number between the other two.
_STEPS, _MIN_PATHS, _MAX_PATHS = 200_000, 400, 4000
#: The control variates are sums of earlier surprises, which keep these shares from block to block.
_MEMORIES = np.array([0.0, 0.6, 0.9, 1.0])
#: The ratio of the triggered part to the background is rounded to a multiple of this.
_RATIO_STEP = 0.1
#: NumPy draws no Poisson count with a mean much above this.
_MAX_MEAN = 1e15

#: Given the draw of each path, their levels at the origin and their ceilings.
Start = Callable[[Ints], tuple[AdaptivePaths | LevelPaths, Floats]]


def expected_level(
    start: Start,
    draws: Draws,
    background: Floats,
    triggered: Floats,
    cells: LevelCells | None,
    first_end: float,
) -> tuple[Floats, LocalNoise | None]:
    """Return the factor, ``[draws, blocks]``, and the cells' own until the first block's end.

    ``background`` and ``triggered`` are the two parts' integrals before the level, in that shape.
    """
    count, blocks = count_draws(draws), background.shape[1]
    # The triggered part comes from the user's paths. Only its rough size matters here.
    ratio = triggered.sum(axis=0) / np.maximum(background.sum(axis=0), 1e-300)
    triggered = background * np.round(ratio / _RATIO_STEP) * _RATIO_STEP
    copies = int(np.ceil(np.clip(_STEPS / blocks, _MIN_PATHS, _MAX_PATHS) / count))
    # The first path of each draw follows the expected counts, and the others random ones.
    draw = np.tile(np.arange(count), 1 + copies * (blocks > 1))
    levels, ceiling = start(draw)
    is_linear = isinstance(levels, LevelPaths) and np.isinf(ceiling).all()
    rng = np.random.default_rng(0)
    launch = Launch(draws, draw, Table.join([]), 0, 0, ceiling, True, Budget(len(draw), 0), rng)
    means, local = np.empty((count, blocks)), None
    by_cell = levels.cell_means(count) if isinstance(levels, AdaptivePaths) else None
    surprises = np.zeros((len(draw) - count, len(_MEMORIES)))
    for block in range(blocks):
        mean = levels.mean(ceiling)
        means[:, block] = mean[:count]
        if block and not is_linear:
            means[:, block] *= _correction(mean[count:] / mean[draw[count:]], surprises)
        if block == blocks - 1:
            break
        level = levels.draw(launch)
        slow = np.broadcast_to(launch.factors.background, len(draw))
        integral = slow * background[draw, block] + triggered[draw, block]
        expected = mean / slow * integral
        if cells is not None:
            shape = 1 / (cells.concentration * draws["level_local_sd"][draw] ** 2 + 1e-12)
            level = level * rng.gamma(shape) / shape
        counts = rng.poisson(np.minimum(level * integral, _MAX_MEAN)).astype(float)
        counts[:count] = expected[:count]
        if block or by_cell is None:  # Otherwise the surprise's mean is not quite zero.
            surprise = (counts - expected) / np.maximum(expected[draw], 1e-300)
            surprises = surprises * _MEMORIES + surprise[count:, None]
        levels.observe(
            counts, background[draw, block] + triggered[draw, block], triggered[draw, block]
        )
    if by_cell is not None and cells is not None:
        local = LocalNoise(cells, by_cell / means[:, :1], first_end)
    return means, local


def _correction(ratios: Floats, controls: Floats) -> float:
    """Average the ratios, less what they owe to controls whose true mean is zero."""
    slopes = np.linalg.lstsq(controls - controls.mean(axis=0), ratios - ratios.mean(), 1e-6)[0]
    return float(ratios.mean() - controls.mean(axis=0) @ slopes)
