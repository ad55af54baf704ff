"""Every model's distribution honours Pyro's contract."""

import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO

import bayes_stpp as stpp
from bayes_stpp.infer.objective import Objective
from tests.contract.case import all_cases
from tests.contract.test_counts import CASES as COUNT_CASES

CASES = {case.model.name: case for case in reversed([*all_cases(), *COUNT_CASES])}
CASES["hawkes-types"] = next(case for case in all_cases() if case.name == "hawkes-types-sequences")


class Bound:
    """A program with its level on, and valid parameters near a point."""

    def __init__(self, case):
        self.program = case.program if case.model.binned else case.bind(level=True)
        self.params = case.params(self.program)
        self.objective = Objective(self.program, batch_size=10**9)
        self.centre = self.objective.unconstrain(self.params)

    def near(self, *shape):
        noise = np.random.default_rng(0).normal(0, 0.1, (*shape, self.objective.size))
        drawn = self.objective.constrain(self.centre + noise)
        return {name: torch.from_numpy(values) for name, values in drawn.items()}

    def distribution(self, params=None):
        return self.program.process.distribution(self.params | (params or {}))

    def log_prob(self, params=None):
        return self.distribution(params).log_prob(self.program.observed)


@pytest.fixture(scope="module", params=sorted(CASES))
def bound(request):
    return Bound(CASES[request.param])


def test_a_batch_equals_the_loop(bound):
    rows = bound.near(2)
    first, *others = rows
    crossed = rows | {first: rows[first][:, None]}
    expected = [
        bound.log_prob({first: rows[first][i]} | {name: rows[name][j] for name in others})
        for i in range(2)
        for j in range(2)
    ]
    assert len(set(map(float, expected))) == 4
    assert bound.distribution(crossed).batch_shape == (2, 2)
    torch.testing.assert_close(bound.log_prob(crossed), torch.stack(expected).reshape(2, 2))


def test_expanding_and_pickling_keep_the_probability(bound):
    value = bound.program.observed
    expected = bound.log_prob()
    expanded = bound.distribution().expand([3])
    torch.testing.assert_close(expanded.log_prob(value), expected.expand(3))
    torch.testing.assert_close(pickle.loads(pickle.dumps(expanded)).log_prob(value)[0], expected)


def test_vectorised_particles_equal_sequential_ones(bound):
    particles = {name: values.requires_grad_() for name, values in bound.near(3).items()}

    def loss_and_gradients(elbo, choices):
        def guide():
            chosen = next(choices)
            for name, values in particles.items():
                pyro.sample(name, dist.Delta(values[chosen], event_dim=values.dim() - 1))

        loss = elbo.differentiable_loss(bound.program, guide)
        return loss, torch.autograd.grad(loss, list(particles.values()))

    together = Trace_ELBO(3, vectorize_particles=True, max_plate_nesting=0)
    torch.testing.assert_close(
        loss_and_gradients(together, iter([slice(None)])),
        loss_and_gradients(Trace_ELBO(3), iter(range(3))),
    )


def test_invalid_values_are_refused(bound):
    for name, parameter in bound.program.parameters.items():
        low, high = parameter.support
        for invalid in (math.nan, low - 1, high + 1):
            params = {name: torch.full_like(bound.params[name], invalid)}
            with pytest.raises(stpp.InputError, match=f"{name} has an invalid value"):
                bound.distribution(params)
    with pyro.validation_enabled(False):
        assert bound.log_prob(params) == -math.inf


def test_a_gradient_does_not_change_the_probability(bound):
    tracked = {name: value.clone().requires_grad_() for name, value in bound.params.items()}
    before = torch.get_rng_state()
    assert bound.log_prob(tracked).item() == pytest.approx(bound.log_prob().item(), rel=1e-12)
    assert torch.equal(torch.get_rng_state(), before)


def test_the_hessian_matches_differences_of_values(bound):
    moved = bound.near()
    names = list(moved)

    def on_plane(position):
        # Every parameter moves along one of the two axes.
        shares = {name: position[index % 2] for index, name in enumerate(names)}
        return bound.log_prob({n: bound.params[n].lerp(moved[n], shares[n]) for n in names})

    hessian = torch.autograd.functional.hessian(on_plane, torch.zeros(2, dtype=torch.float64))
    here = float(on_plane(torch.zeros(2, dtype=torch.float64)))
    for direction in torch.tensor([[1, 0], [0, 1], [1, 1]], dtype=torch.float64):
        # Some likelihoods are only piecewise smooth, and one of the steps may cross a kink.
        expected = np.median(
            [
                float(on_plane(step * direction) - 2 * here + on_plane(-step * direction)) / step**2
                for step in (1e-3, 3e-4, 1e-4)
            ]
        )
        assert float(direction @ hessian @ direction) == pytest.approx(expected, rel=1e-3, abs=1e-5)
