"""No model can gain from times that lie on a grid."""

import math

import numpy as np
import pandas as pd
import pytest

import bayes_stpp as stpp
from tests.contract.case import all_cases
from tests.support import FALSE_ALARM, START

#: The events expected in a tick, and the ticks to train on. As many again are scored.
PER_TICK, TICKS = 3, 60
SMALL = {"width": 4, "history": 2}
HEADS = {"heads": 2, "history": 2, "score_width": 2}
TREE = {"model": "tree-hawkes", "depth": 1, "grid": 8, "background": "uniform"}
MODELS = {
    "attention": {"model": "attention", "width": 4, "value_width": 2, **HEADS},
    "cox-hawkes": {"model": "cox-hawkes"},
    "deep-mixture": {"model": "deep-mixture", "points": 4, "units": 4, "patterns": 2},
    "etas": {"model": "etas"},
    "hawkes": {"model": "hawkes"},
    "lgcp": {"model": "lgcp"},
    "nhp": {"model": "nhp", **SMALL},
    "poisson": {"model": "poisson"},
    "rmtpp": {"model": "rmtpp", **SMALL},
    "sahp": {"model": "sahp", **SMALL},
    "self-correcting": {"model": "self-correcting"},
    "traffic-attention": {"model": "traffic-attention", **HEADS},
    "tree-hawkes": TREE,
    "tree-correcting": TREE | {"leaves": "self-correcting"},
    "tree-softplus": TREE | {"link": "softplus"},
}


def steady_events(model, tick):
    """Return a constant rate rounded down, and the true log density of each event's extras."""
    rng = np.random.default_rng(0)
    ticks = np.arange(2 * TICKS).repeat(rng.poisson(PER_TICK, 2 * TICKS))
    frame = pd.DataFrame({"time": START + ticks * tick})
    options = {"start": START, "end": START + 2 * TICKS * tick}
    log_density = 0.0
    if model in ("deep-mixture", "tree-hawkes"):
        frame[["x", "y"]] = rng.random((len(frame), 2))
        options |= {"region": (0, 0, 1, 1), "crs": "km"}
    if model == "etas":
        frame["magnitude"] = 2 + rng.exponential(0.5, len(frame))
        options["magnitude"] = "magnitude"
    if model == "traffic-attention":
        frame["site"] = rng.choice(["a", "b"], len(frame))
        options |= {
            "site": "site",
            "network": pd.DataFrame([{"from": "a", "to": "b", "length": 1}]),
        }
        log_density = math.log(1 / 2)
    return stpp.read_events(frame, **options), log_density


def test_every_model_in_continuous_time_is_tried():
    assert {spec["model"] for spec in MODELS.values()} == {case.model.name for case in all_cases()}


@pytest.mark.parametrize("tick", ["1min", "1h", "1D"])
@pytest.mark.parametrize("name", MODELS)
def test_no_model_beats_the_truth_on_rounded_times(name, tick):
    tick = pd.Timedelta(tick)
    model = stpp.load_model(MODELS[name])
    events, log_density = steady_events(model.name, tick)
    train, test = events.split(START + TICKS * tick)
    fit = stpp.fit(model, train, "map", steps=25, learning_rate=0.2)
    score = stpp.score(fit, test)
    rate = PER_TICK * pd.Timedelta(days=1) / tick
    truth = score.events * (math.log(rate) + log_density) - PER_TICK * TICKS
    # A likelihood ratio has a mean of one under the truth, so Markov's inequality bounds it.
    assert score.events * score.log_likelihood - truth < -math.log(FALSE_ALARM)


def test_self_correction_is_not_found_in_a_long_record_of_whole_hours():
    hours = np.arange(2400).repeat(np.random.default_rng(0).poisson(30 / 24, 2400))
    events = stpp.read_events(pd.DataFrame({"time": START + pd.to_timedelta(hours, "h")}))
    train, test = events.split(START + pd.Timedelta(days=80))
    score = stpp.score(stpp.fit("self-correcting", train, "map"), test)
    truth = math.log(30) - 30 * (test.end - test.start) / score.events
    assert score.log_likelihood == pytest.approx(truth, abs=0.03)
