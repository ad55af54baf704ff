"""Events on roads for the traffic experiments: a simulated freeway, and San Jose."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import bayes_stpp as stpp
from bayes_stpp.ops.arrays import Floats, Ints
from experiments.common.study import data

#: A collision is moved to a kept sensor at most this many km upstream of it.
_MAX_MOVED = 3.0
#: An onset joins a queue if a sensor at most this many km downstream is already congested.
_QUEUE = 3.0
#: Added events a day at an incident's own sensor, and the km over which any disturbance fades.
INCIDENT_EFFECT, RANGE = 24.0, 2.0
#: A sensor's background at rush hour; an event's offspring at its own sensor, and their delay.
_PEAK_RATE, _BRANCHING, _DELAY = 1.5, 0.2, 1 / 48


def _layout() -> tuple[list[str], Floats, list[tuple], Floats]:
    """Return the sensors, their places, the roads, and how each sensor is felt at each."""
    places = {f"n{i}": (i, 0.9 - 0.3 * i) for i in range(3)}
    places |= {f"s{i}": (i, -0.9 + 0.3 * i) for i in range(3)}
    places |= {f"m{i}": (3 + i, 0) for i in range(4)} | {f"w{i}": (6 - i, 0.05) for i in range(4)}
    names, xy = list(places), np.array(list(places.values()), dtype=float)
    volume = np.repeat([3000.0, 1000, 4000, 3500], [3, 3, 4, 4])
    following = [1, 2, 6, 4, 5, 6, 7, 8, 9, None, 11, 12, 13, None]
    roads, felt = [], np.zeros((14, 14))
    for site in range(14):
        here, distance = site, 0.0
        felt[site, site] = 1
        while (after := following[here]) is not None:
            distance += np.linalg.norm(xy[after] - xy[here])
            if here == site:
                roads.append((names[site], names[after], distance, volume[site]))
            felt[after, site] = np.exp(-distance / RANGE) * np.sqrt(volume[site] / volume[after])
            here = after
    return names, xy, roads, felt


def _rush(time: Floats) -> Floats:
    return np.exp(np.cos(4 * np.pi * (time - 1 / 3)) - 1)


def freeway_rate(events: stpp.Events, time: Floats, site: np.ndarray) -> Floats:
    """Return the true rate of ``freeway``'s events at times on their clock, and sensors by name."""
    names, _, _, felt = _layout()
    number = pd.Index(names).get_indexer
    incidents, target, now = events.context["incidents"], number(site), time[:, None]
    in_progress = (incidents.start <= now) & (now < incidents.end)
    of_incidents = in_progress * felt[number(list(incidents.sites))][:, target].T
    fading = np.exp(-np.abs(now - events.time) / _DELAY) / _DELAY * (events.time < now)
    of_events = fading * felt[number(events.mark.texts)][:, target].T
    background = _PEAK_RATE * _rush(time % 1)
    return background + INCIDENT_EFFECT * of_incidents.sum(1) + _BRANCHING * of_events.sum(1)


