"""Coordinates in which the posterior is roughly a standard normal, from its curvature."""

from dataclasses import dataclass

import numpy as np

from bayes_stpp.core.parameter import REAL
from bayes_stpp.infer.objective import Objective
from bayes_stpp.infer.warp import Warp, skew_of
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.progress import bar

#: Correlations are kept among this many coordinates at most; each costs one gradient.
MAX_DENSE = 300
_STEP = 1e-5
#: A flat direction is given the standard deviation 3, which is wide for a log or a logit.
MIN_CURVATURE = 1 / 9
#: Gradients spent on the diagonal of each parameter that is too large for the dense block.
_PROBES = 8
#: Skew is measured this many standard deviations from the mode, for at most so many coordinates.
_REACH, _MAX_SKEWED = 2.0, 60


@dataclass(frozen=True, eq=False)
class Whitening:
    """unconstrained = centre + W · whitened; W is diagonal but on the ``dense`` coordinates."""

    centre: Floats
    dense: Ints
    root: Floats
    scales: Floats

    @classmethod
    def at(
        cls,
        objective: Objective,
        mode: Floats,
        rng: np.random.Generator,
        progress: bool,
        batch: int | None = None,
    ) -> "Whitening":
        """Measure the curvature by differencing gradients. The smallest parameters go dense."""
        objective = objective.precise()
        dense, large = _divide(objective)
        scales = np.ones(objective.size)
        evaluations = objective.evaluations
        at_mode = objective(mode, batch).gradient

        with bar("Measuring curvature", len(dense) + _PROBES * len(large), progress) as advance:

            def hessian_times(vector: Floats) -> Floats:
                advance()
                objective.evaluations = evaluations  # Any random quadrature must stay the same.
                loss, gradient = objective(mode + _STEP * vector, batch)
                return (gradient - at_mode) / _STEP if loss < np.inf else vector / _STEP

            index = np.arange(objective.size)
            rows = [hessian_times(1.0 * (index == column))[dense] for column in dense]
            for site in large:
                signs = np.zeros((_PROBES, objective.size))
                signs[:, site] = rng.choice([-1.0, 1.0], signs[:, site].shape)
                # For a random sign vector, |H·v| is at least as large as the diagonal on average.
                products = np.array([hessian_times(vector)[site] for vector in signs])
                curvatures = np.sqrt(np.mean(products**2, axis=0))
                scales[site] = np.maximum(curvatures, MIN_CURVATURE) ** -0.5
        hessian = np.reshape(rows, (len(dense), len(dense)))
        # A held parameter is not at a mode, where its cross terms would describe no correlation.
        at_its_mode = ~objective.held[dense]
        hessian *= np.outer(at_its_mode, at_its_mode) | np.eye(len(dense), dtype=bool)
        return cls(mode, dense, _inverse_root(hessian), scales)

    def unskewed(self, objective: Objective) -> Objective:
        """Warp an objective's bounded parameters, by its rise along each one's regression line."""
        is_bounded = np.zeros(objective.size, dtype=bool)
        order = np.zeros(objective.size)
        for name, site in objective.sites.items():
            is_bounded[site] = objective.program.parameters[name].support != REAL
            order[site] = site.stop - site.start
        rows = np.flatnonzero((is_bounded & ~objective.held)[self.dense])
        rows = rows[np.argsort(order[self.dense[rows]], kind="stable")[:_MAX_SKEWED]]
        sds = np.ones(objective.size)
        skews = np.zeros(objective.size)
        at_mode = objective(self.centre).loss
        for row in rows:
            coordinate = self.dense[row]
            sds[coordinate] = np.linalg.norm(self.root[row])
            line = np.zeros(objective.size)
            line[self.dense] = _REACH * self.root[row] @ self.root / sds[coordinate]
            left, right = (objective(self.centre + side * line).loss for side in (-1, 1))
            skews[coordinate] = skew_of(np.array(left - at_mode), np.array(right - at_mode))
        return objective.warped(Warp(self.centre, sds, skews))

    def times(self, vectors: Floats) -> Floats:
        """Multiply ``[..., size]`` vectors by W, which is symmetric."""
        result = vectors * self.scales
        result[..., self.dense] = vectors[..., self.dense] @ self.root
        return result

    def to_unconstrained(self, whitened: Floats) -> Floats:
        """Map whitened coordinates to the objective's."""
        return self.centre + self.times(whitened)

    @property
    def log_volume(self) -> float:
        """Return log det W."""
        return float(np.linalg.slogdet(self.root)[1] + np.log(self.scales).sum())


def _divide(objective: Objective) -> tuple[Ints, list[slice]]:
    """Return the coordinates whose correlations are kept, and the sites of all the others."""
    correlated = {name: objective.program.parameters[name].correlated for name in objective.sites}
    sizes = {name: site.stop - site.start for name, site in objective.sites.items()}
    candidates = [name for name in sizes if correlated[name] is not False]
    candidates.sort(key=lambda name: (not correlated[name], sizes[name]))
    count = int((np.cumsum([sizes[name] for name in candidates]) <= MAX_DENSE).sum())
    is_dense = np.zeros(objective.size, dtype=bool)
    for name in candidates[:count]:
        is_dense[objective.sites[name]] = True
    others = candidates[count:] + [name for name in sizes if correlated[name] is False]
    return np.flatnonzero(is_dense), [objective.sites[name] for name in others]


def _inverse_root(hessian: Floats) -> Floats:
    """Return the symmetric root, which keeps each whitened coordinate closest to its parameter."""
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return axes * np.maximum(np.abs(curvatures), MIN_CURVATURE) ** -0.5 @ axes.T
