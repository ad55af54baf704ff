"""What a column holds, judged from a sample of its cells."""

import numpy as np
import pandas as pd

from bayes_stpp.io.formats.raw_table import as_text, is_blank
from bayes_stpp.io.parse.stamps import MONTH_ONLY, NO_DATE, UNDECIDED, YEAR_FIRST, parse_stamp
from bayes_stpp.ops.arrays import Floats

#: The dates that spreadsheets attach to a bare time of day.
_DUMMY_DATES = ((1899, 12, 30), (1899, 12, 31), (1900, 1, 1), (1904, 1, 1))
_HOUR = 3600e6


def sample(column: pd.Series) -> pd.Series:
    """Return a few hundred filled cells as text, from all through a column."""
    text = as_text(column.iloc[:: max(len(column) // 300, 1)])
    return text[~is_blank(text)]


def sample_numbers(column: pd.Series) -> Floats:
    """Return the sample as numbers, with NaN for the cells that are not."""
    text = sample(column).str.replace(",", ".", regex=False)
    number = text.str.fullmatch(r"[-+]?[0-9]{1,20}(\.[0-9]*)?([eE][-+]?0[0-9]?)?")
    return np.array([float(cell) for cell in text.where(number, "nan")])


def is_numeric(column: pd.Series) -> bool:
    """Tell whether most of a column's cells are numbers."""
    pattern = r"[-+]?(\d+|\d{1,3}([., ]\d{3})+)?([.,]\d*)?([eE][-+]?\d+)?"
    cells = sample(column)
    # With dots, 1.10.2020 is a date, but neither pattern of digits above can match it.
    return column.dtype.kind in "iuf" or (
        len(cells) > 0 and cells.str.fullmatch(pattern).mean() > 0.5
    )


def time_kind(column: pd.Series) -> str:
    """Classify a column: ``stamp``, ``date``, ``month``, ``time`` of day, ``number``, ``other``."""
    if is_numeric(column):
        return "number"
    if column.dtype.kind == "m":
        return "time"
    stamps = [parse_stamp(text) for text in sample(column)]
    dated = [s for s in stamps if s.order in (YEAR_FIRST, UNDECIDED) and s[1:4] not in _DUMMY_DATES]
    if len(dated) > len(stamps) / 2:
        return "stamp" if any(stamp.time > 0 for stamp in dated) else "date"
    if sum(stamp.order == MONTH_ONLY for stamp in stamps) > len(stamps) / 2:
        return "month"
    timed = [s for s in stamps if s.time >= 0 and (s.order == NO_DATE or s[1:4] in _DUMMY_DATES)]
    return "time" if len(timed) > len(stamps) / 2 else "other"


def is_one_hour(times_of_day: Floats) -> bool:
    """Tell whether times of day, in microseconds, are one midnight as seen from another zone."""
    distinct = np.unique(times_of_day[~np.isnan(times_of_day)])
    on_quarters = len(distinct) > 0 and not (distinct % (_HOUR / 4)).any()
    return on_quarters and np.diff(distinct).tolist() in ([], [_HOUR], [23 * _HOUR])


def holds_shifted_dates(column: pd.Series) -> bool:
    """Tell whether a column's stamps are dates with a dummy time of day, such as 05:00 UTC."""
    return is_one_hour(np.array([parse_stamp(text).time for text in sample(column)]))
