"""The benchmark's rows on whole jobs: against the first release, Chronos-2 and nutpie."""

import json
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayes_stpp as stpp
from bayes_stpp.evaluate import metrics
from experiments.forecasting.rivals import daily_counts
from experiments.forecasting.views import CELLS, DRAWS, VIEWS, viewed
from experiments.speed.bench import OURS, RELEASE, Bench, Row, faster, shown
from experiments.speed.measure import Cost
from experiments.speed.numerics import chicago

#: Each small fit's method; ``None`` is its default.
SMALL_FITS = {"attention": "svi", "tree-hawkes": None, "sihp": None}
_HASTY = {"steps": 3, "draws": 8}


def arena_tasks(folder: Path) -> dict[str, dict[str, Any]]:
    """Read the forecasting tasks, which are laid out as ``experiments.forecasting.rivals`` says."""
    file = folder / "tasks.json"
    return json.loads(file.read_text()) if file.exists() else {}


def arena(bench: Bench, folder: Path, names: list[str]) -> Iterator[Row]:
    """Fit and backtest forecasting tasks from the command line, and add up their costs."""
    if not names:
        sys.exit(f"{folder} has no tasks.json. Give the forecasting tasks' folder with --arena.")
    costs, notes = {}, {}
    for side in (OURS, RELEASE, "chronos"):
        own = [_on_task(bench, side, folder, name) for name in names]
        costs[side] = sum((figures["seconds"] for figures in own), Cost(0, 0))
        crps = np.exp(np.log([figures["crps"] for figures in own]).mean())
        part = sum((figures["part"] for figures in own), Cost(0, 0))
        label = "forecasting" if side == "chronos" else "the backtest"
        notes[side] = f", {label} {shown(part)}; CRPS {crps:.3f}"
    is_whole = len(names) > 1
    work = f"Fit and backtest of {f'{len(names)} tasks' if is_whole else f'`{names[0]}`'}"
    for side, peer, least in ((RELEASE, "the release", 2), ("chronos", "Chronos-2", 1)):
        both = notes[OURS], f" by {peer}{notes[side]}"
        yield faster(work, costs[OURS], costs[side], least if is_whole else None, both)


def _on_task(bench: Bench, side: str, folder: Path, name: str) -> dict[str, Any]:
    """Return one side's cost on a task, that of its forecasts alone, and each view's CRPS."""
    task, file = arena_tasks(folder)[name], folder / "data" / f"{name}.csv.gz"
    split = pd.Timestamp(task["train_end"])
    if bench.tiny:
        start, end = (str((split + pd.Timedelta(days=days)).date()) for days in (-21, 7))
        task |= {"train_start": start, "test_end": end}
    window = {"start": task["train_start"], "end": task["test_end"]}

    def measure() -> dict[str, Any]:
        counts = daily_counts(stpp.read_events(file, region=tuple(task["region"]), **window))
        days = (pd.Timestamp(task["test_end"]) - split).days
        forecast = (
            partial(_chronos, counts, days) if side == "chronos" else partial(_commands, side)
        )
        whole, part, draws = forecast(bench, file, task)
        truths = (viewed(counts[-days:], *view) for view in VIEWS.values())
        crps = [metrics.crps(*pair).mean() for pair in zip(draws, truths, strict=True)]
        return {"seconds": whole, "part": part, "crps": crps}

    return bench.saved(side, f"arena {name}", measure)


