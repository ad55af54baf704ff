"""The views in which forecasts are compared, and Chronos-2's forecast of each."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch

CELLS, DRAWS = "grid:8x8", 200
#: Each view's days to a step, and whether it keeps the cells apart.
VIEWS = {"daily total": (1, False), "weekly total": (7, False), "weekly cell": (7, True)}
#: Chronos-2 reads at most this many steps of a series.
_CONTEXT = 1100
_LEVELS = np.array([0.01, *np.arange(1, 20) / 20, 0.99]).round(2)
#: Maps series ``[series, steps]`` and a horizon to quantiles ``[series, horizon, levels]``.
Forecaster = Callable[[np.ndarray, int], np.ndarray]


@cache
def _pipeline() -> Any:
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


def chronos(series: np.ndarray, horizon: int) -> np.ndarray:
    """Forecast each series by itself, with no training."""
    inputs = torch.from_numpy(series[:, None, -_CONTEXT:].astype(np.float32))
    quantiles, _ = _pipeline().predict_quantiles(inputs, horizon, _LEVELS.tolist())
    return torch.cat(quantiles).numpy()


def viewed(counts: np.ndarray, days: int, by_cell: bool) -> np.ndarray:
    """Turn ``[..., days, cells]`` into a view's steps, the last of which ends with the last day."""
    counts = counts[..., counts.shape[-2] % days :, :]
    counts = counts.reshape(*counts.shape[:-2], -1, days, counts.shape[-1]).sum(axis=-2)
    return counts if by_cell else counts.sum(axis=-1, keepdims=True)


def zero_shot(forecaster: Forecaster, series: np.ndarray, tested: int, horizon: int) -> np.ndarray:
    """Return ``[draws, tested, cells]`` counts for the last steps of ``[steps, cells]`` series."""
    origins = range(len(series) - tested, len(series), horizon)
    quantiles = np.concatenate([forecaster(series[:at].T, horizon) for at in origins], axis=1)
    shares = (np.arange(DRAWS) + 0.5) / DRAWS
    draws = np.apply_along_axis(lambda own: np.interp(shares, _LEVELS, np.sort(own)), 2, quantiles)
    return draws.T.round().clip(0)
