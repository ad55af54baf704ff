"""Linear forecasts of the next frame: ARIMA for each cell, and a Poisson vector autoregression.

Each chooses its settings on the last fifth of the training bins, and is then fitted to them all.
They return the means of the test bins, ``[bins, rows, columns]``, and the choice in words.
"""

import math
import warnings
from itertools import product

import numpy as np
import torch
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from statsmodels.tsa.arima.model import ARIMA
from torch import Tensor

from baselines.frames import Frames
from baselines.training import validation_start
from bayes_stpp.ops.arrays import Floats

ORDERS = ((1, 0, 0), (1, 0, 1), (0, 1, 1))
PENALTIES = (0.1, 1.0, 10.0, 100.0)


def _one_ahead(series: Floats, order: tuple[int, int, int], end: int) -> Floats:
    if not series[:end].any():
        return np.zeros(len(series))
    model = ARIMA(series[:end], order=order, trend="n", concentrate_scale=True)
    with warnings.catch_warnings():  # Among hundreds of series, a few start or stop badly.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "Non-(stationary|invertible) starting")
        params = model.fit(return_params=True)
    return model.clone(series).filter(params, return_ssm=True).forecasts[0]


def arima(frames: Frames, tuning_cells: int) -> tuple[Floats, str]:
    """Fit each cell's departures from its seasonal mean. Only some cells choose the settings."""
    counts, split = frames.counts.reshape(len(frames.counts), -1), validation_start(frames.end)

    def means(order: tuple[int, int, int], period: int, end: int, cells: slice) -> Floats:
        usual = frames.seasonal_mean(period, end).reshape(counts.shape)[:, cells]
        rest = [_one_ahead(series, order, end) for series in (counts[:, cells] - usual).T]
        return np.maximum(usual + np.transpose(rest), 0)

    def error(setting: tuple[tuple[int, int, int], int]) -> float:
        some = slice(None, None, math.ceil(counts.shape[1] / tuning_cells))
        return np.abs(means(*setting, split, some) - counts[:, some])[split : frames.end].mean()

    order, period = min(product(ORDERS, frames.periods), key=error)
    found = means(order, period, frames.end, slice(None)).reshape(frames.counts.shape)
    return found[frames.end :], f"order {order}, cycle of {period}"


def vector_autoregression(frames: Frames, steps: int) -> tuple[Floats, str]:
    """Regress each cell's log mean on its own features and, with a ridge, on every last count."""
    own, offset = frames.features.flatten(2), frames.log_usual.flatten(1)
    counts = torch.tensor(frames.counts, dtype=torch.float32).flatten(1)
    cells, split = counts.shape[1], validation_start(frames.end)
    last, size = own[:, 0] / math.sqrt(cells), counts[: frames.end].mean() * frames.scale**2

    def log_means(penalty: float, end: int) -> Tensor:
        shared = torch.zeros(own.shape[1] + 1, requires_grad=True)
        matrix = torch.zeros(cells, cells, requires_grad=True)
        optimizer = torch.optim.LBFGS(
            [shared, matrix], max_iter=steps, history_size=10, line_search_fn="strong_wolfe"
        )

        def predict(rows: slice) -> Tensor:
            # The factor gives the two kinds of weight like curvatures.
            alone = (shared[0] + (shared[1:, None] * own[rows]).sum(1)) / cells
            return offset[rows] + frames.scale * (alone + last[rows] @ matrix)

        def loss() -> Tensor:
            optimizer.zero_grad()
            rows = slice(frames.periods[0], end)
            log_mean = predict(rows).double()
            value = (log_mean.exp() - counts[rows] * log_mean).sum() / size
            value = value + penalty * matrix.square().sum()
            value.backward()
            return value

        optimizer.step(loss)
        return predict(slice(None)).detach()

    def error(penalty: float) -> float:
        return float((log_means(penalty, split).exp() - counts)[split : frames.end].abs().mean())

    penalty = min(PENALTIES, key=error)
    found = log_means(penalty, frames.end).exp().double().numpy().reshape(frames.counts.shape)
    return found[frames.end :], f"ridge {penalty:g}"
