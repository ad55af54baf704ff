"""Known processes for the attention experiments, simulated and scored without the library."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats


@dataclass(frozen=True)
class Synthetic:
    """A process on [0, 1). ``rate`` and ``integral`` take times and one sequence's events."""

    rate: Callable
    integral: Callable
    draw: Callable

    def log_likelihood(self, events):
        return np.log(self.rate(events, events)).sum() - self.integral(events)

    def frame(self, count, rng):
        sequences = [self.draw(rng) for _ in range(count)]
        return pd.DataFrame(
            {
                "time": np.concatenate(sequences),
                "sequence": np.repeat(np.arange(count), [len(own) for own in sequences]),
            }
        )


def _hawkes_rate(times, events):
    lags = times[:, None] - events
    return 10 + (np.exp(-lags) * (lags > 0)).sum(axis=1)


def _hawkes_draw(rng):
    found, parents = [], rng.uniform(0, 1, rng.poisson(10))
    while len(parents):
        found.append(parents)
        children = parents.repeat(rng.poisson(1, len(parents)))
        children = children + rng.exponential(1, len(children))
        parents = children[children < 1]
    return np.sort(np.concatenate([[], *found]))


def _correcting_integral(events):
    edges = np.concatenate([[0], events, [1]])
    return np.diff(np.exp(10 * edges)) @ np.exp(-np.arange(len(events) + 1)) / 10


def _correcting_draw(rng):
    found, time = [], 0.0
    while True:
        time = np.log(np.exp(10 * time) + 10 * np.exp(len(found)) * rng.exponential()) / 10
        if time >= 1:
            return np.array(found)
        found.append(time)


def _peaks(*peaks):
    """A Poisson process whose rate is Σ height · φ(pace · (t - centre))."""

    def rate(times, events=None):
        return sum(h * stats.norm.pdf(pace * (times - c)) for h, pace, c in peaks)

    def draw(rng):
        top = 0.4 * sum(peak[0] for peak in peaks)
        times = np.sort(rng.uniform(0, 1, rng.poisson(top)))
        return times[rng.uniform(0, top, len(times)) < rate(times)]

    cdf = stats.norm.cdf
    area = sum(h / pace * (cdf(pace * (1 - c)) - cdf(-pace * c)) for h, pace, c in peaks)
    return Synthetic(rate, lambda events: area, draw)


#: The four processes of section 3.1 of Ding's thesis, with its constants.
SYNTHETIC = {
    "hawkes": Synthetic(_hawkes_rate, lambda e: 10 - np.expm1(e - 1).sum(), _hawkes_draw),
    "self-correcting": Synthetic(
        lambda times, events: np.exp(10 * times - np.searchsorted(events, times)),
        _correcting_integral,
        _correcting_draw,
    ),
    "one-peak": _peaks((100, 1, 0.5)),
    "two-peaks": _peaks((50, 6, 0.35), (50, 6, 0.75)),
}

#: Added events a day at an incident's own sensor, and the km over which any disturbance fades.
INCIDENT_EFFECT, RANGE = 24.0, 2.0


def freeway(days, rng):
    """Simulate congestion on 14 sensors: two roads that join, and the opposite carriageway.

    Returns the events, and the tables of roads, nodes and incidents as data options.
    """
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

    def spread(sources, size):
        """Return the source and the site of each of a Poisson number of events."""
        counts = rng.poisson(size * felt[sources])
        return (axis.ravel().repeat(counts.ravel()) for axis in np.indices(counts.shape))

    time = rng.uniform(0, days, rng.poisson(14 * 1.5 * days))
    time = time[rng.random(len(time)) < np.exp(np.cos(4 * np.pi * (time - 1 / 3)) - 1)]
    start, where = rng.uniform(0, days, 3 * days), rng.integers(14, size=3 * days)
    duration = rng.uniform(0.5, 2, len(start)) / 24
    cause, site = spread(where, INCIDENT_EFFECT * duration[:, None])
    site = np.append(rng.integers(14, size=len(time)), site)
    time, found = np.append(time, start[cause] + rng.random(len(cause)) * duration[cause]), []
    while len(time):
        found.append(pd.DataFrame({"time": time, "site": np.array(names)[site]})[time < days])
        cause, site = spread(site, 0.2)
        time = time[cause] + rng.exponential(1 / 48, len(cause))

    def dates(days):
        return (pd.Timestamp("2024-01-01") + pd.to_timedelta(np.array(days), "D")).floor("us")

    events = pd.concat(found, ignore_index=True)
    return events.assign(time=dates(events["time"])), {
        "site": "site",
        "crs": "km",
        "network": pd.DataFrame(roads, columns=["from", "to", "length_km", "volume"]),
        "nodes": pd.DataFrame({"site": names, "x": xy[:, 0], "y": xy[:, 1]}),
        "incidents": pd.DataFrame(
            {"start": dates(start), "site": np.array(names)[where], "duration_h": 24 * duration}
        ),
    }
