"""The adaptive level in a likelihood: filtered from block to block, and integrated out in each."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments, Window
from bayes_stpp.intensities.base import Intensity, Params, Split, Terms
from bayes_stpp.intensities.level import filter, local_noise
from bayes_stpp.intensities.level.adaptive import (
    AdaptiveLevel,
    Dynamics,
    Prediction,
    background_share,
    predict,
)
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.ops.adjoint import by_hand
from bayes_stpp.ops.arrays import Bools, Floats, tensor
from bayes_stpp.ops.gamma import draw_gamma_below, log_marginal
from bayes_stpp.ops.scan import linear_scan, scan


class Filtered(NamedTuple):
    """The filter's run at one value of the parameters, as tensors or as arrays.

    Attributes
    ----------
    states, share
        The state before each block, and the background's share of the block before it.
    background, triggered
        The recorded integrals, ``[segments, cells]``.
    """

    dynamics: Dynamics
    states: Any
    share: Any | None
    background: Any
    triggered: Any


class IntegralLaw(NamedTuple):
    """Integrals, each times a level that is gamma below a ceiling: tensors, or arrays to draw.

    ``shapes`` and ``rates`` are ``[kinds, segments]``. The last kind has the chance ``wild``.
    """

    integrals: Any
    shapes: Any
    rates: Any
    wild: Any
    ceiling: Any

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw the integrals."""
        is_wild = rng.random(len(self.integrals)) < self.wild
        shape = np.where(is_wild, self.shapes[-1], self.shapes[0])
        rate = np.where(is_wild, self.rates[-1], self.rates[0])
        return self.integrals * draw_gamma_below(shape, rate, np.full(len(rate), self.ceiling), rng)


