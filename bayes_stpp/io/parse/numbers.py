"""Numbers from text, with the decimal mark decided from the whole column."""

import contextlib
import re

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_stpp.errors import InputError
from bayes_stpp.io.formats.raw_table import as_text
from bayes_stpp.ops.arrays import Floats

_PART = r"([0-9]+(?:[.,][0-9]+)?)"
_ANGLE = re.compile(
    rf"([NSEW])?\s*(-)?{_PART}(?:[°º˚度:d\s]+(?:{_PART}(?:['′’分:m\s]+(?:{_PART}\s*"
    r"(?:\"|″|”|''|′′|秒)?)?)?)?)?\s*([NSEW])?"
)
#: What shows that a cell is an angle and not a plain number.
MARKED_ANGLE = r"[°º˚′度]|\d\s*[NSEW]$|^[NSEW]\s*\d|^-?\d+:\d+:\d"


def parse_numbers(
    column: pd.Series, decimal: str | None = None, likely: str | None = None
) -> Floats:
    """Read a column as floats, with NaN where a cell is not a finite number.

    ``decimal`` is the user's word on the decimal mark. ``likely`` settles only a column in which
    every comma, as in 1,234, could equally group thousands.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be . or , and not {decimal!r}.")
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        text = as_text(column)
        values = _plain(text) if decimal != "," else None
        if values is None:
            text = text.str.replace("^['=]|[\"'’ \u00a0\u202f\u2009]", "", regex=True)
            text = text.str.normalize("NFKC").str.replace("[−–]", "-", regex=True)
            mark = decimal or _decimal_mark(text, likely)
            values = _plain(_standard(text, mark), strict=False)
    assert values is not None
    return np.where(np.isfinite(values), values, np.nan)


def _plain(text: pd.Series, strict: bool = True) -> Floats | None:
    with contextlib.suppress(pa.ArrowInvalid):  # The usual column needs no look at each cell.
        return pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False)
    number = text.str.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
    if strict and not (number | (text == "")).all():
        return None
    # Arrow's conversion is correctly rounded, so text and binary files give the same floats.
    return pa.array(text.where(number)).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _grouped(separator: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}(\{separator}\d{{3}})+"


def _decimal_mark(text: pd.Series, likely: str | None) -> str | None:
    """Return the column's decimal mark, or ``None`` if it mixes both and groups no thousands."""

    def shows(mark: str, other: str) -> bool:
        decimal = text.str.fullmatch(rf"[-+]?[\d\{other}]*\{mark}\d+([eE][-+]?\d+)?")
        twice = text.str.fullmatch(rf"{_grouped(other)}\{other}\d{{3}}")
        return bool(((decimal & ~text.str.fullmatch(_grouped(mark))) | twice).any())

    comma, point = shows(",", "."), shows(".", ",")
    if comma != point:
        return "," if comma else "."
    doubtful = text[text.str.fullmatch(_grouped(","))]
    if comma or not len(doubtful) or likely == ",":
        return None
    raise InputError(
        f"In the column {text.name}, {doubtful.iloc[0]} could have a decimal comma or grouped "
        "thousands. Name the decimal mark with --decimal."
    )


def _standard(text: pd.Series, mark: str | None) -> pd.Series:
    if mark is not None:
        other = "." if mark == "," else ","
        grouped = text.str.fullmatch(rf"{_grouped(other)}(\{mark}\d*)?")
        text = text.mask(grouped, text.str.replace(other, "", regex=False))
    return text if mark == "." else text.str.replace(",", ".", regex=False)


def parse_angles(column: pd.Series) -> Floats:
    """Read degrees, also as 41°52'N or 87.6 W. A comma can only be a decimal mark."""
    if column.dtype.kind in "biuf":
        return parse_numbers(column)
    text = as_text(column)
    if (plain := _plain(text)) is not None:
        return np.where(np.isfinite(plain), plain, np.nan)
    marked = text.str.contains(MARKED_ANGLE).to_numpy(dtype=bool)
    values = parse_numbers(text.mask(marked, "").str.replace(",", ".", regex=False))
    for row in np.flatnonzero(marked):
        if found := _ANGLE.fullmatch(text.iloc[row].replace("−", "-")):
            parts = [float((part or "0").replace(",", ".")) for part in found.group(3, 4, 5)]
            negative = found[2] or (found[1] or found[6]) in ("S", "W")
            if max(parts[1:]) <= 60:
                values[row] = np.dot(parts, [1, 1 / 60, 1 / 3600]) * (-1 if negative else 1)
    return values
