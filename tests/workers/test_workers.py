"""Results depend on the seed alone, on local processes and on a real Dask cluster."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import bayes_stpp as stpp
from bayes_stpp.errors import WorkerError
from bayes_stpp.infer.objective import Objective
from bayes_stpp.predict import counting
from tests.support import REGION, needs_signals, random_frame

FRAME = random_frame(120, days=24, space=True, dated=True)
EVENTS = stpp.read_events(FRAME, region=REGION, crs="km")
TRAIN = EVENTS.between(end="2021-03-15")
MODEL = stpp.Hawkes(background="uniform", seasonality=[], level=False)


def chains(workers=None, **options):
    settings = {"chains": 4, "warmup": 10, "draws": 10} | options
    return stpp.fit(MODEL, TRAIN, "nuts", workers=workers, **settings)


def backtest(fit, workers=None, **options):
    options |= {"horizon": "12h", "by": "grid:2x2", "draws": 200, "workers": workers}
    return stpp.backtest(fit, EVENTS, **options).forecast.counts


def assert_same_fit(one, other):
    np.testing.assert_equal((one.samples, one.stats), (other.samples, other.stats))


@pytest.fixture(scope="module")
def fit():
    return chains()


def test_local_processes_give_the_same_results(fit, monkeypatch, tmp_path):
    assert len(np.unique(fit.samples["rate"][:, -1])) == 4
    monkeypatch.setattr(counting, "_BATCH_EVENTS", 500)
    with stpp.Workers(2) as workers:
        assert os.getpid() not in workers.map(os.getpid, [(), ()])
        assert_same_fit(chains(workers, checkpoint=tmp_path / "log"), fit)

        here, there = (
            stpp.forecast(fit, horizon="3d", by="grid:2x2", draws=100, workers=w).counts
            for w in (None, workers)
        )
        np.testing.assert_array_equal(here, there)

        options = {"horizon": "2d", "method": "map", "draws": 20}
        candidates = [MODEL, stpp.Poisson(background="uniform")]
        here, there = (
            stpp.compare(candidates, EVENTS, workers=w, **options) for w in (None, workers)
        )
        pd.testing.assert_frame_equal(here.table, there.table, check_exact=True)

        with pytest.warns(stpp.FitWarning, match="from afar"):
            list(workers.map(warnings.warn, [("from afar", stpp.FitWarning)] * 2))

        # With the last chain's record torn, one task is left, and nothing else is computed.
        os.truncate(tmp_path / "log", (tmp_path / "log").stat().st_size - 1)
        shared, real = [], workers.map
        monkeypatch.setattr(workers, "map", lambda f, tasks: shared.extend(tasks) or real(f, tasks))
        assert_same_fit(chains(workers, checkpoint=tmp_path / "log"), fit)
        assert len(shared) == 1

        with pytest.raises(WorkerError, match=r"died.*fewer `workers`"):
            list(real(os._exit, [(1,), (1,)]))


def test_a_task_has_one_thread_and_the_caller_keeps_its_own(monkeypatch):
    seen, log_joint = set(), Objective.log_joint
    monkeypatch.setattr(
        Objective, "log_joint", lambda *a: seen.add(torch.get_num_threads()) or log_joint(*a)
    )
    torch.set_num_threads(2)
    try:
        chains(chains=1, warmup=2, draws=4)
        assert (seen, torch.get_num_threads()) == ({1, 2}, 2)
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("where", [0, -1, 1.5, True])
def test_a_wrong_number_of_workers_is_refused(where):
    with pytest.raises(stpp.InputError, match="number of processes"):
        stpp.Workers(where)


def test_an_unreachable_scheduler_is_named(run, tmp_path):
    with socket.socket() as reserved:  # Bound but not listening, so that it refuses.
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(stpp.InputError, match=f"Cannot reach .* {address} .no answer in 0.3"):
            stpp.Workers(address, patience=0.3)
    FRAME.to_csv(events := tmp_path / "events.csv", index=False)
    command = ["fit", events, "--crs", "km", "--out", tmp_path / "fit.nc", "--scheduler", "x://y"]
    status, _, err = run(*command)
    assert (status, "Cannot reach a Dask scheduler at x://y" in err) == (2, True)
    assert "not both" in run(*command, "--jobs", "2")[2]
    assert list(tmp_path.iterdir()) == [events]


@pytest.fixture
def dask(tmp_path):
    """Start Dask's commands on the loopback address, and stop them afterwards."""
    started = []

    def start(*arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *map(str, arguments), *local]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        started.append(subprocess.Popen(command, cwd=tmp_path, **quiet))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


@needs_signals
def test_local_workers_end_when_their_parent_is_killed():
    code = (
        "import os, signal; from bayes_stpp.workers.pool import Workers\n"
        "workers = Workers(2); print(*workers.map(os.getpid, [(), ()]), flush=True)\n"
        "os.kill(os.getpid(), signal.SIGKILL)"
    )
    # The workers share their parent's output, which ends only when the last of them does.
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=120)
    assert (done.returncode, len(done.stdout.split())) == (-signal.SIGKILL, 2)


@needs_signals
def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(fit, dask, tmp_path):
    from distributed import Client

    file = tmp_path / "scheduler.json"
    scheduler = dask("scheduler", "--port", "0", "--scheduler-file", file)
    wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
    address = json.loads(file.read_text())["address"]
    Client(address, timeout=60).close()  # A new scheduler may take over a second to answer.
    with pytest.raises(stpp.InputError, match="has no workers"):
        stpp.Workers(address, patience=1)

    def add_worker():
        dask("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", tmp_path)

    def busy(dask_worker):
        running = [task for task in dask_worker.state.executing if "run_packed" in task.key]
        return os.getpid() if running else None

    def losing_a_worker(work):
        client.wait_for_workers(2, timeout=120)
        with ThreadPoolExecutor(1) as thread:
            result = thread.submit(work)
            victim = wait_until(lambda: next(filter(None, client.run(busy).values()), None))
            os.kill(victim, signal.SIGKILL)
            assert not result.done()
            found = result.result()
        assert len(client.nthreads()) == 1
        return found

    add_worker()
    add_worker()
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        counts = backtest(fit)
        np.testing.assert_array_equal(backtest(fit, address), counts)
        assert_same_fit(chains(address), fit)
        assert_same_fit(losing_a_worker(lambda: chains(address)), fit)
        add_worker()
        np.testing.assert_array_equal(losing_a_worker(lambda: backtest(fit, address)), counts)

        (survivor,) = client.run(os.getpid).values()

    for frozen, who in ((survivor, "worker"), (scheduler.pid, "scheduler")):
        with stpp.Workers(address, patience=1) as workers:
            os.kill(frozen, signal.SIGSTOP)
            with pytest.raises(WorkerError, match=f"The {who} at .* has not answered for 1 s"):
                list(workers.map(abs, [(1,)]))
            if frozen == survivor:
                with pytest.raises(WorkerError, match="has not answered"):
                    stpp.Workers(address, patience=1)
        os.kill(frozen, signal.SIGCONT)

    with stpp.Workers(address, patience=2) as workers:
        threading.Timer(0.5, scheduler.kill).start()
        with pytest.raises(WorkerError, match="Lost the scheduler"):
            list(workers.map(time.sleep, [(60,)]))
