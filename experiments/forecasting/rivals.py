"""Default forecasts beside Chronos-2, a tuned moving average and a seasonal mean.

    pip install -e '.[chronos]'
    python -m experiments.forecasting.rivals FOLDER [TASK...]

FOLDER holds each task's events as data/TASK.csv.gz. Its tasks.json gives each task's train_start,
train_end, test_end and region (west, south, east, north). Origins are a week apart.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_stpp as stpp
from bayes_stpp.evaluate import metrics
from bayes_stpp.io.cells import read_cells
from experiments.common.study import markdown
from experiments.forecasting.views import (
    CELLS,
    DRAWS,
    VIEWS,
    Forecaster,
    chronos,
    viewed,
    zero_shot,
)


def daily_counts(events: stpp.Events) -> np.ndarray:
    """Count events by day and cell."""
    data = stpp.Poisson().domain(events).encode(events)
    return read_cells(CELLS, data).count(
        data.table, events.clock.bins(events.start, events.end, 1.0)
    )


def contest(file: Path, task: dict[str, Any], forecaster: Forecaster = chronos) -> pd.DataFrame:
    """Return each view's CRPS by method, and our coverage."""
    window = {"start": task["train_start"], "end": task["test_end"]}
    events = stpp.read_events(file, region=tuple(task["region"]), **window)
    fit = stpp.fit(stpp.Hawkes(), events.between(end=task["train_end"]), progress=False)
    options: dict[str, Any] = {"horizon": "7d", "draws": DRAWS, "progress": False}
    test = stpp.backtest(fit, events, every="1d", by=CELLS, **options)
    counts = daily_counts(events.within(None, test.forecast.edges[-1]))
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
