"""The refining chain and the warp, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayes_stpp.infer.variational.hamiltonian import Chain
from bayes_stpp.infer.warp import Warp, skew_of
from tests.support import FALSE_ALARM


def energy(point):
    """A wide normal far off centre, a log-gamma, and a normal that is cut off at a cliff."""
    wide, skewed, cut = point
    if cut < -0.5:
        return np.inf, np.zeros(3)
    value = ((wide - 4) / 3) ** 2 / 2 + np.exp(skewed) - skewed + cut**2 / 2
    return value, np.array([(wide - 4) / 9, np.exp(skewed) - 1, cut])


@pytest.mark.parametrize("seed", range(2))
def test_the_chain_samples_a_target_that_is_far_from_its_normal(seed):
    chain = Chain(energy, 3, np.random.default_rng(seed), lambda: None)
    chain.warm_up()
    draws = chain.sample(1000, stride=25)
    laws = stats.norm(4, 3), stats.loggamma(1), stats.truncnorm(-0.5, np.inf)
    for values, law in zip(draws.T, laws, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > FALSE_ALARM


@given(st.floats(-0.85, 0.85), st.floats(-20, 20))
def test_the_warps_jacobian_and_gradients_match_differences(skew, value):
    warp = Warp(np.array([1.0]), np.array([0.7]), np.array([skew]))
    point = np.array([value])
    slope = (warp(point + 1e-6) - warp(point - 1e-6)) / 2e-6
    assert warp.log_jacobian(point) == pytest.approx(np.log(slope[0]), abs=1e-6)
    above, below = (np.sin(warp(x)) - warp.log_jacobian(x) for x in (point + 1e-6, point - 1e-6))
    gradient = warp.pull_back(point, np.cos(warp(point)))
    assert gradient == pytest.approx((above - below) / 2e-6, abs=1e-6)


def test_the_skew_is_zero_for_a_normal_and_shortens_the_side_of_a_wall():
    assert skew_of(np.array(2.0), np.array(2.0)) == 0
    skew = skew_of(np.array(1.1), np.array(np.inf))
    left, right = Warp(np.zeros(1), np.ones(1), skew[None])(np.array([[-2.0], [2.0]]))
    assert left < -2 < 0 < right < 2
