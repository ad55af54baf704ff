"""The level that follows a changing world.

    λ(t, s, k) = level_b · local_b(s, k) · (slow_b · background(t, s, k) + excitation(t, s, k))

in block b. ``slow`` is the filter's prediction from earlier blocks. It leaves excitation alone, so
that ``branching`` keeps its meaning through a lasting shift. ``level`` is gamma, with the fast
part's prediction as its mean and all that the filter does not know as its variance; in a wild block
that variance is far larger. ``local`` is gamma with mean 1, independently in each cell. Both are
integrated out of the likelihood.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.stored import storable
from bayes_stpp.data.window import Window
from bayes_stpp.intensities.base import Intensity, Params
from bayes_stpp.intensities.level import filter
from bayes_stpp.intensities.level.blocks import Level, ceiling
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.ops.arrays import Floats, tensor


class Regime(NamedTuple):
    """How the world may behave for a while. Rates are by day.

    The slow part's steps have the variance (``walk`` · level_walk)² + ``shock``². The fast part and
    the noise are ``noise`` times as wide as ``level_sd``. The slope takes up ``trend`` of each
    correction. A switch enters it with odds ``entry``, and it lasts ``days`` on average.
    """

    walk: float = 1.0
    shock: float = 0.0
    noise: float = 1.0
    trend: float = 0.0
    entry: float = 1.0
    days: float = 330.0


#: Nine ordinary regimes surround the fitted parameters. The other five do not shrink with
#: ``level_walk``, so that calm training cannot rule out a later shock or steady growth. They are
#: part of the model of every stored fit, so a change needs a new class.
_REGIMES = Regime(
    *np.transpose(
        [
            *(
                Regime(walk, shock, noise, entry=odds * noise_odds)
                for walk, shock, odds in ((0.4, 0.0, 3), (1.0, 0.0, 4), (2.0, 0.015, 2))
                for noise, noise_odds in ((0.5, 1.0), (1.0, 2.0), (2.0, 0.7))
            ),
            Regime(2.0, 0.05, entry=3.0, days=40),
            Regime(2.0, 0.15, entry=1.5, days=40),
            Regime(1.0, 0.03, noise=4.0, entry=1.5, days=40),
            Regime(1.0, 0.015, trend=0.7, entry=1.8, days=165),
            Regime(2.0, 0.05, trend=0.25, entry=2.2, days=40),
        ]
    )
)
#: The share of a slope that is left after a day, and the most that it may be in a day.
_DAMPING, _SLOPE_CAP = 0.975, 0.08
#: Offspring that take longer than a block cannot multiply within it, so their ceiling is up to
#: this many times higher.
_HEADROOM = 5.0


class Dynamics(NamedTuple):
    """The filter's ``regimes`` and ``settings``, and the most that a block's level may be."""

    regimes: Any
    settings: Any
    ceiling: Any


class Prediction(NamedTuple):
    """The slow part in a block, and the gamma laws of its level: usual and wild, ``[2, ...]``."""

    slow: Any
    shape: Any
    rate: Any


@storable("adaptive level")
@dataclass(frozen=True)
class AdaptiveLevel(Level):
    """The level starts at 1 at the time ``start``, and learns from all that follows.

    Attributes
    ----------
    cells
        Where there is local noise; ``None`` if the events are too sparse to show any.
    walk
        The prior median of ``level_walk``; ``None`` in formats 2 and 3, whose prior was fixed.
    """

    start: float
    cells: LevelCells | None = None
    walk: float | None = None

    def first(self, window: Window) -> Floats:
        return np.minimum(window.start, self.start)

    def cells_of(self, intensity: Intensity) -> LevelCells | None:
        """Return the cells with local noise, if the intensity can be integrated over them."""
        return self.cells if intensity.is_divisible else None

    def dynamics(self, intensity: Intensity, params: Params) -> Dynamics:
        """Work out the filter's constants from one value of the parameters."""
        critical = ceiling(intensity.growth(params))
        local_variance = tensor(0.0)
        if (cells := self.cells_of(intensity)) is not None:
            local_variance = cells.concentration * params["level_local_sd"] ** 2
        highest = critical
        if (delay := intensity.delay(params)) is not None:
            highest = critical * (1 + (_HEADROOM - 1) * delay / (delay + 2 * self.block))
        return Dynamics(*self.constants(params, critical, local_variance), highest)

    def constants(
        self, params: Params, critical: Tensor, local_variance: Tensor, regimes: Regime = _REGIMES
    ) -> tuple[Tensor, Tensor]:
        """Return the filter's table of regimes, and its settings."""
        days = self.block if self.clock.dated else 1.0
        walk = (params["level_walk"] * tensor(regimes.walk)) ** 2 + tensor(regimes.shock) ** 2
        variance = (params["level_sd"] * tensor(regimes.noise)) ** 2
        entry = regimes.entry / np.sum(regimes.entry)
        fixed = tensor([regimes.trend, entry, -np.expm1(-days / regimes.days)])
        gain = params["level_gain"]
        learned = torch.stack([days * walk, gain * variance, (1 - gain) * variance])
        settings = [
            torch.exp(-self.block / params["level_memory"]),
            critical,
            params["level_wild_chance"],
            params["level_wild_sd"] ** 2,
            local_variance,
            tensor(_DAMPING**days),
            tensor(min(_SLOPE_CAP * days, 0.5)),
        ]
        return torch.cat([learned, fixed]).T, torch.stack(settings)


def mean_of(states: Any, column: int) -> Any:
    """Average one column of states, ``[..., regimes, 7]``, over the regimes."""
    return (states[..., filter.WEIGHT] * states[..., column]).sum(-1)


def predict(
    states: Tensor, share: Tensor | None, dynamics: Dynamics, local: bool = False
) -> Prediction:
    """Collapse the regimes, by matching the mean and the variance of the level.

    Parameters
    ----------
    share
        The background's share of the last block's intensity. ``None`` stands for an intensity that
        has no such part; the slow part is then folded into the level.
    local
        Whether to count local noise as a part of the level, as a model of totals alone must.
    """
    slows, fasts, _, slow_variance, covariance, fast_variance, weight = states.unbind(-1)
    slow = (weight * slows).sum(-1, keepdim=True)
    fast = (weight * fasts).sum(-1, keepdim=True)
    reach = 1.0 if share is None else share[..., None]
    within = reach * (reach * slow_variance + 2 * covariance) + fast_variance
    between = (reach * (slows / slow - 1) + fasts / fast - 1) ** 2
    variance = (weight * (within + between + dynamics.regimes[..., filter.NOISE])).sum(-1)
    if local:
        variance = variance + dynamics.settings[..., filter.LOCAL_VARIANCE]
    wild = filter.WILD_FACTOR * variance + dynamics.settings[..., filter.WILD_VARIANCE]
    shape = 1 / torch.stack([variance, wild])
    if share is None:
        return Prediction(torch.ones_like(variance), shape, shape / (slow * fast)[..., 0])
    return Prediction(slow[..., 0], shape, shape / fast[..., 0])


def background_share(states: Tensor, background: Tensor, triggered: Tensor) -> Tensor:
    """Return the background's share of each block's intensity; 1 if it was not recorded."""
    untriggered = mean_of(states, filter.SLOW) * background + 1e-30
    return untriggered / (untriggered + triggered.clamp(min=0))
