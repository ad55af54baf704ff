"""The entry points: fit a model, and update a fit with new events."""

import json
import math
import os
import time
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.model import Model
from bayes_stpp.core.program import Program
from bayes_stpp.core.registry import load_model
from bayes_stpp.core.released import fitting_of
from bayes_stpp.data.events import Events
from bayes_stpp.errors import FitWarning, InputError, check_seed, unknown
from bayes_stpp.infer import map as map_estimate
from bayes_stpp.infer import nuts, svi
from bayes_stpp.infer.checkpoint import Checkpoint
from bayes_stpp.infer.fit import Fit
from bayes_stpp.infer.fit_file import fingerprint
from bayes_stpp.infer.laplace import method as laplace
from bayes_stpp.infer.objective import Objective
from bayes_stpp.infer.options import EXTERNAL, Options
from bayes_stpp.infer.stock import training
from bayes_stpp.infer.stock.guides import STOCK, Guide, GuideLike
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.predict.cautions import warn_about_record
from bayes_stpp.workers.pool import Workers, WorkersLike

#: The shared methods. A model's ``Fitting`` says which apply, and may add its own.
METHODS = {"map": map_estimate.run, "svi": svi.run, "nuts": nuts.run, "laplace": laplace.run}


def fit(
    model: Model | Program | str | os.PathLike[str] | Mapping[str, Any],
    events: Events,
    method: str | None = None,
    *,
    guide: GuideLike | None = None,
    seed: int = 0,
    init: Fit | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: WorkersLike = None,
    **options: Any,
) -> Fit:
    """Fit a model to the events in their window.

    Parameters
    ----------
    model
        A model, its name, or a spec. A bound program keeps the priors, region and surface that it
        took from other events.
    events
        The training events, from :func:`read_events`. Their history excites, and is not scored.
    method
        ``"map"``, ``"svi"`` or ``"nuts"``; ``"laplace"`` for networks; or ``"admm"`` for
        :class:`SIHP`. By default it is the model's own choice.
    guide
        Run ``pyro.infer.SVI`` with this guide, in place of the built-in variational method. It is
        an autoguide's class or name, a function that builds a guide from a model, or a guide that
        takes no arguments and samples each learned parameter.
    seed
        The same seed gives the same result.
    init
        An earlier fit to start from.
    progress
        Whether to show progress on standard error.
    checkpoint
        A file in which to log the work. Running the same fit again resumes from it, with the
        same result as if it had never stopped. Delete it once the fit is saved.
    workers
        Where the chains of NUTS run: a number of processes, or a Dask scheduler's address.
    **options
        Any of those below. A model may have other defaults, in its ``fitting.options``.

    Other Parameters
    ----------------
    draws
        Posterior draws: in all for SVI (up to 1,000) and Laplace's method (100 to 400), and in
        each chain for NUTS (400).
    chains
        The number of chains of NUTS (4).
    warmup
        The adaptation steps of each chain (200).
    target_accept
        The acceptance rate that NUTS adapts to (0.85). Raise it if transitions diverge.
    steps
        The most steps of SVI (3,000; with a ``guide``, 1,500), or of the optimiser if the method is
        MAP or Laplace's (2,000). SVI's spare steps go to a Markov chain if a check fails.
    batch_size
        The events in one minibatch of SVI or Adam (100,000). Smaller data is not divided.
    optimizer
        How the mode is found: ``"lbfgs"``, or ``"adam"``, which suits networks.
    tolerance
        L-BFGS has converged when ten steps gain less than this many nats in all (0.001).
    adam_steps
        The steps that Adam takes to find the mode (2,000).
    learning_rate
        Adam's learning rate (0.01).
    random_quadrature
        Whether training draws fresh quadrature nodes and spreads rounded times afresh, for the
        models that can. By default it does if the optimiser is Adam. NUTS never does.

    Returns
    -------
    Fit
        Draws from the posterior, or a point estimate.

    Raises
    ------
    FitError
        If inference cannot go on, for instance because the loss is not finite.

    Warns
    -----
    FitWarning
        For each reason not to trust the result. ``Fit.problems`` keeps them.

    Examples
    --------
    >>> fit = stpp.fit("hawkes", train)
    >>> lower, upper = fit.summary().loc["branching", ["5%", "95%"]]
    """
    began = time.perf_counter()
    bound = model if isinstance(model, Program) else None
    model = _model_of(model)
    fitting = fitting_of(model)
    stock = None if guide is None else Guide.of(guide)
    if stock is not None:
        if method not in (None, "svi"):
            raise InputError(f"A guide is for the method svi, not {method}.")
        method = "svi"
    if method is not None:
        _check_method(method, model, fitting)
    Options(**options)  # A mistake is reported before the data are bound.
    seed = check_seed(seed)
    program = _bind(model, events) if bound is None else replace(bound, events=events)
    fitting = fitting_of(model, program)
    method = method or fitting.default
    settings = Options(**{**fitting.options, **options})
    with ExitStack() as stack:
        # NumPy's idle BLAS threads spin, and on small matrices only take cores from torch.
        stack.enter_context(threadpool_limits(1, "blas"))
        pool = stack.enter_context(Workers.of(workers))
        log = None
        if checkpoint is not None:
            identity = json.dumps([method, seed, settings.model_dump(), fingerprint(program)])
            log = stack.enter_context(closing(Checkpoint(checkpoint, identity.encode())))
        objective = Objective(program, settings.batch_size, log, pool, settings.is_random(method))
        if not objective.size and method != "map":
            raise InputError("Every parameter is fixed, so there is no posterior. Use method map.")
        run = {**METHODS, **fitting.own_methods}[method]
        if stock is not None:
            run = partial(training.run, stock)
        rng = np.random.default_rng(seed)
        result = run(objective, _starts(objective, init), settings, rng, progress)
    fitted = Fit(
        program,
        method,
        seed,
        objective.constrain(result.points),
        result.is_point,
        result.stats,
        result.diagnostics | {"seconds": time.perf_counter() - began},
        options=settings.model_dump(exclude_unset=True),
        losses=result.losses,
        guide=None if stock is None else stock.name,
    )
    problems = (*result.problems, *model.review(program, fitted.draws))
    for problem in problems:
        warnings.warn(problem, FitWarning, stacklevel=2)
    warn_about_record(program, program.data, program.events.end, math.inf)
    return replace(fitted, problems=problems)


