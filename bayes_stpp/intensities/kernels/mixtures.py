"""The built-in kernels: mixtures of exponentials in time, and of round Gaussians in space.

    time:   f(lag) = Σ_k w_k · exp(-lag / τ_k) / τ_k     Σ_k w_k τ_k  = time_scale
    space:  g(r)   = Σ_k w_k · N(r; 0, σ_k² I)           Σ_k w_k σ_k² = space_scale²

The components' scales are evenly spaced in the logarithm over ``decades`` powers of ten, and then
stretched to meet the condition on the right. So the scale is the mean delay, or the standard
deviation of the offset, however heavy the tail. Only what exceeds the data's resolution is spread
out, so no component is narrower than that. With no decades every one is the plain kernel.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from bayes_stpp.data.region import Region
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.kernels.base import Kernel, Shape, SpaceKernel, TimeKernel
from bayes_stpp.ops.arrays import Floats, choose, tensor

#: Factors below exp(-200) would only slow the processor down.
_STEEPEST = 200.0
#: The prior of the decades, and their start. A Gaussian's variance spans twice as many.
_DECADES = {"time": ("Gamma(3, 1)", 3.0), "space": ("Gamma(3, 2)", 1.5)}
_NOUNS = {"time": "delay", "space": "distance"}


class ScaleMixture(Kernel):
    """A kernel with a few components that differ only in scale."""

    def ladder(self, params: Params) -> tuple[Tensor, Tensor]:
        """Return the components' scales and weights, ``[..., components]``."""
        scale = params[f"{self.axis}_scale"][..., None]
        return scale, torch.ones_like(scale)

    def mass_at_nodes(self, x: Tensor, step: float, params: Params) -> Tensor:
        return self.mass(x, params)

    def _drawn_scales(self, params: Mapping[str, Floats], rng: np.random.Generator) -> Floats:
        scales, weights = self.ladder({name: tensor(value) for name, value in params.items()})
        rows = np.arange(len(scales))
        return scales.numpy()[rows, choose(weights.numpy(), rows, rng)]


class _Exponentials(ScaleMixture, TimeKernel):
    def density(self, lag: Tensor, params: Params) -> Tensor:
        scales, weights = self.ladder(params)
        return (weights / scales * _decay(lag[..., None] / scales)).sum(-1)

    def mass(self, lag: Tensor, params: Params) -> Tensor:
        scales, weights = self.ladder(params)
        return (weights * _spent(lag[..., None] / scales)).sum(-1)

    def sample(self, params: Mapping[str, Floats], rng: np.random.Generator) -> Floats:
        return rng.exponential(self._drawn_scales(params, rng))

    def exponentials(self, params: Params) -> tuple[Tensor, Tensor]:
        scales, weights = self.ladder(params)
        return 1 / scales, weights

    def sample_between(
        self, low: Floats, high: Floats, params: Params, rng: np.random.Generator
    ) -> Floats:
        scales, weights = (part.numpy() for part in self.ladder(params))
        spent, rows = -np.expm1((low - high)[:, None] / scales), np.arange(len(low))
        term = choose(weights * np.exp(-low[:, None] / scales) * spent, rows, rng)
        return low - scales[rows, term] * np.log1p(-spent[rows, term] * rng.random(len(low)))


class _Gaussians(ScaleMixture, SpaceKernel):
    def density(self, distance: Tensor, params: Params) -> Tensor:
        scales, weights = self.ladder(params)
        areas = 2 * scales**2
        return (weights / (math.pi * areas) * _decay(distance[..., None] ** 2 / areas)).sum(-1)

    def mass(self, distance: Tensor, params: Params) -> Tensor:
        scales, weights = self.ladder(params)
        return (weights * _spent(distance[..., None] ** 2 / (2 * scales**2))).sum(-1)

    def sample(self, params: Mapping[str, Floats], rng: np.random.Generator) -> Floats:
        return rng.rayleigh(self._drawn_scales(params, rng))

    def inside(self, region: Region, centres: Floats, params: Params) -> Floats:
        scales, weights = (part.numpy() for part in self.ladder(params))
        masses = region.boundary.gaussian_mass(centres.repeat(scales.shape[1], 0), scales.ravel())
        return (weights * masses.reshape(scales.shape)).sum(axis=1)


