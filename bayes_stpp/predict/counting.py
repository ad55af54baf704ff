"""Simulate many paths in batches, and keep only their counts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_stpp.data.cells import Cells
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.process import Process
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.paths import Budget, Draws, count_draws
from bayes_stpp.ops.arrays import Bools, Floats

#: The most entries in an array of draws × bins × cells: 4 GB.
MOST_COUNTS = 1_000_000_000
#: A batch holds about this many events at once.
_BATCH_EVENTS = 4_000_000


class Counted(NamedTuple):
    """Counts ``[paths, bins, cells]``, and the paths that ran out of their event budget."""

    counts: np.ndarray
    exhausted: Bools


def check_size(paths: int, bins: int, cells: int) -> None:
    """Refuse a forecast too large to hold, before anything is allocated."""
    if paths < 1:
        raise InputError(f"The number of draws must be at least 1, not {paths}.")
    if paths * bins * cells > MOST_COUNTS:
        raise InputError(
            f"{paths:,} draws × {bins:,} bins × {cells:,} cells is past the limit of "
            f"{MOST_COUNTS:,} counts. Use fewer draws, longer bins or larger cells."
        )


def simulate_paths(
    process: Process, draws: Draws, exhausted: Bools, seed: int, max_events: int | None = None
) -> Iterator[tuple[int, Table]]:
    """Simulate one path for each entry of ``exhausted``, which is set for those that run out.

    The draws are shared evenly among the paths. Yields a sequence's number and some of its
    events, whose sequence column holds the path's number.
    """
    paths, window = len(exhausted), process.data.window
    draw = np.arange(paths) * count_draws(draws) // paths
    # Offspring that wait their turn stay in memory, so the whole horizon counts, not one step.
    expected = process.data.domain.rate * float((window.end - window.start).max())
    size = max(int(_BATCH_EVENTS / max(expected, 1)), 1)
    for sequence in range(len(window)):
        for first in range(0, paths, size):
            used, own = np.unique(draw[first : first + size], return_inverse=True)
            budget = Budget(len(own), max_events or process.default_budget)
            rng = np.random.default_rng([seed, sequence, first])
            some = {name: values[used] for name, values in draws.items()}
            for events in process.simulate(sequence, some, own, budget, rng):
                yield sequence, events.in_sequence(events.sequence + first)
            exhausted[first : first + size] |= budget.exhausted


def count_paths(
    process: Process,
    draws: Draws,
    paths: int,
    edges: Floats,
    cells: Cells,
    seed: int,
    max_events: int | None = None,
    offsets: Floats | None = None,
) -> Counted:
    """Count simulated events in bins and cells; ``offsets`` move each sequence's bins."""
    bins = len(edges) - 1
    check_size(paths, bins, len(cells))
    counts, exhausted = np.zeros((paths, bins * len(cells)), np.int32), np.zeros(paths, bool)
    for sequence, events in simulate_paths(process, draws, exhausted, seed, max_events):
        own = edges if offsets is None else edges + offsets[sequence]
        slot, rows = cells.slots(events.in_sequence(sequence), own)
        flat = events.sequence[rows] * counts.shape[1] + slot
        np.add.at(counts.reshape(-1), flat, events.weights[rows].astype(np.int32))
    return Counted(counts.reshape(paths, bins, len(cells)), exhausted)
