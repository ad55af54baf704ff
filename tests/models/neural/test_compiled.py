"""The default attention's fast path, against the same network in plain torch."""

import numpy as np
import pytest
import torch

import bayes_stpp as stpp
from bayes_stpp.distributions.quadrature import random_nodes
from bayes_stpp.models.neural.attention.compiled import FusableAttention
from bayes_stpp.models.neural.network import Network
from tests.contract.case import Case
from tests.contract.cases.sequential import SMALL
from tests.support import random_frame

CASES = {
    "sequences": ({"position": True}, {"marks": 3, "sequences": 3}),
    "lags": ({"score": "lag", "history": "all"}, {}),
    "space": ({"background": "uniform", "nearby": 8}, {"marks": 2, "space": True}),
}


def case(name):
    options, frame = CASES[name]
    return Case(name, stpp.Attention(**SMALL | options), random_frame(40, 5, **frame), None)


def value_and_gradient(program, params):
    params = {name: value.clone().requires_grad_() for name, value in params.items()}
    value = program.on(program.data).likelihood(params)
    gradients = torch.autograd.grad(value, list(params.values()))
    return np.concatenate([part.detach().ravel() for part in (value, *gradients)])


def both_ways(monkeypatch, work):
    fast = work()
    with monkeypatch.context() as patch:
        patch.setattr(FusableAttention, "on", Network.on)
        return fast, work()


@pytest.mark.parametrize("name", CASES)
def test_it_is_exact_when_scoring_and_near_when_training(name, monkeypatch):
    own = case(name)

    def training():
        with random_nodes(0, rough=True):
            return value_and_gradient(own.program, own.params())

    fast, slow = both_ways(monkeypatch, lambda: value_and_gradient(own.program, own.params()))
    np.testing.assert_allclose(fast, slow, rtol=1e-9, atol=1e-10)
    fast, slow = both_ways(monkeypatch, training)
    assert 1e-10 < np.abs(fast - slow).max() / np.abs(slow).max() < 1e-5


def test_scores_beyond_float32_are_trained_in_float64(monkeypatch):
    own = case("lags")
    params = own.params() | {"score_output_bias": torch.full((2,), 100.0, dtype=torch.float64)}
    params["hidden_mass"] /= 100

    def training():
        with random_nodes(0, rough=True):
            return value_and_gradient(own.program, params)

    fast, slow = both_ways(monkeypatch, training)
    assert np.isfinite(slow).all()
    np.testing.assert_allclose(fast, slow, rtol=1e-9, atol=1e-9)
