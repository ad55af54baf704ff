"""Small made-up files, under the names that the manual's examples use."""

import json

import numpy as np
import pandas as pd

from tests.context_support import noise, random_notices, write_map
from tests.support import START, as_dates, random_frame
from tests.trips import NODES

MANHATTAN, SAN_JACINTO = (-74.0, 40.74, -73.96, 40.77), (-117, 33, -116, 34)
#: The data options for each family, as the scripts in inference/ take them.
FAMILIES = {
    "deep-mixture": ("pickups.csv", {"map": "map.png", "notices": "notices.csv"}),
    "etas": ("quakes.csv", {"magnitude": "mag"}),
    "sihp": ("trips-1.csv.gz", {"bin": "6h"}),
    "traffic": ("jams.csv", {"site": "site", "network": "roads.csv", "nodes": "sites.csv"}),
}


def family(model):
    """Return the file and the data options that suit a model or spec of this name."""
    return next((found for key, found in FAMILIES.items() if key in model), ("events.csv", {}))


def _in_degrees(frame, bounds):
    west, south, east, north = bounds
    x, y = frame.pop("x") / 6, frame.pop("y") / 5
    return frame.assign(longitude=west + x * (east - west), latitude=south + y * (north - south))


def furnish(folder):
    rng, city = np.random.default_rng(0), random_frame(160, space=True, dated=True)
    trips, ends = random_frame(900, days=10, dated=True), rng.integers(4, size=(2, 900))
    nodes = _in_degrees(NODES.copy(), MANHATTAN)
    for side, role, rows in zip(("start", "end"), ("origin", "destination"), ends, strict=True):
        trips[[role, f"{side}_lng", f"{side}_lat"]] = nodes.to_numpy()[rows]
    readings = pd.date_range(START, periods=4 * 96, freq="15min")
    speeds = {site: np.where(rng.random(len(readings)) < 0.06, 20, 60) for site in "abcd"}
    later = {"start": as_dates([21.0]), "end": as_dates([22.0])}
    tables = {
        "events.csv": _in_degrees(city[::4].copy(), MANHATTAN),
        "newer.csv": _in_degrees(city.assign(time=city["time"] + pd.Timedelta(days=20)), MANHATTAN),
        "marked.csv": random_frame(marks=2, dated=True),
        "pickups.csv": _in_degrees(city.copy(), MANHATTAN),
        "notices.csv": _in_degrees(random_notices(days=16), MANHATTAN),
        "next_week.csv": _in_degrees(random_notices(1).assign(**later), MANHATTAN),
        "quakes.csv": _in_degrees(city.assign(mag=1.5 + rng.exponential(0.5, 160)), SAN_JACINTO),
        "trips-1.csv.gz": trips,
        "speeds.csv": pd.DataFrame({"time": readings, **speeds}),
        "jams.csv": random_frame(marks=4, days=5, dated=True).rename(columns={"mark": "site"}),
        "sites.csv": nodes.rename(columns={"node": "site"}),
        "roads.csv": pd.DataFrame({"from": list("abc"), "to": list("bcd"), "length": 1.0}),
        "crashes.csv": pd.DataFrame({"start": as_dates([1.5]), "site": "c", "duration": "2h"}),
        "roadworks.csv": pd.DataFrame({"start": as_dates([4.1]), "site": "d", "duration": "3h"}),
    }
    for name, table in tables.items():
        table.to_csv(folder / name, index=False)
    write_map(folder / "map.png", noise(60, 60), MANHATTAN)
    for name in ("train", "test"):
        rows = [
            {"time_since_start": times.tolist(), "type_event": [0, 1] * 4}
            for times in rng.exponential(size=(6, 8)).cumsum(axis=1)
        ]
        (folder / f"{name}.json").write_text(json.dumps(rows))
