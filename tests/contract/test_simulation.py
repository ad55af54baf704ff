"""Every model simulates the process that its likelihood describes."""

import numpy as np
import torch
from scipy import stats

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Window
from bayes_stpp.intensities.paths import Budget
from tests.contract.case import for_each_case
from tests.support import FALSE_ALARM, Z, area_nodes

PATHS = 60


def simulate(program, params):
    """Continue the first sequence's history many times; each path becomes a sequence."""
    draws = {name: value.numpy()[None] for name, value in params.items()}
    budget, rng = Budget(PATHS, 100_000), np.random.default_rng(0)
    new = Table.join(list(program.process.simulate(0, draws, np.zeros(PATHS, int), budget, rng)))
    assert not budget.exhausted.any()
    first = program.data.select(0, 1)
    whole = Table.join([new, *(first.history.in_sequence(path) for path in range(PATHS))])
    return (
        new.sorted(),
        whole.sorted(),
        Window.of(first.window.start[0], first.window.end[0], count=PATHS),
    )


@for_each_case
def test_simulated_times_pass_time_rescaling(case):
    program, params = case.program, case.params()
    new, whole, window = simulate(program, params)
    pieces, _ = window.segments(np.empty(0)).split(new)
    with torch.no_grad():
        elapsed = program.intensity.integral(whole, pieces)(params).cumsum(0).numpy()
    # Laid end to end, the paths' rescaled times are one Poisson process of unit rate.
    rescaled = elapsed[np.flatnonzero(~pieces.opens) - 1]
    assert len(rescaled) == len(new) > 300
    assert stats.kstest(np.diff(rescaled, prepend=0), "expon").pvalue > FALSE_ALARM
    assert abs(len(new) - elapsed[-1]) < Z * np.sqrt(elapsed[-1])


@for_each_case
def test_simulated_places_and_marks_follow_the_intensity(case):
    """Given its time, an event's log rate is one draw from a distribution that can be computed."""
    program, params = case.program, case.params()
    region, kinds, rng = program.domain.region, program.domain.kinds, np.random.default_rng(0)
    new, whole, _ = simulate(program, params)
    chosen = new[rng.choice(len(new), 150, replace=False)]
    points, weights = (
        (np.zeros((1, 2)), np.ones(1)) if region is None else area_nodes(region.shape, 0.1)
    )
    if region is not None:
        assert region.contains_km(new.xy).all()
    # Each event is compared with random places, as in a Monte Carlo rank.
    rivals = kinds if region is None else 1000
    rows = np.repeat(np.arange(len(chosen)), rivals)
    xy = points[rng.choice(len(points), len(rows), p=weights / weights.sum())]
    queries = Table.of(
        chosen.time[rows], xy, np.arange(len(rows)) % rivals % kinds, sequence=chosen.sequence[rows]
    )
    with torch.no_grad():
        own = program.intensity.log_rate(whole, chosen)(params).numpy()[:, None]
        others = program.intensity.log_rate(whole, queries)(params).reshape(len(chosen), rivals)
    chance, others = others.softmax(1).numpy(), others.numpy()
    tied = np.abs(others - own) < 1e-9
    ranks = (chance * ((others < own) & ~tied)).sum(1) + rng.random(len(own)) * (chance * tied).sum(
        1
    )
    assert stats.kstest(ranks, "uniform").pvalue > FALSE_ALARM


@for_each_case
def test_same_seed_same_sample(case):
    program = case.bind(level=True)
    distribution = program.process.distribution(case.params(program))
    first, again, other = (distribution.sample(seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert distribution.log_prob(first).isfinite()
