"""The settings of a fit, and what every inference method returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pydantic
from pydantic import Field

from bayes_stpp.core.model import explain
from bayes_stpp.errors import InputError
from bayes_stpp.ops.arrays import Floats

#: The method of a fit whose draws came from a user's own inference.
EXTERNAL = "external"
#: A summary leaves out a quantity with more entries than this, which would drown the others.
MAX_ROWS = 25
#: Unless the user says how many, draws hold about this many numbers in all, but are at least 100.
_MAX_NUMBERS, _MIN_DRAWS = 10_000_000, 100


def affordable_draws(wanted: int, size: int) -> int:
    """Return how many draws of ``size`` numbers to keep, so that a fit file stays manageable."""
    return min(wanted, max(_MAX_NUMBERS // max(size, 1), _MIN_DRAWS))


class Options(pydantic.BaseModel):
    """Settings for :func:`bayes_stpp.fit`. A model may change their defaults."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    #: Posterior draws: in all for SVI (up to 1,000) and Laplace (100 to 400), and per chain for
    #: NUTS (default 400).
    draws: int | None = Field(None, ge=4)
    chains: int = Field(4, ge=1)
    warmup: int = Field(200, ge=1)
    target_accept: float = Field(0.85, gt=0, lt=1)
    #: The most steps of SVI, or of the optimiser when the method is MAP or Laplace.
    steps: int | None = Field(None, ge=1)
    #: Events in one minibatch of SVI or Adam. Smaller data is not divided.
    batch_size: int = Field(100_000, ge=1)
    #: How the mode is found. Adam suits networks, and takes minibatches.
    optimizer: Literal["lbfgs", "adam"] = "lbfgs"
    #: L-BFGS has converged when ten steps gain less than this many nats in all.
    tolerance: float = Field(1e-3, gt=0)
    adam_steps: int = Field(2000, ge=1)
    learning_rate: float = Field(0.01, gt=0)
    #: Whether training draws fresh quadrature nodes and spreads rounded times afresh, for the
    #: models that can. By default it does if the optimiser is Adam. NUTS never does.
    random_quadrature: bool | None = None

    def __init__(self, **options: Any) -> None:
        try:
            super().__init__(**options)
        except pydantic.ValidationError as error:
            raise explain(error, type(self), "fit option") from None

    def is_random(self, method: str) -> bool:
        """Tell whether a method trains on random quadrature."""
        if self.random_quadrature and method == "nuts":
            raise InputError("NUTS needs a fixed density, so it cannot take random_quadrature.")
        if self.random_quadrature is None:
            return self.optimizer == "adam" and method != "nuts"
        return self.random_quadrature


@dataclass(frozen=True, eq=False)
class Result:
    """What an inference method found.

    Attributes
    ----------
    points
        Unconstrained parameters, ``[chains, draws, size]``.
    stats
        Statistics of each draw, ``[chains, draws]``.
    diagnostics
        Numbers that describe the whole run.
    problems
        The reasons not to trust it.
    """

    points: Floats
    is_point: bool = False
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    diagnostics: dict[str, float] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    losses: Floats | None = None
