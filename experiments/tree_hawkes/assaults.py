"""Tree-Hawkes on Chicago's assaults, fitted to 2017–2018 and tested on 52 weeks of 2019.

python -m experiments.tree_hawkes.assaults fit DRAWS.npz | areas DRAWS.npz | depth
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import bayes_stpp as stpp
from experiments.common import study

FOLDER = study.data("chicago")
AREAS = FOLDER / "community_areas.geojson"


def split() -> tuple[stpp.Events, stpp.Events]:
    window = {"start": "2017-01-01", "end": "2019-12-31"}
    events = stpp.read_events(FOLDER / "assaults.csv.gz", region=AREAS, **window)
    return events.split("2019-01-01")


def timed_fit(train: stpp.Events, method: str | None = None, **options: Any) -> stpp.Fit:
    began = time.process_time()
    fit = stpp.fit(stpp.load_model("tree-hawkes", **options), train, method, progress=False)
    print(f"{fit}\nfit: {time.process_time() - began:.0f} CPU s (target 180)", flush=True)
    return fit


def fit(path: str) -> None:
    """Keep the draws alone, since a fit file's predictive checks take long to simulate."""
    np.savez(Path(path).with_suffix(".npz"), **timed_fit(split()[0]).samples)


def areas(path: str) -> None:
    (train, test), began = split(), time.process_time()
    fit = stpp.Fit(stpp.TreeHawkes().bind(train), "svi", 0, dict(np.load(path)))
    window = {"start": "2019-01-01", "end": "2019-12-31"}
    areas = {"horizon": "7d", "by": f"{AREAS}:community"}
    found = stpp.backtest(fit, test, workers=1, progress=False, **areas, **window).metrics
    print(f"CRPS {found['crps']:.3f} (target 1.05)")
    print(f"coverage {found['coverage']:.3f} (target 0.86 to 0.94)")
    print(f"backtest: {time.process_time() - began:.0f} CPU s")


def depth() -> None:
    train, test = split()
    flat, deep = (
        stpp.score(timed_fit(train, "map", depth=depth, background="uniform"), test).log_likelihood
        for depth in (0, 4)
    )
    print(f"depth 0 {flat:.3f}, depth 4 {deep:.3f}: gain {deep - flat:.3f} (target 0.25)")


if __name__ == "__main__":
    {"fit": fit, "areas": areas, "depth": depth}[sys.argv[1]](*sys.argv[2:])
