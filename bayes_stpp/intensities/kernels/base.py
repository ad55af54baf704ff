"""What a kernel is: a density, its mass, a sampler and priors. All else is worked out from them."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pydantic
import torch
from torch import Tensor

from bayes_stpp.data.region import Region
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.kernels import projection
from bayes_stpp.ops import rings
from bayes_stpp.ops.arrays import Floats, tensor

#: Halving an interval so many times in the logarithm leaves 1e-13 of a delay uncertain.
_BISECTIONS = 50
#: The search for a delay starts at this share of the longest that it may be.
_SHORTEST = 1e-20
#: Ring weights are held for so many places at a time.
_CHUNK = 20_000


class Shape(NamedTuple):
    """A parameter of a kernel's shape, where a bare prior does not say enough.

    Attributes
    ----------
    size
        If it holds weights that sum to one, how many.
    absent
        The value that it takes if a user's own Pyro model leaves it out.
    """

    prior: Any
    meaning: str
    start: Any = None
    size: int = 0
    absent: float | None = None


class Kernel(pydantic.BaseModel):
    """The law of a delay or a distance. Fields of a subclass are options, saved with a fit.

    ``params`` holds the scale (``time_scale`` or ``space_scale``) and whatever :meth:`priors`
    names. Its values broadcast against the first argument. ``time_floor`` or ``space_floor`` is
    the data's resolution.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    #: The name in specs and in fit files.
    name: ClassVar[str]
    axis: ClassVar[Literal["time", "space"]]

    def priors(self) -> Mapping[str, Any]:
        """Give each parameter besides the scale a prior, such as ``{"shape": "Gamma(4, 2)"}``."""
        return {}

    @abstractmethod
    def density(self, x: Tensor, params: Params, /) -> Tensor:
        """Return the density per day at delays, or per km² at distances. It is differentiated."""

    @abstractmethod
    def mass(self, x: Tensor, params: Params, /) -> Tensor:
        """Return the chance of a delay or distance under ``x``. It needs no gradient."""

    @abstractmethod
    def sample(self, params: Mapping[str, Floats], rng: np.random.Generator, /) -> Floats:
        """Draw one delay or distance for each entry of the parameters, which are NumPy arrays."""

    def log_scale_density(self, x: Tensor, params: Params) -> Tensor:
        """Return the density of log x."""
        return self.density(x, params) * (x if self.axis == "time" else 2 * math.pi * x**2)

    def cumulated(self, x: Tensor, step: float, params: Params) -> Tensor:
        """Integrate the density from the first of some nodes, ``step`` apart in log x, to each."""
        at_nodes = self.log_scale_density(x, params)
        between = self.log_scale_density(x[..., 1:] * math.exp(-step / 2), params)
        simpson = (at_nodes[..., 1:] + 4 * between + at_nodes[..., :-1]) * (step / 6)
        return torch.nn.functional.pad(simpson.cumsum(-1), (1, 0))

    def mass_at_nodes(self, x: Tensor, step: float, params: Params) -> Tensor:
        """Return the mass at such nodes, with the gradient of the integrated density."""
        with torch.no_grad():
            mass = self.mass(x, params)
        if not any(value.requires_grad for value in params.values()):
            return mass
        cumulated = self.cumulated(x, step, params)
        return mass + (cumulated - cumulated.detach())


class TimeKernel(Kernel):
    """The law of an offspring's delay, whose mean is ``time_scale``.

    A subclass gives a ``name``, :meth:`density`, :meth:`mass`, :meth:`sample` and any
    :meth:`priors`. Its annotated fields are options, which are saved with a fit.

    Examples
    --------
    >>> import torch
    >>> class Erlang(stpp.TimeKernel):
    ...     name = "erlang"
    ...
    ...     def density(self, lag, params):
    ...         rate = 2 / params["time_scale"]
    ...         return rate**2 * lag * torch.exp(-rate * lag)
    ...
    ...     def mass(self, lag, params):
    ...         scaled = 2 * lag / params["time_scale"]
    ...         return 1 - (1 + scaled) * torch.exp(-scaled)
    ...
    ...     def sample(self, params, rng):
    ...         return rng.gamma(2, params["time_scale"] / 2)
    >>> program = stpp.Hawkes(time_kernel=Erlang()).bind(events)  # This checks the kernel.
    """

    axis: ClassVar[Literal["time", "space"]] = "time"

    def exponentials(self, params: Params) -> tuple[Tensor, Tensor]:
        """Return the rates and shares, ``[..., terms]``, of exponentials that sum to the density.

        They give sums over events at a linear cost. Shares sum to one, and may be negative.
        """
        lifted = {name: value[..., None] for name, value in params.items()}
        scale = lifted["time_scale"]
        mass = self.mass_at_nodes(scale * projection.nodes(), projection.STEP, lifted)
        return projection.rates() / scale, projection.shares(mass)

    def sample_between(
        self, low: Floats, high: Floats, params: Params, rng: np.random.Generator
    ) -> Floats:
        """Draw delays, given that each lies between its ``low`` and ``high``."""
        left, right = tensor(np.maximum(low, _SHORTEST * high)), tensor(high)
        before = self.mass(left, params) * tensor(low > 0)
        target = before + (self.mass(right, params) - before) * tensor(rng.random(len(low)))
        for _ in range(_BISECTIONS):
            middle = (left * right).sqrt()
            is_early = self.mass(middle, params) < target
            left, right = middle.where(is_early, left), right.where(is_early, middle)
        return right.numpy()


class SpaceKernel(Kernel):
    """The law of an offspring's distance, in a uniform direction.

    ``space_scale`` is the standard deviation of the offset along one axis. A subclass gives what a
    :class:`TimeKernel` does, with a density per km².

    Examples
    --------
    >>> import torch
    >>> class Cusp(stpp.SpaceKernel):
    ...     name = "cusp"
    ...
    ...     def density(self, distance, params):
    ...         rate = 3**0.5 / params["space_scale"]
    ...         return rate**2 * torch.exp(-rate * distance) / (2 * torch.pi)
    ...
    ...     def mass(self, distance, params):
    ...         scaled = 3**0.5 * distance / params["space_scale"]
    ...         return 1 - (1 + scaled) * torch.exp(-scaled)
    ...
    ...     def sample(self, params, rng):
    ...         return rng.gamma(2, params["space_scale"] / 3**0.5)
    >>> program = stpp.Hawkes(space_kernel=Cusp()).bind(events)  # This checks the kernel.
    """

    axis: ClassVar[Literal["time", "space"]] = "space"

    def inside(self, region: Region, centres: Floats, params: Params) -> Floats:
        """Return the mass in the region around each centre, which has parameters of its own."""
        span = diameter(region)
        radii, masses = tensor(rings.radii(span)), np.empty(len(centres))
        for first in range(0, len(centres), _CHUNK):
            rows = slice(first, first + _CHUNK)
            within = self.mass(radii, {name: value[rows, None] for name, value in params.items()})
            weights = rings.ring_weights(region.boundary, centres[rows], span)
            masses[rows] = (weights * within.numpy()).sum(axis=1)
        return masses


def diameter(region: Region) -> float:
    """Return the diagonal of a region's bounds, in km."""
    west, south, east, north = region.shape.bounds
    return math.hypot(east - west, north - south)
