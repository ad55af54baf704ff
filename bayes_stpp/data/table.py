"""Events as one float array in model units: the value that a point process takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_stpp.ops.arrays import Floats, Ints

COLUMNS = ("time", "x", "y", "mark", "magnitude", "sequence")
#: Long tables are filled this many rows at a time, which stay in the cache from column to column.
_CACHED_ROWS = 8192


@dataclass(frozen=True, eq=False)
class Table:
    """An ``[events, 6]`` array with the columns in ``COLUMNS``. Unused columns hold zero.

    Time is in days, x and y in kilometres, and marks and sequences are numbered from 0.
    In binned data a row stands for ``counts`` events, at the start of their bin.

    Attributes
    ----------
    values
        The array, whose columns are time, x, y, mark, magnitude and sequence.
    counts
        The events that each row stands for; ``None`` for single events.

    Examples
    --------
    >>> stpp.Table.of([0.5, 2.0], mark=1).mark.tolist()
    [1, 1]
    """

    values: Floats
    counts: Ints | None = None

    @classmethod
    def of(
        cls, time: Any, xy: Any = 0.0, mark: Any = 0, magnitude: Any = 0.0, sequence: Any = 0
    ) -> "Table":
        """Assemble a table from columns, broadcasting scalars."""
        values = np.empty((len(time), len(COLUMNS)))
        columns = ((0, time), (slice(1, 3), xy), (3, mark), (4, magnitude), (5, sequence))
        if len(time) <= _CACHED_ROWS:
            for column, given in columns:
                values[:, column] = given
            return cls(values)
        whole = [(c, np.broadcast_to(given, values[:, c].shape)) for c, given in columns]
        for first in range(0, len(time), _CACHED_ROWS):
            rows = slice(first, first + _CACHED_ROWS)
            for column, given in whole:
                values[rows, column] = given[rows]
        return cls(values)

    @classmethod
    def of_times(cls, time: Floats) -> "Table":
        """Hold one sequence's bare times. The array becomes the table's, and must not change."""
        values = np.empty((len(time), len(COLUMNS)))
        for first in range(0, len(time), _CACHED_ROWS):
            rows = slice(first, first + _CACHED_ROWS)
            values[rows] = 0.0
            values[rows, 0] = time[rows]
        table = cls(values)
        # Reading a column back from a long table would take longer than writing it did.
        vars(table).update(time=time, sequence=np.zeros(len(time), np.int64))
        return table

    @classmethod
    def join(cls, tables: Sequence["Table"]) -> "Table":
        """Stack tables in the order given."""
        if len(tables) == 1:
            return tables[0]
        values = np.concatenate([np.empty((0, len(COLUMNS))), *(t.values for t in tables)])
        if all(table.counts is None for table in tables):
            return cls(values)
        return cls(values, np.concatenate([table.weights for table in tables]))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Table":
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            if len(rows) == len(self) and rows.all():
                return self
            rows = np.flatnonzero(rows)
            if len(rows) > _CACHED_ROWS and rows[-1] - rows[0] < len(rows):
                rows = slice(rows[0], rows[-1] + 1)  # A stretch of a long table needs no copy.
        counts = None if self.counts is None else self.counts[rows]
        if isinstance(rows, np.ndarray):  # Several times faster than NumPy's general indexing.
            return Table(self.values.take(rows, 0), counts)
        return Table(self.values[rows], counts)

    @property
    def weights(self) -> Ints:
        """The number of events that each row stands for."""
        return np.ones(len(self), dtype=np.int64) if self.counts is None else self.counts

    def tally(self, groups: Ints, size: int) -> Ints:
        """Count the events in each of ``size`` groups. Rows of group -1 are left out."""
        return np.bincount(groups + 1, self.counts, size + 1)[1:].astype(np.int64)

    def sorted(self) -> "Table":
        """Order by sequence and time, breaking ties by the other columns and never by position."""
        if _ascends(self.sequence, self.time):
            return self
        order = np.argsort(self.time)
        order = order[np.argsort(self.sequence[order], kind="stable")]
        if not _ascends(self.sequence[order], self.time[order]):
            order = np.lexsort(self.values[:, [4, 3, 2, 1, 0, 5]].T)
        return self[order]

    def in_sequence(self, sequence: Any) -> "Table":
        """Return the same events under other sequence numbers."""
        if np.ndim(sequence) == 0 and (self.sequence == sequence).all():
            return self
        values = self.values.copy()
        values[:, 5] = sequence
        return Table(values, self.counts)

    @cached_property
    def time(self) -> Floats:
        """Times, ``[events]``."""
        return self.values[:, 0].copy()

    @cached_property
    def xy(self) -> Floats:
        """Places, ``[events, 2]``."""
        return self.values[:, 1:3].copy()

    @cached_property
    def mark(self) -> Ints:
        """Mark numbers, ``[events]``."""
        return self.values[:, 3].astype(np.int64)

    @cached_property
    def magnitude(self) -> Floats:
        """Magnitudes, ``[events]``."""
        return self.values[:, 4].copy()

    @cached_property
    def sequence(self) -> Ints:
        """Sequence numbers, ``[events]``."""
        return self.values[:, 5].astype(np.int64)


def _ascends(sequence: Ints, time: Floats) -> bool:
    """Tell whether rows are in order of sequence and time, with no ties."""
    same = sequence[1:] == sequence[:-1]
    return bool(((sequence[1:] > sequence[:-1]) | (same & (time[1:] > time[:-1]))).all())
