"""The priors of the level."""

import math
from dataclasses import replace

import numpy as np

from bayes_stpp.core.parameter import UNIT, Parameter, log_normal
from bayes_stpp.core.priors import Prior
from bayes_stpp.data.domain import Observation
from bayes_stpp.intensities.level import Level
from bayes_stpp.intensities.level.adaptive import AdaptiveLevel
from bayes_stpp.intensities.level.anchored import LONGEST_MEMORY
from bayes_stpp.intensities.tiling import LevelCells

#: The prior median of the memory in blocks: of the fast part, and of an anchored level.
_FAST_MEMORY, _ANCHORED_MEMORY = 4, 14
#: An anchored gain starts where a block counts as at most this many events. On dense data its
#: mode is near 0.001, and from a half Adam shortens the memory to nothing long before it is there.
_MAX_COUNTED = 20
#: The prior median of ``level_walk`` for calm training, and the most that it may be.
CALM_WALK, _MAX_WALK = 0.007, 0.15
#: Its log sd. Under a wider prior one storm can pass for a walk of 10% a day, which then widens
#: every forecast.
_WALK_SPREAD = 0.6
#: Training is calm if the rates in its quarters are within this factor, give or take noise.
_CALM_RANGE = 1.5
#: The walk is expected to make this share of a greater change. Shocks and growth make the rest.
_WALKED = 0.25


def usual_walk(data: Observation, block: float) -> float:
    """Scale the prior of ``level_walk`` to how far the rate moves within the training window."""
    window = data.window
    if len(window) > 1:
        return CALM_WALK
    edges = np.linspace(window.start[0], window.end[0], 5)
    segments = window.segments(np.union1d(edges, window.gaps))
    quarter = np.searchsorted(edges[1:-1], segments.start, side="right")
    lengths = (segments.end - segments.start) * window.recorded(segments.start)
    recorded = np.bincount(quarter, lengths)
    counts = np.bincount(quarter, segments.counts(data.scored))[recorded > 0] + 0.5
    log_rates = np.log(counts / recorded[recorded > 0])
    errors = 2 / np.sqrt(counts)
    change = (log_rates - errors).max() - (log_rates + errors).min() - math.log(_CALM_RANGE)
    steps = (edges[-1] - edges[0]) / (1.0 if data.domain.clock.dated else block)
    return float(np.clip(_WALKED * change / math.sqrt(steps), CALM_WALK, _MAX_WALK))


def level_parameters(level: Level, rate: float) -> dict[str, Parameter]:
    """Declare the level factor's parameters, for about ``rate`` events in a unit of time."""
    if isinstance(level, AdaptiveLevel):
        declared = _short_term(level, _FAST_MEMORY, 0.5)
        if not level.clock.dated:  # A program may date from when undated events had no level.
            calm = {"level_sd": 1e-3, "level_memory": level.block, "level_gain": 0.0}
            declared = {name: replace(p, absent=calm[name]) for name, p in declared.items()}
        return declared | _adaptive(level)
    gain = _MAX_COUNTED / max(rate * level.block, 2 * _MAX_COUNTED)
    return _short_term(level, _ANCHORED_MEMORY, gain)


def _short_term(level: Level, blocks: float, gain: float) -> dict[str, Parameter]:
    memory = blocks * level.block
    return {
        "level_sd": Parameter(log_normal(0.1, 1), 0.1, "spread of the level before any history"),
        "level_memory": Parameter(
            log_normal(memory, math.log(2)),
            memory,
            "time over which a swing is forgotten",
            f"{level.clock.unit}s",
            cap=LONGEST_MEMORY * level.block,
        ),
        "level_gain": Parameter(
            Prior("Beta", 2, 2),
            gain,
            "weight of past counts in the level",
            support=UNIT,
            may_be_zero=True,
        ),
    }


def _adaptive(level: AdaptiveLevel) -> dict[str, Parameter]:
    step = "day" if level.clock.dated else "block"
    walk, spread = (CALM_WALK, 1.0) if level.walk is None else (level.walk, _WALK_SPREAD)
    declared = {
        "level_walk": Parameter(
            log_normal(walk, spread),
            walk,
            f"lasting relative change in one {step}",
            may_be_zero=True,
            absent=0.0,
        ),
        "level_wild_chance": Parameter(
            Prior("Beta", 2, 48),
            0.04,
            "chance of a wild block",
            support=UNIT,
            may_be_zero=True,
            absent=0.0,
        ),
        "level_wild_sd": Parameter(
            log_normal(0.35, 0.5),
            0.35,
            "spread that a wild block adds",
            may_be_zero=True,
            absent=0.0,
        ),
    }
    if level.cells is not None:
        cell = "mark" if level.cells.tiling is None else "district"
        meaning = f"a {cell}'s own spread in one block"
        declared["level_local_sd"] = Parameter(log_normal(0.05, 1), 0.1, meaning, absent=1e-3)
    return declared


def with_cells(level: Level | None, data: Observation) -> Level | None:
    """Give a level noise in each cell, where the events are dense enough to show it."""
    if not isinstance(level, AdaptiveLevel):
        return level
    return replace(level, cells=LevelCells.of(data, level.block))
