"""The networks' weights when the mixture modulates a background.

    f(m, l) = exp(total(m) + static(l)) · Σ_r share_r(m) · exp(pattern_sd · contrast_r(l))

The time network has one output for each pattern, and each part of the week adds effects of its own.
The outputs' mean gives ``total``, and their softmax the shares. Likewise the mean of the place
network's outputs gives ``static``, and their departures from it, with the districts' effects, the
contrasts. The background already has a course and a surface, so ``total`` and ``static`` have small
scales of their own. With ``pattern_sd`` at 0, every place keeps the same hours.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.intensities.background.calendar import weekday
from bayes_stpp.intensities.base import Params
from bayes_stpp.models.deep_mixture.fusion import ProductFusion
from bayes_stpp.models.deep_mixture.points import Times
from bayes_stpp.ops.arrays import tensor

#: A priori the shares' logits spread by about 1.4, so that two or three patterns share an hour.
_SHARPNESS = 2.5
#: ``week_effect`` has a value every so many hours from Monday. Gaussians of this many knots' width
#: join those values and keep their variance.
KNOT_HOURS, _KNOT_WIDTH = 3, 0.56
WEEK_KNOTS = 7 * 24 // KNOT_HOURS


class PatternNetworks(ProductFusion):
    """The product fusion's networks, with their outputs scaled as departures from a background."""

    def shares_in_time(self, times: Times, points: range) -> Callable[[Params], Tensor]:
        """Prepare exp(total) · share at some time points, ``[points, patterns]``."""
        outputs, rows = self._time_outputs(times.features(points))
        knots = torch.zeros(0)
        if "weekend" in times.cycles:
            # Points with the same features are at the same time of the week.
            first = np.unique(rows.numpy(), return_index=True)[1]
            knots = _week_knots(times, np.array(points)[first])

        def weights(params: Params) -> Tensor:
            logits = outputs(params)
            if len(knots):
                logits = logits + knots @ params["week_effect"]
            total = params["hours_sd"] * _common(logits)
            return ((_SHARPNESS * logits).log_softmax(1) + total).exp().index_select(0, rows)

        return weights

    def place_weights(self, params: Params) -> Tensor:
        outputs = self._place_outputs(params)
        static = params["places_sd"] * _common(outputs)
        if "point_effect" in params:
            static = static + params["point_effect"][:, None]
        outputs = outputs + self._district_effects(params)
        return (static + params["pattern_sd"] * (outputs - outputs.mean(1, keepdim=True))).exp()


def _common(outputs: Tensor) -> Tensor:
    """Return the outputs' mean, scaled to the prior spread of one of them."""
    return outputs.sum(1, keepdim=True) / math.sqrt(outputs.shape[1])


def _week_knots(times: Times, points: np.ndarray) -> Tensor:
    """Return each knot's weight at each time point, ``[points, knots]``."""
    wall = times.clock.local(times.origin + (points + 0.5) * times.step)
    position = (weekday(wall) + wall % 1) * 24 / KNOT_HOURS
    gaps = (position[:, None] - np.arange(WEEK_KNOTS) + WEEK_KNOTS / 2) % WEEK_KNOTS
    return tensor(np.exp(-(((gaps - WEEK_KNOTS / 2) / _KNOT_WIDTH) ** 2) / 2).round(12))
