"""The adaptive level in simulation: each path's filter learns from that path's own counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.stored import without_caches
from bayes_stpp.data.window import Window
from bayes_stpp.intensities.base import Intensity, Params
from bayes_stpp.intensities.level import filter, local_noise
from bayes_stpp.intensities.level.adaptive import (
    AdaptiveLevel,
    Dynamics,
    Prediction,
    background_share,
    predict,
)
from bayes_stpp.intensities.level.likelihood import AdaptiveLikelihood, Filtered, gamma_marginal
from bayes_stpp.intensities.paths import Draws, Launch, count_draws
from bayes_stpp.ops.arrays import Floats, Ints, tensor
from bayes_stpp.ops.gamma import draw_gamma_below, mean_below
from bayes_stpp.ops.replay.over_draws import OverDraws
from bayes_stpp.workers.pool import Workers

#: Draws that carry their level at an origin have entries whose names start with this.
_PREFIX = "level at origin: "
#: Workers take the draws this many at a time.
_BATCH = 10


def with_levels(
    level: AdaptiveLevel,
    intensity: Intensity,
    data: Observation,
    draws: Draws,
    origins: Floats,
    workers: Workers | None = None,
) -> Sequence[Draws]:
    """Return the draws once for each origin, with the level that the events before it imply.

    The filter is causal, so one pass over the sequence serves every origin.
    """
    batches = [(first,) for first in range(0, count_draws(draws), _BATCH)]
    passes = _Passes(level, intensity, data, draws, origins)
    parts = list((workers or Workers()).map_short(passes.batch, batches))
    known = {_PREFIX + name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return [
        {**draws, **{name: values[:, origin] for name, values in known.items()}}
        for origin in range(len(origins))
    ]


@dataclass(frozen=True, eq=False)
class _Passes:
    """The filter's passes up to the last origin, one for each draw."""

    level: AdaptiveLevel
    intensity: Intensity
    data: Observation
    draws: Draws
    origins: Floats

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @cached_property
    def _prepared(self) -> tuple[AdaptiveLikelihood, OverDraws, list[int]]:
        level, intensity, origins = self.level, self.intensity, self.origins
        whole = self.data.window
        # A sliver past the last origin gives its block a state, even if none of it has been seen.
        end = np.nextafter(origins[-1:], np.inf)
        events = self.data.table[self.data.table.time < origins[-1]]
        window = Window(whole.since, origins[:1], end, whole.gaps)
        segments = level.segments(window, intensity.earliest, np.union1d(origins, window.gaps))
        recorded = window.recorded(segments.start)
        likelihood = AdaptiveLikelihood(level, intensity, segments, events, recorded)
        terms = intensity.split_terms(events, events[:0], segments, likelihood.cells)

        def run(params: Params) -> list[Tensor]:
            dynamics, states, share, *integrals = likelihood.filter(params, terms(params))
            return [*dynamics, states, *integrals, *([] if share is None else [share])]

        stops = np.searchsorted(segments.start, origins).tolist()
        return likelihood, OverDraws(run, self.draws), stops

    def batch(self, first: int) -> dict[str, Floats]:
        """Return what is known at each origin, ``[draws, origins, ...]``, for one batch."""
        likelihood, run, stops = self._prepared
        rows = []
        for index in range(count_draws(self.draws))[first : first + _BATCH]:
            *dynamics, states, background, triggered = (outputs := run(index))[:6]
            share = outputs[6] if len(outputs) > 6 else None
            filtered = Filtered(Dynamics(*dynamics), states, share, background, triggered)
            local_sd = self.draws["level_local_sd"][index] if likelihood.cells else None
            rows.append([_at(likelihood, filtered, local_sd, stop) for stop in stops])
        return {name: np.array([[at[name] for at in row] for row in rows]) for name in rows[0][0]}


def _at(
    likelihood: AdaptiveLikelihood, filtered: Filtered, local_sd: float | None, stop: int
) -> dict[str, Floats]:
    """Gather what is known at the start of a segment, the earlier part of its block included."""
    blocks = likelihood.block.numpy()
    block = blocks[stop]
    seen = slice(np.searchsorted(blocks, block), stop)
    dynamics = filtered.dynamics
    known = {
        "states": filtered.states[block].copy(),
        "regimes": dynamics.regimes,
        "settings": dynamics.settings,
        "ceiling": dynamics.ceiling,
        "counts": likelihood.counts[seen].sum(axis=0),
        "background": filtered.background[seen].sum(0),
        "triggered": filtered.triggered[seen].sum(0),
        "wild": dynamics.settings[filter.WILD_CHANCE],
    }
    if filtered.share is not None:
        known["share"] = filtered.share[block]
    if seen.start < stop:
        known["wild"] = _wild_chance({name: tensor(v) for name, v in known.items()}, local_sd)
    return known


def _wild_chance(known: dict[str, Tensor], local_sd: float | None) -> float:
    """Return the chance that a block is wild, given the part of it that has been seen."""
    dynamics = Dynamics(known["regimes"], known["settings"], known["ceiling"])
    slow, shape, rate = prediction = predict(known["states"], known.get("share"), dynamics)
    counts = known["counts"].numpy()[None]
    integrals = (slow * known["background"] + known["triggered"])[None]
    if local_sd is None:
        by_kind = gamma_marginal(counts[0], integrals[0], prediction, dynamics.ceiling)
    else:
        law = shape[:, None], rate[:, None], tensor(local_sd) ** -2, dynamics.ceiling
        by_kind = local_noise.log_marginal(counts, integrals, *law)
    return special.expit(special.logit(float(known["wild"])) + float(by_kind[1] - by_kind[0]))


