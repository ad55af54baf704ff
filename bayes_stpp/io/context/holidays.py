"""Holidays from the code of a country or a subdivision, or from a table of dates."""

import os
import re
import warnings

import numpy as np
import pandas as pd

from bayes_stpp.data.context import Context
from bayes_stpp.data.context.holidays import Holidays
from bayes_stpp.data.events import Events
from bayes_stpp.errors import DataWarning, InputError, listing
from bayes_stpp.io.context.auxiliary import AuxiliaryTable
from bayes_stpp.io.options import ReadOptions
from bayes_stpp.ops.arrays import Ints

#: A country's dates are stored for so many years past the record.
_YEARS_AHEAD = 30
#: The commonest names have effects of their own, and the rest share one.
_MOST_NAMES = 60
_CODE = re.compile(r"([A-Za-z]{2,3})(?:-([^./\\]+))?")
_NAMES = ("name", "holiday", "holiday_name", "title", "description", "label", "is_holiday")
_EXAMPLES = "Give a code such as US, US-NY or DE-BY, or a file of dates."


def read_holidays(events: Events, options: ReadOptions, notes: list[str]) -> Context:
    """Read ``options.holidays``, adding to ``notes`` what was found."""
    if not events.clock.dated:
        raise InputError("Holidays need dates, but these times are plain numbers.")
    given = options.holidays
    first, last = events.clock.local(np.array([events.window.since.min(), events.end]))
    if isinstance(given, str) and not os.path.exists(given) and (code := _CODE.fullmatch(given)):
        source, (days, names) = given, _of_country(code[1].upper(), code[2], first, last)
    elif isinstance(given, str) and not os.path.exists(given):
        raise InputError(f"The holidays {given!r} are neither a country nor a file. {_EXAMPLES}")
    else:
        table = AuxiliaryTable(given, events, options, notes)
        source, (days, names) = table.sheet.name, _of_table(table)
    kept = names.value_counts().index[:_MOST_NAMES]
    which, distinct = pd.factorize(names.where(names.isin(kept), "other"), sort=True)
    inside = len(np.unique(days[(days >= np.floor(first)) & (days < last)]))
    notes.append(f"Holidays of {source}: {inside:,} in the record.")
    if not inside:
        warnings.warn(
            f"No holiday of {source} falls in the record, so their effects cannot be learned and "
            "only widen the forecasts on those days.",
            DataWarning,
            stacklevel=2,
        )
    return {"holidays": Holidays(source, days, which.astype(np.int64), tuple(distinct))}


def _of_country(
    country: str, subdivision: str | None, first: float, last: float
) -> tuple[Ints, pd.Series]:
    import holidays

    if country not in (known := holidays.list_supported_countries()):
        raise InputError(f"No holidays are known for a country {country!r}. {_EXAMPLES}")
    if subdivision is not None and subdivision.upper() in known[country]:
        subdivision = subdivision.upper()
    since, until = pd.to_datetime([first, last], unit="D").year
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Some calendars end before the last year asked for.
            years = range(since - 1, until + _YEARS_AHEAD)
            found = holidays.country_holidays(country, subdivision, years, language="en_US")
    except NotImplementedError:
        raise InputError(
            f"{country} has no subdivision {subdivision!r}. It has: {listing(known[country])}."
        ) from None
    if not (dates := sorted(found)):
        raise InputError(f"No holidays of {country} are known for those years. {_EXAMPLES}")
    days = np.array(dates, dtype="datetime64[D]").astype(np.int64)
    return days, pd.Series([found.get_list(date)[0] for date in dates])


def _of_table(table: AuxiliaryTable) -> tuple[Ints, pd.Series]:
    """Read dates and any names. A date with no name shares its effect with that day in any year."""
    if not len(table.sheet.frame):
        raise InputError(f"{table.sheet.name} lists no holidays.")
    columns = table.time_columns()
    days = np.floor(table.events.clock.local(table.times(columns))).astype(np.int64)
    names = pd.Series(pd.to_datetime(days, unit="D").strftime("%m-%d"))
    if (column := table.find(*_NAMES)) is not None and column not in columns:
        text = table.text(column).fillna("").str.replace(r"\b(19|20)\d\d\b", "", regex=True)
        given = pd.Series(text.str.split().str.join(" ").to_numpy(dtype=object))
        is_named = given.str.contains(r"[^\W\d]")
        flags = pd.to_numeric(given.str.lower().replace({"false": "0", "true": "1"}), "coerce")
        if (flags == 0).any():  # A calendar of all days, which marks the holidays.
            return days[(flags > 0).to_numpy()], names[flags > 0]
        names = given.where(is_named & flags.isna(), names)
    return days, names
