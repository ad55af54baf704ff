"""The graph regulariser as a prior that ties each pair's influence to the network's structure.

    -log p = λ₁ (‖α₁ - Q U₁‖² + ‖B - Q U₂‖²) + λ₂ ‖U₁ - U₂‖² + λ₃ (‖U₁‖₁ + ‖U₂‖₁) + constant

α₁ is ``influence``, Q is ``basis``, and U₁ and U₂ are ``influence_view`` and ``structure_view``.
The first two norms run over the stored pairs, so the cost is pairs × rank. Each factor also has a
gamma prior, without which Q would grow and the views shrink for ever.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, spatial
from torch import Tensor

from bayes_stpp.core.parameter import Parameter
from bayes_stpp.core.priors import Prior
from bayes_stpp.data.pairs import PairDomain
from bayes_stpp.errors import InputError, listing
from bayes_stpp.intensities.base import Params
from bayes_stpp.io.trips.structure import read_structure
from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats, Ints

#: The parameter that is tied, and the factors.
TIED, FACTORS = "influence", ("basis", "influence_view", "structure_view")
#: The days over which attractiveness counts demand.
_MONTH = 30.0
_START_STEPS = 100


@dataclass(frozen=True, eq=False)
class GraphPrior:
    """The penalty above, for B as ``structure`` on the pairs whose ``ends`` are given."""

    ends: Ints
    structure: Floats
    weight: float
    alignment: float
    sparsity: float

    def product(self, basis: Floats, view: Floats) -> Floats:
        """Return Q U on the pairs."""
        return np.einsum("ij,ij->i", basis[self.ends[:, 0]], view[self.ends[:, 1]])

    def __call__(self, params: Params) -> Tensor:
        """Return the log density, up to a constant."""
        return by_hand(self._log_density, *(params[name] for name in (TIED, *FACTORS)))

    def _log_density(
        self, tied: Floats, basis: Floats, first: Floats, second: Floats
    ) -> tuple[float, Pullback]:
        misfit = tied - self.product(basis, first)
        structure_misfit = self.structure - self.product(basis, second)
        apart = first - second
        penalty = self.weight * (misfit @ misfit + structure_misfit @ structure_misfit)
        penalty += self.alignment * np.vdot(apart, apart) + self.sparsity * (first + second).sum()

        def pullback(cotangent: Floats) -> list[Floats]:
            pull = 2 * self.weight * misfit
            structure_pull = 2 * self.weight * structure_misfit
            together = 2 * self.alignment * apart
            gradients = (
                -pull,
                self._times(pull, first, 0) + self._times(structure_pull, second, 0),
                self._times(pull, basis, 1) - together - self.sparsity,
                self._times(structure_pull, basis, 1) + together - self.sparsity,
            )
            return [cotangent * gradient for gradient in gradients]

        return -float(penalty), pullback

    def improve(
        self, tied: Floats, factors: Mapping[str, Floats], priors: Mapping[str, tuple[Any, Any]]
    ) -> dict[str, Floats]:
        """Update each factor that has a gamma prior (shape, rate) in ``priors``, given α₁.

        Each update minimises a bound that touches the penalty, so it descends and stays positive.
        With flat priors it is the usual multiplicative update.
        """
        found, twice = dict(factors), 2 * self.weight
        targets = dict(zip(FACTORS[1:], (tied, self.structure), strict=True))
        for name in (name for name in FACTORS if name in priors):
            basis, (shape, rate) = found["basis"], priors[name]
            if name == "basis":
                fitted = sum(
                    self._times(self.product(basis, found[v]), found[v], 0) for v in targets
                )
                wanted = sum(self._times(target, found[v], 0) for v, target in targets.items())
                square, linear = twice * fitted / basis, rate - twice * wanted
            else:
                other = found[next(view for view in targets if view != name)]
                fitted = self._times(self.product(basis, found[name]), basis, 1)
                wanted = self._times(targets[name], basis, 1)
                square = twice * fitted / found[name] + 2 * self.alignment
                linear = rate + self.sparsity - twice * wanted - 2 * self.alignment * other
            found[name] = positive_root(square, linear, shape - 1)
        return found

    def _times(self, values: Floats, factor: Floats, end: int) -> Floats:
        """Multiply a factor by the matrix of the pairs' values, transposed if ``end`` is 1."""
        terms = values * factor[self.ends[:, 1 - end]].T
        sums = [np.bincount(self.ends[:, end], own, len(factor)) for own in terms]
        return np.array(sums, dtype=np.float64).T

    def start(self, nodes: int, rank: int) -> dict[str, Floats]:
        """Factorise B alone. The seed is fixed: it only tells the factors apart."""
        rng, priors = np.random.default_rng(0), _gammas(rank)
        view = rng.uniform(0.5, 1.5, (nodes, rank)) / rank
        factors = dict(zip(FACTORS, (rng.uniform(0.5, 1.5, view.shape), view, view), strict=True))
        for _ in range(_START_STEPS):
            factors = self.improve(self.structure, factors, priors)
        return factors

    def parameters(
        self, nodes: tuple[str, ...], start: Mapping[str, Floats]
    ) -> dict[str, Parameter]:
        """Declare the factors, each ``[nodes, rank]``."""
        rank = start["basis"].shape[1]
        meanings = (
            "each origin's share in the factors (Q)",
            "factors of the influence on each destination (U₁, transposed)",
            "factors of the structure at each destination (U₂, transposed)",
        )
        typical = max(float(np.mean(self.structure**2)), 1e-6) / rank**2
        spread = (2 + 2 * self.weight * typical * len(self.ends) / len(nodes)) ** -0.5
        return {
            name: Parameter(
                Prior("Gamma", *_gammas(rank)[name]),
                start[name],
                meaning,
                dims={"node": nodes, "factor": range(rank)},
                headline=False,
                spread=spread,
                correlated=False,
            )
            for name, meaning in zip(FACTORS, meanings, strict=True)
        }


