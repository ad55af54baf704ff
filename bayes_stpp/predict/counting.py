"""Simulate many paths in batches, and keep only their counts."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_stpp.data import limits
from bayes_stpp.data.cells import Cells
from bayes_stpp.data.clock import HOUR
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.months import PERIODS
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.protocol import ProcessLike, default_budget
from bayes_stpp.errors import DataWarning, InputError
from bayes_stpp.intensities.paths import Budget, Draws, count_draws
from bayes_stpp.ops.arrays import Bools, Floats, Ints
from bayes_stpp.workers.pool import Workers

#: The most entries in an array of draws × bins × cells: 2 GB.
MAX_COUNTS = 1_000_000_000
#: An array with more entries than this starts with 16 bits for each, and widens if it must.
_LARGE = 100_000_000
#: A batch holds about this many events at once.
_BATCH_EVENTS = 4_000_000
#: Many sequences are shared out in this many tasks, each of which returns a whole array of counts.
_MAX_GROUPS = 16
_UNITS = {"days": 1.0, "hours": HOUR, "minutes": HOUR / 60, "seconds": HOUR / 3600, "fractions": 0}


class Counted(NamedTuple):
    """Counts ``[paths, bins, cells]``, and the paths that ran out of their event budget."""

    counts: np.ndarray
    exhausted: Bools


def check_size(paths: int, bins: int, cells: int) -> None:
    """Refuse a forecast too large to hold, before anything is allocated."""
    if paths < 1:
        raise InputError(f"The number of draws must be at least 1, not {paths}.")
    if bins > limits.MAX_FORECAST_BINS:
        raise InputError(
            f"The forecast would have {bins:,} bins, past the limit of "
            f"{limits.MAX_FORECAST_BINS:,}. Give a longer --every, or a shorter --horizon."
        )
    if bins * cells > limits.MAX_FORECAST_ROWS:
        raise InputError(
            f"{bins:,} bins × {cells:,} cells is past the limit of {limits.MAX_FORECAST_ROWS:,} "
            "rows in a forecast. Use longer bins or larger cells."
        )
    if paths * bins * cells > MAX_COUNTS:
        raise InputError(
            f"{paths:,} draws × {bins:,} bins × {cells:,} cells is past the limit of "
            f"{MAX_COUNTS:,} counts. Use fewer draws, longer bins or larger cells."
        )


def check_span(data: Observation, paths: int, is_future: bool = True) -> None:
    """Refuse paths so long that their simulation would never end, or would exhaust memory."""
    expected = data.domain.rate * data.window.duration
    if data.domain.bins is not None:  # The cost is by bin, however many trips each holds.
        expected = 0.0
    remedy = "Use a shorter --horizon, or a --start nearer the end of the record"
    years = float((data.window.end - data.window.start).max()) / 365.25
    if is_future and data.domain.clock.dated and years > limits.MAX_YEARS + 1:
        raise InputError(f"{years:,.0f} years is past the limit of {limits.MAX_YEARS}. {remedy}.")
    if expected > limits.MAX_PATH_EVENTS:
        raise InputError(
            f"One path would hold about {expected:.2g} events, past the limit of "
            f"{limits.MAX_PATH_EVENTS:,}. {remedy}."
        )
    if expected * paths > limits.MAX_SIMULATED_EVENTS:
        raise InputError(
            f"{paths:,} paths would hold about {expected * paths:.2g} events, past the limit of "
            f"{limits.MAX_SIMULATED_EVENTS:,}. {remedy}, or fewer --draws."
        )


def warn_if_finer_than_the_record(domain: Domain, edges: Floats) -> None:
    """Say that bins are shorter than the tick to which the training times were rounded."""
    tick, step = domain.resolution.time, float(edges[1] - edges[0])
    is_one_of_days = len(edges) == 2 and step >= 1
    # The allowance is for short months, and for days on which the clock changes.
    if not domain.clock.dated or domain.bins is not None or step > 0.9 * tick or is_one_of_days:
        return
    period = PERIODS.get(domain.months) or domain.clock.length(tick)
    unknown = next(name for name, length in _UNITS.items() if tick > 1.01 * length)
    warnings.warn(
        f"The training times are known only to the {period}, so their {unknown} are unknown and "
        f"the forecast cannot tell shorter bins apart. Give --every at least that "
        "length, or fit to finer times.",
        DataWarning,
        stacklevel=3,
    )


def shuffle_rows(counts: np.ndarray, order: Ints) -> None:
    """Put row ``order[i]`` in place ``i``, with no second copy of the whole array."""
    columns = counts.reshape(len(counts), -1)
    for block in np.array_split(columns, 10 * counts.size // _LARGE + 1, axis=1):
        block[:] = block[order]


def _zeros(paths: int, bins: int, cells: int) -> np.ndarray:
    return np.zeros((paths, bins, cells), np.int16 if paths * bins * cells > _LARGE else np.int32)


def _added(counts: np.ndarray, slots: Ints, weights: np.ndarray) -> np.ndarray:
    """Add to entries of the flattened array: in place, unless its integers must be widened."""
    if counts.dtype == np.int16 and len(slots):
        distinct, slot = np.unique(slots, return_inverse=True)
        if (counts.reshape(-1)[distinct] + np.bincount(slot, weights)).max() >= 2**15:
            counts = counts.astype(np.int32)
    np.add.at(counts.reshape(-1), slots, weights.astype(counts.dtype))
    return counts


def batches(process: ProcessLike, paths: int) -> list[range]:
    """Divide the paths in a way that depends on the data alone, since each batch has a seed."""
    window = process.data.window
    # Offspring that wait their turn stay in memory, so the whole horizon counts, not one step.
    expected = process.data.domain.rate * min((window.end - window.start).max(), window.duration)
    size = max(int(_BATCH_EVENTS / max(expected, 1)), 1)
    return [range(first, min(first + size, paths)) for first in range(0, paths, size)]


@dataclass(frozen=True, eq=False)
class _Simulation:
    """So many ``paths`` of a process, among which the parameter draws are shared evenly."""

    process: ProcessLike
    draws: Draws
    paths: int
    seed: int
    max_events: int | None

    def steps(self, sequence: int, batch: range, exhausted: Bools) -> Iterator[Table]:
        """Yield events with the path's number within the batch; mark the paths that run out."""
        draw = np.array(batch) * count_draws(self.draws) // self.paths
        used, own = np.unique(draw, return_inverse=True)
        budget = Budget(len(own), self.max_events or default_budget(self.process.data))
        rng = np.random.default_rng([self.seed, sequence, batch.start])
        some = {name: values[used] for name, values in self.draws.items()}
        yield from self.process.simulate(sequence, some, own, budget, rng)
        exhausted |= budget.exhausted

    def count(
        self, edges: Floats, cells: Cells, offsets: Floats | None, sequences: Ints, batch: range
    ) -> Counted:
        """Count one batch's events in some sequences."""
        counts = _zeros(len(batch), len(edges) - 1, len(cells))
        exhausted = np.zeros(len(batch), bool)
        for sequence in sequences.tolist():
            own = edges if offsets is None else edges + offsets[sequence]
            for events in self.steps(sequence, batch, exhausted):
                slot, rows = cells.slots(events.in_sequence(sequence), own)
                flat = events.sequence[rows] * counts[0].size + slot
                counts = _added(counts, flat, events.weights[rows])
        return Counted(counts, exhausted)


