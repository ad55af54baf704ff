"""Stochastic variational inference with a normal guide that keeps correlations.

The guide starts as the Laplace approximation and is refined in the coordinates that whiten it, so
a few hundred steps suffice. The margins of the summary's parameters are then checked and
corrected one by one. If a check fails, the steps that training left over go to a Markov chain.
"""

import math

import numpy as np
from pyro.ops.stats import fit_generalized_pareto

from bayes_stpp.core.released import fitting_of
from bayes_stpp.errors import listing
from bayes_stpp.infer.mode import find_mode
from bayes_stpp.infer.objective import Objective
from bayes_stpp.infer.options import MAX_ROWS, Options, Result, affordable_draws
from bayes_stpp.infer.variational import margins, refinement
from bayes_stpp.infer.variational.standardised import Standardised
from bayes_stpp.infer.variational.training import Training
from bayes_stpp.infer.whitening import Whitening
from bayes_stpp.ops.arrays import Floats, tensor
from bayes_stpp.progress import bar

DRAWS = 1000
_MAX_STEPS = 3000
#: Draws spent on judging the guide by importance weights.
_CHECK_DRAWS = 300
#: Beside a weight of one, a smaller one than this would overflow the fit of Pareto k.
_NEGLIGIBLE_WEIGHT = 1e-100
#: With Adam and more minibatches than this, the guide starts from the curvature of one of them.
_FEW_BATCHES = 4


def run(
    objective: Objective,
    starts: list[Floats],
    options: Options,
    rng: np.random.Generator,
    progress: bool,
) -> Result:
    """Fit the guide, draw from it, and judge it."""
    mode = find_mode(objective, starts, options, rng, progress)
    # Hundreds of a network's gradients on all the data would cost far more than its training.
    batches = len(objective.batches)
    is_costly = options.optimizer == "adam" and batches > _FEW_BATCHES
    batch = batches // 2 if is_costly else None
    whitening = Whitening.at(objective, mode.point, rng, progress, batch)
    if options.optimizer == "lbfgs" and not objective.random_quadrature:  # It is at a true mode.
        objective = whitening.unskewed(objective)
    training = Training(objective, whitening, rng)
    allowed = options.steps or _MAX_STEPS
    with bar("Variational inference", None, progress) as advance:
        converged = training.run(allowed, advance)
    steps = len(training.losses)

    draws = options.draws or affordable_draws(DRAWS, objective.size)
    noise = rng.standard_normal((draws, objective.size))
    points = whitening.to_unconstrained(training.guide.draw(noise))

    log_weights = _log_weights(objective, whitening, training, noise, converged)
    diagnostics = {"elbo": float(log_weights.mean()), "steps": steps}
    diagnostics |= judge_guide(log_weights, objective.size)
    misfits: dict[str, float] = {}
    if converged and diagnostics["misfit"] <= 1:  # The corrections hold only near the best guide.
        points, misfits = _correct_margins(objective, whitening, training, points)
    if misfits:
        diagnostics["margin_misfit"] = max(misfits.values())

    problems = _complaints(converged, diagnostics, misfits)
    spare = 2 * (allowed - steps)
    if problems and _can_mix(objective) and spare >= refinement.MIN_GRADIENTS:
        judged = _summarised(objective) or list(objective.sites)
        target = Standardised(objective, whitening, training.guide)
        refined = refinement.refine(target, judged, draws, spare, rng, progress)
        if not refined.is_stuck:
            points = refined.points
            diagnostics |= refined.diagnostics
            problems = refined.problems
    if problems and converged and "nuts" in fitting_of(objective.program.model).methods:
        problems[-1] += " Check them with --method nuts."
    losses = np.array(training.losses)
    points = objective.unwarped(points)
    return Result(points[None], diagnostics=diagnostics, problems=problems, losses=losses)


def _log_weights(
    objective: Objective, whitening: Whitening, training: Training, noise: Floats, converged: bool
) -> Floats:
    """Return the log of the posterior over the guide, at draws from the guide."""
    if converged and _is_exact(objective) and not training.failures:
        # The guide hardly moved in the last rounds, whose draws are already paid for.
        whitened, energies, _ = map(np.array, zip(*training.visits, strict=True))
        noise, log_joints = training.guide.noise_of(whitened), -energies
    else:
        noise = noise[: checked_draws(objective)]
        log_joints = objective.log_joints(whitening.to_unconstrained(training.guide.draw(noise)))
    return log_joints - training.guide.log_density(noise) + whitening.log_volume


