"""Time and memory of SIHP on 1,000 nodes and 50,000 active pairs, counted by the hour.

python -m experiments.sihp.scale [DAYS] [METHOD]    # by default 7 and map
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import spatial

import bayes_stpp as stpp
from experiments.speed.measure import peak_gb

NODES, DESTINATIONS = 1000, 50


def network(days, rng):
    """Each node sends trips to its nearest, with its own rush hour and a drifting demand."""
    place = rng.uniform(0, 30, (NODES, 2))
    origin = np.arange(NODES).repeat(DESTINATIONS)
    destination = spatial.KDTree(place).query(place, DESTINATIONS)[1].ravel()
    rate, peak = rng.lognormal(np.log(0.12), 0.6, len(origin)), rng.normal(14, 2, NODES)
    demand, parts = np.zeros(NODES), []
    for hour in range(24 * days):
        demand = 0.8 * demand + rng.normal(0, 0.2, NODES)
        factor = np.exp(np.cos(2 * np.pi * (hour - peak) / 24) + demand + rng.normal(0, 0.05))
        counts = rng.poisson(rate * factor[origin])
        pair = np.flatnonzero(counts)
        parts.append(
            np.column_stack([0 * pair + hour, origin[pair], destination[pair], counts[pair]])
        )
    trips = pd.DataFrame(np.concatenate(parts), columns=["time", "origin", "destination", "count"])
    trips["time"] = pd.Timestamp("2024-03-04") + pd.to_timedelta(trips["time"], unit="h")
    return trips, pd.DataFrame({"node": range(NODES), "x": place[:, 0], "y": place[:, 1]})


if __name__ == "__main__":
    days, method = int(sys.argv[1]) if sys.argv[1:] else 7, sys.argv[2] if sys.argv[2:] else "map"
    trips, nodes = network(days, np.random.default_rng(0))
    began = time.process_time()
    events = stpp.read_events(trips, count="count", nodes=nodes, crs="km")
    fit = stpp.fit("sihp", events, method, progress=False)
    print(f"{fit}\nread and fit: {time.process_time() - began:.0f} CPU s (target 600)", flush=True)
    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.nc")
    peak = peak_gb()
    print(f"save: {time.process_time() - began:.0f} CPU s; peak memory {peak:.1f} GB (target 8)")
