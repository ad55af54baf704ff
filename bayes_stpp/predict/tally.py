"""Simulate paths for expected counts: keep their counts sparsely, their rates and some events."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_stpp.data.cells import Cells
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.distributions.process import Process, Stride
from bayes_stpp.distributions.protocol import ProcessLike, default_budget
from bayes_stpp.intensities.paths import Budget, Draws, count_draws
from bayes_stpp.ops.arrays import Bools, Floats, Ints
from bayes_stpp.predict.counting import batches

#: The events of every second path are dropped whenever more than this many are held.
_MAX_EVENTS = 500_000
#: Events wait to be counted until there are this many.
_MAX_WAITING = 200_000


class Tally(NamedTuple):
    """The counts of each path, ``[paths, bins · cells]``, and the paths that ran out of budget."""

    counts: sparse.csr_array
    exhausted: Bools


@dataclass(eq=False)
class Trace:
    """Means over each draw's paths in one sequence, ``[draws, segments]``.

    Attributes
    ----------
    level, background
        The level, and the whole factor on the background.
    integral, count
        The level times the intensity's integral, and the events in the region.
    by_path
        Each path's factor on the background, integrated over all time.
    events
        The events of every ``spacing``-th path.
    is_split
        Whether the steps told their triggered part from the background's.
    """

    segments: Segments
    recorded: Bools
    draw: Ints
    most: int
    spacing: int = 1
    is_split: bool = False
    events: list[Table] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._paths = np.bincount(self.draw)
        means = np.zeros((4, len(self._paths), len(self.segments)))
        self.level, self.background, self.integral, self.count = means
        self.by_path = np.zeros(len(self.draw))
        self._held = 0

    def add(self, stride: Stride, batch: range, exhausted: Bools) -> None:
        """Take in one step of a batch of paths."""
        segment = np.searchsorted(self.segments.start, stride.start, side="right") - 1
        events, draw = stride.step.events, self.draw[batch.start : batch.stop]
        count = np.bincount(events.sequence, minlength=len(batch))
        # An exhausted path has stopped, however high its rate.
        level = np.where(exhausted, 0.0, stride.level) * self.recorded[segment]
        integral = np.where(exhausted, count, level * np.nan_to_num(stride.step.integral))
        length = self.segments.end[segment] - self.segments.start[segment]
        level *= (stride.end - stride.start) / length
        background = level * stride.slow
        self.by_path[batch.start : batch.stop] += background * length
        sums = self.level, self.background, self.integral, self.count
        for means, values in zip(sums, (level, background, integral, count), strict=True):
            means[:, segment] += np.bincount(draw, values, len(means)) / self._paths
        self.is_split |= bool(np.any(stride.step.triggered))
        self._keep(events.in_sequence(events.sequence + batch.start))

    def _keep(self, events: Table) -> None:
        self.events.append(events[events.sequence % self.spacing == 0])
        self._held += len(self.events[-1])
        if self._held > self.most and self.spacing < len(self.draw):
            held, self.events, self._held = Table.join(self.events), [], 0
            self.spacing *= 2
            self._keep(held)

    def sample(self) -> tuple[Table, Ints]:
        """Return the events that were kept, in order of time, and the draw of each kept path."""
        events = Table.join(self.events)
        events = events[np.argsort(events.time)]
        return events.in_sequence(events.sequence // self.spacing), self.draw[:: self.spacing]


def tally_sequence(
    process: ProcessLike,
    sequence: int,
    draws: Draws,
    paths: int,
    edges: Floats,
    cells: Cells,
    seed: int,
    max_events: int | None,
    segments: Segments | None = None,
) -> tuple[Tally, Trace | None]:
    """Count one sequence's paths, seeded as a forecast's are. With ``segments``, trace them too."""
    draw = np.arange(paths) * count_draws(draws) // paths
    trace = None
    if segments is not None:
        window = process.data.window
        trace = Trace(segments, window.recorded(segments.start), draw, _MAX_EVENTS // len(window))
    parts, exhausted = [], []
    for batch in batches(process, paths):
        used, own = np.unique(draw[batch.start : batch.stop], return_inverse=True)
        budget = Budget(len(own), max_events or default_budget(process.data))
        rng = np.random.default_rng([seed, sequence, batch.start])
        given = sequence, {name: values[used] for name, values in draws.items()}, own, budget, rng
        counter = _Counter(len(batch), sequence, edges, cells)
        if trace is not None and isinstance(process, Process):
            for stride in process.strides(*given, trace.segments.start):
                trace.add(stride, batch, budget.exhausted)
                counter.add(stride.step.events)
        else:
            for events in process.simulate(*given):
                counter.add(events)
        parts.append(counter.flush())
        exhausted.append(budget.exhausted)
    return Tally(sparse.vstack(parts, format="csr"), np.concatenate(exhausted)), trace


class _Counter:
    """Counts events by path, bin and cell."""

    def __init__(self, paths: int, sequence: int, edges: Floats, cells: Cells) -> None:
        self._sequence, self._edges, self._cells = sequence, edges, cells
        self._counts = sparse.csr_array((paths, (len(edges) - 1) * len(cells)), dtype=np.int32)
        self._waiting: list[Table] = []
        self._held = 0

    def add(self, events: Table) -> None:
        self._waiting.append(events)
        self._held += len(events)
        if self._held > max(_MAX_WAITING, self._counts.nnz // 4):
            self.flush()

    def flush(self) -> sparse.csr_array:
        events, self._waiting, self._held = Table.join(self._waiting), [], 0
        slot, rows = self._cells.slots(events.in_sequence(self._sequence), self._edges)
        entries = events.weights[rows].astype(np.int32), (events.sequence[rows], slot)
        self._counts = self._counts + sparse.csr_array(entries, shape=self._counts.shape)
        return self._counts
