"""SIHP on hourly taxi trips between Manhattan zones.

python experiments/sihp_taxi.py forecasts   # the 19 busiest zones, one hour and one day ahead
python experiments/sihp_taxi.py variants    # the printed model, and the default less a part
python experiments/sihp_taxi.py all-zones   # time and memory for all 69 zones
"""

import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import bayes_stpp as stpp
from bayes_stpp.evaluate.metrics import summarise
from bayes_stpp.intensities.paths import params_at

FOLDER = Path(os.environ["BAYES_STPP_DATA"]) / "taxi-od"
PRINTED = Path(__file__).parents[1] / "models" / "sihp-printed.toml"
SPLIT = "2019-01-22"


def read(name="busiest_19_2019-01.csv.gz"):
    return stpp.read_events(FOLDER / name, count="count", nodes=FOLDER / "zones.csv")


def show(label, figures, target=""):
    print(f"{label:<28}", *(f"{k} {figures[k]:.3f}" for k in ("mae", "crps", "coverage")), target)


def forecasts():
    events, began = read(), time.process_time()
    fit = stpp.fit("sihp", events.between(end=SPLIT), progress=False)
    print(f"{fit}\nfit {time.process_time() - began:.0f} CPU s (target 120)", flush=True)
    covered = "coverage 0.86-0.94)"
    for horizon, target in (("1h", "(target: mae 2.53, crps 1.778, " + covered), ("1d", "")):
        began = time.process_time()
        test = stpp.backtest(fit, events, horizon=horizon, every="1h", by="pair", progress=False)
        show(f"{horizon} ahead, pairs", test.metrics, target)
        totals = summarise(test.forecast.counts.sum(axis=2), test.observed.sum(axis=1))
        show(f"{horizon} ahead, network total", totals, target and "(target: " + covered)
        print(f"backtest {time.process_time() - began:.0f} CPU s", flush=True)
    show("hour-of-week mean, pairs", test.baseline_metrics)


def variants():
    train, test = read().split(SPLIT)
    terms = ("origin_neighbours", "destination_neighbours", "arrivals", "departures", "attraction")
    models = {"default": stpp.load_model("sihp"), "printed": stpp.load_model(PRINTED)}
    models["no terms of influence"] = stpp.load_model("sihp", **dict.fromkeys(terms, False))
    models["no previous periods"] = stpp.load_model("sihp", previous_periods=0)
    models["no graph prior"] = stpp.load_model("sihp", graph_weight=0)
    for name, model in models.items():
        fit = stpp.fit(model, train, "map", progress=False)
        process = fit.program.on(fit.program.domain.encode(test))
        errors = np.abs(process.expected(params_at(fit.draws, 0)) - process.observed.numpy())
        per_cell = float(stpp.score(fit, test)) * len(test) / errors.size
        print(f"{name:<30} mae {errors.mean():.3f}, nats a cell {per_cell:.4f}", flush=True)


def all_zones():
    began = time.process_time()
    fit = stpp.fit("sihp", read("all_zones_2019-01.parquet").between(end=SPLIT), progress=False)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.nc")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{fit}\nread, fit and save: {time.process_time() - began:.0f} CPU s (target 600)")
    print(f"peak memory {peak:.1f} GB (target 4)")


if __name__ == "__main__":
    studies = {"forecasts": forecasts, "variants": variants, "all-zones": all_zones}
    for name in sys.argv[1:] or studies:
        studies[name]()
