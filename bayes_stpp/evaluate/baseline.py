"""The forecast to beat: each cell's mean at the same time of the week."""

import numpy as np

from bayes_stpp.data.cells import Cells
from bayes_stpp.data.domain import Observation
from bayes_stpp.ops.arrays import Floats, search_within

#: Phases are compared in whole milliseconds, so that an event on an edge falls in one bin only.
_TICKS = 86_400_000


def seasonal_mean(train: Observation, edges: Floats, cells: Cells) -> Floats:
    """Return the expected count in each bin and cell, ``[bins, cells]``.

    It is the mean over the training window's last whole weeks; over days if it has under two
    weeks; and a constant rate if it has under two days or its times are plain numbers.
    """
    clock, cell = train.domain.clock, cells.assign(train.scored)
    events, cell = train.scored[cell >= 0], cell[cell >= 0]
    start, end = clock.local(np.array([train.window.start.min(), train.window.end.max()]))
    recorded = train.window.duration / float((train.window.end - train.window.start).sum())
    period = next((days for days in (7, 1) if end - start >= 2 * days and clock.dated), None)
    if period is None:
        return np.outer(np.diff(edges), events.tally(cell, len(cells)) / (end - start)) / recorded
    periods, length = (end - start) // period, period * _TICKS
    ticks = np.rint((clock.local(events.time) - end) * _TICKS)
    used = ticks >= -periods * length
    events, cell, phase = events[used], cell[used], ticks[used] % length
    order = np.lexsort((phase, cell))
    turns, into = np.divmod(np.rint((clock.local(edges) - end) * _TICKS), length)
    every = np.tile(np.arange(len(cells)), len(edges))
    below = search_within(cell[order], phase[order], every, into.repeat(len(cells)))
    below = np.append(0, events.weights[order].cumsum())[below]
    running = np.outer(turns, events.tally(cell, len(cells))) + below.reshape(len(edges), -1)
    # The hour that a clock change repeats runs backwards on the wall.
    return np.maximum(np.diff(running, axis=0), 0) / periods / recorded
