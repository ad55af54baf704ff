"""The law of each bin's total, given the earlier totals and what was expected of them.

It is a mixture of negative binomials: for each regime of the shared filter in
:mod:`bayes_stpp.intensities.level`, one for a usual bin and one for a wild one. Collapsed to their
moments, regimes that are rare but wide would blur every ordinary bin. Fits in formats 1 to 3 have
the anchored level instead.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.level import filter
from bayes_stpp.intensities.level.adaptive import AdaptiveLevel, Dynamics, Regime
from bayes_stpp.intensities.level.anchored import LevelLikelihood
from bayes_stpp.intensities.level.blocks import Level
from bayes_stpp.models.sihp.pochhammer import log_mixture
from bayes_stpp.models.sihp.total_paths import SURGE, Noise
from bayes_stpp.ops.adjoint import by_hand
from bayes_stpp.ops.arrays import Floats, Ints, tensor
from bayes_stpp.ops.scan import linear_scan

#: A simulated anchored level looks back this many times its memory; older counts weigh under 1e-5.
_MEMORIES = 12
#: The regimes for blocks shorter than a day. Hour by hour, a storm or a holiday strays many times
#: as far as ordinary days do, and is soon over. Without regimes of their own, a few such days would
#: set ``level_sd``. Their shocks let a stray that goes on become a lasting shift. These are
#: part of the model of every stored fit.
_WITHIN_DAYS = Regime(
    *np.transpose(
        [
            Regime(entry=10, days=14),
            Regime(shock=0.06, noise=4, entry=2, days=2 / 3),
            Regime(shock=0.15, noise=16, entry=1, days=1 / 2),
            Regime(shock=0.06, entry=3, days=14),
            Regime(shock=0.2, entry=1, days=2),
            Regime(shock=0.03, trend=0.5, entry=1, days=6),
        ]
    )
)


class Law(NamedTuple):
    """A mixture of gammas, for a level or for the Poisson mean of a total.

    It has each component's chance, mean and relative variance, ``[components, bins]``.
    """

    chance: Any
    mean: Any
    excess: Any

    def log_mass(self, trips: Floats) -> Tensor:
        """Return the log probability of each bin's total plus log N!, which the split cancels."""
        return log_mixture(trips, *self)

    def draw(self, rng: np.random.Generator) -> Ints:
        """Draw a total for each column of arrays."""
        bins = np.arange(self.mean.shape[1])
        component = (self.chance.cumsum(0)[:-1] < rng.random(len(bins))).sum(0)
        excess = np.maximum(self.excess[component, bins], 1e-12)
        return rng.poisson(rng.gamma(1 / excess, excess) * self.mean[component, bins])


class Totals:
    """Totals with no level, on the bins with these ``edges``.

    Attributes
    ----------
    block
        The number of each bin's block of the level, and one more entry that ends the last.
    """

    def __init__(self, edges: Floats) -> None:
        self.block: Ints = np.zeros(len(edges), np.int64)

    def law(self, params: Params, totals: Floats, usual: Tensor, highest: Tensor) -> Law:
        """Predict each bin's level from earlier ``totals`` and their ``usual`` values."""
        ones = usual.new_ones(1, len(usual))
        return Law(ones, ones, 0 * ones)

    def noise(self, params: Params, highest: Tensor, shares: bool) -> Noise:
        """Gather what simulation needs."""
        return Noise(float(params.get("dispersion", 0.0)), np.empty((0, 0)), np.empty(0))

    def learns_from(self, params: Params, first: int) -> int:
        """Return the earliest bin that bears on the level in bin ``first``."""
        return first


