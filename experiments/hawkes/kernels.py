"""Which kernels the default Hawkes model should take, judged on validation windows.

python -m experiments.hawkes.kernels [validation] [plain_truth]
"""

import time

import numpy as np
import pandas as pd
import shapely

import bayes_stpp as stpp
from bayes_stpp.models.hawkes.heavy_tails import heavy_tail_gain
from experiments.common.study import Study, data, main
from experiments.hawkes import japan

KERNELS = [("exponential", "gaussian"), ("power-law", "power-law"), ("mixture", "mixture")]


def windows():
    """Yield training and validation events, and options. None reaches a test window."""
    train, dev = japan.read("train"), japan.read("dev")
    yield "Japan, no level", train, dev, {"level": False}
    yield "Japan", train, dev, {"level": True, "level_block": 1}
    region = data("chicago", "community_areas.geojson")
    span = {"start": "2022-01-01", "end": "2023-01-01"}
    events = stpp.read_events(data("chicago", "shootings.csv"), region=region, **span)
    yield "Chicago shootings", *events.split("2022-09-01"), {"seasonality": (), "min_scale": 0.05}
    place = {"region": data("portland", "city.geojson"), "crs": "EPSG:2913"}
    span = {"start": "2013-03-01", "end": "2016-03-01"}
    events = stpp.read_events(data("portland", "car_thefts.csv"), **place, **span)
    yield "Portland car thefts", *events.split("2015-03-01"), {}


def validation(study: Study) -> None:
    rows = {}
    for name, train, later, options in windows():
        row = rows[name] = {}
        for in_time, in_space in KERNELS:
            model = stpp.Hawkes(time_kernel=in_time, space_kernel=in_space, **options)
            began = time.process_time()
            fit = stpp.fit(model, train, "map", steps=study.size(None, 2), progress=False)
            row[f"{in_time}, CPU s"] = round(time.process_time() - began)
            row[in_time] = stpp.score(fit, later).log_likelihood
        row["quick test"] = heavy_tail_gain(fit.program.data).both
    study.table("validation", "Held-out nats per event, by MAP.", pd.DataFrame(rows).T)


def simulated(branching: float, delay: float, seed: int) -> stpp.Events:
    """Simulate 100 days on a 10 km square, with offspring 100 m away, without the library."""
    rng, box = np.random.default_rng(seed), np.array([100, 10, 10])
    generations = [rng.uniform(0, box, (rng.poisson(500 if branching else 1000), 3))]
    while len(last := generations[-1]):
        born = last.repeat(rng.poisson(branching, len(last)), axis=0)
        born[:, 0] += rng.exponential(delay, len(born))
        born[:, 1:] += rng.normal(0, 0.1, (len(born), 2))
        generations.append(born[((born >= 0) & (born < box)).all(axis=1)])
    frame = pd.DataFrame(np.vstack(generations), columns=["time", "x", "y"])
    return stpp.read_events(frame, start=0, end=100, region=shapely.box(0, 0, 10, 10), crs="km")


def plain_truth(study: Study) -> None:
    rows = {}
    for branching, delay in ((0.5, 5), (0.5, 15), (0.0, 1)):
        for kernel in ("auto", "power-law"):
            model = stpp.Hawkes(time_kernel=kernel, space_kernel=kernel, background="uniform")
            sets = [simulated(branching, delay, seed) for seed in range(study.size(10, 1))]
            fits = [stpp.fit(model, events, "map", progress=False) for events in sets]
            rows[f"{branching}, {delay} days", kernel] = {
                "branching": np.mean([fit.draws["branching"] for fit in fits]),
                "power laws": sum("time_decades" in fit.draws for fit in fits),
            }
    caption = "Mean MAP estimates where the truth is exponential × Gaussian."
    study.table("plain_truth", caption, pd.DataFrame(rows).T.rename_axis(["truth", "kernels"]))


if __name__ == "__main__":
    main("hawkes-kernels", __doc__, {"validation": validation, "plain_truth": plain_truth})
