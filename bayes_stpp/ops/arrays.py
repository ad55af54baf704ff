"""Array types, and the one conversion from NumPy to float64 tensors."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from torch import Tensor

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def tensor(values: Any) -> "Tensor":
    """Convert to a float64 tensor, whatever torch's default dtype is."""
    import torch  # Reading and inspecting files must not pay for importing torch.

    if isinstance(values, torch.Tensor):
        return values.to(torch.float64)
    return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))


def search_within(group: Ints, value: Floats, at_group: Ints, at_value: Floats) -> Ints:
    """Count the (group, value) rows that sort strictly before each queried pair.

    The rows must be sorted by group, then by value.
    """
    if len(group) and len(at_group) and group[0] == group[-1] == at_group.min() == at_group.max():
        return np.searchsorted(value, at_value).astype(np.int64, copy=False)
    # NumPy orders complex numbers by real part first, which makes this an exact two-key search.
    return np.searchsorted(_keys(group, value), _keys(at_group, at_value)).astype(np.int64)


def _keys(group: Ints, value: Floats) -> NDArray[np.complex128]:
    keys = np.empty(len(group), dtype=np.complex128)
    keys.real, keys.imag = group, value
    return keys


def choose(weights: Floats, rows: Ints, rng: np.random.Generator) -> Ints:
    """Draw a column for each entry of ``rows``, in proportion to that row of ``weights``."""
    columns = weights.shape[1]
    if columns == 1:
        return np.zeros(len(rows), dtype=np.int64)
    totals = np.cumsum(weights, axis=1)
    shares = totals / np.maximum(totals[:, -1:], np.finfo(float).tiny)
    ladder = (shares + np.arange(len(weights))[:, None]).ravel()
    found = np.searchsorted(ladder, rows + rng.random(len(rows)), side="right")
    return np.clip(found - rows * columns, 0, columns - 1)
