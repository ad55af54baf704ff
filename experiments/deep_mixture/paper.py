"""The experiments of Okawa et al., "Deep Mixture Point Processes", on the nearest public data.

python -m experiments.deep_mixture.paper [comparison] [sensitivity] [simulated] [new-york] [--quick]

As in the paper, each set has 13 weeks, and the last is forecast in 12-hour bins on a 10 × 10 grid.
The printed models and RMTPP are fitted by maximum likelihood, with their sizes and steps chosen on
the week before. The study of kernels and grids is judged on that week, and never sees the last.
"""

from functools import partial
from itertools import product
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import bayes_stpp as stpp
from bayes_stpp.plots import style
from experiments.common import study as frame
from experiments.common.paired import Gap
from experiments.common.study import Study
from experiments.common.training import Schedule, verdict
from experiments.deep_mixture import context
from experiments.deep_mixture.trials import (
    SPECS,
    Outcome,
    Recipe,
    cities,
    printed,
    trial,
    tuned,
    untuned,
)

RIVALS = ("Homogeneous Poisson", "LGCP", "RMTPP")
#: The printed models have 24 time points in 12 weeks, as in the paper's own study of kernels.
STEP = {"time_step": 3.5}
#: Each changes one option of the printed Naive model, which has a compact kernel and 144 places.
SETTINGS: dict[str, dict[str, Any]] = {
    "As printed": {},
    "Gaussian kernel": {"kernel": "gaussian"},
    "Uniform kernel": {"kernel": "uniform"},
    "16 places": {"points": 16},
    "64 places": {"points": 64},
    "48 time points": {"time_step": 1.75},
    "84 time points": {"time_step": 1.0},
}
#: A grid is held not to matter if it moves MAPE by less than this share.
_ROBUST = 0.1

#: The fusion's layers and units that the paper found best on its three sets.
SHAPES = ((4, 16), (3, 64), (4, 64))


def _schedule(study: Study) -> Schedule:
    return study.size(Schedule(200, 6), Schedule(2, 0))


def _entries(study: Study, events: stpp.Events) -> dict[str, Recipe]:
    """List the models for one set, each with the way to fit it."""
    short = {"steps": study.size(200, 2), "adam_steps": study.size(400, 2)}
    short["draws"] = study.size(100, 4)
    small = STEP | study.size({}, {"points": 16})
    field = study.size({}, {"knots": 2, "periods": 1, "seasonality": [], "background": "uniform"})
    widths = {f"{n} units": stpp.load_model("rmtpp", level=False, width=n) for n in (16, 32, 64)}
    entries: dict[str, Recipe] = {
        RIVALS[0]: partial(untuned, stpp.load_model(SPECS / "poisson-homogeneous.toml"), "map", {}),
        "LGCP": partial(untuned, stpp.load_model("lgcp", **field), "svi", short),
        "RMTPP": partial(tuned, widths, _schedule(study)),
    }
    for variant, needs in (("Naive", None), ("Image", "map"), ("Text", "notices")):
        if needs is None or needs in events.context:
            shapes = {
                f"{layers} layers of {units}": printed(
                    variant.lower(), layers=layers, units=units, **small
                )
                for layers, units in SHAPES
            }
            entries[variant] = partial(tuned, shapes, _schedule(study))
    # The context's worth to the product fusion is the subject of the part new-york.
    light = study.size({}, {"points": 16, "seasonality": [], "units": 2})
    alone = stpp.DeepMixture(background="uniform", image=False, text=False, **light)
    return entries | {"Product": partial(untuned, alone, "svi", short)}


def _run(
    study: Study, sets: dict[str, stpp.Events], entries: dict[tuple[str, str], Recipe]
) -> dict[tuple[str, str], tuple[Outcome, Outcome]]:
    paths = study.size(100, 4)
    keys = sorted(entries, key=lambda key: -len(sets[key[0]]))  # The longest jobs start first.
    tasks = [(entries[key], sets[key[0]], study.seed, paths) for key in keys]
    found = dict(zip(keys, study.each(trial, tasks), strict=True))
    return {key: found[key] for key in entries}


