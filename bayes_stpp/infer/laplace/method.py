"""Laplace's approximation for networks, in the subspace where its draws stay sound.

The curvature is the prior's plus the Fisher information, which is the Gauss-Newton form. It takes
the log intensity as linear in the parameters. Along the many directions of the weights that the
data leave to the prior, that is far from true, and draws there would wreck every prediction. So
the weights move only where the data say more than the prior, and all other parameters move freely.

What curvature is left would still bias the draws' mean rate, as would drawing its logarithm. So all
draws are then moved together, until their mean rate is the mode's.
"""

import math

import numpy as np
import torch

from bayes_stpp.infer.laplace.information import LogRates
from bayes_stpp.infer.laplace.subspace import Spectrum, Subspace, effective_size
from bayes_stpp.infer.mode import find_mode
from bayes_stpp.infer.objective import Objective
from bayes_stpp.infer.options import Options, Result
from bayes_stpp.infer.whitening import MIN_CURVATURE
from bayes_stpp.ops.arrays import Bools, Floats, tensor
from bayes_stpp.progress import bar

#: Each draw costs a pass of the network in every score. So the draws times the training events
#: come to about the first of these numbers, within the limits of the others.
_DRAWN_EVENTS, _MIN_DRAWS, _MAX_DRAWS = 400_000, 100, 400
#: A fit of very few steps is only a trial, and has fewer.
_DRAWS_PER_STEP = 4
#: Limits on the information's rows. As many points as it has rows are added to the events.
_ROWS_PER_STEP, _ROWS_PER_EVENT, _MAX_ROWS = 5, 2, 2400
#: A direction of the weights moves if its information, against the prior's, exceeds the first of
#: these at which log rates vary at most ``_MAX_SPREAD`` times as much as they would if linear.
_THRESHOLDS, _MAX_SPREAD = (1, 1.5, 2, 3, 5, 8, 16, 64), 1.5
#: The check fails when the bands are this many times too wide or too narrow.
_MAX_FACTOR = 2
#: The lengths of the Gauss-Newton steps that centre the draws. Short ones average out their noise.
_CENTRING = (1.0, 1.0, 0.7, 0.4)
#: Centring is damped in directions with less information than this, against the prior's.
_RIDGE = 0.1
#: A measure of spread, a step of centring and the check each evaluate about so many chunks or
#: minibatches for each step that the optimiser may take.
_SPREAD_EFFORT, _CENTRING_EFFORT, _CHECK_EFFORT = 0.2, 0.8, 0.05
_STEP = 1e-5
#: With fewer effective parameters than this, a few draws' loss is too noisy to judge against them.
_MIN_EFFECTIVE = 4


