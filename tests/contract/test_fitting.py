"""Every model is fitted, saved, loaded and forecast in the same way."""

import json
import subprocess
import sys
from functools import partial

import cloudpickle
import numpy as np
import pyro
import pytest
import torch

import bayes_stpp as stpp
from bayes_stpp.data.cells import total_cell
from bayes_stpp.predict.counting import count_paths
from bayes_stpp.predict.forecast import continuing
from bayes_stpp.workers.task import run_packed, unpack_result
from tests.contract.case import all_cases, for_each_case

FIRSTS = {c.name: c for c in {case.model.name: case for case in reversed(all_cases())}.values()}
AFTER_LOADING = """
import json, sys
import bayes_stpp as stpp
for fit in map(stpp.load, sys.argv[1:]):
    counts = stpp.forecast(fit, horizon=1, draws=8).counts
    print(json.dumps([stpp.score(fit, fit.program.events).log_likelihood, counts.tolist()]))
"""


def quick_fit(case, method, **options):
    settings = {"steps": 10, "adam_steps": 10, "draws": 8} | case.fit_options | options
    return stpp.fit(case.model, case.events, method, **settings)


def global_state():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),  # noqa: NPY002
        np.random.get_state()[2],  # noqa: NPY002
        torch.get_default_dtype(),
        torch.get_num_threads(),
        dict(pyro.get_param_store().items()),
    )


@for_each_case
def test_map_is_repeatable_and_leaves_no_trace(case):
    before = global_state()
    first, again = quick_fit(case, "map"), quick_fit(case, "map")
    stpp.forecast(first, horizon=1, draws=4)
    assert global_state() == before
    for name, values in first.samples.items():
        np.testing.assert_array_equal(values, again.samples[name])


@for_each_case
def test_a_worker_simulates_the_same_paths(case):
    program = case.bind(level=case.model.level)
    draws = {name: value.numpy()[None] for name, value in case.params(program).items()}
    end = program.events.end
    process = continuing(program, program.data, end, end + 1)
    count = partial(count_paths, process, draws, 8, np.array([end, end + 1]), total_cell())
    here = count(0).counts
    there = unpack_result(run_packed(cloudpickle.dumps(count), cloudpickle.dumps((0,)))).counts
    assert here.sum() > 0
    np.testing.assert_array_equal(here, there)


def saved(case, path):
    """Fit by SVI and save; return the figures that the file must reproduce."""
    fit = quick_fit(case, "svi")
    fit.save(path)
    score = stpp.score(fit, fit.program.events).log_likelihood
    assert np.isfinite(score)
    return [pytest.approx(score, rel=1e-10), stpp.forecast(fit, horizon=1, draws=8).counts.tolist()]


@pytest.mark.parametrize(
    "case", [case for case in all_cases() if case.name not in FIRSTS], ids=lambda case: case.name
)
def test_svi_fit_survives_saving(case, tmp_path, hasty):
    expected, fit = saved(case, tmp_path / "fit.nc"), stpp.load(tmp_path / "fit.nc")
    counts = stpp.forecast(fit, horizon=1, draws=8).counts
    assert [stpp.score(fit, fit.program.events).log_likelihood, counts.tolist()] == expected


def test_a_fit_of_each_model_loads_in_a_new_process(tmp_path):
    expected = {name: saved(case, tmp_path / name) for name, case in FIRSTS.items()}
    command = [sys.executable, "-c", AFTER_LOADING, *expected]
    lines = subprocess.run(command, check=True, capture_output=True, cwd=tmp_path).stdout
    assert dict(zip(expected, map(json.loads, lines.splitlines()), strict=True)) == expected


@for_each_case
def test_forecast_ignores_events_from_its_origin_on(case):
    events = case.events
    origin = events.start + 0.75 * (events.end - events.start)
    settings = {"steps": 3, "adam_steps": 3} | case.fit_options
    fit = stpp.fit(case.model, events.within(None, origin), "map", **settings)
    start = events.clock.stamps(np.array([origin]))[0]
    shown, hidden = (
        stpp.forecast(fit, given, start=start, horizon=2, every=1, draws=20).counts
        for given in (events, events.take(events.time < origin))
    )
    assert shown.sum() > 0
    np.testing.assert_array_equal(shown, hidden)
