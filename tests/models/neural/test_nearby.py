import numpy as np
import pytest

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.models.neural.attention.nearby import Nearby, Trail, windows_up_to
from tests.contract.surface_formulas import gaussian
from tests.support import REGION, random_frame


@pytest.mark.parametrize(
    ("most", "events", "windows"),
    [(4096, 300, (64, 256, 1024)), (100, 10**6, (64, 100)), (0, 300, ()), (4096, 5, (64,))],
)
def test_windows_stop_at_the_limit_or_the_record(most, events, windows):
    assert windows_up_to(most, events) == windows


def test_sums_match_a_loop_over_each_window():
    frame = random_frame(120, 5, marks=2, space=True, sequences=2)
    events = stpp.read_events(frame, region=REGION, crs="km")
    data = stpp.Poisson().bind(events).data
    table, region = data.table, data.domain.region
    nearby = Nearby.of(region, (4, 16), floor=0.1)
    queries = table[np.arange(30, len(table), 15)]
    sums, counts = nearby.sums(table, queries)
    for row in range(len(queries)):
        is_past = (table.sequence == queries.sequence[row]) & (table.time < queries.time[row])
        for (window, step), width in np.ndenumerate(nearby.widths):
            size = nearby.windows[window]
            past = table[np.flatnonzero(is_past)[-size:]]
            mass = region.boundary.gaussian_mass(past.xy, width)
            kernels = gaussian(queries.xy[row] - past.xy, width) / mass / size
            is_other = past.mark != queries.mark[row]
            expected = [kernels[~is_other].sum(), kernels[is_other].sum()]
            np.testing.assert_allclose(sums[row, :, window, step], expected, atol=1e-5)
            assert counts[row, 1, window] == is_other.sum() / size


def test_a_trail_looks_back_through_its_own_events_into_the_history():
    trail = Trail(Table.of(np.arange(9.0), mark=np.arange(9)), paths=2, size=5)
    for mark in range(9, 16):
        path = np.array([0, 1] if mark < 11 else [1])
        trail.add(path, np.zeros((len(path), 2)), np.full(len(path), mark))
    marks = trail.look_back(np.repeat([0, 1], 5), np.tile(np.arange(5), 2))[1]
    assert marks.tolist() == [10, 9, 8, 7, 6, 15, 14, 13, 12, 11]
