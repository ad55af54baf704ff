"""Any smooth law of delays as a sum of exponentials, by least squares on its survival function.

Delays and rates are in units of the kernel's scale, so the fit is one fixed matrix.
"""

from functools import cache

import numpy as np
from torch import Tensor

from bayes_stpp.ops.arrays import tensor

#: The spacing of the nodes in log delay, and of the exponentials in log rate.
STEP, _RATE_STEP = 0.1, 0.3
#: The range of log delays: from 3e-7 scales to 20,000.
_FIRST, _LAST = -15.0, 10.0
#: The ridge that keeps shares of either sign under about 1e4, and so rounding under 1e-11.
_RIDGE = 3e-7
#: The weight of the row that makes the shares sum to one.
_WHOLE = 1e3


@cache
def nodes() -> Tensor:
    """Return the delays at which a kernel's mass is needed."""
    return tensor(np.exp(np.arange(_FIRST, _LAST, STEP)))


@cache
def rates() -> Tensor:
    """Return the exponentials' rates."""
    return tensor(np.exp(-np.arange(_FIRST, _LAST, _RATE_STEP)))


@cache
def _solver() -> tuple[Tensor, Tensor]:
    survivals = np.exp(-np.outer(nodes(), rates()))
    design = np.vstack([np.full(len(rates()), _WHOLE), survivals])
    left, values, right = np.linalg.svd(design, full_matrices=False)
    inverse = (left * (values / (values**2 + _RIDGE**2))) @ right
    return tensor(_WHOLE * inverse[0]), tensor(inverse[1:])


def shares(mass: Tensor) -> Tensor:
    """Return each exponential's share, from the kernel's mass at the nodes, ``[..., nodes]``."""
    offset, matrix = _solver()
    fitted = offset + (1 - mass) @ matrix
    return fitted / fitted.sum(-1, keepdim=True)
