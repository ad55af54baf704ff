"""The record of how a model is fitted, and the older hooks that stand for it."""

import pytest

import bayes_stpp as stpp
from bayes_stpp.core.released import fitting_of
from tests.support import random_frame


@pytest.mark.parametrize("depth", [2, 3])
def test_a_tree_keeps_the_defaults_of_its_background(depth):
    options = fitting_of(stpp.TreeHawkes(background="deep-mixture", depth=depth)).options
    assert fitting_of(stpp.DeepMixture()).options.items() <= options.items()
    assert ("tolerance" in options) == (depth > 2)


def test_the_older_members_read_the_record():
    assert (stpp.LGCP.default_method, stpp.LGCP().fit_defaults["chains"]) == ("nuts", 2)
    assert stpp.Attention.methods == ("map", "svi", "laplace")
    assert stpp.TreeHawkes(link="softplus", integral_weight=2).inference()[:2] == ("map", ("map",))


class ByAttributes(stpp.Hawkes):
    default_method = "map"
    fit_defaults = {"steps": 2}  # noqa: RUF012


class ByTuple(stpp.Hawkes):
    def inference(self):
        _, methods, defaults = super().inference()
        return "map", methods, {**defaults, "steps": 2}


class ByData(stpp.Hawkes):
    fit_defaults = {"steps": 2}  # noqa: RUF012

    def method_for(self, program):
        return "map" if len(program.events) < 100 else super().method_for(program)


@pytest.mark.parametrize("cls", [ByAttributes, ByTuple, ByData])
def test_a_subclass_may_override_an_older_hook(cls):
    fit = stpp.fit(cls(), stpp.read_events(random_frame()))
    assert (fit.method, fit.options) == ("map", {"steps": 2})
    assert stpp.Hawkes.default_method == "svi"