def _report(study: Study, name: str, caption: str, found: dict[tuple[str, str], Outcome]) -> None:
    """Write a table with a row for each model, and draw its MAPE and CRPS."""
    long = pd.DataFrame([own.row() for own in found.values()], pd.MultiIndex.from_tuples(found))
    sets = list(long.index.unique(0))
    models = list(max((long.loc[own].index for own in sets), key=len))
    wide = pd.concat({own: long.loc[own] for own in sets}, axis=1).loc[models]
    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(2, len(sets), sharey=True)
    for ax, (metric, own) in zip(axes.flat, product(("MAPE", "CRPS"), sets), strict=True):
        style.axes_or_new(ax).barh(models, wide[own, metric], color=style.BLUE)
        ax.set(xlabel=f"{metric}, {own.lower()}", ylim=(len(models) - 0.5, -0.5))
    study.figure(name, ax)
    wide.columns = [f"{own}: {metric}" for own, metric in wide]
    study.table(name, caption, wide.rename_axis("Model"))
    chosen = (f"- {key}, {m}: {own.training}." for (key, m), own in found.items() if own.training)
    study.say("What validation chose:\n\n" + "\n".join(chosen))


def _lead(better: Outcome, worse: Outcome, metric: str) -> Gap:
    """Measure a lead, which is positive if ``better`` is indeed better."""
    if metric == "MAPE":
        return worse.mape.minus(better.mape)
    assert better.score is not None and worse.score is not None
    return better.score.minus(worse.score)


def _claim(
    study: Study, found: dict[tuple[str, str], Outcome], better: str, worse: str, metric: str
) -> None:
    """Judge whether one model beats another beyond noise, on every set that has both."""
    gaps = {
        name: _lead(own, found[name, worse], metric)
        for (name, model), own in found.items()
        if model == better
    }
    held = verdict((gap.value, gap.margin) for gap in gaps.values())
    evidence = "; ".join(f"{name.lower()} {gap}" for name, gap in gaps.items())
    study.claim(f"{better} beats {worse} on {metric}", held, evidence)


def comparison(study: Study) -> None:
    """Repeat the paper's table 1 and figure 1."""
    sets = cities(study.quick)
    sets = study.size(sets, {"Pick-ups": sets["Pick-ups"]})
    entries = {
        (name, model): entry
        for name, events in sets.items()
        for model, entry in _entries(study, events).items()
    }
    results = _run(study, sets, entries)
    found = {(name, "Seasonal mean"): results[name, "Product"][1] for name in sets}
    found |= {key: own for key, (own, _) in results.items()}
    sizes = ", ".join(f"{name.lower()} {len(events):,}" for name, events in sets.items())
    _report(study, "comparison", f"The last of 13 weeks. Events: {sizes}.", found)
    _claim(study, found, "Naive", RIVALS[0], "score")
    for rival in RIVALS:
        _claim(study, found, "Naive", rival, "MAPE")
    for variant, metric in product(("Image", "Text"), ("score", "MAPE")):
        _claim(study, found, variant, "Naive", metric)
    for rival, metric in product(("LGCP", "Naive"), ("score", "MAPE")):
        _claim(study, found, "Product", rival, metric)


def sensitivity(study: Study) -> None:
    """Repeat the paper's figures 3a to 3c on the pick-ups, in the week before the test week."""
    events = cities(study.quick)["Pick-ups"]
    sets = {"Pick-ups": events.within(None, events.end - 7)}
    small = STEP | study.size({"layers": 4}, {"points": 16, "units": 2})
    entries = {
        (name, setting): partial(
            tuned, {"as given": printed("naive", **small | options)}, _schedule(study)
        )
        for name in sets
        for setting, options in SETTINGS.items()
    }
    found = {key: own for key, (own, _) in _run(study, sets, entries).items()}
    _report(study, "sensitivity", "The printed Naive model, with one option changed.", found)

    def mape(name: str, setting: str) -> float:
        return float(found[name, setting].mape)

    for text, settings in (
        ("the compact kernel is about as accurate as the Gaussian", ["Gaussian kernel"]),
        ("the number of places matters little", ["16 places", "64 places"]),
        ("the number of time points matters little", ["48 time points", "84 time points"]),
    ):
        moves = {
            name: max(abs(mape(name, own) / mape(name, "As printed") - 1) for own in settings)
            for name in sets
        }
        evidence = ", ".join(f"{name.lower()} {move:.1%}" for name, move in moves.items())
        limit = f"MAPE moves by {evidence}; the limit is {_ROBUST:.0%}"
        study.claim(text, max(moves.values()) < _ROBUST, limit)
    for kernel in ("As printed", "Gaussian kernel"):
        _claim(study, found, kernel, "Uniform kernel", "MAPE")


PARTS = {
    "comparison": comparison,
    "sensitivity": sensitivity,
    "simulated": context.simulated,
    "new-york": context.new_york,
}

if __name__ == "__main__":
    frame.main("mixture", __doc__, PARTS)
