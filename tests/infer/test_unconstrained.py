import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bayes_stpp.core.parameter import Parameter
from bayes_stpp.core.priors import Prior
from bayes_stpp.infer.unconstrained import UnconstrainedPrior
from bayes_stpp.ops.arrays import tensor

PAIR, FOUR = {"a": range(2)}, {"b": range(4)}
PARAMETERS = {
    "normal": Parameter(Prior("Normal", [1, -2], 0.3), 0, "", dims=PAIR),
    "weights": Parameter(Prior("Dirichlet", [0.5, 1, 3, 2]), 0, "", dims=FOUR),
    "gamma": Parameter(Prior("Gamma", 2, 3), 0, ""),
    "correlated": Parameter(Prior("CorrelatedLogNormal", [0, 1], 2, 0.5), 0, "", dims=PAIR),
    "logged": Parameter(Prior("LogNormal", 0.5, 2), 0, ""),
    "fixed": Parameter(3.0, 0, ""),
    "shares": Parameter(Prior("Beta", [2, 0.7], 3), 0, "", dims=FOUR | PAIR),
    "between": Parameter(Prior("LogNormal", [0, 1], 1.5), 0, "", dims=PAIR, floor=0.1, cap=9),
    "below": Parameter(Prior("LogNormal", 0, 1), 0, "", cap=4),
    "above": Parameter(Prior("LogNormal", 0, 1), 0, "", floor=0.2),
    "more weights": Parameter(Prior("Dirichlet", [2, 5]), 0, "", dims=PAIR),
    "rows": Parameter(Prior("Dirichlet", [1, 2]), 0, "", dims=FOUR | PAIR),
}
PRIOR = UnconstrainedPrior(PARAMETERS)


@pytest.mark.parametrize("jacobian", [False, True])
@given(st.integers(0, 10**6))
def test_values_density_and_gradient_match_pyros(jacobian, seed):
    rng = np.random.default_rng(seed)
    free = tensor(rng.normal(0, 2, PRIOR.size)).requires_grad_()
    values, density = {}, 0
    for name, part in PRIOR.split(free).items():
        prior = PARAMETERS[name].distribution
        transform = torch.distributions.biject_to(prior.support)
        values[name] = transform(part)
        density += prior.log_prob(values[name])
        density += jacobian * transform.log_abs_det_jacobian(part, values[name]).sum()
    fast, slow = PRIOR(free, jacobian), (values, density)
    torch.testing.assert_close(fast, slow)
    pulls = {name: tensor(rng.normal(size=value.shape)) for name, value in values.items()}
    totals = (own + sum((pulls[n] * v).sum() for n, v in got.items()) for got, own in (fast, slow))
    torch.testing.assert_close(*(torch.autograd.grad(total, free) for total in totals))
