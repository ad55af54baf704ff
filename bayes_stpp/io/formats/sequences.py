"""Benchmark files that hold one whole sequence in each JSON record."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_stpp.errors import InputError
from bayes_stpp.io.formats.raw_table import RawTable

#: The fields of EasyTPP, then of Seahorse.
_TIMES, _MARKS, _PLACES = ("time_since_start", "times"), ("type_event", "marks"), ("locations",)
_HINTS = {"own_windows": True, "time_format": "number"}


def unpack_sequences(records: list[dict[str, Any]], name: str) -> RawTable | None:
    """Give each event a row; return ``None`` if the records are not sequences."""

    def key(names: tuple[str, ...]) -> str | None:
        return next((n for n in names if records and isinstance(records[0].get(n), list)), None)

    if key(("events",)):
        return _from_objects(records, name)
    times, marks, places = key(_TIMES), key(_MARKS), key(_PLACES)
    if times is None:
        return None
    fields = {"time": times, "mark": marks, "place": places}
    _check_lists(records, [field for field in fields.values() if field], name)
    for number, record in enumerate(records, start=1):
        lengths = {f: len(record.get(f) or []) for f in fields.values() if f}
        if len(set(lengths.values())) > 1:
            raise InputError(
                f"In sequence {number} of {name}, the lists differ in length: {lengths}."
            )
    columns = {c: [v for r in records for v in r.get(f) or []] for c, f in fields.items() if f}
    frame = pd.DataFrame({column: columns[column] for column in columns if column != "place"})
    frame["sequence"] = np.repeat(range(len(records)), [len(r.get(times) or []) for r in records])
    if places:
        if not all(map(_is_pair, columns["place"])):
            raise InputError(f"Every location in {name} must be a pair of numbers.")
        frame[["x", "y"]] = columns["place"]
    frame.index += 1
    return RawTable(name, frame, hints=dict(_HINTS))


def _is_pair(place: Any) -> bool:
    is_flat = isinstance(place, list) and not any(isinstance(v, list | dict) for v in place)
    return is_flat and len(place) == 2


def _check_lists(records: list[dict[str, Any]], fields: list[str], name: str) -> None:
    for number, record in enumerate(records, start=1):
        for field in fields:
            if not isinstance(record.get(field) or [], list):
                raise InputError(f"In sequence {number} of {name}, {field} must be a list.")


def _from_objects(records: list[dict[str, Any]], name: str) -> RawTable:
    """Read Seahorse's published layout, in which ``events`` lists objects with t, x and y."""
    _check_lists(records, ["events"], name)
    events = [event for record in records for event in record.get("events") or []]
    if not all(isinstance(event, dict) for event in events):
        raise InputError(f"Every entry of events in {name} must be an object, with t, x and y.")
    frame = pd.DataFrame(events, index=range(1, len(events) + 1))
    lengths = [len(record.get("events") or []) for record in records]
    frame["sequence"] = np.repeat(range(len(records)), lengths)
    return RawTable(name, frame, hints=dict(_HINTS) if "t" in frame else {})
