"""A program's log joint density as a function of one unconstrained vector."""

import copy
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.core.program import Program
from bayes_stpp.distributions.protocol import ProcessLike
from bayes_stpp.distributions.quadrature import random_nodes
from bayes_stpp.errors import FitError, listing
from bayes_stpp.infer.checkpoint import Checkpoint
from bayes_stpp.infer.unconstrained import UnconstrainedPrior
from bayes_stpp.infer.warp import Warp
from bayes_stpp.ops.arrays import Bools, Floats, tensor
from bayes_stpp.ops.replay.replayed import Replayed
from bayes_stpp.workers.pool import Workers

#: The number of the batch that stands for the pilot, and the events that it holds.
PILOT, _PILOT_EVENTS = -1, 10_000
#: The spread of a parameter that makes no guess, when others do.
_DEFAULT_SPREAD = 0.1
#: Random training takes turns among so many spreadings of rounded times, that a network cannot
#: learn one by heart. Each is prepared once, so they are fewer on large data.
_SPREADINGS = 16
_MAX_SPREAD_EVENTS = 100_000
#: So few evaluations would not repay recording them for replay.
_UNRECORDED = 10


class Evaluation(NamedTuple):
    """The negative log density at a point, and its gradient."""

    loss: float
    gradient: Floats