class AdaptivePaths:
    """The level of each path, from the start of one sequence's window.

    Attributes
    ----------
    ceiling
        The most that may multiply each path's excitation.
    """

    def __init__(
        self,
        level: AdaptiveLevel,
        intensity: Intensity,
        data: Observation,
        draws: Draws,
        draw: Ints,
    ) -> None:
        if _PREFIX + "states" not in draws:
            draws = with_levels(level, intensity, data, draws, data.window.start)[0]
        known = {
            name.removeprefix(_PREFIX): values[draw]
            for name, values in draws.items()
            if name.startswith(_PREFIX)
        }
        self.ceiling = known["ceiling"]
        self._states = known["states"]
        self._regimes = known["regimes"]
        self._settings = known["settings"]
        self._share = tensor(known["share"]) if "share" in known else None
        self._wild = known["wild"]
        #: The counts and the two integrals so far in the block, ``[3, paths, cells]``.
        self._seen = np.stack([known["counts"], known["background"], known["triggered"]])
        self._cells = level.cells_of(intensity)
        self._local = None if self._cells is None else draws["level_local_sd"][draw] ** -2

    def _predict(self) -> tuple[Prediction, Floats]:
        """Return the block's prediction, and its integral so far in each cell."""
        dynamics = Dynamics(*map(torch.from_numpy, (self._regimes, self._settings, self.ceiling)))
        prediction = predict(torch.from_numpy(self._states), self._share, dynamics)
        prediction = Prediction(*(part.numpy() for part in prediction))
        return prediction, prediction.slow[:, None] * self._seen[1] + self._seen[2]

    def mean(self, ceiling: Floats | None = None) -> Floats:
        """Return the expected factor on the background, were there no cells."""
        (slow, shapes, rates), integrals = self._predict()
        shapes, rates = shapes + self._seen[0].sum(axis=1), rates + integrals.sum(axis=1)
        usual, wild = shapes / rates
        if ceiling is not None:
            usual, wild = (mean_below(*law, ceiling) for law in zip(shapes, rates, strict=True))
        return slow * (usual + self._wild * (wild - usual))

    def cell_means(self, paths: int) -> Floats | None:
        """Return that factor by cell for the first ``paths``, if the block so far tells them apart.

        The mean of a cell's factor is the ratio of two marginals: with one more event in that cell,
        and without.
        """
        (slow, shapes, rates), integrals = self._predict()
        if self._local is None or not integrals.any():
            return None
        means = np.empty((paths, integrals.shape[1]))
        extra = np.eye(integrals.shape[1] + 1)[:, 1:]
        for path in range(paths):
            own = np.broadcast_to(integrals[path], extra.shape)
            law = (part[:, path, None].repeat(len(extra), axis=1) for part in (shapes, rates))
            given = map(tensor, (own, *law, self._local[path], self.ceiling[path]))
            marginal = local_noise.log_marginal(self._seen[0, path] + extra, *given).numpy()
            usual, wild = np.exp(marginal[:, 1:] - marginal[:, :1])
            means[path] = slow[path] * (usual + self._wild[path] * (wild - usual))
        return means

    def draw(self, launch: Launch) -> Floats:
        """Draw each path's level for the rest of the block, and set the launch's other factors."""
        rng = launch.rng
        (slow, shapes, rates), integrals = self._predict()
        is_wild = rng.random(len(slow)) < self._wild
        shape = np.where(is_wild, shapes[1], shapes[0])
        rate = np.where(is_wild, rates[1], rates[0])
        counts = self._seen[0]
        if self._local is not None and integrals.any():
            law = shape, rate, self._local, self.ceiling
            level = local_noise.draw_level(counts, integrals, *law, rng)
        else:
            shape, rate = shape + counts.sum(axis=1), rate + integrals.sum(axis=1)
            level = draw_gamma_below(shape, rate, self.ceiling, rng)
        launch.factors.background = slow
        if self._local is not None:
            local = self._local[:, None]
            launch.factors.cells = self._cells
            launch.factors.local = rng.gamma(local + counts) / (local + level[:, None] * integrals)
        return level

    def observe(
        self, counts: Ints | Floats, integrals: Floats, triggered: Floats | float = 0.0
    ) -> None:
        """Take in the rest of the block, whose ``integrals`` include the ``triggered`` part."""
        rest = np.stack(np.broadcast_arrays(counts, integrals - triggered, triggered))
        # An exhausted path's integral can overflow; its level no longer matters.
        totals = self._seen.sum(axis=2) + np.where(np.isfinite(rest).all(axis=0), rest, 0.0)
        if self._share is not None:
            self._share = background_share(*map(torch.from_numpy, (self._states, *totals[1:])))
        observed = totals[0], totals[1], totals[2]
        filter.advance_paths(self._states, *observed, self._regimes, self._settings)
        self._seen = np.zeros_like(self._seen)
        self._wild = self._settings[:, filter.WILD_CHANCE]