def run(
    objective: Objective,
    starts: list[Floats],
    options: Options,
    rng: np.random.Generator,
    progress: bool,
) -> Result:
    """Find the mode, measure the curvature, centre the draws, and judge them."""
    mode = find_mode(objective, starts, options, rng, progress, steps=options.steps)
    effort = options.steps or options.adam_steps
    events = len(objective.program.data.scored)
    affordable = int(np.clip(_DRAWN_EVENTS // events, _MIN_DRAWS, _MAX_DRAWS))
    draws = options.draws or min(affordable, _DRAWS_PER_STEP * effort)
    rows = min(_ROWS_PER_STEP * effort, _ROWS_PER_EVENT * events, _MAX_ROWS)
    with bar("Measuring curvature", None, progress) as advance:
        rates = LogRates(objective, mode.point, rows, rng, advance)
        information = rates.information(rows)
        if not np.isfinite(information.likelihood).all():
            raise objective.failure(mode.point)
        subspace = _subspace(objective, mode.point, rates, information.rates, effort, rng)
        curvature = metric = Spectrum.of(subspace.gradients(information.likelihood))
        if information.rates is not information.likelihood:
            metric = Spectrum.of(subspace.gradients(information.rates))
        if rows < events:  # Otherwise the events have rows of their own.
            curvature = curvature.debiased(len(information.rates))
        noise = rng.standard_normal((math.ceil(draws / 2), len(curvature.axes)))
        offsets = subspace.offsets(curvature.power(noise, 1, -0.5))
        centre = _centre(mode.point, offsets, rates, subspace, metric, effort)
        loss = _loss_of_draws(objective, mode.point, centre, offsets, effort)
    effective = effective_size(curvature.values) + subspace.left_out
    excess = 2 * loss / max(effective, _MIN_EFFECTIVE)
    share = 1 - subspace.left_out / max(effective, _MIN_EFFECTIVE)
    # In this order, evenly spaced draws are not all of one sign.
    points = centre + np.vstack([offsets, -offsets])[:draws]
    diagnostics = {
        "steps": len(mode.losses),
        "effective_parameters": effective,
        "directions": subspace.basis.shape[1],
        "excess_loss": excess,
        "share_drawn": share,
    }
    problems = mode.problems + _problems(excess, share)
    return Result(points[None], diagnostics=diagnostics, problems=problems, losses=mode.losses)


def _subspace(
    objective: Objective,
    mode: Floats,
    rates: LogRates,
    root: Floats,
    effort: int,
    rng: np.random.Generator,
) -> Subspace:
    """Keep as many directions of the weights as leave the log rates near linear."""
    prior_sd = _prior_sd(objective, mode)
    is_weight = _is_weight(objective)
    weights = Spectrum.of((root * prior_sd)[:, is_weight])
    noise = rng.standard_normal((_MIN_DRAWS, len(weights.values))) / np.sqrt(1 + weights.values)
    pairs = min(math.ceil(_SPREAD_EFFORT * effort / (2 * rates.chunks)), len(noise))
    offsets = np.zeros((len(noise), objective.size))
    for least in _THRESHOLDS:
        is_kept = weights.values > least
        offsets[:, is_weight] = (noise * is_kept) @ weights.axes.T
        spread = rates.spread(offsets * prior_sd, pairs)
        if not is_kept.any() or spread <= _MAX_SPREAD * effective_size(weights.values):
            break
    left_out = effective_size(weights.values[~is_kept])
    return Subspace(prior_sd, is_weight, weights.axes[:, is_kept], left_out)


def _centre(
    mode: Floats,
    offsets: Floats,
    rates: LogRates,
    subspace: Subspace,
    metric: Spectrum,
    effort: int,
) -> Floats:
    """Move the draws together until their mean rate is the mode's, by Gauss-Newton steps."""
    centre = mode
    pairs = min(math.ceil(_CENTRING_EFFORT * effort / (2 * rates.chunks)), len(offsets))
    for length in _CENTRING:
        gradient = subspace.gradients(rates.bias_gradient(centre, offsets, pairs))
        direction = metric.power(gradient, _RIDGE, -1)
        step = subspace.offsets(direction)
        # The rows only estimate the curvature, so it is measured again along the step.
        curvature = rates.spread(_STEP * step[None], 1) / _STEP**2 + _RIDGE * direction @ direction
        if 0 < curvature < math.inf:
            centre = centre - length * (gradient @ direction) / curvature * step
    return centre


def _loss_of_draws(
    objective: Objective, mode: Floats, centre: Floats, offsets: Floats, effort: int
) -> float:
    """Return how far the draws' mean log-likelihood lies below the mode's.

    For an exact normal posterior it is half the effective parameters, and it grows with the square
    of the bands' width.
    """
    batches = len(objective.batches)
    pairs = batches * math.ceil(min(_CHECK_EFFORT * effort, len(offsets)) / batches)
    loss = 0.0
    for pair in range(pairs):
        offset = offsets[pair % len(offsets)]
        points = np.stack([mode, centre + offset, centre - offset])
        at_mode, plus, minus = objective.log_likelihoods(points, pair % batches)
        loss += (at_mode - (plus + minus) / 2) / pairs
    return loss if math.isfinite(loss) else math.inf


def _problems(excess: float, share: float) -> list[str]:
    remedy = "Raise --steps, or use --method map for an estimate with no intervals."
    if not excess < _MAX_FACTOR**2:
        return [
            f"The Laplace approximation is poor: its draws fit the events {excess:.2g} times as "
            f"far below the mode as they should, where under {_MAX_FACTOR**2} is good. Intervals "
            f"may be too wide, and scores too low. {remedy}"
        ]
    if share < _MAX_FACTOR**-2:
        return [
            f"The Laplace approximation is poor: only {share:.0%} of the uncertainty could be "
            f"drawn without harming the fit, so intervals are too narrow. {remedy}"
        ]
    return []


def _is_weight(objective: Objective) -> Bools:
    is_weight = np.zeros(objective.size, dtype=bool)
    for name, site in objective.sites.items():
        is_weight[site] = objective.program.parameters[name].is_weight
    return is_weight


def _prior_sd(objective: Objective, point: Floats) -> Floats:
    """Measure the prior's curvature. Its coordinates are independent, so one difference does."""

    def gradient(at: Floats) -> Floats:
        free = tensor(at).requires_grad_()
        with torch.enable_grad():
            return torch.autograd.grad(objective.log_prior(free), free)[0].numpy()

    curvature = (gradient(point - _STEP) - gradient(point + _STEP)) / (2 * _STEP)
    return np.maximum(curvature, MIN_CURVATURE) ** -0.5