def _commands(
    side: str, bench: Bench, file: Path, task: dict[str, Any]
) -> tuple[Cost, Cost, list[np.ndarray]]:
    """Run ``fit`` and then ``backtest``; return the cost of both and of the second, and views."""
    saved, draws = (bench.scratch / f"{side} {kind}.nc" for kind in ("fit", "draws"))
    fit = ["fit", file, f"--region={','.join(map(str, task['region']))}", "--out", saved]
    fit += ["--start", task["train_start"], "--end", task["train_end"]]
    fit += bench.size([], [f"--{name}={value}" for name, value in _HASTY.items()])
    test = ["backtest", saved, file, "--start", task["train_end"], "--end", task["test_end"]]
    test += ["--horizon=7d", "--every=1d", "--by", CELLS, "--draws", DRAWS, "--save-draws", draws]
    fitting, testing = (bench.call(side, "-m", "bayes_stpp", *words)[0] for words in (fit, test))
    counts = xr.load_dataset(draws)["count"].transpose("draw", "time", "cell").to_numpy()
    return fitting + testing, testing, [viewed(counts, *view) for view in VIEWS.values()]


def _chronos(
    counts: np.ndarray, days: int, bench: Bench, *_: Any
) -> tuple[Cost, Cost, list[np.ndarray]]:
    """Forecast the last days; return the cost with and without loading, and views."""
    series, draws = bench.scratch / "series.npy", bench.scratch / "chronos.npz"
    np.save(series, counts)
    options = {"series": series, "days": days, "out": draws}
    figures = bench.measure("chronos", "chronos", "views", **options)
    with np.load(draws) as file:
        return figures["process"], figures["seconds"], [file[view] for view in VIEWS]


def small(bench: Bench, name: str) -> Iterator[Row]:
    """Fit a few events, and compute ArviZ's groups."""
    options = {
        "name": name,
        "method": SMALL_FITS[name],
        **bench.size({}, _HASTY | {"adam_steps": 3}),
    }
    ours, peer = (bench.run(side, "jobs", "small", **options) for side in (OURS, RELEASE))
    own, other = (
        f", the groups {shown(side['groups'])}; {side['method']}, score {side['score']:.3f}"
        for side in (ours, peer)
    )
    work = f"`{name}` on {ours['about']}, with ArviZ's groups"
    yield faster(work, ours["seconds"], peer["seconds"], 5, (own, f" by the release{other}"))


def tree_backtest(bench: Bench) -> Iterator[Row]:
    """Backtest the tree on a year of weekly assaults in 77 areas, after a fit to two years."""
    tiny = {"start": "2018-12-10", "end": "2019-01-08", **_HASTY}
    options = bench.size({"start": "2017-01-01", "end": "2019-12-31"}, tiny)
    options |= chicago("assaults.csv.gz")
    ours, peer = (bench.run(side, "jobs", "tree_backtest", **options) for side in (OURS, RELEASE))
    own, other = (
        f"; CRPS {side['crps']:.3f}, the fit {shown(side['fit'])}" for side in (ours, peer)
    )
    work = "The tree's backtest of the assaults by area"
    yield faster(work, ours["seconds"], peer["seconds"], 5, (own, f" by the release{other}"))


def nuts(bench: Bench) -> Iterator[Row]:
    """Sample ``lgcp`` on the shootings of 2022, beside the release."""
    yield _effective_draws(bench, (RELEASE, "jobs"), "the release", 3)


def nutpie(bench: Bench) -> Iterator[Row]:
    """Do the same beside nutpie, which is given our density."""
    yield _effective_draws(bench, ("nutpie", "nutpie"), "nutpie", None)


def _effective_draws(bench: Bench, where: tuple[str, str], name: str, least: float | None) -> Row:
    options = bench.size({}, {"chains": 2, "warmup": 4, "draws": 8, "start": "2022-12-01"})
    options |= chicago("shootings.csv")
    ours, peer = (bench.run(*side, "nuts", **options) for side in ((OURS, "jobs"), where))
    own, other = (
        f"; {side['ess']:.0f} in {shown(side['seconds'])}, R-hat {side['r_hat']:.2f}, "
        f"score {side['score']:.3f}"
        for side in (ours, peer)
    )
    costs = (side["seconds"] / side["ess"] for side in (ours, peer))
    work = "An effective draw of `lgcp` by NUTS, on the shootings"
    return faster(work, *costs, least, (own, f" by {name}{other}"))
