"""The networks' weights when the mixture modulates a background.

    f(m, l) = exp(total(m) + static(l)) · Σ_r share_r(m) · exp(pattern_sd · contrast_r(l))

The time network has one output for each pattern. Their mean gives ``total``, and a softmax of them
the shares. Likewise the mean of the place network's outputs gives ``static``, and their departures
from it the contrasts. The background already has a course and a surface, so ``total`` and ``static``
have small scales of their own. With ``pattern_sd`` at 0, every place keeps the same hours.
"""

import math
from collections.abc import Callable

from torch import Tensor

from bayes_stpp.intensities.base import Params
from bayes_stpp.models.deep_mixture.fusion import ProductFusion
from bayes_stpp.ops.arrays import Floats

#: A priori the shares' logits spread by about 1.4, so that two or three patterns share an hour.
_SHARPNESS = 2.5


class PatternNetworks(ProductFusion):
    """The product fusion's networks, with their outputs scaled as departures from a background."""

    def time_weights(self, times: Floats) -> Callable[[Params], Tensor]:
        outputs, rows = self._time_outputs(times)

        def weights(params: Params) -> Tensor:
            logits = outputs(params)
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
