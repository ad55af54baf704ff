"""The correlated log-normal against SciPy's multivariate normal."""

import numpy as np
import pytest
from scipy import stats

import bayes_stpp as stpp
from tests.support import FALSE_ALARM

LOC, SCALE = np.array([0.0, 1.0, -2.0]), np.array([0.5, 1.0, 2.0])
COVARIANCE = np.outer(SCALE, SCALE) * (0.3 * np.eye(3) + 0.7)


def test_draws_and_density_are_those_of_a_normals_exponential():
    prior = stpp.Prior("CorrelatedLogNormal", LOC, SCALE, 0.7)
    parameter = stpp.Parameter(prior, 1.0, "", dims={"term": "abc"})
    draws = parameter.draw(2000, seed=0)
    logs = draws.log().numpy()
    expected = stats.multivariate_normal(LOC, COVARIANCE).logpdf(logs) - logs.sum(axis=1)
    np.testing.assert_allclose(parameter.distribution.log_prob(draws), expected)
    distances = ((logs - LOC) @ np.linalg.inv(COVARIANCE) * (logs - LOC)).sum(axis=1)
    assert stats.kstest(distances, "chi2", args=(3,)).pvalue > FALSE_ALARM


@pytest.mark.parametrize("arguments", [(0, 1, 0.5), ([0, 0], 1, 1), ([0, 0], 1, [0.1, 0.2])])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(stpp.InputError, match="loc, scale, correlation"):
        stpp.Prior("CorrelatedLogNormal", *arguments).build()
