"""SIHP on hourly taxi trips between Manhattan zones.

python -m experiments.sihp.taxi forecasts   # the 19 busiest zones, one hour and one day ahead
python -m experiments.sihp.taxi rivals      # beside its parts, and LightGBM, which you install
python -m experiments.sihp.taxi all-zones   # time and memory of MAP for all 69 zones
"""

import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.evaluate.metrics import crps, summarise
from bayes_stpp.models.sihp.neighbourhood import TERMS
from bayes_stpp.ops.arrays import Floats
from experiments.baselines import boosted
from experiments.sihp.forecasts import TAXI_SPLIT, Trial, read_taxi
from experiments.speed.measure import peak_gb

DAYS = 7
DEFAULT = "default"
FORMS: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    "without α₁": dict.fromkeys(TERMS, False),
    "without α₁ and α₂": dict.fromkeys(TERMS, False) | {"previous_periods": 0},
}


def show(label: str, figures: dict[str, float], target: str = "") -> None:
    shown = (f"{key} {figures[key]:.3f}" for key in ("mae", "crps", "coverage"))
    print(f"{label:<28}", *shown, target, flush=True)


def show_difference(label: str, first: Floats, second: Floats) -> None:
    """Print the mean difference, with its standard error over the test's days."""
    daily = (first - second).reshape(DAYS, -1).mean(axis=1)
    print(f"{label}: {daily.mean():+.5f}, s.e. {stats.sem(daily):.5f}", flush=True)


@cache
def fitted(form: str, method: str | None = None) -> stpp.Fit:
    model, began = stpp.SIHP(**FORMS[form]), time.process_time()
    fit = stpp.fit(model, read_taxi().between(end=TAXI_SPLIT), method, progress=False)
    print(f"{fit}\nfit {time.process_time() - began:.0f} CPU s (target 120)", flush=True)
    return fit


@cache
def backtest(fit: stpp.Fit, horizon: str) -> stpp.Backtest:
    return stpp.backtest(
        fit, read_taxi(), horizon=horizon, every="1h", by="pair", progress=False, workers=1
    )


def show_parts(test: stpp.Backtest) -> None:
    """Print the CRPS by day, and what is left of the MAE when parts of the future are known."""
    draws, observed = test.scored()
    print("CRPS by day:", *(f"{day.mean():.3f}" for day in np.split(crps(draws, observed), DAYS)))
    means = draws.mean(axis=0)
    for label, spans in (("day", DAYS), ("hour", len(means))):
        seen, expected = (own.reshape(spans, -1) for own in (observed, means))
        scaled = expected * (seen.sum(axis=1) / expected.sum(axis=1))[:, None]
        print(f"MAE given each {label}'s total: {np.abs(scaled - seen).mean():.3f}")
    noise = 2 * scaled * stats.poisson.pmf(np.floor(scaled), scaled)
    print(f"MAE of Poisson noise alone: {noise.mean():.3f}", flush=True)


def forecasts() -> None:
    fit, covered = fitted(DEFAULT), "coverage 0.86-0.94)"
    for horizon, target in (("1d", "crps 1.95"), ("1h", "mae 2.49, crps 1.745")):
        began = time.process_time()
        test = backtest(fit, horizon)
        show(f"{horizon} ahead, pairs", test.metrics, f"(target: {target}, {covered}")
        totals = summarise(test.forecast.counts.sum(axis=2), test.observed.sum(axis=1))
        show(f"{horizon} ahead, network total", totals, f"(target: {covered}")
        print(f"backtest {time.process_time() - began:.0f} CPU s", flush=True)
        show_parts(test)
    show("hour-of-week mean, pairs", test.baseline_metrics)


def rivals() -> None:
    """Compare an hour ahead."""
    network, errors, scores = Trial(None, False, 0).network, {}, {}
    fits = {form: fitted(form) for form in FORMS}
    for name, fit in fits.items():
        test = backtest(fit, "1h")
        show(name, test.metrics)
        errors[name] = crps(*test.scored())
    for name, fit in (fits | {"MAP": fitted(DEFAULT, "map")}).items():
        score = stpp.score(fit, network.test)
        print(f"{name} scores {score.log_likelihood:.5f} nats a trip")
        scores[name] = score.blocks["log_likelihood"].to_numpy() / score.blocks["events"].mean()
    draws = boosted.forecast(network.frames, 1000, np.random.default_rng(0))[..., *network.pairs]
    show("LightGBM", summarise(draws, network.observed))
    errors["LightGBM"] = crps(draws, network.observed)
    for what, figures in (("score", scores), ("CRPS", errors)):
        for rival in list(figures)[1:]:
            show_difference(f"{what}, default less {rival}", figures[DEFAULT], figures[rival])


def all_zones() -> None:
    began = time.process_time()
    events = read_taxi("all_zones_2019-01.parquet").between(end=TAXI_SPLIT)
    fit = stpp.fit("sihp", events, "map", progress=False)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.nc")
    peak = peak_gb()
    print(f"{fit}\nread, fit and save: {time.process_time() - began:.0f} CPU s (target 600)")
    print(f"peak memory {peak:.1f} GB (target 4)")


if __name__ == "__main__":
    studies = {"forecasts": forecasts, "rivals": rivals, "all-zones": all_zones}
    for name in sys.argv[1:] or studies:
        studies[name]()