def freeway(days: int, rng: np.random.Generator) -> stpp.Events:
    """Simulate congestion on 14 sensors: two roads that join, and the opposite carriageway."""
    names, xy, roads, felt = _layout()

    def spread(sources: Ints, size: Floats | float) -> Iterator[Ints]:
        """Return the source and the site of each of a Poisson number of events."""
        counts = rng.poisson(size * felt[sources])
        return (axis.ravel().repeat(counts.ravel()) for axis in np.indices(counts.shape))

    time = rng.uniform(0, days, rng.poisson(14 * _PEAK_RATE * days))
    time = time[rng.random(len(time)) < _rush(time)]
    start, where = rng.uniform(0, days, 3 * days), rng.integers(14, size=3 * days)
    duration = rng.uniform(0.5, 2, len(start)) / 24
    cause, site = spread(where, INCIDENT_EFFECT * duration[:, None])
    site = np.append(rng.integers(14, size=len(time)), site)
    time, found = np.append(time, start[cause] + rng.random(len(cause)) * duration[cause]), []
    while len(time):
        found.append(pd.DataFrame({"time": time, "site": np.array(names)[site]})[time < days])
        cause, site = spread(site, _BRANCHING)
        time = time[cause] + rng.exponential(_DELAY, len(cause))

    def dates(days: Floats) -> pd.DatetimeIndex:
        return (pd.Timestamp("2024-01-01") + pd.to_timedelta(np.array(days), "D")).floor("us")

    events = pd.concat(found, ignore_index=True)
    return stpp.read_events(
        events.assign(time=dates(events["time"])),
        site="site",
        crs="km",
        network=pd.DataFrame(roads, columns=["from", "to", "length_km", "volume"]),
        nodes=pd.DataFrame({"site": names, "x": xy[:, 0], "y": xy[:, 1]}),
        incidents=pd.DataFrame(
            {"start": dates(start), "site": np.array(names)[where], "duration_h": 24 * duration}
        ),
    )


def san_jose() -> stpp.Events:
    """Read the congestion at all 325 sensors."""
    return stpp.read_events(
        data("traffic", "congestion_blocks.csv"),
        time="Start Time",
        site="End Sensor",
        dayfirst=True,
        network=data("traffic", "edges_along_freeway.csv"),
        nodes=data("traffic", "sensor_metadata.csv"),
    )


def los_angeles(heads_only: bool = False) -> stpp.Events:
    """Find each sensor's onsets of speeds under 30 mph, or only those that begin a new queue."""
    speeds = data("traffic", "la_speed_mph.csv.gz")
    found = stpp.congestion_events(speeds, speed_below=30, lasting="15min", clearing="15min")
    files = {
        "network": data("traffic", "la_road_distances.csv.gz"),
        "nodes": data("traffic", "la_sensors.csv"),
    }
    events = stpp.read_events(found, site="site", **files)
    if not heads_only:
        return events
    network = events.context["network"]
    site = network.numbers(found["site"].to_numpy(), "onsets")
    start, end = found["time"].to_numpy(), found["end"].to_numpy()
    is_ahead = (network.road_distances[np.ix_(site, site)] <= _QUEUE) & (site != site[:, None])
    is_jammed = (start < start[:, None]) & (start[:, None] < end)
    return stpp.read_events(found[~(is_ahead & is_jammed).any(axis=1)], site="site", **files)


def busiest(count: int, before: str, collisions: bool = False) -> stpp.Events:
    """Keep San Jose's sensors with most events before a date, joined by their road distances."""
    whole = san_jose()
    network, site = whole.context["network"], whole.mark.texts
    counts = pd.Series(site[whole.time < whole.clock.time(before)]).value_counts(sort=False)
    names = counts.sort_values(ascending=False, kind="stable").index[:count].to_numpy()
    kept = network.numbers(names, "events")
    drives = network.road_distances[kept]
    first, second = np.nonzero(np.isfinite(drives[:, kept]) & ~np.eye(count, dtype=bool))
    roads = {"from": names[first], "to": names[second], "length_km": drives[first, kept[second]]}
    places = pd.DataFrame(network.places[kept], columns=["longitude", "latitude"])
    incidents = None
    if collisions:
        listed = pd.read_csv(data("traffic", "collisions.csv"), dtype=str)
        away = drives[:, network.numbers(listed["sensor_id"].to_numpy(), "collisions")]
        moved = {"start": listed["timestamp"], "site": names[away.argmin(axis=0)], "duration": "1h"}
        incidents = pd.DataFrame(moved)[away.min(axis=0) <= _MAX_MOVED]
    events = pd.DataFrame({"time": whole.clock.stamps(whole.time), "site": site})
    return stpp.read_events(
        events[events["site"].isin(names)],
        site="site",
        network=pd.DataFrame(roads),
        nodes=places.assign(site=names),
        incidents=incidents,
    )
