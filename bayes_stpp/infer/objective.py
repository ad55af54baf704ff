"""A program's log joint density as a function of one unconstrained vector."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Independent, LogNormal, Normal, biject_to

from bayes_stpp.distributions.process import Process
from bayes_stpp.errors import FitError, listing
from bayes_stpp.infer.journal import Journal
from bayes_stpp.models.program import Program
from bayes_stpp.ops.arrays import Floats, tensor
from bayes_stpp.workers.pool import Workers


class Objective:
    """The same density as tracing the program gives, without the cost of tracing at each step.

    Attributes
    ----------
    sites
        The part of the vector that each learned parameter takes.
    workers
        Where a method may run copies of it.
    """

    def __init__(
        self,
        program: Program,
        batch_size: int,
        journal: Journal | None = None,
        workers: Workers | None = None,
    ) -> None:
        self.program, self._batch_size, self.journal = program, batch_size, journal
        self.workers = workers or Workers()
        parameters = program.parameters
        self._fixed = {name: p.value for name, p in parameters.items() if p.fixed}
        self._priors = {name: p.distribution for name, p in parameters.items() if not p.fixed}
        self._transforms = {name: biject_to(prior.support) for name, prior in self._priors.items()}
        self._shapes = {
            n: t.inverse_shape(parameters[n].shape) for n, t in self._transforms.items()
        }
        self._sizes = [math.prod(shape) for shape in self._shapes.values()]
        ends = np.cumsum(self._sizes, dtype=int)
        self.sites = {
            name: slice(int(end - size), int(end))
            for name, size, end in zip(self._shapes, self._sizes, ends, strict=True)
        }
        self.size, self.evaluations = sum(self._sizes), 0
        # Normal and log-normal priors are normal in the free vector, and are summed in one go.
        self._normal: dict[str, bool] = {}
        self._mean, self._precision, self._logged = tensor(np.zeros((3, self.size)))
        for name, prior in self._priors.items():
            base = prior.base_dist if isinstance(prior, Independent) else prior
            if isinstance(base, Normal | LogNormal):
                site, self._normal[name] = self.sites[name], isinstance(base, LogNormal)
                self._mean[site], self._precision[site] = base.loc.ravel(), base.scale.ravel() ** -2
                self._logged[site] = float(self._normal[name])
        self._constant = (self._precision[self._precision > 0] / (2 * math.pi)).log().sum() / 2

    @cached_property
    def batches(self) -> list[Process]:
        """Parts of the data whose log-likelihoods sum to the whole."""
        return self.program.model.batches(self.program, self._batch_size)

    @cached_property
    def spread(self) -> Floats | None:
        """The parameters' guesses at their own spread, with 0.1 for those that make none."""
        given = {name: self.program.parameters[name].spread for name in self.sites}
        if all(spread is None for spread in given.values()):
            return None
        parts = (
            np.broadcast_to(0.1 if s is None else s, self._shapes[n]) for n, s in given.items()
        )
        return np.concatenate([part.ravel() for part in parts])

    def unconstrain(self, params: Mapping[str, Tensor]) -> Floats:
        """Pack values of the learned parameters."""
        parts = [t.inv(tensor(params[name])).ravel() for name, t in self._transforms.items()]
        return torch.cat([tensor([]), *parts]).numpy()

    def _split(self, free: Tensor) -> dict[str, Tensor]:
        pieces = zip(self._shapes.items(), free.split(self._sizes, dim=-1), strict=True)
        return {name: part.reshape((*free.shape[:-1], *shape)) for (name, shape), part in pieces}

    def constrain(self, free: Floats) -> dict[str, Floats]:
        """Unpack ``[..., size]`` vectors into the learned parameters."""
        parts = self._split(tensor(free))
        return {name: self._transforms[name](part).numpy() for name, part in parts.items()}

    def log_joint(self, free: Tensor, batch: int | None = None, jacobian: bool = True) -> Tensor:
        """Return the log density; for a ``batch``, an unbiased estimate from that minibatch."""
        params = dict(self._fixed)
        terms = [self._constant - (free - self._mean).square() @ self._precision / 2]
        if not jacobian:
            terms.append(-free @ self._logged)
        for name, part in self._split(free).items():
            if name in self._normal:
                params[name] = part.exp() if self._normal[name] else part
                continue
            params[name] = value = self._transforms[name](part)
            terms.append(self._priors[name].log_prob(value))
            if jacobian:
                terms.append(self._transforms[name].log_abs_det_jacobian(part, value).sum())
        if self.program.coupling is not None:
            terms.append(self.program.coupling(params))
        process = self.program.process if batch is None else self.batches[batch]
        likelihood = process.distribution(params).log_prob(process.observed)
        return sum(terms, likelihood if batch is None else likelihood * len(self.batches))

    def __call__(
        self, free: Floats, batch: int | None = None, jacobian: bool = True
    ) -> tuple[float, Floats]:
        """Return the negative log density and its gradient; (inf, 0) where either is not finite."""
        self.evaluations += 1
        journal = self.journal
        if journal and (known := journal.recall(free.tobytes(), self.size + 1)) is not None:
            return float(known[0]), known[1:]
        point = tensor(free).requires_grad_()
        # An intensity may draw quadrature nodes from torch's generator while it is differentiated.
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(self.evaluations)
            loss = -self.log_joint(point, batch, jacobian)
            value, gradient = math.inf, np.zeros(self.size)
            if loss.isfinite() and not self.size:
                value = loss.item()
            elif loss.isfinite():
                slope = torch.autograd.grad(loss, point)[0].numpy()
                if np.isfinite(slope).all():
                    value, gradient = loss.item(), slope
        if journal:
            journal.record(free.tobytes(), np.append(value, gradient))
        return value, gradient

    def failure(self, free: Floats) -> FitError:
        """Name the term that is not finite at a point."""
        params = self._fixed | {name: tensor(v) for name, v in self.constrain(free).items()}
        terms = {f"the prior of {n}": p.log_prob(params[n]) for n, p in self._priors.items()}
        log_rate, survival = self.program.process.likelihood.parts(params)
        terms[f"the log intensity at {int((~log_rate.isfinite()).sum()):,} event(s)"] = log_rate
        terms["the integral of the intensity"] = survival
        bad = [name for name, value in terms.items() if not value.isfinite().all()]
        scalars = (f"{name} = {float(v):.3g}" for name, v in params.items() if v.numel() == 1)
        return FitError(
            f"The loss is not finite because of {listing(bad or ['the gradient'])}, at "
            f"{listing(scalars)}. Check the priors and any fixed values."
        )
