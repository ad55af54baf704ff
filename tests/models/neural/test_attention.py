from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_stpp as stpp
from tests.contract.cases.sequential import INCIDENTS, ON_ROADS, SMALL
from tests.support import Z, as_dates, random_frame

SPECS = Path(__file__).parents[3] / "models"
FRAME = random_frame(24, 5, marks=6, dated=True)
NO_INCIDENTS = ON_ROADS | {"incidents": None}


def quick(model, events, steps=3, **options):
    return stpp.fit(stpp.load_model(model, **options), events, steps=steps, progress=False)


def test_attention_learns_what_a_hawkes_process_does_and_no_more():
    truth = stpp.Hawkes(priors={"rate": 0.5, "branching": 0.7, "time_scale": 0.5})
    train, test = stpp.simulate(truth, stpp.empty_events(0, 3000), seed=0).split(1500)
    constant, best = (
        stpp.score(stpp.fit(model, train, "map"), test) for model in ("poisson", truth)
    )
    model = stpp.load_model("attention", width=8, history=12)
    found = stpp.score(stpp.fit(model, train, "map", steps=120, batch_size=300), test)
    assert float(found) - float(constant) > 0.9 * (float(best) - float(constant))
    excess = found.blocks["log_likelihood"] - best.blocks["log_likelihood"]
    assert excess.mean() < Z * excess.sem()


@pytest.mark.parametrize("spec", sorted(SPECS.glob("*attention*.toml")), ids=lambda path: path.stem)
def test_specs_fit(spec):
    events = stpp.read_events(FRAME, **ON_ROADS)
    assert np.isfinite(float(stpp.score(quick(spec, events, 1, quadrature=1), events)))


def test_an_unknown_mark_is_named_when_scoring():
    frame = random_frame(marks=2)
    fit = quick("attention", stpp.read_events(frame).between(end=10), **SMALL)
    frame.loc[frame["time"].idxmax(), "mark"] = "novel"
    with pytest.raises(stpp.InputError, match="novel"):
        stpp.score(fit, stpp.read_events(frame), start=10)


def test_a_site_with_no_training_events_can_be_scored():
    events = stpp.read_events(FRAME, **ON_ROADS)
    later = pd.DataFrame({"time": as_dates([5.2, 5.5]), "mark": ["g", "a"]})
    fit = quick("traffic-attention", events)
    assert "g" not in events.mark.names
    assert stpp.score(fit, stpp.read_events(later, like=fit)).events == 2


def test_a_hypothetical_incident_adds_its_rate_upstream_only():
    priors = {"incident_effect": 40.0, "correlation_range": 2.0, "gain": 1, "boost": 0}
    fit = quick(
        "traffic-attention", stpp.read_events(FRAME, **ON_ROADS), priors=priors, level=False
    )
    planned = pd.DataFrame({"start": as_dates([5.25]), "site": ["g"], "duration": ["6h"]})
    usual, disturbed = (
        stpp.forecast(fit, events, horizon="18h", every="6h", by="site", draws=300).counts
        for events in (None, stpp.read_events(FRAME, like=fit, incidents=planned))
    )
    expected = np.zeros((3, 7))
    expected[1, 5:] = 10 * np.exp([-0.5, 0])
    error = Z * np.sqrt((usual.var(axis=0) + disturbed.var(axis=0)) / 300)
    assert (np.abs(disturbed.mean(axis=0) - usual.mean(axis=0) - expected) <= error).all()


def test_repeating_the_incidents_does_not_count_them_twice():
    events = stpp.read_events(FRAME, **ON_ROADS)
    fit = quick("traffic-attention", events)
    scores = [
        float(stpp.score(fit, stpp.read_events(FRAME, like=fit, incidents=given)))
        for given in (None, INCIDENTS, INCIDENTS[:1], INCIDENTS.assign(duration="1h"))
    ]
    assert scores[1:3] == pytest.approx([scores[0]] * 2, rel=1e-12)
    assert scores[3] != pytest.approx(scores[0])


def test_incidents_need_a_known_effect():
    fit = quick("traffic-attention", stpp.read_events(FRAME, **NO_INCIDENTS))
    planned = INCIDENTS.assign(start=as_dates([6, 7, 8]))
    with pytest.raises(stpp.InputError, match="No incident fell in the training window"):
        stpp.forecast(fit, stpp.read_events(FRAME, like=fit, incidents=planned), horizon="1d")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"site": "mark"}, {}, "`network`"),
        (NO_INCIDENTS | {"nodes": None}, {"correlation": "euclidean"}, "`nodes`"),
        (NO_INCIDENTS, {"retain": 0}, "retain cannot be 0"),
        (NO_INCIDENTS, {"history": "some"}, "history cannot be 'some'"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(stpp.InputError, match=message):
        quick("traffic-attention", stpp.read_events(FRAME, **data), **options)


def test_checks_stop_runaway_paths_from_the_prior():
    priors = {"output_bias": "Normal(6, 1)"}
    events = stpp.read_events(random_frame(24, 5))
    model = stpp.load_model("rmtpp", width=2, priors=priors)
    calm = quick("rmtpp", events, width=2)
    fit = stpp.fit(model, events, "svi", init=calm, steps=2, adam_steps=2, draws=4, progress=False)
    simulated = fit.groups["prior_predictive"]["events"]
    assert simulated.sum("block").max() == 4 * len(events)
    assert simulated.attrs["exhausted_paths"] > 0
    assert "prior predictive" in stpp.diagnose(fit).failed
