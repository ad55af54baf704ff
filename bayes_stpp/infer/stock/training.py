"""Pyro's own ``SVI`` and ``Trace_ELBO`` on a program, with any guide."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLaplaceApproximation
from pyro.poutine.guide import GuideMessenger
from torch import Tensor

from bayes_stpp.errors import FitError, InputError, listing
from bayes_stpp.infer.adam import shuffled
from bayes_stpp.infer.mode import find_mode
from bayes_stpp.infer.objective import Objective
from bayes_stpp.infer.options import Options, Result, affordable_draws
from bayes_stpp.infer.stock.guides import Guide
from bayes_stpp.infer.svi import DRAWS, checked_draws, judge_guide
from bayes_stpp.ops.arrays import Floats, tensor
from bayes_stpp.progress import bar

_STEPS = 1500
#: The learning rate falls geometrically to this share of its first value.
_FINAL_RATE = 0.1
#: Training has converged unless its last quarter gains, on the quarter before, this many nats and
#: this many standard errors more.
_TOLERANCE = 1.0
_STANDARD_ERRORS = 3


def run(
    source: Guide,
    objective: Objective,
    starts: list[Floats],
    options: Options,
    rng: np.random.Generator,
    progress: bool,
) -> Result:
    """Train a guide, draw from it, and judge it. An autoguide starts at the posterior's mode."""
    start = None
    if source.takes_start:
        mode = find_mode(objective, starts, options, rng, progress)
        start = {name: tensor(value) for name, value in objective.constrain(mode.point).items()}
    model = _Model(objective)
    with _isolated(int(rng.integers(2**62))):
        guide = source.build(model, start)
        _draw(guide, objective)  # A guide that lacks a site is refused before any training.
        losses = _train(model, guide, options, rng, progress)
        if isinstance(guide, AutoLaplaceApproximation):
            guide = _laplace(guide)
        count = options.draws or affordable_draws(DRAWS, objective.size)
        with torch.no_grad():
            points = np.array([_draw(guide, objective) for _ in range(count)])
            still = [name for name, site in objective.sites.items() if _is_still(points[:, site])]
            is_point = len(still) == len(objective.sites)
            checks = 0 if is_point else checked_draws(objective)
            log_weights = np.array([_log_weight(model, guide) for _ in range(checks)])
    diagnostics: dict[str, float] = {"steps": len(losses)}
    problems = []
    if not _has_settled(losses):
        problems.append(
            f"SVI had not converged after {len(losses):,} steps. Give it more steps, or a higher "
            "learning rate."
        )
    if is_point:
        return Result(points[None, :1], True, {}, diagnostics, problems, losses)
    if still:
        problems.append(f"The guide gives no uncertainty to {listing(still)}.")
    diagnostics |= {"elbo": float(log_weights.mean())} | judge_guide(log_weights, objective.size)
    if not diagnostics["misfit"] <= 1:
        problems.append(
            "The guide is far from the posterior, so the intervals may be wrong (misfit "
            f"{diagnostics['misfit']:.2g}, where under 1 is good). Try more steps or another guide."
        )
    return Result(points[None], diagnostics=diagnostics, problems=problems, losses=losses)


class _Model:
    """The program, on all the data or on the minibatch of the present step of training."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.batch: int | None = None
        self.step = 0

    def __call__(self) -> Tensor:
        objective = self.objective
        if self.batch is None:
            return objective.program()
        return objective.program(
            objective.minibatch(self.batch, self.step),
            len(objective.batches),
            random_quadrature=objective.random_quadrature,
        )


@contextmanager
def _isolated(seed: int) -> Iterator[None]:
    """Give Pyro a parameter store, a generator and a default dtype, then restore the user's."""
    dtype = torch.get_default_dtype()
    with pyro.get_param_store().scope(), torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        torch.set_default_dtype(torch.float64)  # A flow's networks are built in the default.
        try:
            yield
        finally:
            torch.set_default_dtype(dtype)


def _train(
    model: _Model, guide: Any, options: Options, rng: np.random.Generator, progress: bool
) -> Floats:
    """Return the negative ELBO at each step."""
    steps = options.steps or _STEPS
    # Clipping would bias a gradient that sums thousands of events, so only the decay is used.
    settings = {"lr": options.learning_rate, "betas": (0.9, 0.99), "clip_norm": math.inf}
    optimizer = pyro.optim.ClippedAdam(settings | {"lrd": _FINAL_RATE ** (1 / steps)})
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    batches = shuffled(len(model.objective.batches), rng)
    losses = np.empty(steps)
    with bar("Variational inference", steps, progress) as advance:
        for step in range(steps):
            model.step = step
            model.batch = next(batches)
            losses[step] = svi.step()
            if not math.isfinite(losses[step]):
                raise FitError(
                    f"The loss is not finite at step {step + 1:,}: the guide reaches values that "
                    "the model rules out. Start it narrower, or lower the learning rate."
                )
            advance()
    model.batch = None
    return losses


def _laplace(guide: AutoLaplaceApproximation) -> Any:
    try:
        return guide.laplace_approximation()
    except torch.linalg.LinAlgError:
        raise FitError(
            "The posterior is not peaked where training ended, so it has no Laplace approximation. "
            "Give it more steps, or use another guide."
        ) from None


def _draw(guide: Any, objective: Objective) -> Floats:
    """Draw the unconstrained parameters once."""
    sites = poutine.trace(guide).get_trace().nodes
    if missing := [name for name in objective.sites if name not in sites]:
        raise InputError(f"The guide has no sample site for {listing(missing)}.")
    values = {name: tensor(sites[name]["value"].detach()) for name in objective.sites}
    for name, value in values.items():
        parameter = objective.program.parameters[name]
        if value.shape != parameter.shape:
            raise InputError(
                f"{name} has the shape {list(parameter.shape)}, but the guide gives it "
                f"{list(value.shape)}."
            )
        support = parameter.distribution.support
        if support is not None and not support.check(value).all():
            raise InputError(
                f"The guide gives {name} a value outside its prior, {parameter.describe()}."
            )
    return objective.unconstrain(values)


def _log_weight(model: _Model, guide: Any) -> float:
    """Return log p - log q at a new draw from the guide."""
    if isinstance(guide, GuideMessenger):
        guide()
        model_trace, guide_trace = guide.get_traces()
    else:
        guide_trace = poutine.trace(guide).get_trace()
        model_trace = poutine.trace(poutine.replay(model, guide_trace)).get_trace()
    return float(model_trace.log_prob_sum() - guide_trace.log_prob_sum())


def _is_still(draws: Floats) -> bool:
    return bool((draws == draws[0]).all())


def _has_settled(losses: Floats) -> bool:
    length = len(losses) // 4
    if length < 2:
        return False
    before = losses[-2 * length : -length]
    last = losses[-length:]
    error = math.sqrt((before.var(ddof=1) + last.var(ddof=1)) / length)
    return bool(before.mean() - last.mean() < _TOLERANCE + _STANDARD_ERRORS * error)
