"""Pyro's contract for the distribution of any process: batches, validation and derivatives."""

import math
from contextlib import nullcontext
from functools import partial
from typing import Any, Self

import cloudpickle
import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from bayes_stpp.data.stored import without_caches
from bayes_stpp.distributions.curvature import twice_differentiable
from bayes_stpp.distributions.protocol import LikelihoodLike, ProcessLike
from bayes_stpp.distributions.quadrature import random_nodes
from bayes_stpp.distributions.signature import Argument, batch_shape, over_batch, signature_of
from bayes_stpp.errors import InputError, listing
from bayes_stpp.intensities.base import Params
from bayes_stpp.ops.arrays import tensor

#: The value joins the parameters under this key, so that its batch axes broadcast with theirs.
_VALUE = "<value>"


class ProcessDistribution(TorchDistribution):
    """A process at given parameters, whose leading axes broadcast into the batch shape.

    A batch is evaluated in a loop. Invalid parameters raise an error, or with validation off have
    a log probability of minus infinity.
    """

    def __init__(
        self,
        process: ProcessLike,
        params: Params,
        event_shape: torch.Size,
        max_events: int | None,
        validate_args: bool | None,
    ) -> None:
        self.process = process
        self.max_events = max_events
        self.random_quadrature = False
        declared = signature_of(process)
        self._signature: dict[str, Argument] = {}
        self.params = Named()
        optional = {name: own.absent for name, own in declared.items() if own.absent is not None}
        for name, given in {**optional, **params}.items():
            value = tensor(given)
            self._signature[name] = declared.get(name) or Argument(tuple(value.shape))
            self.params[name] = self._signature[name].shaped(name, value)
        validating = self._validate_args if validate_args is None else validate_args
        shape = batch_shape(self.params, self._signature)
        super().__init__(shape, event_shape, validate_args=False)
        self._validate_args = validating
        if validating:
            self._refuse_invalid()

    @property
    def arg_constraints(self) -> dict[str, Argument]:  # type: ignore[override]
        """The constraint on each parameter, by name."""
        return self._signature

    def __getattr__(self, name: str) -> Tensor:
        # Torch and Pyro look for each constrained argument as an attribute.
        if name in vars(self).get("params", ()):
            return self.params[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def __getstate__(self) -> dict[str, Any]:
        # An intensity may hold closures, which pickle refuses. The likelihood is prepared again.
        process = object.__new__(type(self.process))
        object.__setattr__(process, "__dict__", without_caches(self.process))
        return vars(self) | {"process": cloudpickle.dumps(process)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        object.__setattr__(self, "__dict__", dict(state))
        self.process = cloudpickle.loads(state["process"])

    def _copy(self) -> Self:
        """Copy the distribution, keeping the caches that ``copy.copy`` would drop."""
        new = object.__new__(type(self))
        object.__setattr__(new, "__dict__", dict(vars(self)))
        return new

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """Return the distribution with a larger batch shape, at no cost to ``log_prob``."""
        new = self._copy()
        new._batch_shape = torch.empty(self.batch_shape).expand(batch_shape).shape
        return new

    def with_random_quadrature(self) -> Self:
        """Return a distribution for training, whose ``log_prob`` is an unbiased estimate.

        A network's integral is then taken on fresh nodes from torch's generator, so that it
        cannot learn to dip where it is measured. That suits SVI, and not NUTS.
        """
        new = self._copy()
        new.random_quadrature = True
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-likelihood of values ``[..., rows, columns]``."""
        if value.dim() < 2:
            self.process.likelihood_of(value)  # It names the shape that is wanted.
        values = {**self.params, _VALUE: value}
        signature = self._signature | {_VALUE: Argument(tuple(value.shape[-2:]))}
        shared = self.process.likelihood_of(value) if value.dim() == 2 else None
        log_probs = over_batch(partial(self._log_prob, shared), values, signature)
        if log_probs.shape == self.batch_shape:
            return log_probs
        return log_probs.expand(torch.broadcast_shapes(log_probs.shape, self.batch_shape))

    def _log_prob(self, shared: LikelihoodLike | None, params: dict[str, Tensor]) -> Tensor:
        value = params.pop(_VALUE)
        likelihood = self.process.likelihood_of(value) if shared is None else shared
        if not self._validate_args and self._invalid(params):
            return tensor(-math.inf)
        seed = int(torch.randint(2**62, ())) if self.random_quadrature else None

        def function(params: Params) -> Tensor:
            with nullcontext() if seed is None else random_nodes(seed):
                return likelihood(Named(params))

        return twice_differentiable(function, params, self._signature)

    def _invalid(self, params: Params) -> list[str]:
        signature = self._signature
        return [name for name, value in params.items() if not signature[name].check(value).all()]

    def _refuse_invalid(self) -> None:
        if invalid := self._invalid(self.params):
            raise self._signature[invalid[0]].refusal(invalid[0])

    def _draws(self) -> "Named":
        """Return each member of the batch as a row of every parameter, to simulate from."""
        self._refuse_invalid()
        draws = Named()
        for name, value in self.params.items():
            shape = self._signature[name].shape
            rows = value.detach().expand(self.batch_shape + shape)
            draws[name] = rows.reshape(self.batch_shape.numel(), *shape).contiguous().numpy()
        return draws


class Named(dict[str, Any]):
    """Parameters by name, with a clear error for one that a user's model left out."""

    def __missing__(self, name: str) -> Any:
        raise InputError(f"The process needs the parameter {name!r}, but got only {listing(self)}.")


def generator(seed: int | None) -> np.random.Generator:
    """Seed a NumPy generator; with no ``seed``, from torch's."""
    return np.random.default_rng(int(torch.randint(2**62, ())) if seed is None else seed)
