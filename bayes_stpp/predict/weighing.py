"""Weigh a smooth but approximate figure against the noisy but exact mean of simulated paths.

Each gets a weight in inverse proportion to its squared error. An approximation's error is what the
differences between the two clearly hold beyond noise. It is never taken to be more than the part
that was approximated, so where that is small the paths' noise stays out of the result.
"""

import numpy as np
from scipy import sparse

from bayes_stpp.ops.arrays import Floats
from bayes_stpp.predict.tally import Trace

#: An approximation is taken to be wrong by at least this share.
_MIN_ERROR = 0.02
#: A difference is clear beyond this many standard errors.
_CLEAR = 2.0
#: A cell's own variance counts for half once the paths expect this many events in it.
_EVENTS_FOR_VARIANCE = 100
_TINY = 1e-300


def weigh_level(level: Floats, trace: Trace, share: float, first_block: int) -> Floats:
    """Correct the expected level, ``[draws, segments]``, for the bursts that excitation brings.

    ``share`` is the triggered part of all events. The ``first_block`` segments are already exact.
    """
    widths = trace.segments.end - trace.segments.start
    expected = level @ widths
    errors = (trace.by_path - expected[trace.draw]) / max(expected.mean(), _TINY)
    if len(errors) < 2:
        return level
    noise = errors.var(ddof=1) / len(errors)
    error = np.clip(errors.mean() ** 2 - _CLEAR**2 * noise, (_MIN_ERROR * share) ** 2, share**2)
    ratio = trace.background.mean(axis=0) / np.maximum(level.mean(axis=0), _TINY)
    ratio[:first_block] = 1
    return level * (1 + error / max(error + noise, _TINY) * (ratio - 1))


def weigh_remainder(exact: Floats, remainder: Floats, counts: sparse.csr_array) -> Floats:
    """Move the ``remainder``, ``[bins, cells]``, towards what paths counted beyond ``exact``."""
    paths, model = counts.shape[0], exact + remainder
    mean = counts.sum(axis=0).reshape(model.shape) / paths
    if paths < 2 or not mean.any():
        return remainder
    squares = np.bincount(counts.indices, counts.data.astype(float) ** 2, model.size)
    variance = (squares.reshape(model.shape) - paths * mean**2).clip(0) / (paths - 1)
    trust = paths * model / (paths * model + _EVENTS_FOR_VARIANCE)
    noise = (trust * variance + (1 - trust) * model * variance.sum() / mean.sum()) / paths
    excess = ((mean - model) ** 2 - variance / paths).sum()
    excess -= _CLEAR * np.sqrt(2 * (noise**2).sum())
    relative = np.clip(excess / max((remainder**2).sum(), _TINY), _MIN_ERROR**2, 1)
    # A pattern may also have missed a cell that the paths show to be busy.
    totals = remainder.sum(axis=1, keepdims=True)
    seen = np.minimum(mean - exact - _CLEAR * np.sqrt(variance / paths), totals)
    error = relative * np.maximum(remainder, seen) ** 2
    weight = error / np.maximum(error + noise, _TINY)
    weighed = (remainder + weight * (mean - model)).clip(0)
    # Cells that are too high are corrected more than those too low, which must not lose events.
    typical = (weight * remainder).sum(axis=1, keepdims=True) / np.maximum(totals, _TINY)
    wanted = (totals + typical * (mean - model).sum(axis=1, keepdims=True)).clip(0)
    return weighed * (wanted / np.maximum(weighed.sum(axis=1, keepdims=True), _TINY))
