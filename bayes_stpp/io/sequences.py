"""Benchmark files that hold one whole sequence in each JSON record."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_stpp.errors import InputError
from bayes_stpp.io.sheet import Sheet

#: The fields of EasyTPP, then of Seahorse.
_TIMES, _MARKS, _PLACES = ("time_since_start", "times"), ("type_event", "marks"), ("locations",)


def unpack_sequences(records: list[dict[str, Any]], name: str) -> Sheet | None:
    """Give each event a row; return ``None`` if the records are not sequences."""

    def key(names: tuple[str, ...]) -> str | None:
        return next((n for n in names if records and isinstance(records[0].get(n), list)), None)

    times, marks, places = key(_TIMES), key(_MARKS), key(_PLACES)
    if times is None:
        return None
    fields = {"time": times, "mark": marks, "place": places}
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
        if any(not isinstance(place, list) or len(place) != 2 for place in columns["place"]):
            raise InputError(f"Every location in {name} must be a pair of numbers.")
        frame[["x", "y"]] = columns["place"]
    frame.index += 1
    return Sheet(name, frame, hints={"own_windows": True, "time_format": "number"})
