"""The ladders on which simulated parents are kept, against sums from the formula."""

import numpy as np

from bayes_stpp.data.table import Table
from bayes_stpp.models.hawkes.offspring_step import Kernel, Ladders, climb


def test_ladders_hold_what_each_parent_is_owed_and_drop_only_the_spent():
    rng, scales, draw = np.random.default_rng(0), np.array([0.05, 30.0]), np.array([1, 0, 1])
    branching = np.array([[0.2, 0.3], [0.0, 0.9]])
    kernel = Kernel(scales, scales, np.stack([branching, branching]).cumsum(axis=2))
    ladders, steps = Ladders.empty(100.0, 3), []
    for day in range(100, 160):
        columns = rng.uniform(0, 9, (30, 2)), rng.integers(2, size=30), 0, rng.integers(3, size=30)
        steps.append(Table.of(day + rng.random(30), *columns))
        counts = np.bincount(steps[-1].sequence, minlength=3)
        ladders = ladders.with_room(counts, scales[draw], day + 1)
        climb(ladders, steps[-1].values, kernel, draw)
    events = Table.join(steps)
    for path, scale in enumerate(scales[draw]):
        own, rows = events[events.sequence == path], slice(ladders.first[path], ladders.stop[path])
        owed = np.cumsum(branching.sum(axis=1)[own.mark] * np.exp((own.time - 160) / scale))
        held = rows.stop - rows.start
        np.testing.assert_allclose(np.exp(ladders.rung[rows] - 60 / scale), owed[-held:], atol=1e-9)
        np.testing.assert_array_equal(ladders.parents[rows], own.values[-held:, 1:4])
        assert (owed[:-held] < 1e-9).all()
        assert (held < len(own) / 2) == (scale < 1)
