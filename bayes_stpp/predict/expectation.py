"""Expected counts as two parts: one integrated in closed form, and a remainder from paths.

The remainder's total in a bin is the mean of its integral along simulated paths. The intensity says
how that is shared among the cells. Such a pattern is smooth but approximate, while the paths' own
counts are exact but noisy, so each cell weighs the two by their errors.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_stpp.data.window import Segments
from bayes_stpp.distributions.process import Process
from bayes_stpp.intensities.expected.cover import Cover
from bayes_stpp.intensities.expected.outlook import Outlook, Simulated
from bayes_stpp.intensities.expected.snapshots import snapshot_pattern
from bayes_stpp.intensities.level.adaptive import AdaptiveLevel
from bayes_stpp.intensities.level.expected import expected_level
from bayes_stpp.intensities.paths import Draws, count_draws
from bayes_stpp.ops.arrays import Bools, Floats
from bayes_stpp.predict.counting import check_span
from bayes_stpp.predict.forecast import Future
from bayes_stpp.predict.tally import Tally, Trace, tally_sequence
from bayes_stpp.predict.weighing import weigh_level, weigh_remainder


@dataclass(frozen=True, eq=False)
class Expectation:
    """The expected counts of a future, in the bins ``edges`` and the cells of a ``cover``.

    Attributes
    ----------
    draws
        Parameter draws, which may carry their level at the origin.
    paths
        The number to simulate, if any are needed; at least one for each draw.
    pooled
        Whether ``counts`` has one row, their mean, in place of a row for each draw.
    """

    future: Future
    edges: Floats
    cover: Cover
    draws: Draws
    paths: int
    seed: int
    max_events: int | None
    pooled: bool

    @property
    def counts(self) -> Floats:
        """``[rows, bins, cells]``."""
        return self._result[0]

    @property
    def exhausted(self) -> Bools:
        """The paths behind ``counts`` that ran out of their event budget."""
        return np.zeros(0, bool) if self._result[1] is None else self._result[1].exhausted

    @cached_property
    def tally(self) -> Tally:
        """The counts of simulated paths: those behind ``counts``, if it needed any."""
        return self._result[1] or self._tally_all()

    def _edges(self, sequence: int) -> Floats:
        offsets = self.future.offsets
        return self.edges if offsets is None else self.edges + offsets[sequence]

    def _tally(self, sequence: int, segments: Segments | None) -> tuple[Tally, Trace | None]:
        process = self.future.process
        check_span(process.data, self.paths)
        where = self._edges(sequence), self.cover.cells
        chance = self.seed, self.max_events
        return tally_sequence(process, sequence, self.draws, self.paths, *where, *chance, segments)

    def _tally_all(self) -> Tally:
        return _joined([self._tally(own, None)[0] for own in range(self.cover.sequences)])

    @cached_property
    def _result(self) -> tuple[Floats, Tally | None]:
        process, count = self.future.process, count_draws(self.draws)
        shape = len(self.edges) - 1, len(self.cover.cells)
        if not isinstance(process, Process):
            tally = self._tally_all()
            return _path_means(tally.counts, 1 if self.pooled else count).reshape(-1, *shape), tally
        part = process.intensity.closed_form()
        counts = np.zeros((1 if self.pooled else count, *shape))
        remainder, totals, tallies = np.zeros(shape), np.zeros((count, shape[0])), []
        for sequence in range(self.cover.sequences):
            if not len(segments := _segments(process, sequence, self._edges(sequence))):
                continue
            trace = None
            if part is not process.intensity:
                tally, trace = self._tally(sequence, segments)
                tallies.append(tally)
            outlook = self._outlook(process, sequence, segments, trace)
            if part is not None:
                counts += self._in_cells(part.expected_counts(outlook), sequence)
            if outlook.simulated is not None:
                own = outlook.by_bin(outlook.simulated.totals).clip(0)
                expected = own.mean(axis=0)[:, None] * _pattern(process, outlook)
                remainder += self._in_cells(expected, sequence)
                totals += own
        if not tallies:
            return counts, None
        tally, mean_totals = _joined(tallies), totals.mean(axis=0)
        remainder = weigh_remainder(counts.mean(axis=0), remainder, tally.counts)
        ratios = np.divide(totals, mean_totals, out=np.ones_like(totals), where=mean_totals > 0)
        for row, ratio in zip(counts, np.ones((1, 1)) if self.pooled else ratios, strict=True):
            row += ratio[:, None] * remainder
        return counts, tally

    def _in_cells(self, by_column: Floats, sequence: int) -> Floats:
        if self.cover.is_spatial:
            return by_column
        cell = self.cover.of_marks(sequence)
        marks = np.flatnonzero(cell >= 0)
        entries = np.ones(len(marks)), (marks, cell[marks])
        member = sparse.csr_array(entries, shape=(len(cell), len(self.cover.cells)))
        return (by_column.reshape(-1, len(cell)) @ member).reshape(*by_column.shape[:-1], -1)

    def _outlook(
        self, process: Process, sequence: int, segments: Segments, trace: Trace | None
    ) -> Outlook:
        data, part = process.data.select(sequence, sequence + 1), process.intensity.closed_form()
        recorded = np.tile(data.window.recorded(segments.start), (count_draws(self.draws), 1))
        where = segments, self._edges(sequence), self.cover
        outlook = Outlook(self.draws, data.history, *where, recorded.astype(float), self.pooled)
        if part is None:
            assert trace is not None
            simulated = Simulated(*trace.sample(), trace.level, trace.count, share=1.0)
            return replace(outlook, simulated=simulated)
        if process.level is None and trace is None:
            return outlook
        background = outlook.each(part.integral(data.history, segments)) * recorded
        triggered = np.zeros_like(background)
        share = 0.0
        if trace is not None:
            totals = trace.integral - trace.level * background
            np.divide(totals.clip(0), trace.level, out=triggered, where=trace.level > 0)
            share = float(np.clip(totals.sum() / max(trace.count.sum(), 1e-300), 0, 1))
            simulated = Simulated(*trace.sample(), trace.level, totals, share)
            outlook = replace(outlook, simulated=simulated)
        if (level := process.level) is None:
            return outlook
        block = level.index(segments.start)
        firsts = np.flatnonzero(np.diff(block, prepend=-1))
        if trace is not None and not trace.is_split:  # The level then takes it all as background.
            background, triggered = background + triggered, np.zeros_like(triggered)
        factors, local = expected_level(
            lambda draw: process.start_levels(level, data, self.draws, draw),
            self.draws,
            np.add.reduceat(background, firsts, axis=1),
            np.add.reduceat(triggered, firsts, axis=1),
            level.cells_of(process.intensity) if isinstance(level, AdaptiveLevel) else None,
            float(segments.end[block == 0][-1]),
        )
        factors = factors[:, block] * recorded
        if trace is not None:
            factors = weigh_level(factors, trace, share, int((block == 0).sum()))
        return replace(outlook, level=factors, local=local)


def _segments(process: Process, sequence: int, edges: Floats) -> Segments:
    """Cut one sequence's future at the bins, the level's blocks and any gaps in the record."""
    window = process.data.select(sequence, sequence + 1).window
    cuts = [edges, window.gaps.ravel()]
    if process.level is not None and window.start[0] < window.end[0]:
        cuts.append(process.level.edges(window.start[0], window.end[0]))
    return window.segments(np.unique(np.concatenate(cuts)))


def _pattern(process: Process, outlook: Outlook) -> Floats:
    if len(outlook.cover) == 1 and not outlook.cover.is_spatial:
        return np.ones((outlook.bins, 1))
    pattern = process.intensity.remainder_pattern(outlook)
    return snapshot_pattern(process.intensity, outlook) if pattern is None else pattern


def _joined(tallies: list[Tally]) -> Tally:
    counts = sum((tally.counts for tally in tallies[1:]), tallies[0].counts)
    return Tally(counts, np.any([tally.exhausted for tally in tallies], axis=0))


def _path_means(counts: sparse.csr_array, groups: int) -> Floats:
    paths = np.arange(counts.shape[0])
    group = paths * groups // len(paths)
    return (sparse.csr_array((1 / np.bincount(group)[group], (group, paths))) @ counts).toarray()
