"""The attention family against its targets, beyond the papers' experiments.

benchmarks  Taxi and Taobao with their marks, at the default settings.
congestion  All 325 sensors of San Jose: the score and the speed of training.
roads       What the road heads add, where events are onsets at sensors and where they are queues.
city        A busy city whose offspring come 120 events after their parents.
space       A space-time Hawkes process with marks.
recovery    The incident effect and the range on the simulated freeway.
stream      Memory over 100,000 streamed events.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

import bayes_stpp as stpp
from experiments.common import study as frame
from experiments.common.study import Study, data
from experiments.neural import contest
from experiments.neural.contest import Contest, quadrature_error
from experiments.neural.roads import INCIDENT_EFFECT, RANGE, freeway, los_angeles, san_jose

#: For attention the target, and for the others 0.05 below the figures of Chang et al.,
#: "Deep Continuous-Time State-Space Models for Marked Event Sequences".
TARGETS = {
    "nhp": {"taxi": 0.464, "taobao": 1.107},
    "attention": {"taxi": 0.49, "taobao": 1.26},
    "sahp": {"taxi": 0.248, "taobao": 1.118},
    "rmtpp": {"taxi": 0.296, "taobao": 0.953},
}


def fit(study: Study, model: Any, train: stpp.Events, **options: Any) -> stpp.Fit:
    """Fit in silence; in quick mode, for two steps."""
    options |= study.size({}, {"steps": 2, "adam_steps": 2})
    return stpp.fit(model, train, seed=study.seed, progress=False, **options)


def measure(study: Study, model: Any, train: stpp.Events, test: stpp.Events) -> dict[str, Any]:
    """Fit by MAP at the default settings, and return the score and the speed."""
    fit(
        replace(study, quick=True), model, train, method="map"
    )  # So that no import or compiling is timed.
    began = time.process_time()
    fitted = fit(study, model, train, method="map")
    seconds = time.process_time() - began
    batches = len(fitted.program.data.batches(fitted.options["batch_size"]))
    return {
        "Score": float(stpp.score(fitted, test)),
        "Fit, CPU s": round(seconds),
        "Events per CPU second": round(len(fitted.losses) * len(train) / batches / seconds),
        "Moved by doubling the quadrature": f"{quadrature_error(fitted, test):.0e}",
    }


def benchmark(study: Study, model: str, name: str) -> dict[str, Any]:
    """Measure one model on one sequence set."""
    train, test = (
        stpp.read_events(data("sequences", name, f"{s}.json.gz")) for s in ("train", "test")
    )
    row = {"Model": model, "Data": name, "Target": TARGETS[model][name]}
    return row | measure(study, model, train, test)


def benchmarks(study: Study) -> None:
    tasks = [(study, model, name) for model, own in TARGETS.items() for name in own]
    table = pd.DataFrame(study.each(benchmark, tasks)).set_index(["Model", "Data"])
    study.table("benchmarks", "EasyTPP's splits.", table)


def congestion(study: Study) -> None:
    train, test = san_jose().between("2017-05-26", "2017-07-01").split("2017-06-22")
    row = measure(study, "traffic-attention", train, test)
    table = pd.DataFrame([row], pd.Index(["traffic-attention"], name="Model"))
    study.table("congestion", "Targets: −0.90, and 10,000 events per CPU second.", table)


def roads(study: Study) -> None:
    """Switch the road heads off by a range of a millimetre, which leaves a site's own events."""
    sets = {
        "Los Angeles, every onset": los_angeles().split("2012-03-06"),
        "Los Angeles, new queues": los_angeles(heads_only=True).split("2012-03-06"),
        "San Jose, queues": san_jose().between("2017-05-26", "2017-07-01").split("2017-06-22"),
    }
    budget = study.size({}, {"steps": 2})
    models = {
        "Default": stpp.TrafficAttention(),
        "No roads": stpp.TrafficAttention(priors={"correlation_range": 1e-6}),
        "poisson": stpp.Poisson(),
        "hawkes": stpp.Hawkes(),
    }
    fields = {
        name: (Contest(*_at_known_sites(*pair), budget, _road_heads), models)
        for name, pair in sets.items()
    }
    rows = {}
    for name, entries in contest.run(study, fields).items():
        full = entries["Default"]
        plain = max(entries["poisson"], entries["hawkes"], key=lambda entry: entry.mean)
        leads = *full.lead(entries["No roads"]), *full.lead(plain)
        rows[name] = [len(sets[name][0]), full.mean, *leads, *full.seen]
    columns = ["Events", "Score", "Lead over no roads", "Its error"]
    columns += ["Lead over poisson and hawkes", "That error", "Gain", "Boost a day"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("Data")
    study.table("roads", "The gain and boost are those of the road heads together.", table)


def _at_known_sites(train: stpp.Events, test: stpp.Events) -> tuple[stpp.Events, stpp.Events]:
    """Leave out events at sites with no training event, which the plain models cannot score."""
    return train, test.take(np.isin(test.mark.texts, train.mark.texts[train.scored]))


def _road_heads(fitted: stpp.Fit, test: stpp.Events) -> tuple[float, ...]:
    if "gain" not in fitted.draws:
        return ()
    return float(fitted.draws["gain"][0, :-1].prod()), float(fitted.draws["boost"][0, :-1].sum())


def city(study: Study) -> None:
    values = {"rate": 20.0, "branching": 0.5, "time_scale": 3.0, "space_scale": 0.1}
    truth = stpp.Hawkes(background="uniform", priors=values)
    empty = stpp.empty_events(0, 90, region=shapely.box(0, 0, 10, 10), crs="km")
    train, test = stpp.simulate(truth, empty, seed=study.seed).split(60)
    models = {"Default": stpp.Attention(), "nearby=0": stpp.Attention(nearby=0)}
    models |= {"poisson": stpp.Poisson(), "Truth": truth}
    field = Contest(train, test, {"steps": study.size(400, 2)}), models
    entries = contest.run(study, {"city": field})["city"]
    rows = {name: [own.mean, *entries["Default"].lead(own)] for name, own in entries.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["Score", "Default's lead", "Its error"])
    study.table("city", f"{len(train):,} events to train on.", table.rename_axis("Model"))


def space(study: Study) -> None:
    values = {"rate": [3.0, 2.0], "branching": [[0.4, 0.2], [0.1, 0.4]]}
    truth = stpp.Hawkes(
        background="uniform", priors=values | {"time_scale": 0.3, "space_scale": 0.3}
    )
    empty = stpp.empty_events(0, 1500, region=shapely.box(0, 0, 10, 10), crs="km", marks=("a", "b"))
    train, test = stpp.simulate(truth, empty, seed=study.seed).split(1200)
    constant, best = (
        float(stpp.score(fit(study, model, train, method="map"), test))
        for model in (stpp.Poisson(background="uniform"), truth)
    )
    fitted = fit(study, "attention", train, method="map", adam_steps=400)
    found = float(stpp.score(fitted, test))
    study.say(
        f"{len(train):,} events: constant {constant:.3f}, truth {best:.3f}, attention {found:.3f}, "
        f"which is {(found - constant) / (best - constant):.0%} of the gain (target 80%). "
        f"Doubling the quadrature moves it by {quadrature_error(fitted, test):.0e}."
    )


def recovery(study: Study) -> None:
    train = freeway(120, np.random.default_rng(study.seed)).between(end="2024-03-31")
    model = stpp.TrafficAttention(level=False)
    point = fit(study, model, train, method="map")
    posterior = fit(
        study, model, train, method="svi", init=point, adam_steps=100, steps=400, draws=400
    )
    rows = {
        name: [truth, point.draws[name][0], *np.quantile(posterior.draws[name], [0.05, 0.95])]
        for name, truth in (("incident_effect", INCIDENT_EFFECT), ("correlation_range", RANGE))
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["Truth", "MAP", "SVI 5%", "SVI 95%"])
    study.table("recovery", f"{len(train):,} events.", table.rename_axis("Parameter"), 2)


def stream(study: Study) -> None:
    truth = stpp.Hawkes(priors={"rate": 1.0, "branching": 0.5, "time_scale": 1.0})
    events = stpp.simulate(truth, stpp.empty_events(0, 55_000), seed=study.seed)
    live = stpp.Stream(
        fit(study, stpp.Attention(retain=10), events.between(end=1000), method="map", adam_steps=50)
    )
    times, sizes = events.time[events.time >= 1000][: study.size(100_000, 100)], []
    began = time.process_time()
    for part in np.array_split(times, 100):
        for moment in part.tolist():
            live.add(moment)
        sizes.append(live.nbytes)
    study.say(
        f"Over {len(times):,} events the state takes from {min(sizes):,} to {max(sizes):,} bytes "
        f"(target: no growth), at {len(times) / (time.process_time() - began):,.0f} events per CPU "
        "second."
    )


PARTS = {
    part.__name__: part for part in (benchmarks, congestion, roads, city, space, recovery, stream)
}

if __name__ == "__main__":
    frame.main("attention-targets", __doc__, PARTS)