class AnchoredTotals(Totals):
    """Totals under a gamma level that is anchored at 1."""

    def __init__(self, edges: Floats, level: Level) -> None:
        middles = (edges[1:] + edges[:-1]) / 2
        self._level = level
        self._segments = Segments(np.zeros(len(middles), np.int64), middles, edges[1:])
        self.block = np.append(level.index(middles), 0)

    def law(self, params: Params, totals: Floats, usual: Tensor, highest: Tensor) -> Law:
        likelihood = LevelLikelihood(self._level, self._segments, totals.astype(int))
        shape, rate = likelihood.gamma(params, usual).unbind(1)
        mean = torch.minimum(shape / rate, highest)
        chance = torch.stack([1 - params["level_surge"], params["level_surge"]])[:, None]
        excess = torch.stack([1 / shape, SURGE / shape])
        return Law(chance.expand_as(excess), mean.expand_as(excess), excess)

    def noise(self, params: Params, highest: Tensor, shares: bool) -> Noise:
        plain = super().noise(params, highest, shares)
        return plain._replace(
            highest=float(highest),
            surge=float(params["level_surge"]),
            shares=shares,
            mass=float(params["level_sd"]) ** -2,
            gain=float(params["level_gain"]),
            discount=math.exp(-self._level.block / float(params["level_memory"])),
        )

    def learns_from(self, params: Params, first: int) -> int:
        reach = _MEMORIES * float(params["level_memory"]) / self._level.block
        return int(np.searchsorted(self.block[:first], self.block[first] - reach))


class AdaptiveTotals(Totals):
    """Totals under the shared level, which starts afresh at the time ``start``.

    ``rate`` is the training trips in a unit of time.
    """

    def __init__(self, edges: Floats, level: AdaptiveLevel, start: float, rate: float) -> None:
        middles = (edges[1:] + edges[:-1]) / 2
        self._level = level
        self._trips = rate * level.block
        self._start = int(np.searchsorted(middles, start))
        opens = np.isin(np.arange(len(middles)), (0, self._start))
        begins = (np.diff(level.index(middles), prepend=-1) != 0) | opens
        self._opens = opens[begins]
        self._continues = tensor(~begins)
        self.block = np.append(np.cumsum(begins) - 1, 0)

    def _dynamics(self, params: Params, highest: Tensor) -> Dynamics:
        level = self._level
        own = {**params, "level_wild_chance": params["level_surge"]}
        # Dispersion adds this much to the relative variance of a typical total.
        added = params.get("dispersion", tensor(0.0)) / self._trips
        if not level.clock.dated or level.block >= 1:
            return Dynamics(*level.constants(own, highest, added), highest)
        # No regime's spread passes 1, beyond which a few paths would make a forecast's mean.
        noise: Any = tensor(_WITHIN_DAYS.noise)
        noise = noise / (1 + (noise * params["level_sd"]) ** 4) ** 0.25
        regimes = _WITHIN_DAYS._replace(noise=noise)
        return Dynamics(*level.constants(own, highest, added, regimes), highest)

    def law(self, params: Params, totals: Floats, usual: Tensor, highest: Tensor) -> Law:
        dynamics = self._dynamics(params, highest)
        block = torch.from_numpy(self.block[:-1])
        expected = usual.new_zeros(len(self._opens)).index_add(0, block, usual)
        run = partial(filter.run, np.bincount(block, totals).astype(float), self._opens)
        states = by_hand(run, expected, 0 * expected.detach(), dynamics.regimes, dynamics.settings)
        slow, fast, _, slow_variance, covariance, fast_variance, weight = states.permute(2, 1, 0)
        variance = slow_variance + 2 * covariance + fast_variance
        variance = variance + dynamics.regimes[:, filter.NOISE, None]
        wild = filter.WILD_FACTOR * variance + dynamics.settings[filter.WILD_VARIANCE]
        chance = torch.cat([weight * (1 - params["level_surge"]), weight * params["level_surge"]])
        shape = 1 / torch.cat([variance, wild])
        rate = shape / (slow * fast).repeat(2, 1)
        if len(self._opens) < len(usual):  # A bin also learns from earlier bins of its own block.
            chance = chance[:, block]
            shape = shape[:, block] + self._earlier_in_block(tensor(totals))
            rate = rate[:, block] + self._earlier_in_block(usual)
        return Law(chance, torch.minimum(shape / rate, highest), 1 / shape)

    def _earlier_in_block(self, values: Tensor) -> Tensor:
        return linear_scan(self._continues, values) - values

    def noise(self, params: Params, highest: Tensor, shares: bool) -> Noise:
        regimes, settings, _ = self._dynamics(params, highest)
        return Noise(
            float(params.get("dispersion", 0.0)),
            regimes.detach().contiguous().numpy(),
            settings.detach().numpy(),
            float(highest),
            float(params["level_surge"]),
            shares,
        )

    def learns_from(self, params: Params, first: int) -> int:
        return self._start
