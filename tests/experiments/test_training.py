"""The tuning and stopping that the papers' networks share."""

import pytest

import bayes_stpp as stpp
from experiments.common.training import Schedule, flat, verdict
from experiments.neural.contest import last_fifth
from tests.support import random_frame


@pytest.mark.parametrize(
    ("leads", "expected"), [([3, 2], True), ([3, 0.5], None), ([-0.5], None), ([3, -2], False)]
)
def test_a_lead_within_its_margin_decides_nothing(leads, expected):
    assert verdict((lead, 1.0) for lead in leads) is expected


def test_validation_picks_the_candidate_that_learns():
    events = stpp.read_events(random_frame(60, 5, sequences=5))
    earlier, later = last_fifth(events)
    assert (len(earlier.window), len(later.window)) == (4, 1)
    assert len(earlier) + len(later) == len(events)
    model = flat(stpp.load_model("rmtpp", width=2, priors={"output_bias": -4.0}), events)
    assert model.priors["output_bias"] == -4.0
    candidates = {"stuck": (model, {"learning_rate": 1e-9}), "free": (model, {"learning_rate": 1})}
    fit, account = Schedule(4, 2).train(candidates, events, (earlier, later), seed=0)
    assert account == "free; 12 steps, still gaining"
    assert len(fit.program.events) == len(events)
