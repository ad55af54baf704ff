"""The truths that experiments and tests simulate: a soft tree of depth 2, and two districts."""

from typing import Any

import numpy as np
import pandas as pd

import bayes_stpp as stpp
from bayes_stpp.ops.arrays import Bools, Floats

TRUTH = {
    "rate": 8.0,
    "border_angle": [0.6, 2.0, 2.6],
    "border_offset": [0.03, 0.05, -0.1],
    "border_width": [0.2, 0.2, 0.2],
    "leaf_height": [4.0, 0.5, 1.0, 2.5],
    "time_scale": [0.3, 1.0, 0.5, 2.0],
    "branching_limit": 1.0,
    "fertility": [0.5, 0.3, 0.4, 0.2],
    "destination": 0.6 * np.eye(4) + 0.4 * np.roll(np.eye(4), 1, axis=1),
}
PLAIN = {"depth": 2, "background": "uniform"}


def simulate(end: float, seed: int, **options: Any) -> stpp.Events:
    """Simulate a square 10 km wide from time 0."""
    frame = stpp.empty_events(0, end, region="0,0,10,10", crs="km")
    return stpp.simulate(stpp.TreeHawkes(**PLAIN | {"priors": TRUTH} | options), frame, seed=seed)


def is_east(xy: Floats) -> Bools:
    """Tell which places lie east of the oblique border of :func:`two_districts`."""
    return xy[:, 0] + 0.3 * xy[:, 1] > 6.5


def two_districts(
    events: int, branching: tuple[float, float], delay: tuple[float, float], seed: int
) -> stpp.Events:
    """Simulate 100 days in the square, as dense in the west as in the east, without the library.

    They differ only in the number and the mean delay of offspring, whose offset has an sd of 100 m.
    """
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 10, (events, 2))
    xy = xy[rng.random(events) > np.take(branching, is_east(xy))]
    generations = [np.column_stack([rng.uniform(0, 100, len(xy)), xy])]
    while len(parents := generations[-1]):
        parents = parents.repeat(rng.poisson(np.take(branching, is_east(parents[:, 1:]))), axis=0)
        time = parents[:, 0] + rng.exponential(np.take(delay, is_east(parents[:, 1:])))
        children = np.column_stack([time, rng.normal(parents[:, 1:], 0.1)])
        generations.append(children[((children > 0) & (children < [100, 10, 10])).all(axis=1)])
    frame = pd.DataFrame(np.vstack(generations), columns=["time", "x", "y"])
    return stpp.read_events(frame, region="0,0,10,10", crs="km", start=0, end=100)
