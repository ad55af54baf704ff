"""Cubic interpolation between evenly spaced nodes, as a matrix that is built once."""

import numpy as np
from scipy import sparse
from torch import Tensor

from bayes_stpp.ops.adjoint import by_hand
from bayes_stpp.ops.arrays import Floats, tensor


class LogGrid:
    """Nodes ``step`` apart in the logarithm, around some positive points.

    They lie at whole multiples of the step, so one point's value does not depend on the others.

    Attributes
    ----------
    weights
        ``[points, nodes]``; it maps a function's values at ``nodes`` to those at the points.
    """

    def __init__(self, points: Floats, step: float) -> None:
        position = np.log(points) / step
        below = np.floor(position).astype(np.int64)
        first, last = (below.min() - 1, below.max() + 2) if len(points) else (0, 3)
        self.nodes = tensor(np.exp(step * np.arange(first, last + 1)))
        taps = np.column_stack(lagrange_taps(position - below))
        columns = (below - first)[:, None] + np.arange(-1, 3)
        entries = taps.ravel(), columns.ravel(), 4 * np.arange(len(points) + 1)
        self.weights = sparse.csr_array(entries, (len(points), len(self.nodes)))

    def __call__(self, values: Tensor) -> Tensor:
        """Interpolate from the nodes to the points."""
        return by_hand(lambda x: (self.weights @ x, lambda pull: (pull @ self.weights,)), values)


def lagrange_taps(u: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Weigh the nodes -1, 0, 1 and 2 for the cubic's value at ``u``."""
    return (
        -u * (u - 1) * (u - 2) / 6,
        (u + 1) * (u - 1) * (u - 2) / 2,
        -(u + 1) * u * (u - 2) / 2,
        (u + 1) * u * (u - 1) / 6,
    )
