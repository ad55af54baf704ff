import json

import pytest

from experiments import calibration


def test_a_run_resumes_from_the_replications_on_disk(tmp_path, hasty, capsys):
    (folder := tmp_path / "poisson-default").mkdir()
    earlier = {"ranks": {"planted": 0.01}, "problems": [], "events": 1}
    (folder / "0.json").write_text(json.dumps(earlier))
    calibration.main(["poisson", "--replications=2", "--jobs=1", f"--out={tmp_path}"])
    assert "| planted | 0.00 | 0.01 |" in capsys.readouterr().out
    assert calibration.MEAN_RATE in json.loads((folder / "1.json").read_text())["ranks"]


def test_the_true_mean_rate_follows_the_simulated_level():
    truth, events = calibration.simulate(calibration.frozen("poisson"), seed=0)
    expected = truth[calibration.MEAN_RATE] * calibration.DAYS
    assert len(events) == pytest.approx(expected, abs=4 * expected**0.5)