def _can_mix(objective: Objective) -> bool:
    """Tell whether a short chain has a chance on this posterior."""
    fitting = fitting_of(objective.program.model)
    is_network = any(parameter.is_weight for parameter in objective.program.parameters.values())
    is_rugged = fitting.many_modes or is_network
    return "nuts" in fitting.methods and _is_exact(objective) and not is_rugged


def _complaints(
    converged: bool, diagnostics: dict[str, float], misfits: dict[str, float]
) -> list[str]:
    """Name the checks that the guide fails."""
    problems = []
    if not converged:
        problems.append(
            f"SVI had not converged after {diagnostics['steps']:,} steps. Raise --steps."
        )
    if not diagnostics["misfit"] <= 1:
        problems.append(
            "The normal approximation is poor: the posterior is far from a bell shape, so the "
            f"intervals may be wrong (misfit {diagnostics['misfit']:.2g}, where under 1 is good)."
        )
    if narrow := [name for name, misfit in misfits.items() if not misfit <= 1]:
        problems.append(
            f"The normal approximation is poor for {listing(narrow)}: those intervals may be "
            f"too narrow (margin misfit {diagnostics['margin_misfit']:.2g}, where under 1 is good)."
        )
    return problems


def _is_exact(objective: Objective) -> bool:
    """Tell whether training saw the density itself, and not a noisy estimate."""
    return len(objective.batches) == 1 and not objective.random_quadrature


def _summarised(objective: Objective) -> list[str]:
    """Name the learned parameters that the summary shows."""
    parameters = objective.program.parameters
    return [
        name
        for name in objective.sites
        if parameters[name].headline and math.prod(parameters[name].shape) <= MAX_ROWS
    ]


def _correct_margins(
    objective: Objective, whitening: Whitening, training: Training, points: Floats
) -> tuple[Floats, dict[str, float]]:
    """Return the draws with the summary's margins corrected, and each parameter's margin misfit."""
    names = [
        (name, coordinate)
        for name in _summarised(objective)
        for coordinate in range(objective.sites[name].start, objective.sites[name].stop)
    ]
    if not names or len(training.visits) < margins.MIN_GRADIENTS:
        return points, {}
    guide = training.guide
    coordinates = np.array([coordinate for _, coordinate in names])
    units = 1.0 * (np.arange(objective.size) == coordinates[:, None])
    by_whitened = guide.covariance_times(whitening.times(units))
    normal = margins.Normal(
        whitening.to_unconstrained(guide.mean), coordinates, whitening.times(by_whitened)
    )
    whitened, energies, gradients = map(np.array, zip(*training.visits, strict=True))
    values = whitening.to_unconstrained(whitened)[:, coordinates]
    slopes = -gradients @ by_whitened.T / normal.sds
    log_weights = None
    if _is_exact(objective):
        log_weights = -energies - guide.log_density(guide.noise_of(whitened))
    sample = margins.Sample(normal.standardise(values), slopes, log_weights)
    found = margins.estimate(normal, sample, objective.log_joints)
    misfits: dict[str, float] = {}
    for (name, _), margin in zip(names, found, strict=True):
        misfits[name] = max(misfits.get(name, 0.0), margin.misfit)
    return margins.corrected(normal, found, points), misfits


def checked_draws(objective: Objective) -> int:
    """Return how many draws to judge a guide by. Each costs a pass over all the data."""
    return max(_CHECK_DRAWS // len(objective.batches), 30)


def judge_guide(log_weights: Floats, size: int) -> dict[str, float]:
    """Describe the importance weights of the guide's draws.

    Pareto k (Yao et al., "Yes, but did it work?") judges the joint distribution, and passes 0.7
    in many dimensions even when every margin is close. ``misfit`` is the variance of the log
    weights for each coordinate, scaled so that 1 is as bad as every sd being off by a third.
    """
    if not np.isfinite(log_weights).all():
        return {"pareto_k": math.inf, "misfit": math.inf}
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    tail = weights[-math.ceil(min(len(weights) / 5, 3 * math.sqrt(len(weights)))) - 1 :]
    if len(tail) <= 5:
        shape = math.nan
    elif tail[len(tail) // 4] < _NEGLIGIBLE_WEIGHT:
        shape = math.inf
    else:
        shape = fit_generalized_pareto(tensor(tail[1:] - tail[0]).clamp(min=_NEGLIGIBLE_WEIGHT))[0]
    return {"pareto_k": float(shape), "misfit": float(log_weights.var() / size / 0.3)}
