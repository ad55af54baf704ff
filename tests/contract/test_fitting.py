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

FIRST_OF_EACH_MODEL = {case.model.name: case.name for case in reversed(all_cases())}.values()
AFTER_LOADING = """
import json, sys
import bayes_stpp as stpp
fit = stpp.load(sys.argv[1])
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


@for_each_case
def test_svi_fit_survives_saving(case, tmp_path):
    fit = quick_fit(case, "svi")
    fit.save(path := tmp_path / "fit.nc")
    score = stpp.score(fit, fit.program.events).log_likelihood
    counts = stpp.forecast(fit, horizon=1, draws=8).counts
    assert np.isfinite(score)
    if case.name in FIRST_OF_EACH_MODEL:
        command = [sys.executable, "-c", AFTER_LOADING, path]
        found = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    else:
        loaded = stpp.load(path)
        found = stpp.score(loaded, loaded.program.events).log_likelihood
        found = found, stpp.forecast(loaded, horizon=1, draws=8).counts.tolist()
    assert found[0] == pytest.approx(score, rel=1e-10)
    assert found[1] == counts.tolist()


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
