"""The No-U-Turn sampler on targets whose laws are known."""

import numpy as np
import pytest
from scipy import stats

from bayes_stpp.infer.no_u_turn import Sampler
from tests.support import FALSE_ALARM


def skewed(point):
    """A wide normal off centre, the log of an exponential, and a normal with a wall."""
    wide, logged, walled = point
    if walled < -0.5:
        return np.inf, np.zeros(3)
    energy = (wide - 4) ** 2 / 18 + np.exp(logged) - logged + walled**2 / 2
    return energy, np.array([(wide - 4) / 9, np.exp(logged) - 1, walled])


def run(energy, size, draws, target_accept=0.85):
    sampler = Sampler(energy, np.zeros(size), np.random.default_rng(0))
    sampler.warm_up(200, target_accept, lambda: None)
    rows = [(sampler.transition(), sampler.state.point) for _ in range(draws)]
    return [row[0] for row in rows], np.array([row[1] for row in rows])


def test_it_samples_a_skewed_target_and_reports_the_wall():
    statistics, draws = run(skewed, 3, 4000, target_accept=0.6)
    laws = stats.norm(4, 3), stats.loggamma(1), stats.truncnorm(-0.5, np.inf)
    for values, law in zip(draws[::10].T, laws, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > FALSE_ALARM
    assert any(row.diverging for row in statistics)


@pytest.mark.parametrize("target_accept", [0.6, 0.95])
def test_it_learns_the_scales_of_a_normal_and_meets_the_acceptance_rate(target_accept):
    sds = np.geomspace(0.2, 5, 40)
    statistics, draws = run(
        lambda point: ((point / sds) @ (point / sds) / 2, point / sds**2), 40, 1000, target_accept
    )
    assert np.mean((draws / sds) ** 2) == pytest.approx(1, abs=0.04)
    accepted = np.mean([row.acceptance_rate for row in statistics])
    assert accepted == pytest.approx(target_accept, abs=0.07)
    assert np.mean([row.n_steps for row in statistics]) <= 16
    assert not any(row.diverging for row in statistics)
    # The potential and the kinetic energy are each half a chi-squared.
    assert np.mean([row.energy for row in statistics]) == pytest.approx(40, abs=1.5)
