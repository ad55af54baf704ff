"""The default posterior of the attention models, judged on the intensity and expected counts.

marks    Coverage on a Hawkes process of two types.
space    Coverage on a Hawkes process in space and time.
freeway  Coverage of ``traffic-attention`` on the simulated freeway.
congestion, taxi, taobao, assaults  The posterior's score beside the MAP's.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

import bayes_stpp as stpp
from bayes_stpp.ops.arrays import Floats
from experiments.common import study as frame
from experiments.common.lead import assaults
from experiments.common.study import Study, data
from experiments.neural.contest import Entry
from experiments.neural.roads import freeway, freeway_rate, san_jose
from experiments.neural.targets import fit

#: Held-out points on each seed, and the runs of them whose mean rate stands for an expected count.
_POINTS, _RUNS = 2000, 20
_SIDE = 10.0
#: A model, training and test events, and a function from points to the true rate.
Truth = tuple[str, stpp.Events, stpp.Events, Callable[[pd.DataFrame], Floats]]


def _hawkes(priors: dict[str, Any], empty: stpp.Events, seed: int) -> Truth:
    truth = stpp.Hawkes(background="uniform", priors=priors)
    train, test = stpp.simulate(truth, empty, seed=seed).split(empty.end / 2)
    known = stpp.fit(truth, train, "map", progress=False)
    return "attention", train, test, lambda points: stpp.intensity(known, points, test).values[0]


def two_types(seed: int) -> Truth:
    priors = {"rate": [0.6, 0.4], "branching": [[0.4, 0.2], [0.1, 0.4]], "time_scale": 0.3}
    return _hawkes(priors, stpp.empty_events(0, 1000, marks=("a", "b")), seed)


def in_space(seed: int) -> Truth:
    priors = {"rate": 2.0, "branching": 0.5, "time_scale": 0.5, "space_scale": 0.3}
    empty = stpp.empty_events(0, 600, region=shapely.box(0, 0, _SIDE, _SIDE), crs="km")
    return _hawkes(priors, empty, seed)


def on_roads(seed: int) -> Truth:
    events = freeway(80, np.random.default_rng(seed))

    def rate(points: pd.DataFrame) -> Floats:
        return freeway_rate(events, events.clock.from_stamps(points["time"]), points["mark"])

    return "traffic-attention", *events.split("2024-02-10"), rate


def cover(study: Study, truth: Callable[[int], Truth], seed: int) -> dict[str, float]:
    """Fit at the defaults, and count the uniform held-out points whose 90% band holds the truth."""
    model, train, test, rate = truth(seed)
    fitted, rng = fit(study, model, train), np.random.default_rng(seed)
    times = np.sort(rng.uniform(test.start, test.end, _POINTS))
    points = pd.DataFrame({"time": test.clock.stamps(times)})
    if fitted.program.domain.marks:
        points["mark"] = rng.choice(fitted.program.domain.marks, _POINTS)
    if fitted.program.domain.region is not None:
        points[["x", "y"]] = rng.uniform(0, _SIDE, (_POINTS, 2))
    true, drawn = rate(points), stpp.intensity(fitted, points, test).values

    def share(run: int) -> float:
        means = drawn.reshape(len(drawn), -1, run).mean(axis=2)
        low, high = np.quantile(means, [0.05, 0.95], axis=0)
        wanted = true.reshape(-1, run).mean(axis=1)
        return float(np.mean((low < wanted) & (wanted < high)))

    return {
        "Events": len(train),
        "Intensity": share(1),
        "Expected counts": share(_POINTS // _RUNS),
        "Excess loss": fitted.diagnostics["excess_loss"],
        "Warnings": len(fitted.problems),
    }


def coverage(name: str, truth: Callable[[int], Truth], seeds: int, study: Study) -> None:
    numbers = range(study.seed + 1, study.seed + 1 + study.size(seeds, 1))
    rows = study.each(cover, [(study, truth, seed) for seed in numbers])
    table = pd.DataFrame(rows, pd.Index(numbers, name="Seed"))
    means = f"{table['Intensity'].mean():.2f} and {table['Expected counts'].mean():.2f}"
    study.table(name, f"Shares of true values inside the 90% band: {means} on average.", table, 2)


def congestion() -> tuple[str, stpp.Events, stpp.Events]:
    return "traffic-attention", *san_jose().between("2017-05-26", "2017-07-01").split("2017-06-22")


def sequences(name: str) -> tuple[str, stpp.Events, stpp.Events]:
    train, test = (data("sequences", name, f"{part}.json.gz") for part in ("train", "test"))
    return "attention", stpp.read_events(train), stpp.read_events(test)


def scores(
    name: str, task: Callable[[], tuple[str, stpp.Events, stpp.Events]], study: Study
) -> None:
    model, train, test = task()
    entries, rows = {}, {}
    for label, method in (("Default", None), ("MAP", "map")):
        began = time.process_time()
        fitted = fit(study, model, train, method=method)
        seconds = time.process_time() - began
        score = stpp.score(fitted, test)
        entries[label] = Entry(score.blocks["log_likelihood"].to_numpy(), score.events)
        rows[label] = [float(score), *entries["Default"].lead(entries[label])]
        rows[label] += [round(seconds), len(fitted.problems)]
    columns = ["Score", "The default's lead", "Its error", "Fit, CPU s", "Warnings"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("Fit")
    study.table(name, f"{len(train):,} events to train on.", table, 4)


PARTS = {
    "marks": partial(coverage, "marks", two_types, 5),
    "space": partial(coverage, "space", in_space, 4),
    "freeway": partial(coverage, "freeway", on_roads, 5),
    "congestion": partial(scores, "congestion", congestion),
    "taxi": partial(scores, "taxi", partial(sequences, "taxi")),
    "taobao": partial(scores, "taobao", partial(sequences, "taobao")),
    "assaults": partial(scores, "assaults", lambda: ("attention", *assaults())),
}

if __name__ == "__main__":
    frame.main("attention-posterior", __doc__, PARTS)
