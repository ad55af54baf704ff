"""Times that are spread over columns for the year, month, day, hour, minute and second."""

import numpy as np
import pandas as pd

from bayes_stpp.errors import InputError, listing
from bayes_stpp.io.formats.raw_table import RawTable, as_text
from bayes_stpp.io.parse import names
from bayes_stpp.io.parse.kinds import is_numeric, sample, sample_numbers
from bayes_stpp.io.parse.numbers import parse_numbers
from bayes_stpp.io.parse.stamps import month_number
from bayes_stpp.ops.arrays import Floats

_RANGES = {"month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59), "second": (0, 61)}
#: A column holds a part if this share of its cells could. The rest may be codes for unknown.
_PLAUSIBLE = 0.8
#: So many rows would show a day past the 7th, or an hour past noon, if the column had them.
TELLING_ROWS = 30


def find_parts(sheet: RawTable) -> dict[str, list[str]]:
    """List, for each part that a table has, the columns whose names suit it best."""
    candidates: dict[str, list[str]] = {part: [] for part in names.PARTS}
    for column in sheet.frame.columns:
        part = names.part_of(column)
        unrelated = names.has_word(column, "other") or names.has_word(column, "measure")
        if part and not unrelated and holds_part(sheet.frame[column], part):
            candidates[part].append(column)
    return {part: _best(sheet, found, part) for part, found in candidates.items() if found}


def _best(sheet: RawTable, columns: list[str], part: str) -> list[str]:
    def rank(column: str) -> tuple[bool, ...]:
        cells = sheet.frame[column]
        weekday = part == "day" and not (sample_numbers(cells) > 7).any()
        later = names.has_word(column, "later")
        return weekday, later, not names.is_named(column, part), not is_numeric(cells)

    ranks = {column: rank(column) for column in columns}
    return [column for column in columns if ranks[column] == min(ranks.values())]


def holds_part(column: pd.Series, part: str) -> bool:
    """Tell whether a column's cells could be this part of a time."""
    if part == "year":
        column = _ungrouped(sample(column))
    values = part_values(sample(column), part) if part == "month" else sample_numbers(column)
    if part == "year":
        plausible = ((values >= 1000) & (values <= 2200)) | ((values >= 0) & (values < 100))
    else:
        plausible = (values >= _RANGES[part][0]) & (values <= _RANGES[part][1])
    whole = (values % 1 == 0) | (part == "second")
    return len(values) > 0 and bool((plausible & whole).mean() >= _PLAUSIBLE)


def holds_packed_months(column: pd.Series) -> bool:
    """Tell whether a column that is named for the month holds numbers such as 202401."""
    if names.part_of(str(column.name)) != "month":
        return False
    cells = sample(column)
    return len(cells) > 0 and cells.str.fullmatch("(19|20)[0-9]{2}[01][0-9]").mean() >= _PLAUSIBLE


def part_values(column: pd.Series, part: str) -> Floats:
    """Read one part as numbers, with NaN where it is out of range. Months may be named."""
    if part == "month" and not is_numeric(column):
        codes, distinct = pd.factorize(as_text(column))
        values = np.array([month_number(text) or np.nan for text in distinct], dtype=float)[codes]
    else:
        values = parse_numbers(_ungrouped(column) if part == "year" else column, likely=",")
    low, high = _RANGES.get(part, (0, 9999))
    whole = (values % 1 == 0) | (part not in ("year", "month"))
    return np.where((values >= low) & (values <= high) & whole, values, np.nan)


def _ungrouped(years: pd.Series) -> pd.Series:
    """Undo the thousands mark that some portals put in a year, as in 2,024."""
    return as_text(years).str.replace(r"^([12])[^0-9]([0-9]{3})$", r"\1\2", regex=True)


def is_weekday(sheet: RawTable, month: str, day: str) -> bool:
    """Tell whether a column of days goes no further than 7 though the months go on."""
    days, months = sample_numbers(sheet.frame[day]), sample(sheet.frame[month])
    return len(days) >= TELLING_ROWS and months.nunique() > 1 and not (days > 7).any()


def in_order(columns: list[pd.Series]) -> list[pd.Series]:
    """Put the year, month and day first, if their names show that they came in another order."""
    found = [names.part_of(str(column.name)) for column in columns[:3]]
    if set(found) != set(names.PARTS[: len(found)]):
        return columns
    return [columns[found.index(part)] for part in names.PARTS[: len(found)]] + columns[3:]


def incomplete(sheet: RawTable, parts: dict[str, str]) -> InputError:
    """Build the error for parts that do not make a date."""
    found = listing(f"{part} ({column})" for part, column in parts.items())
    missing = " or ".join(part for part in names.PARTS[:3] if part not in parts)
    remedy = "Add the date, or name the columns with --time, in the order year, month, day, hour."
    if "year" in parts and "month" in parts:
        remedy += f" To count by the month, use --time '{parts['year']},{parts['month']}'."
    return InputError(f"{sheet.name} has parts of a time, {found}, but no {missing}. {remedy}")
