"""The tables that events came from, kept so that another of their columns can be read later."""

import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

from bayes_stpp.data.events import Events
from bayes_stpp.errors import DataWarning, InputError
from bayes_stpp.io.formats.raw_table import RawTable, as_text
from bayes_stpp.io.formats.tables import Source, read_sheet
from bayes_stpp.io.options import ReadOptions
from bayes_stpp.io.reader import EventReader


@dataclass(frozen=True, eq=False, repr=False)
class EventSource:
    """Paths or tables in memory, how they were read, and the names of their columns."""

    tables: tuple[Source, ...]
    options: ReadOptions
    header: tuple[str, ...]

    @classmethod
    def of(
        cls, sources: list[Source], options: ReadOptions, first: RawTable
    ) -> "EventSource | None":
        """Remember the sources, unless one is a pipe, which cannot be read twice."""
        tables = []
        for source in sources:
            is_path = isinstance(source, str | os.PathLike)
            if is_path and not os.path.isfile(source):
                return None
            tables.append(os.path.abspath(source) if is_path else source)
        return cls(tuple(tables), options, tuple(map(str, first.frame.columns)))

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers get the paths, but not a copy of a whole table.
        if all(isinstance(table, str) for table in self.tables):
            return EventSource, (self.tables, self.options, self.header)
        return _nothing, ()

    def labelled(self, column: str, like: Events) -> Events:
        """Read the rows that have a value in ``column``, with that value as their sequence."""
        options = replace(self.options, sequence=column, own_windows=False, exclude_gaps=False)
        with warnings.catch_warnings():  # The first reading gave them.
            warnings.simplefilter("ignore", DataWarning)
            sheets = [read_sheet(table, options) for table in self.tables]
            reader = EventReader(sheets, options, like)
            if (as_text(reader.rows.column(column)) == "").all():
                raise InputError(f"The column {column!r} of {reader.name} is empty. Name another.")
            return reader.read()


def _nothing() -> None:
    return None