def _gammas(rank: int) -> dict[str, tuple[float, float]]:
    """Return the shape and rate of each factor's prior, under which Q U averages 1."""
    return dict(zip(FACTORS, ((2.0, 2.0), (2.0, 2.0 * rank), (2.0, 2.0 * rank)), strict=True))


def positive_root(square: Any, linear: Any, constant: Any) -> Floats:
    """Minimise square · x² / 2 + linear · x - constant · log x over positive x."""
    constant = np.maximum(constant, 1e-12)
    root = np.sqrt(linear**2 + 4 * square * constant) + np.abs(linear)
    return np.where(linear > 0, 2 * constant / root, root / np.maximum(2 * square, 1e-300))


def structure_of(
    source: str | list[list[float]], domain: PairDomain, near: sparse.csr_array, daily: Floats
) -> Floats:
    """Return B on the pairs, scaled so that its positive entries average 1.

    ``near`` holds the neighbours' weights, and ``daily`` each pair's training trips per day.
    """
    (origin, destination), nodes = domain.ends.T, domain.trips.nodes
    if source == "attractiveness":
        values = np.log1p(_MONTH * daily) / _distances(domain)
    elif source == "adjacency":
        values = 1.0 * ((near + near.T)[origin, destination] > 0)
    elif isinstance(source, str):
        given = read_structure(source)
        values = given.reindex(pd.Index(domain.marks), fill_value=0.0).to_numpy()
    elif {len(source), *map(len, source)} == {len(nodes)} and np.min(source) >= 0:
        values = np.array(source)[origin, destination]
    else:
        raise InputError(
            f"A structure matrix needs {len(nodes)} rows of {len(nodes)} numbers from 0 up, for "
            f"the nodes {listing(nodes, 10)} in that order."
        )
    if not values.any():
        raise InputError(
            f"The structure is zero for every pair, such as {listing(domain.marks[:3])}. Check "
            "that it names the nodes as the trips do, or set graph_weight = 0."
        )
    return values / values[values > 0].mean()


def _distances(domain: PairDomain) -> Floats:
    """Return each pair's length, floored at half the spacing of the nodes around its origin."""
    xy, (origin, destination) = domain.xy, domain.ends.T
    if xy is None or len(places := np.unique(xy, axis=0)) < 2:
        return np.ones(len(origin))
    nearest = spatial.KDTree(places).query(xy, 2)[0][:, 1]
    # Two docks of one station must not make a round trip a hundred times as attractive.
    floor = np.maximum(nearest, np.median(nearest)) / 2
    return np.maximum(np.linalg.norm(xy[origin] - xy[destination], axis=1), floor[origin])
