"""Roots of a squared-exponential correlation on a line, with their gradients by its scale.

If K = L Lᵀ, then dL = L Φ, where Φ is the lower triangle of L⁻¹ dK L⁻ᵀ with its diagonal halved.
"""

import numpy as np
from scipy.linalg import lapack

from bayes_stpp.ops.adjoint import Pullback
from bayes_stpp.ops.arrays import Floats

#: Added to the diagonal of a correlation matrix, which long scales would make singular.
JITTER = 1e-6


def cholesky(squared: Floats, scale: Floats) -> tuple[Floats, Pullback]:
    """Return the Cholesky factor for points at these squared distances."""
    factor, _, phi = _factorise(squared, scale)
    return factor, lambda cotangent: (np.vdot(cotangent, factor @ phi),)


def kriging(among: Floats, between: Floats, scale: Floats) -> tuple[Floats, Pullback]:
    """Return the weight of each knot's noise in each cell, for unit variance, ``[knots, cells]``.

    The squared distances are ``among`` the knots, and ``between`` them and the cells.
    """
    _, inverse, phi = _factorise(among, scale)
    # A factor for each cell cancels out below, and this one prevents underflow.
    excess = between - between.min(axis=0)
    correlation = np.exp(excess * (-0.5 / scale**2))
    weights = inverse @ correlation
    norms = np.sqrt((weights * weights).sum(axis=0))
    unit = weights / norms

    def pullback(cotangent: Floats) -> tuple[Floats]:
        slopes = inverse @ (correlation * excess / scale**3) - phi @ weights
        across = cotangent - unit * (unit * cotangent).sum(axis=0)
        return (np.vdot(across / norms, slopes),)

    return unit, pullback


def _factorise(squared: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
    """Return L, L⁻¹ and Φ. At absurd scales they hold NaN, which the optimiser backs away from."""
    correlation = np.exp(squared * (-0.5 / scale**2))
    identity = np.eye(len(squared))
    factor = lapack.dpotrf(correlation + JITTER * identity, lower=True)[0]
    inverse = lapack.dtrtri(factor, lower=True)[0]
    change = inverse @ (correlation * squared / scale**3) @ inverse.T
    return factor, inverse, change * (np.tri(len(squared)) - identity / 2)
