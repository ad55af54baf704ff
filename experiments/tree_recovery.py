"""Tree-Hawkes on events simulated from a depth-2 tree with oblique borders.

python experiments/tree_recovery.py [partition] [next] [update] [horizons]
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

import bayes_stpp as stpp
from bayes_stpp.intensities.partition import DrawnPartitions

TRUTH = {
    "rate": 8.0,
    "border_angle": [0.6, 2.0, 2.6],
    "border_offset": [0.03, 0.05, -0.1],
    "border_width": [0.1, 0.1, 0.1],
    "leaf_height": [4.0, 0.5, 1.0, 2.5],
    "time_scale": [0.3, 1.0, 0.5, 2.0],
    "branching_limit": 1.0,
    "fertility": [0.5, 0.3, 0.4, 0.2],
    "destination": 0.6 * np.eye(4) + 0.4 * np.roll(np.eye(4), 1, axis=1),
}
MODEL = stpp.TreeHawkes(depth=2, background="uniform")
TRAIN, END = 300, 500


def simulate(seed):
    """Return the events, their two windows, and the truth in the form of a fit."""
    true = stpp.load_model(MODEL, priors=TRUTH)
    frame = stpp.empty_events(0, END, region="0,0,10,10", crs="km")
    events = stpp.simulate(true, frame, seed=seed)
    train, test = events.split(TRAIN)
    return events, train, test, fit(true, train, "map")


def fit(model, events, method=None, **options):
    return stpp.fit(model, events, method, progress=False, **options)


def leaves(fitted):
    """Return the likeliest leaf at each node of the quadrature."""
    partition = fitted.program.intensity.partition
    planes = DrawnPartitions(partition, fitted.draws).planes[::10]
    return sum(partition.at_nodes(own).numpy() for own in planes).argmax(axis=1)


def agreement(first, second):
    """Return the share of the area in matching leaves, under the best renumbering."""
    area, shared = first.program.intensity.partition.nodes.area, np.zeros((4, 4))
    np.add.at(shared, (leaves(first), leaves(second)), area)
    return shared[linear_sum_assignment(-shared)].sum() / area.sum()


def partition():
    for seed in range(5):
        _, train, test, truth = simulate(seed)
        fitted = fit(MODEL, train, seed=seed)
        gap = float(stpp.score(truth, test)) - float(stpp.score(fitted, test))
        print(
            f"seed {seed}, {len(train):,} events: {agreement(fitted, truth):.1%} of the area "
            f"(target 90%), {gap:.4f} nats behind the truth (target 0.03), "
            f"{len(fitted.problems)} warning(s)",
            flush=True,
        )


def next_event():
    events, train, _, _ = simulate(0)
    fitted, hits = fit(MODEL, train, draws=20), []
    for origin in np.arange(TRAIN, END - 1, 0.5):
        row = stpp.next_event(fitted, events, start=origin, draws=400, seed=len(hits)).to_frame()
        came = np.searchsorted(events.time, origin)
        values = {"time": events.time[came], "x": events.place[came, 0], "y": events.place[came, 1]}
        hits.append(
            {
                (name, level): row.at[0, f"{name}_lower_{level}"]
                <= value
                <= row.at[0, f"{name}_upper_{level}"]
                for name, value in values.items()
                for level in (50, 90)
            }
        )
    for name, level in hits[0]:
        error = 2 * np.sqrt(level * (100 - level) / len(hits))
        share = 100 * np.mean([hit[name, level] for hit in hits])
        print(f"{name}: {share:.1f}% of {len(hits)} (target {level} ± {error:.1f})")


def update():
    _, train, test, _ = simulate(0)
    early, later = train.split(2 * TRAIN / 3)
    updated = stpp.update(fit(MODEL, early, "map"), later, progress=False)
    fresh = fit(MODEL, train, "map")
    for name, found in (("updated", updated), ("fresh", fresh)):
        print(
            f"{name}: log posterior {found.diagnostics['log_posterior']:.3f}, held-out score "
            f"{float(stpp.score(found, test)):.4f}, {found.diagnostics['steps']} steps"
        )
    print(f"their partitions agree on {agreement(updated, fresh):.1%} of the area")


def horizons():
    _, train, test, _ = simulate(0)
    lengths, constant = (1.0, 2.0, 4.0), fit(stpp.Poisson(background="uniform"), train, "map")
    printed = stpp.TreeHawkes(depth=2, link="softplus", memory=8, integration="riemann")
    parallel = fit(stpp.load_model(printed, horizons=lengths), train, "map", tolerance=0.05)
    for length in lengths:
        model = stpp.load_model(printed, horizons=[length])
        separate = fit(model, train, "map", tolerance=0.05)
        # The parallel fit's parameters are scored with origins this far apart too.
        fits = {"separate": separate, "parallel": replace(parallel, program=separate.program)}
        for name, found in (fits | {"constant": constant}).items():
            window = {"start": TRAIN, "end": TRAIN + 80, "horizon": length}
            error = stpp.backtest(found, test, by="grid:4x4", draws=100, **window).metrics["rmse"]
            score = float(stpp.score(found, test))
            print(f"horizon {length:g}, {name}: score {score:.3f}, RMSE {error:.3f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", stpp.FitWarning)
    parts = {
        f.__name__.removesuffix("_event"): f for f in (partition, next_event, update, horizons)
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
