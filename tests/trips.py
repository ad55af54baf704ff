"""A small network of trips that the tests of counts share."""

import numpy as np
import pandas as pd

import bayes_stpp as stpp

NODES = pd.DataFrame({"node": list("abcd"), "x": [0, 0.7, 1.9, 2.2], "y": [0, 0.2, 0.1, 1.5]})
#: Not every pair has trips, and nothing arrives at d.
PAIRS = ("aa", "ab", "ac", "ba", "bc", "cb", "cc", "da", "db")


def trip_counts(bins=72, step="2h", start="2021-03-04", rate=2.0, seed=0):
    """One row for each cell, empty ones too. With no ``step``, times are plain numbers."""
    rng = np.random.default_rng(seed)
    times = pd.date_range(start, periods=bins, freq=step) if step else np.arange(bins) * 1.0
    rates = rate * np.outer(rng.gamma(20, 1 / 20, bins), np.linspace(0.3, 2, len(PAIRS)))
    return pd.DataFrame(
        {
            "time": times.repeat(len(PAIRS)),
            "origin": [pair[0] for pair in PAIRS] * bins,
            "destination": [pair[1] for pair in PAIRS] * bins,
            "count": rng.poisson(rates).ravel(),
        }
    )


def read_counts(frame=None, **options):
    usual = {} if "like" in options else {"count": "count", "nodes": NODES, "crs": "km"}
    return stpp.read_events(trip_counts() if frame is None else frame, **usual | options)
