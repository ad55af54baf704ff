"""Stochastic variational inference with a normal guide that keeps correlations.

The guide starts as the Laplace approximation and is refined in the coordinates that whiten it, so
a few hundred steps suffice. Gradients of the ELBO use antithetic pairs of draws and drop the
score term (Roeder, Wu and Duvenaud, "Sticking the landing"), so they vanish as the guide becomes
exact. The margins of the summary's parameters are then checked and corrected one by one.
If a check fails, the steps that training left over go to a Markov chain; see ``refinement``.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from pyro.ops.stats import fit_generalized_pareto

from bayes_stpp.core.released import fitting_of
from bayes_stpp.errors import listing
from bayes_stpp.infer.adam import Adam, shuffled
from bayes_stpp.infer.mode import find_mode
from bayes_stpp.infer.objective import Objective
from bayes_stpp.infer.options import MAX_ROWS, Options, Result, affordable_draws
from bayes_stpp.infer.variational import margins, refinement
from bayes_stpp.infer.variational.normal_guide import NormalGuide
from bayes_stpp.infer.whitening import Whitening
from bayes_stpp.ops.arrays import Floats, tensor
from bayes_stpp.progress import bar

DRAWS = 1000
_MAX_STEPS = 3000
_LEARNING_RATE = 0.05
#: The guide is averaged over rounds of this many steps.
_ROUND = 100
#: It has converged when, from one round to the next, means (in standard deviations) and log
#: standard deviations move by less than this in the root mean square, and thrice it at most.
_TOLERANCE = 0.07
#: Draws spent on judging the guide by importance weights.
_CHECK_DRAWS = 300
#: Beside a weight of one, a smaller one than this would overflow the fit of Pareto k.
_NEGLIGIBLE_WEIGHT = 1e-100
#: With Adam and more minibatches than this, the guide starts from the curvature of one of them.
_FEW_BATCHES = 4
#: The fit fails after this many steps in a row at which the density vanishes.
_MAX_FAILURES = 10
#: The margins are judged by the gradients of the last two rounds.
_KEPT_GRADIENTS = 4 * _ROUND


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
    training = _Training(objective, whitening, rng)
    allowed = options.steps or _MAX_STEPS
    with bar("Variational inference", None, progress) as advance:
        converged = training.run(allowed, advance)
    steps = len(training.losses)

    draws = options.draws or affordable_draws(DRAWS, objective.size)
    noise = rng.standard_normal((draws, objective.size))
    points = whitening.to_unconstrained(training.guide.draw(noise))

    checked = checked_draws(objective)
    log_guide = training.guide.log_density(noise[:checked]) - whitening.log_volume
    log_weights = _log_joints(objective, points[:checked]) - log_guide
    diagnostics = {"elbo": float(log_weights.mean()), "steps": steps}
    diagnostics |= judge_guide(log_weights, objective.size)
    misfits: dict[str, float] = {}
    if converged and diagnostics["misfit"] <= 1:  # The corrections hold only near the best guide.
        points, misfits = _correct_margins(objective, whitening, training, points)
    if misfits:
        diagnostics["margin_misfit"] = max(misfits.values())

    problems = _complaints(converged, diagnostics, misfits)
    fitting = fitting_of(objective.program.model)
    has_nuts = "nuts" in fitting.methods
    is_network = any(parameter.is_weight for parameter in objective.program.parameters.values())
    can_mix = has_nuts and _is_exact(objective) and not (fitting.many_modes or is_network)
    spare = 2 * (allowed - steps)
    if problems and can_mix and spare >= refinement.MIN_GRADIENTS:
        judged = _summarised(objective) or list(objective.sites)
        given = objective, whitening, training.guide, judged, draws, spare
        refined = refinement.refine(*given, rng, progress)
        if not refined.is_stuck:
            points = refined.points
            diagnostics |= refined.diagnostics
            problems = refined.problems
    if problems and converged and has_nuts:
        problems[-1] += " Check them with --method nuts."
    losses = np.array(training.losses)
    points = objective.unwarped(points)
    return Result(points[None], diagnostics=diagnostics, problems=problems, losses=losses)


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


class _Training:
    """The guide, its optimiser, and the negative ELBO at each step so far."""

    def __init__(
        self, objective: Objective, whitening: Whitening, rng: np.random.Generator
    ) -> None:
        self._objective = objective
        self._whitening = whitening
        self._rng = rng
        self.guide = NormalGuide(objective.size, whitening.dense)
        self.losses: list[float] = []
        #: The latest whitened points, each with the energy and its gradient.
        self.visits: deque[tuple[Floats, float, Floats]] = deque(
            maxlen=affordable_draws(_KEPT_GRADIENTS, objective.size)
        )
        self._optimizer = Adam(self.guide.values)
        count = len(objective.batches)
        self._batches = shuffled(count, rng)
        # A control variate: a minibatch's loss differs from the whole mostly by a linear term.
        # Taking away that term, as measured at the mode, leaves the estimate unbiased.
        at_mode = [objective(whitening.centre, batch) for batch in range(count)]
        losses = np.array([evaluation.loss for evaluation in at_mode])
        gradients = np.array([evaluation.gradient for evaluation in at_mode])
        self._loss_offsets = losses - losses.mean()
        self._gradient_offsets = gradients - gradients.mean(axis=0)

    def run(self, steps: int, advance: Callable[[], None]) -> bool:
        """Train in rounds, each of which ends at its own average. Tell whether it converged."""
        guide = self.guide
        count = len(self._objective.batches)
        round_length = count * math.ceil(_ROUND / count)
        averages: list[Floats] = []
        converged = False
        while len(self.losses) < steps and not converged:
            length = min(round_length, steps - len(self.losses))
            learning_rate = guide.step_sizes * _LEARNING_RATE / math.sqrt(1 + len(averages))
            total = np.zeros_like(guide.values)
            for _ in range(length):
                self._step(learning_rate)
                total += guide.values
                advance()
            averages.append(total / length)
            guide.values[:] = averages[-1]
            converged = len(averages) > 2 and guide.distance(averages[-2]) < _TOLERANCE
        guide.values[:] = np.mean(averages[-2:], axis=0)
        return converged

    def _step(self, learning_rate: Floats) -> None:
        guide = self.guide
        noise = self._rng.standard_normal(self._objective.size)
        batch = next(self._batches)
        whitened = guide.draw(np.stack([noise, -noise]))
        antithetic = self._whitening.to_unconstrained(whitened)
        plus, minus = (self._objective(point, batch) for point in antithetic)
        energy = (plus.loss + minus.loss) / 2 - self._loss_offsets[batch]
        self.losses.append(energy - guide.log_diagonal.sum() - noise @ noise / 2)
        if math.isfinite(energy):
            gradients = np.stack([plus.gradient, minus.gradient]) - self._gradient_offsets[batch]
            gradients = self._whitening.times(gradients)
            self.visits.extend(zip(whitened, (plus.loss, minus.loss), gradients, strict=True))
            gradient = guide.gradient(noise, *gradients)
            self._optimizer.step(gradient, learning_rate)
        elif np.isinf(self.losses[-_MAX_FAILURES:]).sum() == _MAX_FAILURES:
            raise self._objective.failure(antithetic[int(minus.loss > plus.loss)])
        else:
            guide.log_diagonal[:] -= 0.1  # The guide reaches where the density vanishes.


def _correct_margins(
    objective: Objective, whitening: Whitening, training: _Training, points: Floats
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
    found = margins.estimate(normal, sample, partial(_log_joints, objective))
    misfits: dict[str, float] = {}
    for (name, _), margin in zip(names, found, strict=True):
        misfits[name] = max(misfits.get(name, 0.0), margin.misfit)
    return margins.corrected(normal, found, points), misfits


def _log_joints(objective: Objective, points: Floats) -> Floats:
    with torch.no_grad():
        values = np.array([float(objective.log_joint(tensor(point))) for point in points])
    return np.where(np.isnan(values), -np.inf, values)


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