class Objective:
    """The same density as tracing the program gives, without the cost of tracing at each step.

    Attributes
    ----------
    sites
        The part of the vector that each learned parameter takes.
    workers
        Where a method may run copies of it.
    random_quadrature
        Whether each call estimates the density on fresh nodes, seeded by ``evaluations``.
    warp
        If there is one, arrays pass through it first; see :meth:`warped`. Tensors never do.
    """

    def __init__(
        self,
        program: Program,
        batch_size: int,
        checkpoint: Checkpoint | None = None,
        workers: Workers | None = None,
        random_quadrature: bool = False,
    ) -> None:
        self.program = program
        self.checkpoint = checkpoint
        self.workers = workers or Workers()
        self.random_quadrature = random_quadrature
        self._batch_size = batch_size
        self._is_rough = True
        self._respread: dict[int, list[ProcessLike]] = {}
        self._fixed = {name: p.value for name, p in program.parameters.items() if p.fixed}
        self._prior = UnconstrainedPrior(program.parameters)
        self.sites = self._prior.sites
        self.size = self._prior.size
        self.evaluations = 0
        self._replays: dict[tuple[int | None, bool], Replayed] = {}
        self._value = Replayed(self._log_joint_alone)
        self.warp: Warp | None = None

    def warped(self, warp: Warp | None) -> "Objective":
        """Return the same posterior as a density of the vectors that ``warp`` maps to ours."""
        objective = copy.copy(self)
        objective.warp = warp
        return objective

    def precise(self) -> "Objective":
        """Return a copy that never rounds to float32, so that its gradients can be differenced."""
        objective = copy.copy(self)
        objective._is_rough = False
        return objective

    def unwarped(self, free: Floats) -> Floats:
        """Turn this objective's vectors into those of the one that it was warped from."""
        return free if self.warp is None else self.warp(free)

    @cached_property
    def batches(self) -> list[ProcessLike]:
        """Parts of the data whose log-likelihoods sum to the whole."""
        return self.program.model.batches(self.program, self._batch_size)

    def minibatch(self, batch: int, step: int) -> ProcessLike:
        """Return one of ``batches``, with any rounded times spread as at this step of training."""
        program = self.program
        if not (self.random_quadrature and program.rounding.tick):
            return self.batches[batch]
        affordable = _MAX_SPREAD_EVENTS // max(len(program.data.scored), 1)
        seed = step % max(min(_SPREADINGS, affordable), 1)
        if not seed:
            return self.batches[batch]
        if seed not in self._respread:
            self._respread[seed] = program.model.batches(program.respread(seed), self._batch_size)
        return self._respread[seed][batch]

    @cached_property
    def pilot(self) -> ProcessLike | None:
        """A small part of large data, on which starts are ranked at a fraction of the cost."""
        if len(self.program.data.scored) <= 4 * _PILOT_EVENTS:
            return None
        return self.program.model.batches(self.program, _PILOT_EVENTS)[-1]

    @cached_property
    def spread(self) -> Floats | None:
        """Each coordinate's guess at its own spread, if any parameter makes one."""
        guesses = {name: self.program.parameters[name].spread for name in self.sites}
        if all(guess is None for guess in guesses.values()):
            return None
        spread = np.full(self.size, _DEFAULT_SPREAD)
        for name, guess in guesses.items():
            if guess is not None:
                spread[self.sites[name]] = np.broadcast_to(guess, self._prior.shapes[name]).ravel()
        return spread

    @cached_property
    def held(self) -> Bools:
        """Which coordinates stay at their start in the search for the centre of a posterior."""
        held = np.zeros(self.size, dtype=bool)
        for name, site in self.sites.items():
            held[site] = self.program.parameters[name].held
        return held

    def unconstrain(self, params: Mapping[str, Tensor]) -> Floats:
        """Pack values of the learned parameters."""
        parts = [t.inv(tensor(params[name])).ravel() for name, t in self._prior.transforms.items()]
        return torch.cat([tensor([]), *parts]).numpy()

    def constrain(self, free: Floats) -> dict[str, Floats]:
        """Unpack unconstrained vectors, ``[..., size]``, into the learned parameters."""
        parts = self._prior.split(tensor(self.unwarped(free)))
        return {name: self._prior.transforms[name](part).numpy() for name, part in parts.items()}

    def log_joint(self, free: Tensor, batch: int | None = None, jacobian: bool = True) -> Tensor:
        """Return the log density; for a ``batch``, an unbiased estimate from that minibatch.

        For the batch ``PILOT``, it is the density of the pilot's events alone.
        """
        learned, log_prior = self._prior(free, jacobian)
        params = self._fixed | learned
        if self.program.coupling is not None:
            log_prior = log_prior + self.program.coupling(params)
        process, weight = self._part(batch)
        return log_prior + weight * process.likelihood(params)

    def params(self, free: Tensor) -> dict[str, Tensor]:
        """Return every parameter, as a differentiable function of the vector."""
        return self._fixed | self._prior(free, False)[0]

    def log_prior(self, free: Tensor) -> Tensor:
        """Return the vector's log density under the parameters' own priors, with no coupling."""
        return self._prior(free, True)[1]

    def log_likelihoods(self, points: Floats, batch: int) -> list[float]:
        """Estimate the log-likelihood at each of some points, from one minibatch and its nodes."""
        self.evaluations += 1
        process, weight = self._part(batch)
        values = []
        for point in points:
            with self._nodes(), torch.no_grad():
                values.append(weight * float(process.likelihood(self.params(tensor(point)))))
        return values

    def _nodes(self) -> AbstractContextManager[None]:
        if not self.random_quadrature:
            return nullcontext()
        return random_nodes(self.evaluations, rough=self._is_rough)

    def _part(self, batch: int | None) -> tuple[ProcessLike, int]:
        """Return a batch's process, and the weight of its log-likelihood."""
        if batch is None:
            return self.program.process, 1
        if batch == PILOT:
            return self.pilot or self.program.process, 1
        return self.minibatch(batch, self.evaluations), len(self.batches)

    def __call__(self, free: Floats, batch: int | None = None, jacobian: bool = True) -> Evaluation:
        """Return the negative log density and its gradient; (inf, 0) where either is not finite."""
        self.evaluations += 1
        if self.checkpoint is None:
            return self._evaluate(free, batch, jacobian)
        logged = self.checkpoint.recall(free.tobytes(), self.size + 1)
        if logged is not None:
            return Evaluation(float(logged[0]), logged[1:])
        evaluation = self._evaluate(free, batch, jacobian)
        self.checkpoint.record(free.tobytes(), np.append(*evaluation))
        return evaluation

    def log_joints(self, points: Floats) -> Floats:
        """Return the log density at each of some vectors; -inf where it is not a number."""
        values = np.array([self._value(point)[0] for point in self.unwarped(points)])
        if self.warp is not None:
            values = values + self.warp.log_jacobian(points)
        return np.where(np.isnan(values), -np.inf, values)

    def _log_joint_alone(self, point: Tensor) -> list[Tensor]:
        with torch.no_grad():
            return [self.log_joint(point)]

    def _evaluate(self, free: Floats, batch: int | None, jacobian: bool) -> Evaluation:
        if not self.random_quadrature and self._is_whole(batch):
            batch = None  # They can share a recording.
        if (batch, jacobian) not in self._replays:
            function = partial(self._loss_and_gradient, batch, jacobian)
            self._replays[batch, jacobian] = Replayed(function)
        replay = self._replays[batch, jacobian]
        is_replayed = self.evaluations > _UNRECORDED and not self.random_quadrature
        with self._nodes():
            loss, gradient = (replay if is_replayed else replay.in_torch)(self.unwarped(free))
        if not (np.isfinite(loss) and np.isfinite(gradient).all()):
            return Evaluation(math.inf, np.zeros(self.size))
        if self.warp is not None:
            loss = loss - self.warp.log_jacobian(free)
            gradient = self.warp.pull_back(free, gradient)
        return Evaluation(float(loss), gradient)

    def _is_whole(self, batch: int | None) -> bool:
        return self._part(batch)[0] is self.program.process

    def _loss_and_gradient(
        self, batch: int | None, jacobian: bool, point: Tensor
    ) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            loss = -self.log_joint(point.requires_grad_(), batch, jacobian)
            if not (loss.isfinite() and self.size):
                return loss, torch.zeros_like(point)
            return loss, torch.autograd.grad(loss, point)[0]

    def failure(self, free: Floats) -> FitError:
        """Name the term that is not finite at a point."""
        params = self._fixed | {name: tensor(v) for name, v in self.constrain(free).items()}
        terms = {f"the prior of {n}": p.log_prob(params[n]) for n, p in self._prior.priors.items()}
        log_rate, survival = self.program.process.likelihood.parts(params)
        terms[f"the log intensity at {int((~log_rate.isfinite()).sum()):,} event(s)"] = log_rate
        terms["the integral of the intensity"] = survival
        faulty = [name for name, value in terms.items() if not value.isfinite().all()]
        scalars = (f"{name} = {float(v):.3g}" for name, v in params.items() if v.numel() == 1)
        return FitError(
            f"The loss is not finite because of {listing(faulty or ['the gradient'])}, at "
            f"{listing(scalars)}. Check the priors and any fixed values."
        )
