"""The normal guide of the built-in SVI, in whitened coordinates."""

import math

import numpy as np
from scipy import linalg

from bayes_stpp.ops.arrays import Floats, Ints


class NormalGuide:
    """whitened = mean + L · noise; L is lower triangular on the dense coordinates, else diagonal.

    Attributes
    ----------
    values
        The mean, the log of L's diagonal, and the entries below the diagonal.
    step_sizes
        A factor on the learning rate of each value.
    """

    def __init__(self, size: int, dense: Ints) -> None:
        self._size = size
        self._dense = dense
        self._below = np.tril_indices(len(dense), -1)
        self.values = np.zeros(2 * size + len(self._below[0]))
        # There are many entries below the diagonal, and their noise adds up along each row.
        self.step_sizes = np.ones_like(self.values)
        self.step_sizes[2 * size :] = 1 / math.sqrt(max(len(dense), 1))

    @property
    def mean(self) -> Floats:
        """The mean."""
        return self.values[: self._size]

    @property
    def log_diagonal(self) -> Floats:
        """The log of L's diagonal."""
        return self.values[self._size : 2 * self._size]

    def cholesky(self) -> Floats:
        """Return L's block on the dense coordinates."""
        factor = np.diag(np.exp(self.log_diagonal[self._dense]))
        factor[self._below] = self.values[2 * self._size :]
        return factor

    def draw(self, noise: Floats) -> Floats:
        """Turn standard normal noise, ``[..., size]``, into draws."""
        offsets = noise * np.exp(self.log_diagonal)
        offsets[..., self._dense] = noise[..., self._dense] @ self.cholesky().T
        return self.mean + offsets

    def noise_of(self, draws: Floats) -> Floats:
        """Undo ``draw``, for ``[draws, size]``."""
        offsets = draws - self.mean
        noise = offsets / np.exp(self.log_diagonal)
        dense = offsets[:, self._dense].T
        noise[:, self._dense] = linalg.solve_triangular(self.cholesky(), dense, lower=True).T
        return noise

    def covariance_times(self, vectors: Floats) -> Floats:
        """Multiply ``[..., size]`` vectors by the covariance L Lᵀ."""
        factor = self.cholesky()
        result = vectors * np.exp(2 * self.log_diagonal)
        result[..., self._dense] = vectors[..., self._dense] @ factor @ factor.T
        return result

    def log_density(self, noise: Floats) -> Floats:
        """Return the log density of the draws that this noise gives."""
        return -((noise**2 + math.log(2 * math.pi)) / 2 + self.log_diagonal).sum(axis=-1)

    def gradient(self, noise: Floats, plus: Floats, minus: Floats) -> Floats:
        """Return the negative ELBO's gradient, from the energy's at mean ± L · noise."""
        dense = self._dense
        diagonal = np.exp(self.log_diagonal)
        # The gradient of the guide's own energy, which the target's equals if the guide is exact.
        of_guide = noise / diagonal
        of_guide[dense] = linalg.solve_triangular(
            self.cholesky(), noise[dense], lower=True, trans="T"
        )
        excess = (plus - minus) / 2 - of_guide
        by_mean = (plus + minus) / 2
        by_log_diagonal = excess * noise * diagonal
        by_below = np.outer(excess[dense], noise[dense])[self._below]
        return np.concatenate([by_mean, by_log_diagonal, by_below])

    def distance(self, values: Floats) -> float:
        """Measure how far the guide is from one with other ``values``."""
        moves = (self.values - values)[: 2 * self._size]
        moves[: self._size] /= np.exp(self.log_diagonal)
        worst = np.abs(moves.reshape(2, -1)[:, self._dense]).max(initial=0)
        return max(math.sqrt(np.mean(moves**2)), worst / 3)
