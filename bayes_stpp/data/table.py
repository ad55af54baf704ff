"""Events as one float array in model units: the value that a point process takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_stpp.ops.arrays import Floats, Ints

COLUMNS = ("time", "x", "y", "mark", "magnitude", "sequence")


@dataclass(frozen=True, eq=False)
class Table:
    """An ``[events, 6]`` array with the columns in ``COLUMNS``. Unused columns hold zero.

    Time is in days, x and y in kilometres, and marks and sequences are numbered from 0.
    In binned data a row stands for ``counts`` events, at the start of their bin.
    """

    values: Floats
    counts: Ints | None = None

    @classmethod
    def of(
        cls, time: Any, xy: Any = 0.0, mark: Any = 0, magnitude: Any = 0.0, sequence: Any = 0
    ) -> "Table":
        """Assemble a table from columns, broadcasting scalars."""
        values = np.empty((len(time), len(COLUMNS)))
        values[:, 0], values[:, 1:3], values[:, 3] = time, xy, mark
        values[:, 4], values[:, 5] = magnitude, sequence
        return cls(values)

    @classmethod
    def join(cls, tables: Sequence["Table"]) -> "Table":
        """Stack tables in the order given."""
        values = np.concatenate([np.empty((0, len(COLUMNS))), *(t.values for t in tables)])
        if all(table.counts is None for table in tables):
            return cls(values)
        return cls(values, np.concatenate([table.weights for table in tables]))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Table":
        counts = None if self.counts is None else self.counts[rows]
        if isinstance(rows, np.ndarray):  # Several times faster than NumPy's general indexing.
            rows = np.flatnonzero(rows) if rows.dtype == bool else rows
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
        step, gap = np.diff(self.values[:, 5]), np.diff(self.values[:, 0])
        if ((step > 0) | ((step == 0) & (gap > 0))).all():
            return self
        return self[np.lexsort(self.values[:, [4, 3, 2, 1, 0, 5]].T)]

    def in_sequence(self, sequence: Any) -> "Table":
        """Return the same events under other sequence numbers."""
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
