"""How often `alerts` cries wolf on calm records, and how often it finds a local outbreak.

The simulator shares no code with the library. Each world gets one default fit: Hawkes if its
events cluster, and else Poisson.
"""

import numpy as np
import pandas as pd
import shapely

import bayes_stpp as stpp
from experiments.common.study import Study, main
from experiments.forecasting.changing_world import DELAY, OFFSET, SIDE, START, WEEK, day

ACROSS, TRAINING, RUN, RATE = 3, 42, 3, 0.05


def _background(days: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """Return times and places, with a weekly cycle and a rate that swings by 5% a day."""
    means = rate * WEEK[days % 7] * rng.gamma(400, 1 / 400, len(days))
    times = np.repeat(days, rng.poisson(means))
    return np.column_stack([times + rng.random(len(times)), rng.uniform(0, SIDE, (len(times), 2))])


def _record(days: int, rate: float, branching: float, rng: np.random.Generator) -> np.ndarray:
    generations = [_background(np.arange(days), rate * (1 - branching), rng)]
    while len(parents := generations[-1]):
        children = parents.repeat(rng.poisson(branching, len(parents)), axis=0)
        children[:, 0] += rng.exponential(DELAY, len(children))
        children[:, 1:] += rng.normal(0, OFFSET, (len(children), 2))
        generations.append(children[(np.abs(children[:, 1:] - SIDE / 2) < SIDE / 2).all(axis=1)])
    return np.concatenate(generations)


def _events(rows: np.ndarray, end: int) -> stpp.Events:
    frame = pd.DataFrame(rows, columns=["time", "x", "y"])
    frame["time"] = (START + pd.to_timedelta(frame["time"], unit="D")).dt.floor("s")
    square = shapely.box(0, 0, SIDE, SIDE)
    return stpp.read_events(frame, region=square, crs="km", start=START, end=day(end))


def _world(per_cell: float, branching: float, runs: int, seed: int) -> dict[str, float]:
    rng = np.random.default_rng([seed, int(per_cell), int(10 * branching)])
    rows = _record(TRAINING + RUN * runs, per_cell * ACROSS**2, branching, rng)
    model = stpp.Hawkes() if branching else stpp.Poisson()
    fit = stpp.fit(model, _events(rows, TRAINING), progress=False)

    def flagged(record: np.ndarray, first: int) -> pd.DataFrame:
        events, by = _events(record, first + RUN), f"grid:{ACROSS}x{ACROSS}"
        return stpp.alerts(
            fit, events, start=day(first), by=by, rate=RATE, seed=first, progress=False
        )

    firsts = range(TRAINING, TRAINING + RUN * runs, RUN)
    false_alarms = sum(len(flagged(rows, first)) > 0 for first in firsts)
    found, elsewhere = [], []
    for first in firsts[: max(runs // 2, 1)]:
        cell = int(rng.integers(ACROSS**2))
        extra = _background(first + np.arange(RUN), 2 * per_cell, rng)
        extra[:, 1:] = (extra[:, 1:] + SIDE * np.array([cell % ACROSS, cell // ACROSS])) / ACROSS
        is_true = flagged(np.concatenate([rows, extra]), first)["cell"] == cell
        found.append(is_true.any())
        elsewhere.append((~is_true).sum() / max(len(is_true), 1))
    return {
        "Calm runs": runs,
        "With an alert": false_alarms,
        "Outbreaks": len(found),
        "Found": int(sum(found)),
        "False share": np.mean(elsewhere),
    }


def outbreaks(study: Study) -> None:
    """Check runs of three days: calm, and with one cell's rate tripled."""
    worlds = [(per_cell, branching) for branching in (0.0, 0.4) for per_cell in (3, 10)]
    results = study.each(_world, [(*world, study.size(40, 2), study.seed) for world in worlds])
    index = pd.MultiIndex.from_tuples(worlds, names=["Events a cell and day", "Branching"])
    caption = f"{ACROSS**2} cells, daily bins, a stated rate of {RATE}."
    study.table("outbreaks", caption, pd.DataFrame(results, index))


PARTS = {"outbreaks": outbreaks}

if __name__ == "__main__":
    main("alerts", __doc__, PARTS)
