"""Replayed computations against torch itself, at inputs other than the recorded one."""

import pickle

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

from bayes_stpp.ops.adjoint import by_hand
from bayes_stpp.ops.replay import recorder
from bayes_stpp.ops.replay.recorder import NotReplayableError, decide, record
from bayes_stpp.ops.replay.replayed import Replayed

INDEX = torch.tensor([2, 0, 2, 1])
MATRIX = torch.arange(12.0, dtype=torch.float64).reshape(4, 3).sin()


def squared(values):
    return (values**2, values.sum()), lambda first, second: (2 * values * first + second,)


def filled(x):
    result = torch.zeros(3, 4, dtype=torch.float64)
    result.index_add_(1, INDEX, x)
    return result.mul_(x)


FORMULAS = {
    "arithmetic": lambda x: (2 - x) * x / (1 + x**2) - (-x).abs().sqrt() + 3**x + 1 / x,
    "functions": lambda x: x.exp().log1p().lgamma() + x.sigmoid().logaddexp(x.expm1()),
    "keywords": lambda x: torch.add(x, x.sin(), alpha=3) + torch.div(x, 0.3, rounding_mode="floor"),
    "views": lambda x: x.T[1::2, -1] * x[None].permute(2, 0, 1).transpose(0, 2)[0, 0, 2:],
    "moves": lambda x: x.flip(0).roll(1, 1).repeat(1, 2).tril()[:, 2:6] + x[0].expand(3, 4),
    "indices": lambda x: x[:, INDEX] * x.take(INDEX) + x.index_select(0, INDEX[:3]),
    "scatter": lambda x: x.index_add(1, INDEX, x.cos()).index_put((INDEX[1:],), x, accumulate=True),
    "padding": lambda x: pad(x, (1, -2)) * pad(x, (-1, 0)) + pad(x[:, :2], (1, 0), value=2.0),
    "joins": lambda x: torch.stack([x, x * x], -1).sum(0) * torch.cat(x.split(2, 1)).mean(0),
    "parts": lambda x: x.unbind(-1)[2] * x.split([1, 2])[1].unbind()[1][:3],
    "sums": lambda x: x.cumsum(1) * x.sum(1, keepdim=True) / x.logsumexp(0) + x.mean(),
    "products": lambda x: (x @ MATRIX) @ (x @ x[0]) + x[1] @ x[2],
    "choices": lambda x: torch.where(x > 0, x.clamp(max=0.5), x.clamp(-1, -0.2)) * (x < 1),
    "varying indices": lambda x: x.sort(1)[0] + x.ravel()[x.argmax()] + x[x > 0].sum(),
    "solves": lambda x: torch.linalg.cholesky(x @ x.T + torch.eye(3)).inverse(),
    "single precision": lambda x: (x.float() * 2.0 + x[0, 0]).exp().double(),
    "complex": lambda x: (torch.exp(1j * x) * torch.fft.fft(x).conj()).real,
    "by hand": lambda x: torch.mul(*by_hand(squared, x.T)),
    "in place": filled,
    "large": lambda x: (x.repeat(300, 60).exp() * x[0, 0]).mean(0),
    "branches": lambda x: x.exp() if x[0, 0] > 0 else x[: decide(lambda a: 1 + (a > 0), x[1, 1])],
}


def with_gradient(formula):
    def function(x):
        value = formula(x.requires_grad_())
        return value, torch.autograd.grad(value.sin().sum(), x)[0]

    return function


@pytest.mark.parametrize("name", FORMULAS)
def test_values_and_gradients_match_torch(name):
    replay = Replayed(with_gradient(FORMULAS[name]))
    for point in np.random.default_rng(0).standard_normal((7, 3, 4)):
        tolerance = 1e-5 if name == "single precision" else 1e-10
        for found, expected in zip(replay(point), replay.in_torch(point), strict=True):
            np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    assert replay.refusal is None


def through_a_view(x):
    result = torch.zeros(4, dtype=torch.float64)
    result[:2] = x[0, :2]
    return result


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        (lambda x: x * float(x[0, 0]), "read a number"),
        (lambda x: torch.from_numpy(np.exp(x.numpy())), "by numpy"),
        (lambda x: x * x.tolist()[0][0], "by tolist"),
        (lambda x: x + torch.rand(1).floor(), "random"),
        (through_a_view, "another view"),
    ],
)
def test_what_a_tape_would_miss_is_left_to_torch(formula, reason):
    replay = Replayed(lambda x: [formula(x)])
    for point in np.random.default_rng(0).standard_normal((3, 3, 4)):
        np.testing.assert_array_equal(replay(point)[0], formula(torch.from_numpy(point)))
    assert reason in replay.refusal


def test_a_hidden_state_is_caught_by_the_checks():
    state = {"factor": 1.0}
    replay = Replayed(lambda x: [x * state["factor"]])
    replay(np.ones(2))
    state["factor"] = 2.0
    assert replay(np.ones(2))[0].tolist() == [2, 2]
    assert "differs" in replay.refusal


def test_a_course_that_keeps_changing_is_left_to_torch():
    replay = Replayed(lambda x: [x[: int(x[0].long())]])
    assert [len(replay(np.full(20, float(n)))[0]) for n in range(20)] == list(range(20))
    assert "too often" in replay.refusal


def test_large_tensors_are_not_held(monkeypatch):
    monkeypatch.setattr(recorder, "_MAX_NUMBERS", 100)
    with pytest.raises(NotReplayableError, match="large"):
        record(lambda x: [x.repeat(100).sum()], [np.ones(2)])


def test_a_tape_leaves_out_what_is_fixed_or_unused_and_pickles_without_it():
    def function(x):
        x.cos()
        return [x * MATRIX.exp().sum()]

    assert len(record(function, [np.ones(2)])) == 1
    replay = Replayed(torch.unbind)
    replay(np.eye(2))
    assert pickle.loads(pickle.dumps(replay))(np.eye(2))[1].tolist() == [0, 1]
