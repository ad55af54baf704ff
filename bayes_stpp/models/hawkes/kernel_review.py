"""Checks of a model's kernels: that a user's own are sound, and that the sums suit a fitted one."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import torch

from bayes_stpp.core.parameter import Parameter
from bayes_stpp.core.program import Program
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.kernels import Exponential, Gaussian, SpaceKernel, TimeKernel, checks
from bayes_stpp.intensities.kernels.scaled import Scaled
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.models.hawkes.intensity import points
from bayes_stpp.models.hawkes.kernel_options import is_built_in
from bayes_stpp.models.hawkes.kernel_sums import kernel_sums
from bayes_stpp.ops.arrays import tensor
from bayes_stpp.ops.pairs import CUT, NearPairs, lost_mass

Kernels = tuple[Scaled[TimeKernel], Scaled[SpaceKernel] | None]

#: A user's kernel is tried at its starting values and at so many draws from its priors.
_PRIOR_DRAWS = 2
#: The fitted sums are compared with those over every pair at so many events.
_PROBES = 50
#: The error that is worth a warning: in log λ at an event, and in the mass of the delay.
_TOLERANCE = 0.01


def _own(kernels: Kernels) -> Iterator[Scaled[TimeKernel] | Scaled[SpaceKernel]]:
    return (law for law in kernels if law is not None and not is_built_in(type(law.kernel)))


def _start(
    law: Scaled[TimeKernel] | Scaled[SpaceKernel], parameters: Mapping[str, Parameter]
) -> Params:
    names = (*law.shapes, f"{law.kernel.axis}_scale")
    own = {name: parameters[name] for name in names}
    return law.at({name: p.value if p.fixed else p.inside(p.start) for name, p in own.items()}, 0)


def check_own_kernels(program: Program, kernels: Kernels) -> None:
    """Refuse a user's kernel whose density, mass and sampler disagree."""
    for law in _own(kernels):
        checks.check(law.kernel, _start(law, program.parameters))
        # A slip can vanish at one value, such as a shape or a scale of 1.
        draws = program.prior_draws(_PRIOR_DRAWS, seed=0)
        for draw in range(_PRIOR_DRAWS):
            params = law.at({name: tensor(values[draw]) for name, values in draws.items()}, 0)
            checks.check(law.kernel, params, whole=False)


def notes(kernels: Kernels, parameters: Mapping[str, Parameter]) -> list[str]:
    """Say if a user's kernel gives its scale another meaning."""
    lines = []
    for law in _own(kernels):
        axis, ratio = law.kernel.axis, checks.moment(law.kernel, _start(law, parameters))
        if abs(ratio - 1) > 2 * _TOLERANCE:
            lines.append(
                f"With the {law.kernel.name} kernel, {axis}_scale is not the "
                f"{parameters[f'{axis}_scale'].meaning}, which is about {ratio:.3g} times as much."
            )
    return lines


def problems(program: Program, draws: Draws, kernels: Kernels) -> list[str]:
    """Name any approximation that the fitted kernels strain."""
    time, space = kernels
    if space is not None and (type(time.kernel), type(space.kernel)) == (Exponential, Gaussian):
        return _too_many_pairs(program, draws)
    params = {name: tensor(values.mean(axis=0)) for name, values in draws.items()}
    with torch.no_grad():
        in_sums, in_mass = sum_error(program, params, kernels), _mass_error(time, params)
    if max(in_sums, in_mass) <= _TOLERANCE:
        return []
    return [
        "The fitted kernel has a sharper peak or edge than the fast sums can follow. The intensity "
        f"at an event is off by about {in_sums:.1%}, and the share of offspring due by a given "
        f"delay by up to {in_mass:.1%}. Use a smoother kernel, or priors that keep it wider."
    ]


def _too_many_pairs(program: Program, draws: Draws) -> list[str]:
    pairs = NearPairs(points(program.data.table), points(program.data.scored))
    scales = (np.quantile(draws[name], 0.9, axis=0) for name in ("time_scale", "space_scale"))
    if (cut := pairs.cover(*(float(scale.max()) for scale in scales))) >= CUT / 2:
        return []
    return [
        f"The fitted kernel reaches more pairs of events than memory allows, so up to "
        f"{lost_mass(cut):.1%} of its mass was left out and its scales are biased low. "
        "Fit a shorter window, or put priors on time_scale and space_scale."
    ]


def sum_error(program: Program, params: Params, kernels: Kernels) -> float:
    """Return the root mean square error of log λ at some events, against sums over every pair."""
    (time, space), data, width = kernels, program.data, math.sqrt(program.domain.area)
    probes = data.scored[:: max(len(data.scored) // _PROBES, 1)]
    log_background = program.intensity.log_background(data.table, probes)
    assert log_background is not None
    fast = log_background(params).exp()
    slow = fast.clone()
    for mark, branching in enumerate(torch.atleast_2d(params["branching"])):
        events, weight = data.table[data.table.mark == mark], branching[probes.mark]
        own = time.at(params, mark) | ({} if space is None else space.at(params, mark))
        sums = kernel_sums(time.kernel, space.kernel if space else None, events, probes, width)
        fast += weight * sums(own)
        for row, (now, sequence) in enumerate(zip(probes.time, probes.sequence, strict=True)):
            earlier = events[(events.time < now) & (events.sequence == sequence)]
            terms = time.kernel.density(tensor(now - earlier.time), own)
            if space is not None:
                distance = np.hypot(*(earlier.xy - probes.xy[row]).T).clip(1e-7 * width)
                terms = terms * space.kernel.density(tensor(distance), own)
            slow[row] += weight[row] * terms.sum()
    return float((fast / slow).log().square().mean().sqrt())


def _mass_error(time: Scaled[TimeKernel], params: Params) -> float:
    """Return the most by which the exponentials miss the kernel's mass."""
    own = time.at(params, 0)
    lags = own["time_scale"] * tensor(np.geomspace(1e-4, 1e3, 1000))
    rates, shares = time.kernel.exponentials(own)
    fitted = -torch.expm1(-torch.outer(lags, rates)) @ shares
    return float((fitted - time.kernel.mass(lags, own)).abs().max())
