"""Each district's offspring, from the shared values and its own departures from them.

Departures are taken less their mean, so the shared values are those of a typical district, and the
data pin them down whether or not districts differ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.models.hawkes.intensity import spectral_radius
from bayes_stpp.models.hawkes.model import spectral_radii
from bayes_stpp.ops.arrays import tensor

_NAMES = (
    "branching",
    "time_scale",
    "spillover",
    "district_branching",
    "district_delay",
    "district_spillover",
    "district_destination",
)


class Dynamics(NamedTuple):
    """The offspring of an event in each district, at one value or with a first axis of draws.

    Attributes
    ----------
    factor
        The factor on the shared ``branching``.
    branching, time_scale
        The number of local offspring, and their mean delay. With marks it is a spectral radius.
    spillover
        The offspring that fall anywhere in a district, ``[..., source, target]``.
    """

    factor: Tensor
    branching: Tensor
    time_scale: Tensor
    spillover: Tensor

    @classmethod
    def at(cls, params: Params, floor: float) -> "Dynamics":
        """Work them out at one value. No delay is under the data's resolution, ``floor``."""
        return cls._of(params, spectral_radius(params["branching"]), floor)

    @classmethod
    def drawn(cls, draws: Draws, floor: float) -> "Dynamics":
        """Work them out for every draw."""
        params = {name: tensor(draws[name]) for name in _NAMES}
        return cls._of(params, tensor(spectral_radii(draws["branching"])), floor)

    @classmethod
    def _of(cls, params: Params, radius: Tensor, floor: float) -> "Dynamics":
        radius, spillover = radius[..., None], params["spillover"][..., None]
        factor = _odds_factor(radius, params["district_branching"])
        branching = radius * factor
        time_scale = time_scales(params, floor)
        # Spillover takes a share of what local offspring leave below one, so all stay subcritical.
        room = (1 - branching).clamp(min=0)
        spilled = room * spillover * _odds_factor(spillover, params["district_spillover"])
        return cls(
            factor, branching, time_scale, spilled[..., None] * params["district_destination"]
        )

    @property
    def interaction(self) -> Tensor:
        """All offspring, ``[..., source, target]``, as if local ones never crossed a border."""
        return torch.diag_embed(self.branching) + self.spillover


def time_scales(params: Params, floor: float) -> Tensor:
    """Return each district's mean delay."""
    above = params["time_scale"][..., None] - floor
    return floor + above * _ratios(params["district_delay"])


def _ratios(departures: Tensor) -> Tensor:
    return (departures - departures.mean(-1, keepdim=True)).exp()


def _odds_factor(share: Tensor, departures: Tensor) -> Tensor:
    """Return the factor on a share that moves its log odds by each departure."""
    ratios = _ratios(departures)
    return ratios / (1 + (ratios - 1) * share.clamp(max=1))
