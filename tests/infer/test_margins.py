"""The built-in SVI on targets with one wrong margin among a hundred normal ones."""

import numpy as np
import pytest
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.core.parameter import REAL, Parameter
from bayes_stpp.core.priors import Prior
from bayes_stpp.infer import svi
from bayes_stpp.infer.objective import Objective
from bayes_stpp.infer.options import Options
from bayes_stpp.infer.variational import margins, refinement
from tests.support import Z, random_frame

DRAWS = 5000
#: So wide a prior that the coupling alone shapes the target.
FLAT = Prior("Normal", 0, 1000)


def fit_target(log_density, odd=None, draws=DRAWS):
    """Fit `odd`, six hidden `children`, and four summary parameters of 25 standard normals."""
    events = stpp.read_events(random_frame(4), start=0, end=20)
    program = stpp.Poisson(priors={"rate": 1.0}).bind(events)

    def real(prior, size, **options):
        return Parameter(prior, 0.0, "", dims={"i": range(size)}, support=REAL, **options)

    declared = {f"normal_{i}": real(Prior("Normal", 0, 1), 25) for i in range(4)}
    declared |= {"odd": odd or real(FLAT, 1), "children": real(FLAT, 6, headline=False)}
    vars(program)["parameters"] = program.parameters | declared
    vars(program)["coupling"] = lambda params: log_density(params["odd"][0], params["children"])
    objective = Objective(program, 1000)
    starts = [np.zeros(objective.size)]
    options = Options(draws=draws)
    result = svi.run(objective, starts, options, np.random.default_rng(0), False)
    return result, objective.constrain(result.points[0])


@pytest.fixture
def no_chain(monkeypatch):
    monkeypatch.setattr(refinement, "MIN_GRADIENTS", np.inf)


def funnel(sd):
    def log_density(odd, children):
        return -((odd / sd) ** 2) / 2 - ((children / odd.exp()) ** 2 / 2 + odd).sum()

    return log_density


def log_gamma(shape, side):
    return lambda odd, children: shape * side * odd - (side * odd).exp() - (children**2).sum() / 2


def test_a_funnel_is_named_though_the_whole_guide_fits(no_chain):
    result, draws = fit_target(funnel(1.0))
    assert draws["odd"].std() < 0.7
    assert result.diagnostics["misfit"] < 1
    (problem,) = result.problems
    assert "poor for odd:" in problem


def test_a_mild_funnel_is_widened_without_a_warning():
    result, draws = fit_target(funnel(0.2))
    # The best normal has an sd of 0.164.
    assert draws["odd"].std() == pytest.approx(0.2, rel=0.08)
    assert not result.problems


@pytest.mark.parametrize("side", [1, -1])
def test_a_skewed_margin_is_corrected_and_the_others_are_left(side):
    exact = stats.loggamma(0.7)
    result, draws = fit_target(log_gamma(0.7, side))
    # The best normal's quantiles lie at 0.15 and 0.97 of the true margin.
    reached = exact.cdf(np.quantile(side * draws["odd"], [0.05, 0.5, 0.95]))
    np.testing.assert_allclose(reached, [0.05, 0.5, 0.95], atol=0.025)
    np.testing.assert_allclose(draws["normal_0"].std(axis=0), 1, atol=0.04 + Z / DRAWS**0.5)
    assert not result.problems


def test_a_tail_that_outruns_the_profile_is_named(no_chain):
    result, _ = fit_target(log_gamma(0.1, 1))
    assert result.diagnostics["misfit"] < 1
    assert "poor for odd:" in " ".join(result.problems)


def test_a_chain_puts_right_what_the_guide_cannot_fit():
    result, draws = fit_target(log_gamma(0.1, 1), draws=1000)
    assert result.diagnostics["margin_misfit"] > 1 and not result.problems
    levels = np.array([0.05, 0.5, 0.95])
    errors = stats.loggamma(0.1).cdf(np.quantile(draws["odd"], levels)) - levels
    assert (abs(errors) < Z * np.sqrt(levels * (1 - levels) / result.diagnostics["ess"])).all()


def test_a_chain_that_cannot_mix_in_time_gives_up_and_says_so(monkeypatch):
    monkeypatch.setattr(refinement, "_MIN_ESS", 10_000)
    monkeypatch.setattr(refinement, "_FIRST_STRETCH", 400)
    result, _ = fit_target(log_gamma(0.1, 1), draws=100)
    assert result.diagnostics["hmc_steps"] == refinement.WARM_UP + 400
    (problem,) = result.problems
    assert "has not mixed" in problem


def test_a_positive_parameter_near_zero_needs_no_chain():
    """Its log has a long tail and a wall, which the warp takes out."""
    odd = Parameter(Prior("Gamma", 0.5, 1), 1.0, "", dims={"i": range(1)})
    result, draws = fit_target(lambda _, children: -(children**2).sum() / 2, odd)
    assert result.diagnostics["margin_misfit"] < 0.5
    reached = stats.gamma(0.5).cdf(np.quantile(draws["odd"], [0.05, 0.5, 0.95]))
    np.testing.assert_allclose(reached, [0.05, 0.5, 0.95], atol=0.025)


def test_corrections_keep_draws_on_a_ridge():
    covariance = np.array([[1, 0.999], [0.999, 1]])
    normal = margins.Normal(np.zeros(2), np.arange(2), covariance)
    points = np.random.default_rng(0).multivariate_normal(normal.mean, covariance, 1000)
    moved = margins.corrected(normal, [margins.Margin(None, 0.5), margins.Margin(None, 0)], points)
    assert moved[:, 0].std() > 1.05 * points[:, 0].std()
    assert np.diff(moved).std() < 1.1 * np.diff(points).std()
