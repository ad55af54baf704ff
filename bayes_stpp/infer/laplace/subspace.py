"""The subspace of the plain parameters and the weights' well-measured directions."""

from dataclasses import dataclass

import numpy as np

from bayes_stpp.ops.arrays import Bools, Floats

#: Information below this, against a prior's 1, changes nothing.
_NEGLIGIBLE = 1e-4
#: With hardly more rows than effective parameters, no factor makes up for what they miss.
_MIN_GAMMA = 0.2


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigenvalues of GᵀG that matter, and their ``axes`` as columns."""

    values: Floats
    axes: Floats

    @classmethod
    def of(cls, root: Floats) -> "Spectrum":
        """Decompose GᵀG, by way of GGᵀ if that is smaller."""
        is_wide = root.shape[0] < root.shape[1]
        values, vectors = np.linalg.eigh(root @ root.T if is_wide else root.T @ root)
        matters = values > _NEGLIGIBLE
        values = values[matters]
        vectors = vectors[:, matters]
        return cls(values, root.T @ vectors / np.sqrt(values) if is_wide else vectors)

    def debiased(self, rows: int) -> "Spectrum":
        """Allow for G's having only so many random rows, which leaves its inverse too large.

        The values are divided by γ = 1 - effective size / rows, found by bisection.
        """
        low, high = 0.0, 1.0
        for _ in range(30):
            middle = (low + high) / 2
            is_above = middle > 1 - effective_size(self.values / middle) / rows
            low, high = (low, middle) if is_above else (middle, high)
        return Spectrum(self.values / max(high, _MIN_GAMMA), self.axes)

    def power(self, vectors: Floats, ridge: float, exponent: float) -> Floats:
        """Multiply vectors by a power of ridge + GᵀG."""
        change = (ridge + self.values) ** exponent - ridge**exponent
        return ridge**exponent * vectors + (vectors @ self.axes * change) @ self.axes.T


def effective_size(information: Floats) -> float:
    """Count the parameters that data determine, from their information against the prior's."""
    return float((information / (1 + information)).sum())


@dataclass(frozen=True, eq=False)
class Subspace:
    """Coordinates in prior standard deviations: the plain parameters, and then the ``basis``.

    Attributes
    ----------
    basis
        The directions in which the weights move, ``[weights, directions]``.
    left_out
        The effective parameters in the weights' other directions.
    """

    prior_sd: Floats
    is_weight: Bools
    basis: Floats
    left_out: float

    def offsets(self, coordinates: Floats) -> Floats:
        """Map ``[..., coordinates]`` to moves of the unconstrained parameters."""
        plain, along = np.split(coordinates, [int((~self.is_weight).sum())], axis=-1)
        offsets = np.empty((*coordinates.shape[:-1], len(self.prior_sd)))
        offsets[..., ~self.is_weight] = plain
        offsets[..., self.is_weight] = along @ self.basis.T
        return offsets * self.prior_sd

    def gradients(self, gradients: Floats) -> Floats:
        """Map gradients by the unconstrained parameters to those by the coordinates."""
        scaled = gradients * self.prior_sd
        along = scaled[..., self.is_weight] @ self.basis
        return np.concatenate([scaled[..., ~self.is_weight], along], axis=-1)
