"""When the guide of SVI fails a check, a chain that starts from it samples the posterior."""

import math
from typing import NamedTuple

import numpy as np

from bayes_stpp.errors import listing
from bayes_stpp.infer.nuts import worst_convergence
from bayes_stpp.infer.options import affordable_draws
from bayes_stpp.infer.variational.hamiltonian import WARM_UP, Chain
from bayes_stpp.infer.variational.standardised import Standardised
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.progress import bar

#: The chain is first judged after so many steps, and again after each further stretch.
_FIRST_STRETCH, _STRETCH = 1000, 500
MIN_GRADIENTS = WARM_UP + _FIRST_STRETCH
#: With this effective size, the coverage of a 90% interval is within 0.03 or so.
_MIN_ESS = 100
#: The chain is judged by its quarters, which at that effective size give 1.02 by chance alone.
_MAX_R_HAT = 1.05
#: If most parameters have a smaller effective size, the chain has hardly moved, and the guide's
#: draws are the better.
_STUCK_ESS = 25


class Refined(NamedTuple):
    """A chain's unconstrained draws, its health, and the parameters on which it has not mixed."""

    points: Floats
    diagnostics: dict[str, float]
    unmixed: list[str]
    is_stuck: bool

    @property
    def problems(self) -> list[str]:
        """The complaint, if the chain ran out of steps."""
        if not self.unmixed:
            return []
        health = "effective size {ess:.0f}, R-hat {r_hat:.2f}".format(**self.diagnostics)
        return [
            f"The normal approximation is poor, and the chain that corrects it has not mixed for "
            f"{listing(self.unmixed)} ({health}), so those intervals may be wrong."
        ]


def refine(
    target: Standardised,
    judged: list[str],
    draws: int,
    gradients: int,
    rng: np.random.Generator,
    progress: bool,
) -> Refined:
    """Run a chain until the ``judged`` parameters have mixed, or ``gradients`` cannot suffice."""
    objective = target.objective
    stride = math.ceil(gradients / affordable_draws(gradients, objective.size))
    with bar("Refining by Hamiltonian Monte Carlo", None, progress) as advance:
        chain = Chain(target.energy, objective.size, rng, advance)
        chain.warm_up()
        points = target.to_unconstrained(chain.sample(max(_FIRST_STRETCH // stride, draws), stride))
        while True:
            samples = {name: points[None, :, objective.sites[name]] for name in judged}
            r_hat, ess = worst_convergence(samples)
            unmixed = [name for name in judged if r_hat[name] > _MAX_R_HAT or ess[name] < _MIN_ESS]
            at_best = min(ess.values()) * (gradients - WARM_UP) / (chain.steps - WARM_UP)
            if not unmixed or at_best < _MIN_ESS or chain.steps + _STRETCH > gradients:
                break
            further = chain.sample(math.ceil(_STRETCH / stride), stride)
            points = np.concatenate([points, target.to_unconstrained(further)])
    rows = np.arange(draws) * len(points) // draws
    diagnostics = {"r_hat": max(r_hat.values()), "ess": min(ess.values()), "hmc_steps": chain.steps}
    is_stuck = bool(np.median(list(ess.values())) < _STUCK_ESS)
    return Refined(points[rows], diagnostics, unmixed, is_stuck)
