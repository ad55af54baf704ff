"""A fit file loads as it was saved, or not at all; and its heading counts what was fitted."""

import h5py
import numpy as np
import pytest

import bayes_stpp as stpp
from tests.support import REGION, random_frame


@pytest.fixture(scope="module")
def fit():
    return stpp.fit(stpp.Poisson(), stpp.read_events(random_frame()), "svi", draws=2000)


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_zeroed_block_of_draws_is_found(path):
    with h5py.File(path) as file:
        offset = file["posterior/rate"].id.get_offset()
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(bytes(4096))
    with pytest.raises(stpp.InputError, match="is damaged, or was changed"):
        stpp.load(path)


def test_a_fit_that_another_program_has_locked_loads(fit, path):
    fcntl = pytest.importorskip("fcntl", reason="needs POSIX locks")
    with open(path, "r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        np.testing.assert_equal(stpp.load(path).samples, fit.samples)


def test_the_heading_counts_only_events_above_the_threshold():
    frame = random_frame(space=True, dated=True).assign(magnitude=np.resize([1.0, 2.0, 2.5], 60))
    events = stpp.read_events(frame, crs="km", region=REGION)
    fit = stpp.fit(stpp.ETAS(completeness=1.5), events, "map", steps=1)
    assert "to 40 events" in fit.describe()
