"""One type is simulated by generations, and must agree with the loop over single events."""

import numpy as np
import pytest
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Window
from bayes_stpp.intensities.paths import Budget, Launch, params_at
from bayes_stpp.models.hawkes.decay_paths import DecayPaths
from tests.support import FALSE_ALARM

PATHS, LEVELS = 3000, (0.5, 1.3, 1.0)


@pytest.mark.parametrize("scale", [0.2, 4.0])
def test_generations_match_single_events_and_the_likelihoods_integral(scale, monkeypatch):
    model = stpp.Hawkes(priors={"rate": 2, "branching": 0.7, "time_scale": scale})
    program, history = model.bind(stpp.empty_events(0, 3)), Table.of(np.linspace(-2, -0.1, 9))
    draws = program.prior_draws(1, 0)

    def steps(seed):
        launch = Launch(
            draws, np.zeros(PATHS, int), history, 0.0, 3.0, np.full(PATHS, 1.3), True,
            Budget(PATHS, 1000), np.random.default_rng(seed),
        )  # fmt: skip
        paths = program.intensity.paths(launch)
        return [paths.advance(day, day + 1, np.full(PATHS, own)) for day, own in enumerate(LEVELS)]

    fast = steps(0)
    monkeypatch.setattr(DecayPaths, "_by_generation", DecayPaths._by_event)
    for pair in zip(fast, steps(1), strict=True):
        counts = (np.bincount(step.events.sequence, minlength=PATHS) for step in pair)
        assert stats.ttest_ind(*counts).pvalue > FALSE_ALARM
        assert stats.ks_2samp(*(step.integral for step in pair)).pvalue > FALSE_ALARM

    whole = Table.join([history, *(step.events[step.events.sequence == 0] for step in fast)])
    days = Window.of(0, 3).segments(np.array([1.0, 2.0]))
    integrals = program.intensity.integral(whole.sorted(), days)(params_at(draws, 0))
    np.testing.assert_allclose([step.integral[0] for step in fast], integrals, rtol=1e-9)
