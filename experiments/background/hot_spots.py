"""Does the default Hawkes model tell hot spots from excitation?

python -m experiments.background.hot_spots

The events come from a plain branching simulation that shares no code with the library.
"""

import warnings

import numpy as np
import pandas as pd

import bayes_stpp as stpp
from experiments.common.study import Study, main

SIDE, DAYS, OFFSET, SPOTS, SPOT_WIDTH = 10.0, 100, 0.1, 60, 0.05
#: The branching, the mean delay in days, and whether half the background lies at fixed spots.
WORLDS = ((0.5, 15, False), (0.5, 5, True), (0.5, 15, True), (0.0, 5, True))


def simulate(branching: float, delay: float, spots: bool, seed: int) -> stpp.Events:
    """Draw about 1,000 events in a square, generation by generation."""
    rng = np.random.default_rng([seed, int(delay), spots])
    count = rng.poisson(500 if branching else 1000)
    places = rng.uniform(0, SIDE, (count, 2))
    if spots:
        centres, is_hot = rng.uniform(0, SIDE, (SPOTS, 2)), rng.random(count) < 0.5
        places[is_hot] = rng.normal(centres[rng.integers(SPOTS, size=is_hot.sum())], SPOT_WIDTH)
    born, found = np.column_stack([rng.uniform(0, DAYS, count), places]), []
    while len(born := born[((born > 0) & (born < [DAYS, SIDE, SIDE])).all(axis=1)]):
        found.append(born)
        born = born.repeat(rng.poisson(branching, len(born)), axis=0)
        born[:, 0] += rng.exponential(delay, len(born))
        born[:, 1:] += rng.normal(0, OFFSET, (len(born), 2))
    frame = pd.DataFrame(np.concatenate(found), columns=["time", "x", "y"])
    frame["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame["time"], unit="D")
    return stpp.read_events(frame, crs="km", region=(0, 0, SIDE, SIDE))


def recover(branching: float, delay: float, spots: bool, seed: int) -> dict[str, float]:
    """Fit one simulation with default settings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stpp.FitWarning)
        fit = stpp.fit(stpp.Hawkes(), simulate(branching, delay, spots, seed), progress=False)
    low, median, high = np.quantile(fit.draws["branching"], [0.05, 0.5, 0.95])
    return {
        "mean": fit.draws["branching"].mean(),
        "median": median,
        "interval's width": high - low,
        "covers": low <= branching <= high,
        "warns": bool(fit.problems),
    }


def recovery(study: Study) -> None:
    """Average the posterior of ``branching`` over seeds, in each world."""
    seeds = range(study.seed, study.seed + study.size(10, 1))
    tasks = [(*world, seed) for world in WORLDS for seed in seeds]
    index = pd.MultiIndex.from_tuples(tasks, names=["truth", "delay", "spots", "seed"])
    found = pd.DataFrame(study.each(recover, tasks), index).astype(float)
    means = found.groupby(["truth", "delay", "spots"], sort=False).mean()
    study.table("recovery", f"Means over {len(seeds)} seeds.", means)


if __name__ == "__main__":
    main("background", __doc__, {"recovery": recovery})
