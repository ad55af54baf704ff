"""Default Hawkes fits on simulated records whose truth is known, and changes.

The simulator shares no code with the library. Its background has a daily and a weekly cycle.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import shapely

import bayes_stpp as stpp
from bayes_stpp.evaluate import metrics
from experiments.common.study import Study, main

START = pd.Timestamp("2021-03-01")
BRANCHING, DELAY, OFFSET, SIDE = 0.4, 1.0, 0.15, 10.0
WEEK = np.array([1.0, 1.0, 1.0, 1.05, 1.2, 0.95, 0.8])
#: Daily background rates, given the number of days and a generator.
World = Callable[[int, np.random.Generator], np.ndarray]


def simulate(rates: np.ndarray, rng: np.random.Generator, space: bool) -> stpp.Events:
    """Draw background events at these daily rates, and then their descendants."""
    days = np.repeat(np.arange(len(rates)), rng.poisson(rates * np.resize(WEEK, len(rates))))
    hours = rng.vonmises(1.0, 0.6, len(days)) / (2 * np.pi) + 0.5
    generation = np.column_stack([days + hours, rng.uniform(0, SIDE, (len(days), 2))])
    found = [generation]
    while len(generation):
        children = generation.repeat(rng.poisson(BRANCHING, len(generation)), axis=0)
        children[:, 0] += rng.exponential(DELAY, len(children))
        children[:, 1:] += rng.normal(0, OFFSET, (len(children), 2)) * space
        inside = (np.abs(children[:, 1:] - SIDE / 2) < SIDE / 2).all(axis=1)
        found.append(generation := children[inside & (children[:, 0] < len(rates))])
    frame = pd.DataFrame(np.concatenate(found), columns=["time", "x", "y"])
    frame["time"] = (START + pd.to_timedelta(frame["time"], unit="D")).dt.floor("s")
    window = {"start": START, "end": day(len(rates))}
    if not space:
        return stpp.read_events(frame[["time"]], **window)
    return stpp.read_events(frame, region=shapely.box(0, 0, SIDE, SIDE), crs="km", **window)


def day(number: int) -> pd.Timestamp:
    return START + pd.Timedelta(days=number)


def fitted(events: stpp.Events, days: int) -> stpp.Fit:
    return stpp.fit(stpp.Hawkes(), events.between(end=day(days)), progress=False)


def _branching(space: bool, factor: float, days: int, seed: int) -> tuple[float, float, bool]:
    rates = np.where(np.arange(days) < days / 2, 1, factor) * (8 if space else 2)
    draws = fitted(simulate(rates, np.random.default_rng(seed), space), days).draws["branching"]
    low, high = np.quantile(draws, [0.05, 0.95])
    return draws.mean(), draws.std(), low < BRANCHING < high


def branching(study: Study) -> None:
    """Recover the branching ratio, with a steady background and with one that doubles half-way."""
    rows, seeds = {}, range(study.seed, study.seed + study.size(8, 1))
    for name, space, days in (("Space and time", True, 180), ("Time alone", False, 730)):
        for world, factor in (("steady", 1.0), ("doubles", 2.0)):
            tasks = [(space, factor, study.size(days, 30), seed) for seed in seeds]
            mean, sd, covered = np.mean(study.each(_branching, tasks), axis=0)
            rows[name, world] = {"Mean": mean, "Posterior sd": sd, "90% interval holds": covered}
    table = pd.DataFrame(rows).T.rename_axis(["Events", "Background"])
    study.table("branching", f"`branching`, truly {BRANCHING}, over {len(seeds)} seeds.", table)


def _halving(days: int, seed: int) -> list[tuple[float, bool]]:
    rates = np.where(np.arange(days + 35) < days, 40, 20)
    events = simulate(rates, np.random.default_rng(seed), space=False)
    test = stpp.backtest(fitted(events, days), events, horizon="7d", draws=300, progress=False)
    draws, observed = test.scored()
    ratios = draws.mean(axis=0)[:, 0] / (7 * 20 / (1 - BRANCHING))
    return list(zip(ratios, metrics.coverage(draws, observed)[:, 0], strict=True))


def halving(study: Study) -> None:
    """Halve the background just after calm training, and forecast each week with no refit."""
    tasks = [(study.size(120, 21), study.seed + seed) for seed in range(study.size(10, 1))]
    found = np.mean(study.each(_halving, tasks), axis=0)
    table = pd.DataFrame(found, columns=["Forecast / new mean", "90% interval holds"])
    table.index = pd.Index(7 * table.index, name="Days since the halving")
    study.table("halving", f"Next week's total, over {len(tasks)} seeds.", table[1:])


def _calm(days: int, rng: np.random.Generator) -> np.ndarray:
    return np.full(days, 12.0)


def _wandering(days: int, rng: np.random.Generator) -> np.ndarray:
    """A random walk of 1% a day, swings that last days, and one wild day in thirty."""
    swings = pd.Series(rng.normal(0, 0.25, days)).ewm(alpha=0.25).mean().to_numpy()
    wild = rng.normal(0, 0.6, days) * (rng.random(days) < 1 / 30)
    return 12 * np.exp(rng.normal(0, 0.01, days).cumsum() + swings + wild)


def _shifting(days: int, rng: np.random.Generator) -> np.ndarray:
    """Calm, but for a lasting shift of about 30% twice a year."""
    return 12 * np.exp((rng.normal(0, 0.3, days) * (rng.random(days) < 1 / 180)).cumsum())


def _coverage(world: World, days: int, origins: int, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    events = simulate(world(days + 91 * origins, rng), rng, space=False)
    options = {"horizon": "91d", "every": "1d", "draws": 200, "progress": False}
    draws, observed = stpp.backtest(fitted(events, days), events, **options).scored()
    totals = draws.reshape(200, origins, 91).cumsum(2), observed.reshape(origins, 91).cumsum(1)
    return metrics.coverage(*totals).mean(axis=0)[[0, 6, 27, 90]].tolist()


def coverage(study: Study) -> None:
    """See whether 90% intervals hold for the total of the next 1, 7, 28 and 91 days."""
    seeds, days, origins = study.size((8, 365, 12), (1, 30, 1))
    rows = {}
    for name, world in (("Calm", _calm), ("Wandering", _wandering), ("Shifting", _shifting)):
        tasks = [(world, days, origins, study.seed + seed) for seed in range(seeds)]
        rows[name] = np.mean(study.each(_coverage, tasks), axis=0)
    table = pd.DataFrame(rows, ["1 day", "7 days", "28 days", "91 days"]).T.rename_axis("World")
    study.table("coverage", f"Coverage of 90% intervals, from {seeds * origins} origins.", table, 2)


PARTS = {"branching": branching, "halving": halving, "coverage": coverage}

if __name__ == "__main__":
    main("changing-world", __doc__, PARTS)
