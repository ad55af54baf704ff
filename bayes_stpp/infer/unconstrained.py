"""The parameters and their joint prior as functions of one unconstrained vector.

Pyro's distributions cost about 0.4 ms each with their gradients, which in all rivals a city's
likelihood. The common families are therefore evaluated together, and only the rest one by one:

- a normal or log-normal prior is normal in its unconstrained coordinates;
- a gamma prior has the log density (shape - 1) u - rate · exp(u);
- a prior on an interval, or on a simplex by stick breaking, squashes each coordinate u to
  z = sigmoid(u - offset). Beta, Dirichlet and the Jacobians are all sums of a log z + b log(1 - z).
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Gamma, Independent, LogNormal, Normal, biject_to

from bayes_stpp.core.parameter import Parameter
from bayes_stpp.distributions.truncated import Truncated
from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, tensor


class _Squashed(NamedTuple):
    """Coordinates with the value low + width · z, and the log density a log z + b log(1 - z).

    The Jacobian adds 1 to ``a`` and ``jacobian_b`` to ``b``. Where ``precision`` is positive, the
    value also has a log-normal density about ``log_median``.
    """

    offset: Any = 0.0
    low: Any = 0.0
    width: Any = 1.0
    a: Any = 0.0
    b: Any = 0.0
    jacobian_b: Any = 1.0
    log_median: Any = 0.0
    precision: Any = 0.0


class UnconstrainedPrior:
    """The learned parameters, laid end to end.

    Attributes
    ----------
    sites, shapes
        The part of the vector that each takes, and its shape there.
    """

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.priors = {name: p.distribution for name, p in parameters.items() if not p.fixed}
        self.transforms = {name: biject_to(prior.support) for name, prior in self.priors.items()}
        self.shapes = {n: t.inverse_shape(parameters[n].shape) for n, t in self.transforms.items()}
        self.sites: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.sites[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)
        self._sort_by_family()
        # The normalising constants come from Pyro's own densities, at a point central to each.
        self._constants = {True: 0.0, False: 0.0}
        centre = self.split(tensor(self._mean))
        for jacobian in self._constants:
            exact = sum(float(self._singly(n, centre[n], jacobian)[1]) for n in self._common)
            self._constants[jacobian] = exact - self._together(jacobian, self._mean)[0][0]

    def _sort_by_family(self) -> None:
        self._mean = np.zeros(self.size)
        self._precision = np.zeros(self.size)
        self._power = np.zeros(self.size)
        self._rate = np.zeros(self.size)
        self._simplexes: dict[str, slice] = {}
        self._common: list[str] = []
        self._rest: list[str] = []
        is_logged = np.zeros(self.size, bool)
        is_squashed = np.zeros(self.size, bool)
        table = np.zeros((len(_Squashed._fields), self.size))
        for name, prior in self.priors.items():
            base = prior.base_dist if isinstance(prior, Independent) else prior
            site = self.sites[name]
            if isinstance(base, Normal | LogNormal):
                self._mean[site] = base.loc.ravel()
                self._precision[site] = base.scale.ravel() ** -2
                is_logged[site] = isinstance(base, LogNormal)
            elif isinstance(base, Gamma):
                self._power[site] = base.concentration.ravel()
                self._rate[site] = base.rate.ravel()
                is_logged[site] = True
            elif (squashed := _squashed(base)) is not None:
                first = int(is_squashed.sum())
                is_squashed[site] = True
                for row, value in zip(table, squashed, strict=True):
                    row[site] = value
                if isinstance(base, Dirichlet):
                    self._simplexes[name] = slice(first, int(is_squashed.sum()))
            else:
                self._rest.append(name)
                continue
            self._common.append(name)
        self._logged = np.flatnonzero(is_logged)
        self._squashed = np.flatnonzero(is_squashed)
        self._table = _Squashed(*table[:, is_squashed])

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """Cut ``[..., size]`` vectors into each parameter's coordinates."""
        return {name: self._part(vector, name) for name in self.sites}

    def _part(self, vector: Tensor, name: str) -> Tensor:
        return vector[..., self.sites[name]].reshape((*vector.shape[:-1], *self.shapes[name]))

    def __call__(self, vector: Tensor, jacobian: bool) -> tuple[dict[str, Tensor], Tensor]:
        """Return the parameters, and their log density; with ``jacobian``, that of the vector."""
        density, *values = by_hand(partial(self._together, jacobian), vector)
        params = dict(zip(self._common, values, strict=True))
        for name in self._rest:
            params[name], term = self._singly(name, self._part(vector, name), jacobian)
            density = density + term
        return params, density

    def _singly(self, name: str, part: Tensor, jacobian: bool) -> tuple[Tensor, Tensor]:
        value = self.transforms[name](part)
        density = self.priors[name].log_prob(value)
        if jacobian:
            density = density + self.transforms[name].log_abs_det_jacobian(part, value).sum()
        return value, density

    def _together(self, jacobian: bool, vector: Floats) -> tuple[tuple, Pullback]:
        values = vector.copy()
        gradient = (self._mean - vector) * self._precision
        density = self._constants[jacobian] + (vector - self._mean) @ gradient / 2
        values[self._logged] = np.exp(vector[self._logged])
        density += self._power @ vector - self._rate @ values
        gradient += self._power - self._rate * values
        if not jacobian:
            density -= vector[self._logged].sum()
            gradient[self._logged] -= 1

        table = self._table
        a = table.a + jacobian
        b = table.b + jacobian * table.jacobian_b
        u = vector[self._squashed] - table.offset
        log_z = special.log_expit(u)
        log_rest = special.log_expit(-u)
        z = np.exp(log_z)
        rest = np.exp(log_rest)
        scaled = table.low + table.width * z
        scaled_by_u = table.width * z * rest
        values[self._squashed] = scaled
        density += a @ log_z + b @ log_rest
        gradient[self._squashed] += a * rest - b * z

        is_log_normal = table.precision > 0
        logs = np.log(scaled, out=np.zeros_like(scaled), where=is_log_normal)
        density -= (logs - table.log_median) ** 2 @ table.precision / 2 + logs.sum()
        by_log = -(logs - table.log_median) * table.precision - is_log_normal
        gradient[self._squashed] += by_log / np.where(is_log_normal, scaled, 1) * scaled_by_u

        weights = {
            name: np.exp(np.append(log_z[sticks], 0) + np.append(0, log_rest[sticks].cumsum()))
            for name, sticks in self._simplexes.items()
        }

        def pullback(of_density: Floats, *of_values: Floats) -> tuple[Floats]:
            total = np.zeros(self.size)
            by_stick = np.zeros(len(u))
            for name, cotangent in zip(self._common, of_values, strict=True):
                if name in weights:
                    sticks = self._simplexes[name]
                    shares = cotangent * weights[name]
                    later = shares[:0:-1].cumsum()[::-1]
                    by_stick[sticks] = shares[:-1] * rest[sticks] - later * z[sticks]
                else:
                    total[self.sites[name]] = cotangent.ravel()
            total[self._logged] *= values[self._logged]
            total[self._squashed] = total[self._squashed] * scaled_by_u + by_stick
            return (total + of_density * gradient,)

        parts = (
            weights[n] if n in weights else values[self.sites[n]].reshape(self.shapes[n])
            for n in self._common
        )
        return (density, *parts), pullback


def _squashed(prior: torch.distributions.Distribution) -> _Squashed | None:
    """Describe a prior as squashed coordinates, if it has that form."""
    if isinstance(prior, Beta):
        a = prior.concentration1.numpy().ravel() - 1
        b = prior.concentration0.numpy().ravel() - 1
        return _Squashed(a=a, b=b)
    if isinstance(prior, Dirichlet) and not prior.batch_shape:
        powers = prior.concentration.numpy() - 1
        later = np.arange(len(powers) - 1, 0, -1)
        later_powers = powers[:0:-1].cumsum()[::-1]
        return _Squashed(np.log(later), a=powers[:-1], b=later_powers, jacobian_b=later)
    if isinstance(prior, Truncated) and isinstance(prior.base, LogNormal) and prior.high < math.inf:
        return _Squashed(
            low=prior.low,
            width=prior.high - prior.low,
            log_median=prior.base.loc.numpy().ravel(),
            precision=prior.base.scale.numpy().ravel() ** -2,
        )
    return None
