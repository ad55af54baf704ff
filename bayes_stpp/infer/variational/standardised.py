"""A posterior in the coordinates in which its fitted guide is a standard normal."""

import numpy as np

from bayes_stpp.infer.objective import Objective
from bayes_stpp.infer.variational.normal_guide import NormalGuide
from bayes_stpp.infer.whitening import Whitening
from bayes_stpp.ops.arrays import Floats


class Standardised:
    """The guide's map and the whitening's, multiplied out for the use of a sampler."""

    def __init__(self, objective: Objective, whitening: Whitening, guide: NormalGuide) -> None:
        self.objective = objective
        self._centre = whitening.to_unconstrained(guide.mean)
        self._scales = whitening.scales * np.exp(guide.log_diagonal)
        self._dense = whitening.dense
        self._root = whitening.root @ guide.cholesky()

    def to_unconstrained(self, noise: Floats) -> Floats:
        """Map ``[..., size]`` vectors to the objective's."""
        offsets = noise * self._scales
        offsets[..., self._dense] = noise[..., self._dense] @ self._root.T
        return self._centre + offsets

    def energy(self, noise: Floats) -> tuple[float, Floats]:
        """Return the negative log density and its gradient."""
        loss, gradient = self.objective(self.to_unconstrained(noise))
        by_noise = gradient * self._scales
        by_noise[self._dense] = gradient[self._dense] @ self._root
        return loss, by_noise
