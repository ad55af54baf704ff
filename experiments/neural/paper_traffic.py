"""Ding, "Traffic Congestion Modeling with Deep Attention Hawkes Process".

simulated   Fourteen sensors with a confluence and incidents, where the truth is tail-up.
congestion  The busiest sensors of San Jose, in place of the thesis's in Atlanta.
collisions  The same, in the one week for which collisions are recorded.

Accuracy is the share of events whose site has the highest rate, given their time and all strictly
earlier events. Every network is tuned and stopped on validation data in the same way.
"""

from typing import Any

import numpy as np
import pandas as pd

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.paths import params_at
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.plots import style
from bayes_stpp.predict.posterior import observe
from experiments.baselines.next_site import likeliest_sites
from experiments.common import study as frame
from experiments.common.study import Study
from experiments.neural.contest import (
    Contest,
    Entry,
    claim_close,
    claim_lead,
    rivals,
    run,
    schedule,
    spec,
    tell_training,
)
from experiments.neural.roads import busiest, freeway

FORMS = ("Printed", "Default")
#: The printed form runs its network for every site and remembered event, so its history is cut.
HISTORY = 16


def models(variants: dict[str, dict[str, Any]]) -> dict[str, stpp.Model]:
    """Return both forms and the given variants of each, and the seasonal mean."""
    specs = {
        "Printed": spec("traffic-attention-printed", history=HISTORY),
        "Default": spec("traffic-attention"),
    }
    return {
        f"{form}{label}": stpp.load_model(model, **options)
        for form, model in specs.items()
        for label, options in ({"": {}} | variants).items()
    } | {"Seasonal mean": spec("poisson", level=False)}


VARIANTS: dict[str, dict[str, Any]] = {
    ", Euclidean": {"correlation": "euclidean"},
    ", online": {"retain": 10},
}
NO_INCIDENTS = {", no incidents": {"priors": {"incident_effect": 0}}}


def look(fit: stpp.Fit, test: stpp.Events) -> tuple[Floats, Any]:
    """Tell which events fell at their likeliest site; for the default, draw a heat map too."""
    program, data = observe(fit.program, test)
    events, sites = data.scored, data.domain.kinds
    queries = Table.of(events.time.repeat(sites), mark=np.tile(np.arange(sites), len(events)))
    rates = program.intensity.log_rate(data.table, queries)(params_at(fit.draws, 0))
    hits, picture = rates.view(-1, sites).argmax(1).numpy() == events.mark, None
    if fit.model.spec() == spec("traffic-attention").spec():
        start, end = test.clock.stamps(np.array([test.start, test.start + 1]))
        picture = stpp.plots.sensor_heat_map(
            fit, test, start=start, end=end, ax=style.new_axes(9, 1.8 + 0.18 * sites)
        )
    return by_hour(test, hits), picture


def by_hour(test: stpp.Events, hits: np.ndarray) -> Floats:
    """Count hits in each hour that has events, since those of one jam go together."""
    hour = np.floor(test.time[test.scored] * 24)
    return np.bincount(np.unique(hour, return_inverse=True)[1], hits)


def compare(
    study: Study, name: str, train: stpp.Events, test: stpp.Events, field: dict[str, stpp.Model]
) -> tuple[dict[str, dict[str, Entry]], dict[str, dict[str, Entry]]]:
    """Write the table and the heat map, and return the likelihoods and the accuracies."""
    contest = Contest(train, test, {"batch_size": 64}, look, schedule(study))
    scores = run(study, {name: (contest, field)})[name]
    hits = {model: Entry(entry.seen[0], entry.events) for model, entry in scores.items()}
    assert test.mark is not None
    time, site, first = test.clock.local(test.time), test.mark.codes, len(test.time) - len(test)
    named = likeliest_sites(time, site, len(test.mark.names), first, study.size(30, 1), study.seed)
    hits["LSTM"] = Entry(by_hour(test, named == site[first:]), len(test))
    columns = {"Nats per event": scores, "Accuracy": hits}
    table = pd.DataFrame({k: {m: e.mean for m, e in own.items()} for k, own in columns.items()})
    caption = f"{len(train):,} events to train on and {len(test):,} to score."
    study.table(name, caption, table.rename_axis("Model"))
    tell_training(study, {name: scores})
    study.figure(name, scores["Default"].seen[1])
    return {"": scores}, {"": hits}


def judge(
    study: Study, scores: dict[str, dict[str, Entry]], hits: dict[str, dict[str, Entry]]
) -> None:
    """Give a verdict on each claim of the thesis for which the models were fitted."""
    for form in FORMS:
        own, others = f"in the {form.lower()} form,", list(rivals())
        if f"{form}, Euclidean" in scores[""]:
            claim_lead(study, f"{own} likelihood beats the baselines'", scores, form, others)
            claim_lead(study, f"{own} accuracy beats the baselines'", hits, form, [*others, "LSTM"])
            for figure, results in (("likelihood", scores), ("accuracy", hits)):
                text = f"{own} tail-up beats Euclidean in {figure}"
                claim_lead(study, text, results, form, [f"{form}, Euclidean"])
            claim_close(study, f"{own} going online loses little", scores, f"{form}, online", form)
        if f"{form}, no incidents" in scores[""]:
            text = f"{own} incidents raise the likelihood"
            claim_lead(study, text, scores, form, [f"{form}, no incidents"])


def simulated(study: Study) -> None:
    """Train on 40 days of the simulated freeway, and score the next 30."""
    trained, scored = study.size((40, 30), (4, 1))
    events = freeway(trained + scored, np.random.default_rng(study.seed))
    train, test = events.split(pd.Timestamp("2024-01-01") + pd.Timedelta(days=trained))
    field = models(VARIANTS | NO_INCIDENTS) | rivals()
    judge(study, *compare(study, "simulated", train, test, field))


def congestion(study: Study) -> None:
    """Train from 26 May to 21 June 2017, and score the rest of June."""
    start, end = study.size(("2017-05-26", "2017-07-01"), ("2017-06-19", "2017-06-24"))
    events = busiest(study.size(24, 4), before="2017-06-22").between(start, end)
    alone = spec("traffic-attention", priors={"gain": 1, "boost": 0})
    field = models(VARIANTS) | {"Default, background alone": alone} | rivals()
    scores, hits = compare(study, "congestion", *events.split("2017-06-22"), field)
    judge(study, scores, hits)
    text = "in the default form, attention adds to the background"
    claim_lead(study, text, scores, "Default", ["Default, background alone"])


def collisions(study: Study) -> None:
    """Train from 25 to 30 May 2017, and score 31 May. A collision is taken to last an hour."""
    events = busiest(study.size(24, 6), before="2017-05-31", collisions=True)
    events = events.between("2017-05-25", "2017-06-01")
    study.say(f"{len(events.context['incidents'].start)} collisions lie near these sensors.")
    field = models(NO_INCIDENTS)
    judge(study, *compare(study, "collisions", *events.split("2017-05-31"), field))


PARTS = {"simulated": simulated, "congestion": congestion, "collisions": collisions}

if __name__ == "__main__":
    frame.main("traffic", __doc__, PARTS)