class AdaptiveLikelihood:
    """The level over given segments, none of which crosses a block's edge.

    Attributes
    ----------
    cells
        The cells by which the intensity must be integrated, if any.
    block
        The number of each segment's block, counted through all sequences.
    counts
        The events in each segment and cell.
    """

    def __init__(
        self,
        level: AdaptiveLevel,
        intensity: Intensity,
        segments: Segments,
        events: Table,
        recorded: Bools,
    ) -> None:
        self._level = level
        self._intensity = intensity
        self._recorded = tensor(recorded)[:, None]
        self.cells = level.cells_of(intensity)
        self.counts = _counts(segments, events, self.cells) * recorded[:, None]
        begins = (np.diff(level.index(segments.start), prepend=-1) != 0) | segments.opens
        self.block = torch.from_numpy(np.cumsum(begins) - 1)
        self._opens = segments.opens[begins]
        self._block_counts = np.bincount(self.block, self.counts.sum(axis=1)).astype(float)
        self._continues = tensor(~begins)
        self._is_divided = not begins.all()
        self._running_counts = scan(self._continues.numpy(), self.counts)[0]
        self._earlier_counts = (self._running_counts - self.counts).sum(axis=1)

    def filter(self, params: Params, split: Split) -> Filtered:
        """Run the filter through every block."""
        dynamics = self._level.dynamics(self._intensity, params)
        background = split.background * self._recorded
        triggered = torch.zeros_like(background)
        if split.triggered is not None:
            triggered = split.triggered * self._recorded
        totals = self._by_block(background), self._by_block(triggered)
        run = partial(filter.run, self._block_counts, self._opens)
        states = by_hand(run, *totals, dynamics.regimes, dynamics.settings)
        share = None
        if split.triggered is not None:
            last_share = background_share(states, *totals).roll(1)
            share = torch.where(torch.from_numpy(self._opens), 1.0, last_share)
        return Filtered(dynamics, states, share, background, triggered)

    def _by_block(self, integrals: Tensor) -> Tensor:
        return integrals.new_zeros(len(self._opens)).index_add(0, self.block, integrals.sum(1))

    def predict(self, filtered: Filtered, totals_only: bool = False) -> Prediction:
        """Return the prediction for each segment's block."""
        by_block = predict(filtered.states, filtered.share, filtered.dynamics, totals_only)
        if not self._is_divided:
            return by_block
        return Prediction(*(part.index_select(-1, self.block) for part in by_block))

    def __call__(
        self, params: Params, filtered: Filtered, totals_only: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return each segment's slow part, and log E[Π level · exp(-∫ λ)] given all before it.

        If ``totals_only``, it is for a model that sees no places and no marks.
        """
        prediction = self.predict(filtered, totals_only)
        integrals = self._running(
            prediction.slow[:, None] * filtered.background + filtered.triggered
        )
        if self.cells is None or totals_only:
            counts = self._running_counts.sum(axis=1)
            running = self._log_marginal(counts, integrals.sum(1), prediction, filtered)
        else:
            shape = params["level_local_sd"] ** -2
            given = self._running_counts, integrals, prediction.shape, prediction.rate
            by_kind = local_noise.log_marginal(*given, shape, filtered.dynamics.ceiling)
            running = _mixed(by_kind, filtered.dynamics)
        if self._is_divided:
            running = running - running.roll(1) * self._continues
        return prediction.slow, running

    def compensator(self, filtered: Filtered) -> Tensor:
        """Return -log P(no further event) over each segment, if its events are at its start."""
        prediction = self.predict(filtered, totals_only=True)
        integrals = prediction.slow * filtered.background.sum(1) + filtered.triggered.sum(1)
        running = self._running(integrals)
        counts = self._running_counts.sum(axis=1)
        before = self._log_marginal(counts, running - integrals, prediction, filtered)
        return before - self._log_marginal(counts, running, prediction, filtered)

    def integral_law(self, filtered: Filtered) -> IntegralLaw:
        """Return the law of each segment's integral under its level, given all earlier events."""
        prediction = self.predict(filtered, totals_only=True)
        integrals = prediction.slow * filtered.background.sum(1) + filtered.triggered.sum(1)
        earlier = self._running(integrals) - integrals
        counts = self._earlier_counts
        ceiling = filtered.dynamics.ceiling
        chance = filtered.dynamics.settings[filter.WILD_CHANCE]
        if self._is_divided:
            usual, wild = gamma_marginal(counts, earlier, prediction, ceiling)
            chance = (chance.logit() + wild - usual).sigmoid()
        shapes, rates = prediction.shape + tensor(counts), prediction.rate + earlier
        return IntegralLaw(integrals, shapes, rates, chance, ceiling)

    def _running(self, values: Tensor) -> Tensor:
        """Sum from the start of each block."""
        return linear_scan(self._continues, values) if self._is_divided else values

    def _log_marginal(
        self, counts: Floats, integrals: Tensor, prediction: Prediction, filtered: Filtered
    ) -> Tensor:
        by_kind = gamma_marginal(counts, integrals, prediction, filtered.dynamics.ceiling)
        return _mixed(by_kind, filtered.dynamics)


def gamma_marginal(
    counts: Floats, integrals: Tensor, prediction: Prediction, ceiling: Tensor
) -> Tensor:
    """Return log E[level^count · exp(-level · integral)] if usual and if wild, ``[2, n]``."""
    gammas = torch.stack([prediction.shape.ravel(), prediction.rate.ravel()], dim=1)
    both = by_hand(partial(log_marginal, np.tile(counts, 2)), gammas, integrals.repeat(2), ceiling)
    return both.reshape(2, -1)


def _mixed(by_kind: Tensor, dynamics: Dynamics) -> Tensor:
    chance = dynamics.settings[filter.WILD_CHANCE]
    # The floor keeps the gradient finite when the chance is fixed at zero.
    return torch.logaddexp(by_kind[0] + (-chance).log1p(), by_kind[1] + (chance + 1e-300).log())


def _counts(segments: Segments, events: Table, cells: LevelCells | None) -> Floats:
    segment = segments.locate(events)
    if cells is None:
        return events.tally(segment, len(segments))[:, None].astype(float)
    slot = np.where(segment >= 0, segment * len(cells) + cells.locate(events), -1)
    return events.tally(slot, len(segments) * len(cells)).reshape(-1, len(cells)).astype(float)


def predicted_level(
    level: AdaptiveLevel, intensity: Intensity, data: Observation, moments: Table
) -> Terms:
    """Return the slow part and the level's mean at some moments, as of the start of each block.

    Past the end of the record the level learns nothing.
    """
    window, last = data.window, np.nextafter(moments.time.max(), np.inf)
    start = np.maximum(window.since, min(moments.time.min(), window.start.min()))
    whole = Window(window.since, start, np.maximum(window.end, last), window.gaps)
    segments = level.segments(whole, intensity.earliest, np.union1d(window.end, window.gaps))
    recorded = window.recorded(segments.start) & (segments.start < window.end[segments.sequence])
    likelihood = AdaptiveLikelihood(level, intensity, segments, data.table, recorded)
    terms = intensity.split_terms(data.table, data.table[:0], segments, likelihood.cells)
    segment = torch.from_numpy(segments.following(moments))

    def predicted(params: Params) -> tuple[Tensor, Tensor]:
        slow, shape, rate = likelihood.predict(likelihood.filter(params, terms(params)))
        return slow[segment], (shape[0] / rate[0])[segment]

    return predicted
