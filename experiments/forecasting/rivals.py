"""Default forecasts beside Chronos-2, a tuned moving average and a seasonal mean.

    pip install -e '.[chronos]'
    python -m experiments.forecasting.rivals FOLDER [TASK...]

FOLDER holds each task's events as data/TASK.csv.gz. Its tasks.json gives each task's train_start,
train_end, test_end and region (west, south, east, north). Origins are a week apart.
"""

import argparse
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import bayes_stpp as stpp
from bayes_stpp.evaluate import metrics
from bayes_stpp.io.cells import read_cells
from experiments.common.study import markdown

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


def contest(file: Path, task: dict[str, Any], forecaster: Forecaster = chronos) -> pd.DataFrame:
    """Return each view's CRPS by method, and our coverage."""
    window = {"start": task["train_start"], "end": task["test_end"]}
    events = stpp.read_events(file, region=tuple(task["region"]), **window)
    fit = stpp.fit(stpp.Hawkes(), events.between(end=task["train_end"]), progress=False)
    options: dict[str, Any] = {"horizon": "7d", "draws": DRAWS, "progress": False}
    test = stpp.backtest(fit, events, every="1d", by=CELLS, **options)
    data = fit.program.domain.encode(events)
    days = events.clock.bins(events.start, test.forecast.edges[-1], 1.0)
    counts = read_cells(CELLS, data).count(data.table, days)
    # An empty cell would be covered for free.
    busy = counts[: -len(test.observed)].mean(axis=0) >= 1 / 30
    # The averages are tuned for each view. A plain model serves to ask for them.
    plain = stpp.Poisson(level=False, seasonality=[], background="uniform")
    asker = stpp.fit(plain, fit.program.events, progress=False)
    rows = {}
    for name, (step, by_cell) in VIEWS.items():
        ours, truth = (viewed(c, step, by_cell) for c in (test.forecast.counts, test.observed))
        theirs = zero_shot(forecaster, viewed(counts, step, by_cell), len(truth), 7 // step)
        view = {"every": f"{step}d", "by": CELLS if by_cell else "total"}
        averages = stpp.backtest(asker, events, **view, **options).rivals
        covered = metrics.coverage(ours, truth)
        rows[name] = {
            "hawkes": metrics.crps(ours, truth).mean(),
            "Chronos-2": metrics.crps(theirs, truth).mean(),
            **{rival: own.metrics["crps"] for rival, own in averages.items()},
            "coverage": (covered[:, busy] if by_cell else covered).mean(),
        }
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help="by default, all")
    args = parser.parse_args()
    tasks = json.loads((args.folder / "tasks.json").read_text())
    if unknown := [name for name in args.tasks if name not in tasks]:
        parser.error(f"unknown task {unknown[0]}; choose from {', '.join(tasks)}")
    found = {
        name: contest(args.folder / "data" / f"{name}.csv.gz", tasks[name])
        for name in args.tasks or tasks
    }
    table = pd.concat(found, names=["task", "view"])
    rivals = table.drop(columns=["hawkes", "coverage"])
    logs = np.log(rivals.assign(best=rivals.min(axis=1)).rdiv(table["hawkes"], axis=0))
    ratios = np.exp(logs.groupby("view").mean())
    ratios.loc["all"] = np.exp(logs.mean())
    print(f"CRPS, and the coverage of our 90% intervals.\n\n{markdown(table)}\n")
    print(f"Our CRPS over each rival's: geometric means over tasks.\n\n{markdown(ratios)}")


if __name__ == "__main__":
    main()
