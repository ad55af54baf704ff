"""With no ``workers``, long work goes to this machine's cores, and the results are the same."""

import multiprocessing
import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import xarray as xr

import bayes_stpp as stpp
from bayes_stpp.errors import WorkerError
from bayes_stpp.infer import groups
from bayes_stpp.ops.replay import over_draws
from bayes_stpp.workers import forks, pool
from tests.support import REGION, random_frame

needs_forks = pytest.mark.skipif(not forks.can_fork(), reason="processes are not forked here")


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)
    assert not [child for child in multiprocessing.active_children() if child.daemon]


@pytest.fixture
def sent(monkeypatch):
    """The tasks for new processes. They are pickled as usual, but run here."""
    tasks = []

    def run(_, work, packed):
        tasks.extend(packed)
        return (pool.run_packed(work, task) for task in packed)

    monkeypatch.setattr(pool._Processes, "run", run)
    return tasks


def processes(method="map_short"):
    with stpp.Workers.of(None) as workers:
        return list(getattr(workers, method)(os.getpid, [()] * 5))


@needs_forks
def test_only_work_that_repays_it_leaves_this_process(two_cores, monkeypatch):
    monkeypatch.setattr(pool, "_WORTH_A_FORK", 1e9)
    assert set(processes()) == {os.getpid()}
    monkeypatch.setattr(pool, "_WORTH_A_FORK", -1)
    first, *rest = processes()
    assert (first, len(set(rest) - {first})) == (os.getpid(), 2)
    assert os.getpid() not in processes("map")

    with ThreadPoolExecutor(1) as thread:
        assert set(thread.submit(processes).result()) == {os.getpid()}
    nested = stpp.Workers.of(None).map(lambda: set(processes()) == {os.getpid()}, [(), ()])
    assert list(nested) == [True, True]
    torch.set_num_threads(1)
    assert set(processes()) == {os.getpid()}


def test_without_forks_long_work_starts_new_processes(two_cores, sent, monkeypatch):
    monkeypatch.setattr(pool, "can_fork", lambda: False)
    monkeypatch.setattr(pool, "_WORTH_A_START", 1e9)
    assert (len(processes()), len(sent)) == (5, 0)
    monkeypatch.setattr(pool, "_WORTH_A_START", -1)
    assert (len(processes()), len(sent)) == (5, 3)


@needs_forks
def test_warnings_errors_and_deaths_reach_the_caller(two_cores):
    def refuse():
        raise stpp.InputError("Give more --draws.")

    workers = stpp.Workers.of(None)
    with pytest.warns(stpp.FitWarning, match="from afar"):
        list(workers.map(warnings.warn, [("from afar", stpp.FitWarning)] * 2))
    with pytest.raises(stpp.InputError, match="Give more `draws`"):
        list(workers.map(refuse, [(), ()]))
    with pytest.raises(WorkerError, match="died"):
        list(workers.map(os._exit, [(1,), (1,)]))


@needs_forks
def test_groups_and_backtests_do_not_depend_on_the_cores(sent, monkeypatch):
    monkeypatch.setattr(pool, "_free_cores", lambda: 2)
    monkeypatch.setattr(over_draws, "_MIN_DRAWS", 10)
    frame = random_frame(400, days=24, space=True, dated=True)
    events = stpp.read_events(frame, region=REGION, crs="km")
    program = stpp.Hawkes(drift=True).bind(events.between(end="2021-03-15"))
    samples = {name: values[None] for name, values in program.prior_draws(25, 0).items()}
    monkeypatch.setattr(pool, "_WORTH_A_FORK", -1)
    results = []
    for workers in (None, 2):  # The first tasks here and the rest on forks; then all on copies.
        fit = stpp.Fit(program, "svi", 0, samples)
        built = groups.build(fit, workers)
        test = stpp.backtest(fit, events, horizon="54h", by="grid:2x2", draws=50, workers=workers)
        results.append((xr.DataTree.from_dict(built), test.forecast.counts))
    assert sent
    xr.testing.assert_identical(results[0][0], results[1][0])
    np.testing.assert_array_equal(results[0][1], results[1][1])
