"""Many draws are evaluated from tapes, with the results that torch gives one at a time."""

import numpy as np

import bayes_stpp as stpp
from bayes_stpp.intensities.paths import params_at
from bayes_stpp.ops.replay import over_draws
from tests.support import REGION, random_frame


def test_only_the_first_draws_are_recorded():
    calls = []

    def function(params):
        calls.append(1)
        return [params["x"] ** 2 if params["x"] < 290 else -params["x"]]

    at_draw = over_draws.OverDraws(function, {"x": np.arange(300.0)})
    found = [at_draw(index)[0] for index in range(300)]
    assert found == [x**2 if x < 290 else -x for x in range(300)]
    assert 10 < len(calls) < 20  # The last ten take another course, and so run in torch.


def test_replayed_draws_match_torchs(monkeypatch):
    events = stpp.read_events(random_frame(200, space=True, dated=True), region=REGION, crs="km")
    program = stpp.Hawkes().bind(events)
    draws, origins = program.prior_draws(6, 0), events.start + np.array([9.0, 12.4])
    results = []
    for least in (1, 100):
        monkeypatch.setattr(over_draws, "_MIN_DRAWS", least)
        replicate = program.process.likelihood.replicates(draws)
        levels = program.process.at_origins(draws, origins)[1]
        logs = [replicate(index, np.random.default_rng(0))[0] for index in range(6)]
        results.append([logs, *levels.values()])
    for replayed, plain in zip(*results, strict=True):
        np.testing.assert_allclose(replayed, plain, rtol=1e-8, atol=1e-12)
    expected = program.process.likelihood.by_block(params_at(draws, 5))
    np.testing.assert_allclose(results[0][0][5], expected, rtol=1e-8)
