"""Scores of count forecasts. Draws run along the first axis; the rest match what was observed."""

import numpy as np

from bayes_stpp.ops.arrays import Floats


def crps(draws: np.ndarray, observed: np.ndarray) -> Floats:
    """Return E|X - y| - E|X - X'| / 2 for the draws' own distribution. Lower is better."""
    count, error, spread = len(draws), np.zeros(observed.shape), np.zeros(observed.shape)
    for rank, values in enumerate(np.sort(draws, axis=0)):
        error += np.abs(values - observed)
        spread += (2.0 * rank + 1 - count) * values
    return error / count - spread / count**2


def pit_range(draws: np.ndarray, observed: np.ndarray) -> tuple[Floats, Floats]:
    """Return P(X < y) and P(X ≤ y): the randomised PIT value is uniform between them."""
    return (draws < observed).mean(axis=0), (draws <= observed).mean(axis=0)


def pit_below(low: Floats, high: Floats, share: float) -> Floats:
    """Return the probability that each randomised PIT value is under ``share``."""
    return np.clip((share - low) / np.maximum(high - low, 1e-12), 0, 1)


def coverage(draws: np.ndarray, observed: np.ndarray, level: float = 90) -> Floats:
    """Return the probability that each randomised PIT value is in the central ``level`` percent.

    Unlike a count of intervals that hold, its mean is ``level`` for a true forecast however small
    the counts. Averaging over the randomisation leaves no noise of its own.
    """
    low, high = pit_range(draws, observed)
    return pit_below(low, high, 0.5 + level / 200) - pit_below(low, high, 0.5 - level / 200)


def summarise(draws: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    """Average over bins and cells. Errors are of the mean; MAPE is over non-empty cells."""
    error, seen = np.abs(draws.mean(axis=0) - observed), observed > 0
    return {
        "crps": float(crps(draws, observed).mean()),
        "mae": float(error.mean()),
        "rmse": float(np.sqrt((error**2).mean())),
        "mape": float((error[seen] / observed[seen]).mean()) if seen.any() else np.nan,
        "coverage": float(coverage(draws, observed).mean()),
    }


def hot_spot_capture(draws: np.ndarray, observed: np.ndarray, share: float = 0.1) -> float:
    """Return the share of events in the top ``share`` of cells, as each forecast ranks them."""
    if observed.shape[1] < 2 or not observed.any():
        return np.nan
    top = np.argsort(-draws.mean(axis=0), axis=1)[:, : max(round(share * observed.shape[1]), 1)]
    return float(np.take_along_axis(observed, top, axis=1).sum() / observed.sum())
