import errno
import json
import os
import signal
import subprocess
import sys
import time

import arviz as az
import h5netcdf
import numpy as np
import pytest

import bayes_stpp as stpp
from bayes_stpp.infer.objective import Objective
from tests.support import needs_signals, random_frame

FRAME = random_frame(120, dated=True, marks=2)
EVENTS = stpp.read_events(FRAME)
MODEL = stpp.Hawkes(seasonality=())
SHORT = {"chains": 2, "warmup": 15, "draws": 10}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fit = stpp.fit(MODEL, EVENTS, "nuts", **SHORT)
    fit.save(path := tmp_path_factory.mktemp("fit") / "fit.nc")
    return fit, path


def test_arviz_opens_the_file_with_every_group_named(saved):
    fit, path = saved
    for data in (az.from_netcdf(path), fit.to_arviz(), stpp.load(path).to_arviz()):
        assert "branching[a, b]" in az.summary(data).index
        assert data["posterior"]["branching"].dims == ("chain", "draw", "source", "target")
        assert {"diverging", "energy", "lp", "n_steps", "acceptance_rate"} <= set(
            data["sample_stats"]
        )
        assert int(data["observed_data"]["events"].sum()) == len(EVENTS)
        for group in ("log_likelihood", "prior_predictive", "posterior_predictive"):
            assert data[group]["events"].dims == ("chain", "draw", "block")
            assert data[group]["block"][0] == np.datetime64("2021-03-01")
    assert 0 < fit.stats["acceptance_rate"].mean() <= 1


def test_block_log_likelihoods_sum_to_the_likelihood(saved):
    fit, _ = saved
    params = {name: values[1, 3] for name, values in fit.samples.items()}
    expected = stpp.PointProcess(fit.program.process, params).log_prob(fit.program.observed)
    assert float(fit.groups["log_likelihood"]["events"][1, 3].sum()) == pytest.approx(
        float(expected)
    )


def test_loading_and_saving_again_loses_nothing(saved, tmp_path):
    fit, path = saved
    stpp.load(path).save(tmp_path / "again.nc")
    again = stpp.load(tmp_path / "again.nc")
    assert repr(again) == repr(fit)
    assert again.program.events.to_frame().equals(EVENTS.to_frame())
    assert all(again.groups[name].equals(group) for name, group in fit.groups.items())


def test_other_files_are_refused(saved, tmp_path):
    content, path = saved[1].read_bytes(), tmp_path / "fit.nc"
    with pytest.raises(stpp.InputError, match="no fit file"):
        stpp.load(path)
    for other in (b"", b"time\n1\n", content[: len(content) // 2]):
        path.write_bytes(other)
        with pytest.raises(stpp.InputError, match="not a fit file"):
            stpp.load(path)
    path.write_bytes(content)
    with h5netcdf.File(path, "r+") as file:
        file.attrs["format_version"] = json.dumps(99)
    with pytest.raises(stpp.InputError, match=r"format version 99.*Upgrade"):
        stpp.load(path)


def test_a_full_disk_leaves_the_previous_file(saved, tmp_path, monkeypatch):
    (path := tmp_path / "fit.nc").write_bytes(b"previous")

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(stpp.InputError, match="No space left"):
        saved[0].save(path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [
        ("fit.nc", b"previous")
    ]


@pytest.mark.parametrize(
    ("method", "options"), [("map", {}), ("svi", {"steps": 30}), ("nuts", SHORT)]
)
def test_a_resumed_fit_equals_an_uninterrupted_one(method, options, tmp_path, monkeypatch):
    log = tmp_path / "log"
    whole = stpp.fit(MODEL, EVENTS, method, checkpoint=log, **options)
    size, computed, evaluate = log.stat().st_size, [], Objective._evaluate
    os.truncate(log, size * 3 // 4 + 1)  # As a kill in mid-record leaves it.
    monkeypatch.setattr(Objective, "_evaluate", lambda *a: computed.append(1) or evaluate(*a))
    resumed = stpp.fit(MODEL, EVENTS, method, checkpoint=log, **options)
    assert all(np.array_equal(resumed.samples[name], whole.samples[name]) for name in whole.samples)
    assert log.stat().st_size == size
    records = size / (16 + 8 * (1 + Objective(whole.program, 1000).size))
    assert sum(computed) == pytest.approx(records / 4, abs=2)


def test_a_checkpoint_of_other_data_is_not_used(tmp_path):
    log, other = (
        tmp_path / "log",
        stpp.read_events(FRAME.assign(mark=FRAME["mark"].to_numpy()[::-1])),
    )
    stpp.fit(MODEL, EVENTS, "map", checkpoint=log)
    found, fresh = stpp.fit(MODEL, other, "map", checkpoint=log), stpp.fit(MODEL, other, "map")
    np.testing.assert_array_equal(found.draws["branching"], fresh.draws["branching"])
    log.write_text("someone's notes")
    with pytest.raises(stpp.InputError, match="not a checkpoint"):
        stpp.fit(MODEL, EVENTS, "map", checkpoint=log)


@needs_signals
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_a_killed_command_resumes(stop, tmp_path, run):
    FRAME.to_csv(events := tmp_path / "events.csv", index=False)
    out, log = tmp_path / "fit.nc", tmp_path / "fit.nc.checkpoint"
    plain = ["--set", "seasonality=[]", "--set", "level=false"]
    arguments = ["fit", events, *plain, "--draws", "20", "--out", out]
    out.write_bytes(b"previous")
    with subprocess.Popen(
        [sys.executable, "-m", "bayes_stpp", *arguments],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A shell may ignore it.
    ) as process:
        while process.poll() is None and not (log.exists() and log.stat().st_size > 25_000):
            time.sleep(0.01)
        process.send_signal(getattr(signal, stop))
        assert b"Traceback" not in process.stderr.read()
    assert out.read_bytes() == b"previous"
    status, _, err = run(*arguments)
    assert (status, "resumes" in err, log.exists()) == (0, True, False)
    whole = stpp.fit(stpp.load_model(MODEL, level=False), stpp.read_events(events), draws=20)
    np.testing.assert_array_equal(stpp.load(out).draws["branching"], whole.draws["branching"])


@pytest.mark.parametrize("command", ["fit", "inspect"])
def test_ctrl_c_inside_compiled_code_stops_quietly(command, tmp_path, run, monkeypatch):
    def compiled(*_, **__):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    monkeypatch.setattr(stpp, "fit" if command == "fit" else "read_events", compiled)
    FRAME.to_csv(events := tmp_path / "events.csv", index=False)
    out = ["--out", tmp_path / "fit.nc"] if command == "fit" else []
    assert run(command, events, *out)[0] == 130