class _Spread(ScaleMixture):
    """Components over a learned range of scales."""

    components: int

    def priors(self) -> dict[str, Any]:
        prior, start = _DECADES[self.axis]
        meaning = f"powers of ten from the least scale of {_NOUNS[self.axis]} to the greatest"
        return {f"{self.axis}_decades": Shape(prior, meaning, start, absent=0.0)}

    def _log_scales(self, params: Params) -> Tensor:
        steps = tensor(np.linspace(-math.log(10), 0, self.components))
        return params[f"{self.axis}_decades"][..., None] * steps

    def _stretched(self, params: Params, weights: Tensor) -> tuple[Tensor, Tensor]:
        power = 1 if self.axis == "time" else 2
        moment = params[f"{self.axis}_scale"][..., None] ** power
        floor = torch.minimum(params[f"{self.axis}_floor"][..., None] ** power, moment)
        relative = _decay(-power * self._log_scales(params))
        relative = relative / (weights * relative).sum(-1, keepdim=True)
        scales = (floor + (moment - floor) * relative) ** (1 / power)
        return scales, weights.expand_as(scales)


class _PowerLaw(_Spread):
    components: int = Field(12, ge=2, le=64)

    def priors(self) -> dict[str, Any]:
        median, spread = (1.1, 0.4) if self.axis == "time" else (3.0, 0.3)
        prior = f"LogNormal({math.log(median)}, {spread})"
        meaning = f"the density falls as {_NOUNS[self.axis]} to minus this power"
        exponent = Shape(prior, meaning, median, absent=median)
        return {f"{self.axis}_exponent": exponent} | super().priors()

    def ladder(self, params: Params) -> tuple[Tensor, Tensor]:
        dimensions = 1 if self.axis == "time" else 2
        slope = dimensions - params[f"{self.axis}_exponent"][..., None]
        return self._stretched(params, (slope * self._log_scales(params)).softmax(-1))


class _Learned(_Spread):
    components: int = Field(5, ge=2, le=64)

    def priors(self) -> dict[str, Any]:
        count, meaning = self.components, f"share of offspring at each scale of {_NOUNS[self.axis]}"
        weights = Shape(f"Dirichlet({[1.0] * count})", meaning, 1 / count, size=count)
        return {f"{self.axis}_weights": weights} | super().priors()

    def ladder(self, params: Params) -> tuple[Tensor, Tensor]:
        return self._stretched(params, params[f"{self.axis}_weights"])


class Exponential(_Exponentials):
    """f(lag) = exp(-lag / time_scale) / time_scale."""

    name: ClassVar[str] = "exponential"


class TimePowerLaw(_PowerLaw, _Exponentials):
    """f falls as lag^-time_exponent over ``time_decades``: w_k ∝ τ_k^(1 - time_exponent)."""

    name: ClassVar[str] = "power-law"


class TimeMixture(_Learned, _Exponentials):
    """Exponentials over ``time_decades``, with the learned ``time_weights``."""

    name: ClassVar[str] = "mixture"


class Gaussian(_Gaussians):
    """g(r) = N(r; 0, space_scale² I)."""

    name: ClassVar[str] = "gaussian"


class SpacePowerLaw(_PowerLaw, _Gaussians):
    """g falls as r^-space_exponent over ``space_decades``: w_k ∝ σ_k^(2 - space_exponent)."""

    name: ClassVar[str] = "power-law"


class SpaceMixture(_Learned, _Gaussians):
    """Gaussians over ``space_decades``, with the learned ``space_weights``."""

    name: ClassVar[str] = "mixture"


def _decay(x: Tensor) -> Tensor:
    return torch.exp(-x.clamp(max=_STEEPEST))


def _spent(x: Tensor) -> Tensor:
    return -torch.expm1(-x.clamp(max=_STEEPEST))
