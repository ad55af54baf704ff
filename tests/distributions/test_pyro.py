"""Stock Pyro runs on our programs, and on a user's own model."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_median
from scipy import stats
from torch.distributions import biject_to

import bayes_stpp as stpp
from bayes_stpp.distributions.subsimplex import SubSimplex
from bayes_stpp.distributions.truncated import Truncated
from bayes_stpp.ops.arrays import tensor
from tests.support import FALSE_ALARM, REGION

TRUTH = {"rate": 3.0, "branching": 0.5, "time_scale": 0.5, "space_scale": 0.15}


@pytest.fixture(scope="module")
def program():
    truth = stpp.Hawkes(background="uniform", priors=TRUTH)
    events = stpp.simulate(truth, stpp.empty_events(0, 80, region=REGION, crs="km"))
    return stpp.Hawkes(background="uniform").bind(events)


def users_model(program):
    def model():
        params = {
            "rate": pyro.sample("rate", dist.Gamma(3.0, 1.0)),
            "branching": pyro.sample("branching", dist.Uniform(0.0, 1.0)),
            "time_scale": 1 / pyro.sample("decay", dist.LogNormal(0.0, 1.0)),
            "space_scale": 0.15,
        }
        pyro.sample("events", stpp.PointProcess(program.process, params), obs=program.observed)

    return model


@pytest.fixture(params=["ours", "a user's"])
def model(request, program):
    pyro.set_rng_seed(0)
    with pyro.get_param_store().scope():
        yield program if request.param == "ours" else users_model(program)


def test_stock_svi_and_predictive(model):
    guide = AutoMultivariateNormal(model)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.99}), Trace_ELBO())
    for _ in range(250):
        svi.step()
    draws = Predictive(model, guide=guide, num_samples=30, return_sites=["branching"])()
    assert float(draws["branching"].mean()) == pytest.approx(0.5, abs=0.12)


def test_stock_nuts(model):
    kernel = NUTS(model, max_tree_depth=4, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_samples=40, warmup_steps=40, disable_progbar=True)
    mcmc.run()
    assert float(mcmc.get_samples()["branching"].mean()) == pytest.approx(0.5, abs=0.12)


def test_an_unobserved_site_is_sampled(program):
    value = pyro.sample("events", stpp.PointProcess(program.process, TRUTH))
    assert value.shape[1] == 6
    assert len(value) > 100


def test_homogeneous_likelihood_has_its_closed_form(program):
    process = stpp.Poisson(background="uniform").bind(program.events).process
    expected = len(program.events) * np.log(2.5 / REGION.area) - 2.5 * 80
    assert float(
        stpp.PointProcess(process, {"rate": 2.5}).log_prob(process.observed)
    ) == pytest.approx(expected)


def test_mistakes_are_named(program):
    with pytest.raises(stpp.InputError, match="needs the parameter 'time_scale'"):
        stpp.PointProcess(program.process, {"rate": 1.0, "branching": 0.5}).log_prob(
            program.observed
        )
    distribution = stpp.PointProcess(program.process, TRUTH)
    for row in ([81, 0.5, 0.5, 0, 0, 0], [1, 1.5, 1.5, 0, 0, 0], [1, 0.5, 0.5, 1, 0, 0]):
        with pytest.raises(stpp.InputError, match="outside the process's window, region or marks"):
            distribution.log_prob(tensor([row]))
    with pytest.raises(stpp.FitError, match="budget of 50 events"):
        stpp.PointProcess(program.process, TRUTH, max_events=50).sample(seed=0)


def test_poissons_derivatives_have_their_closed_form(program):
    process = stpp.Poisson(background="uniform").bind(program.events).process
    rate = tensor(2.5).requires_grad_()
    log_prob = stpp.PointProcess(process, {"rate": rate}).log_prob(process.observed)
    (first,) = torch.autograd.grad(log_prob, rate, create_graph=True)
    (second,) = torch.autograd.grad(first, rate, create_graph=True)
    assert second.item() == pytest.approx(-len(program.events) / 2.5**2, rel=1e-7)
    with pytest.raises(NotImplementedError, match="no third derivatives"):
        torch.autograd.grad(second, rate)


def test_a_hand_written_gradient_refuses_a_second_derivative(program):
    params = {name: tensor(value).requires_grad_() for name, value in TRUTH.items()}
    value = program.process.likelihood(params)
    (first,) = torch.autograd.grad(value, params["time_scale"], create_graph=True)
    with pytest.raises(NotImplementedError, match="differentiate the log_prob"):
        torch.autograd.grad(first, params["time_scale"])


def test_a_plate_gives_one_probability_for_each_member(program):
    def model():
        with pyro.plate("members", 3):
            rate = pyro.sample("rate", dist.Gamma(3.0, 1.0))
            program(given=TRUTH | {"rate": rate})

    trace = pyro.poutine.trace(model).get_trace()
    trace.compute_log_prob()
    for rate, log_prob in zip(
        trace.nodes["rate"]["value"], trace.nodes["events"]["log_prob"], strict=True
    ):
        assert log_prob == program.process.distribution(TRUTH | {"rate": rate}).log_prob(
            program.observed
        )


def test_truncated_matches_scipy():
    ours, theirs = (
        Truncated(dist.Normal(tensor(1), tensor(2)), 0, 4),
        stats.truncnorm(-0.5, 1.5, 1, 2),
    )
    values = np.array([-1, 0.5, 3, 5])
    np.testing.assert_allclose(ours.log_prob(tensor(values)), theirs.logpdf(values))
    assert float(ours.mean) == pytest.approx(theirs.mean(), rel=1e-4)
    torch.manual_seed(0)
    assert stats.kstest(ours.sample((2000,)), theirs.cdf).pvalue > FALSE_ALARM


def test_subsimplex_rows_are_subcritical_and_its_jacobian_is_right():
    torch.manual_seed(0)
    prior = SubSimplex(tensor([1, 1, 1]), tensor(4))
    assert stats.kstest(prior.sample((2000,)).sum(-1), stats.beta(3, 4).cdf).pvalue > FALSE_ALARM
    transform, free = biject_to(prior.support), tensor([0.3, -1, 2])
    jacobian = torch.autograd.functional.jacobian(transform, free)
    torch.testing.assert_close(
        transform.log_abs_det_jacobian(free, transform(free)), jacobian.logdet()
    )
    torch.testing.assert_close(transform.inv(transform(free).clone()), free)