def simulate_paths(
    process: ProcessLike, draws: Draws, exhausted: Bools, seed: int, max_events: int | None = None
) -> Iterator[tuple[int, Table]]:
    """Simulate one path for each entry of ``exhausted``, which is set for those that run out.

    Yields a sequence's number and some of its events, with the path's number as their sequence.
    """
    check_span(process.data, len(exhausted))
    simulation = _Simulation(process, draws, len(exhausted), seed, max_events)
    for sequence in range(len(process.data.window)):
        for batch in batches(process, len(exhausted)):
            for events in simulation.steps(sequence, batch, exhausted[batch.start : batch.stop]):
                yield sequence, events.in_sequence(events.sequence + batch.start)


def count_paths(
    process: ProcessLike,
    draws: Draws,
    paths: int,
    edges: Floats,
    cells: Cells,
    seed: int,
    max_events: int | None = None,
    offsets: Floats | None = None,
    workers: Workers | None = None,
) -> Counted:
    """Count simulated events in bins and cells; ``offsets`` move each sequence's bins."""
    bins, sequences = len(edges) - 1, np.arange(len(process.data.window))
    check_size(paths, bins, len(cells))
    groups = np.array_split(sequences, min(len(sequences), _MAX_GROUPS))
    tasks = list(itertools.product(groups, batches(process, paths)))
    simulation = _Simulation(process, draws, paths, seed, max_events)
    count = partial(simulation.count, edges, cells, offsets)
    parts = (workers or Workers()).map_short(count, tasks)
    if len(tasks) == 1:
        return next(parts)
    counts, exhausted = _zeros(paths, bins, len(cells)), np.zeros(paths, bool)
    for (_, batch), part in zip(tasks, parts, strict=True):
        most = int(counts[batch.start : batch.stop].max(initial=0)) + int(
            part.counts.max(initial=0)
        )
        if most > np.iinfo(counts.dtype).max:
            counts = counts.astype(np.int32, copy=False)
        counts[batch.start : batch.stop] += part.counts
        exhausted[batch.start : batch.stop] |= part.exhausted
    return Counted(counts, exhausted)