def update(earlier: Fit, events: Events, *, progress: bool = True, **options: Any) -> Fit:
    """Refit on the training events and newer ones, starting from an earlier fit.

    The region stays the same. To forecast from newer events, :func:`forecast` needs no refit.

    Parameters
    ----------
    earlier
        The fit to bring up to date.
    events
        The window grows to their end. They may repeat the earlier events or follow on from them.
        Independent sequences must all be given again.
    progress
        Whether to show progress on standard error.
    **options
        Those of :func:`fit`; by default those of the earlier fit, with its method and seed.

    Returns
    -------
    Fit
        A new fit. The earlier one is unchanged.

    Examples
    --------
    >>> newer = stpp.update(fit, events)
    >>> newer.program.events.span == events.span
    True
    """
    trained = earlier.program.events
    earlier.program.domain.check(events)
    events = events.after(trained)
    if events.sequence is None:
        if events.window.since[0] > trained.start or events.end < trained.end:
            raise InputError(
                f"The new events ({events.span}) must carry on from the fit's ({trained.span}) "
                "with no gap."
            )
        events = events.within(trained.start, None)
    events = replace(events, context={**trained.context, **events.context})
    if trained.region is not None:
        events = events.inside(trained.region)
    settings = {"seed": earlier.seed, **earlier.options, **options}
    if "method" not in options and "guide" not in options:
        settings |= _same_inference(earlier)
    elif options.get("method") == earlier.method and earlier.guide in STOCK:
        settings.setdefault("guide", earlier.guide)
    return fit(earlier.model, events, init=earlier, progress=progress, **settings)


def _same_inference(earlier: Fit) -> dict[str, Any]:
    """Return the arguments that repeat a fit's inference, if it recorded enough."""
    if earlier.method == EXTERNAL or earlier.guide not in (None, *STOCK):
        raise InputError(
            f"This fit came from {earlier.inference}, which cannot be run again from its record. "
            "Name a method or a guide to refit with."
        )
    return {"method": earlier.method, "guide": earlier.guide}


def _model_of(source: Model | Program | str | os.PathLike[str] | Mapping[str, Any]) -> Model:
    if isinstance(source, Program):
        return source.model
    return source if isinstance(source, Model) else load_model(source)


def _check_method(method: str, model: Model, fitting: Fitting) -> None:
    if method in fitting.methods:
        return
    if method in model.fitting.methods:
        usable = " or ".join(fitting.methods)
        raise InputError(f"{model!r} cannot be fitted by {method}. Use {usable}.")
    raise unknown(f"method for {model.name}:", method, fitting.methods)


def _bind(model: Model, events: Events) -> Program:
    if not isinstance(events, Events):
        raise InputError(f"Expected events from read_events, not a {type(events).__name__}.")
    if not len(events):
        history = f" {len(events.time):,} come before it." if len(events.time) else ""
        raise InputError(f"There are no events in the window from {events.span}.{history}")
    program = model.bind(events)
    if not len(program.events):
        raise InputError(f"No event from {events.span} lies in the region.")
    return program


def _starts(objective: Objective, init: Fit | None) -> list[Floats]:
    starts = objective.program.starts()
    if init is None:
        return [objective.unconstrain(start) for start in starts]
    start = dict(starts[0])
    parameters = objective.program.parameters
    for name, values in init.samples.items():
        # One chain alone, since chains may settle on different labellings of the same fit.
        if name in start and values.shape[2:] == start[name].shape:
            start[name] = parameters[name].inside(values[0].mean(axis=0))
    retried = [name for name in start if parameters[name].retried]
    rivals = (start | {name: default[name] for name in retried} for default in starts if retried)
    points = map(objective.unconstrain, [start, *rivals])
    return list({point.tobytes(): point for point in points}.values())
