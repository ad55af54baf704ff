"""A table as a file gave it, before any cell is interpreted."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayes_stpp.errors import InputError, unknown

#: The most rows in one table.
MAX_ROWS = 50_000_000
#: What exports write for a missing value.
BLANKS = ("", "na", "n/a", "nan", "nat", "null", "none", "-", "--", "?", ".", "#n/a", "\\n")
_DATA_CELL = re.compile(r"[-+−(]?\d[\d\s.,:/eET+Z)-]*([AaPp][Mm])?|[-+]?[.,]\d+")
_UNIT = re.compile(
    r"(?i)[-–%]|[(\[].*[)\]]|°.?|deg(rees?)?([ _].*)?|utc|gmt|[ymdh:/. -]{8,}|[kcm]?m(/[sh])?|hpa"
)


@dataclass(eq=False)
class RawTable:
    """Rows indexed by their line in the file, or by their position from 1.

    Attributes
    ----------
    broken
        The text of rows that have more cells than the header, by line.
    hints
        Options that the file's format settles, such as its coordinate system.
    decimal
        The decimal mark that the file's separator suggests.
    code_page
        The encoding, if it had to be guessed.
    from_1904
        Whether it is from a workbook that numbers its days from 1904.
    """

    name: str
    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    broken: dict[int, str] = field(default_factory=dict)
    hints: dict[str, Any] = field(default_factory=dict)
    decimal: str | None = None
    code_page: str | None = None
    from_1904: bool = False

    def find(self, name: str) -> str | None:
        """Find a column by name, whatever its case, spacing and accents."""
        if name in self.frame:
            return name
        return next((c for c in self.frame.columns if squash(c) == squash(name) != ""), None)

    def column(self, name: str) -> str:
        """Find a column that must be there."""
        if (found := self.find(name)) is None:
            raise unknown(f"column in {self.name}:", name, self.frame.columns)
        return found


def check_rows(count: int, name: object) -> None:
    """Refuse a table with more rows than the limit."""
    if count > MAX_ROWS:
        raise InputError(
            f"{name} has at least {count:,} rows, past the limit of {MAX_ROWS:,}. Export a "
            "shorter period or a smaller area."
        )


def words(name: str) -> list[str]:
    """Split a name into lower-case words without accents."""
    text = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    plain = "".join(letter for letter in text if not unicodedata.combining(letter))
    return re.findall(r"[^\W_]+", plain.casefold().replace("ł", "l"))


def squash(name: str) -> str:
    """Reduce a name to its letters and digits."""
    return "".join(words(name))


def as_text(column: pd.Series) -> pd.Series:
    """Return trimmed text, with "" for missing cells and no ".0" on whole numbers."""
    if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all() and column.abs().max() < 2**63:
        column = column.astype("Int64")
    try:
        text = column.astype("string[pyarrow]")
    except (ValueError, TypeError, NotImplementedError):
        text = (
            column.astype(object).map(_lenient_text, na_action="ignore").astype("string[pyarrow]")
        )
    return text.fillna("").str.strip()


def _lenient_text(cell: Any) -> str:
    """Write a cell that holds bytes, half an emoji or a list."""
    content = cell if isinstance(cell, bytes) else str(cell).encode(errors="replace")
    return content.decode(errors="replace")


def is_blank(text: pd.Series) -> pd.Series:
    """Tell which cells of :func:`as_text` stand for a missing value."""
    return text.str.lower().isin(BLANKS)


def column_names(header: Iterable[Any]) -> list[str]:
    """Trim names, and make blank or repeated ones distinct."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, start=1):
        name = base = " ".join(str(cell).split()) or f"column {position}"
        while name in names:
            name = f"{base} ({position})" if name == base else f"{name}'"
        names[name] = None
    return list(names)


def find_header(rows: Sequence[Sequence[str]]) -> int | None:
    """Find the header among a table's first rows, below any title."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    data = [[bool(_DATA_CELL.fullmatch(cell)) for cell in row] for row in filled]
    widths = Counter(len(row) for row, kinds in zip(filled, data, strict=True) if any(kinds))
    usual = (
        max(widths, key=lambda w: (widths[w], w)) if widths else max(map(len, filled), default=0)
    )
    wide = [i for i, row in enumerate(filled) if row and len(row) >= 0.6 * usual]
    first_data = next((i for i in wide if any(data[i]) and len(filled[i]) >= usual), len(rows))
    texts = [i for i in wide if i < first_data and not any(data[i])]
    if len(texts) > 1 and _are_units(filled[texts[-1]], filled[texts[-2]]):
        texts.pop()
    if texts:
        # A title may have commas too, but stands apart from the table or has fewer cells.
        widest = [i for i in texts if len(filled[i]) == max(len(filled[i]) for i in texts)]
        return widest[-1] if widths else widest[0]
    # Columns named by numbers, such as sensors, are a header if some name stands over data.
    if len(wide) > 1 and len(data[wide[0]]) == len(data[wide[1]]):
        over = zip(data[wide[0]], data[wide[1]], strict=True)
        if any(below and not above for above, below in over):
            return wide[0]
    return None


def _are_units(cells: Sequence[str], above: Sequence[str]) -> bool:
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    return len(above) >= len(cells) and units > len(cells) / 2


def from_rows(name: str, rows: Sequence[Sequence[str]], lines: Sequence[int]) -> RawTable:
    """Build a sheet from rows of text. Short rows are padded, and empty ones passed over."""
    top = find_header(rows[:100])
    if top is None:
        raise InputError(f"{name} has no header. Add a first row that names the columns.")
    header, kept, broken = list(rows[top]), {}, {}
    for line, row in zip(lines[top + 1 :], rows[top + 1 :], strict=True):
        if "".join(row[len(header) :]).strip():
            broken[line] = " | ".join(row)
        elif "".join(row).strip():
            kept[line] = [*row[: len(header)], *[""] * (len(header) - len(row))]
    frame = pd.DataFrame(list(kept.values()), list(kept), column_names(header), "string[pyarrow]")
    titled = any("".join(row).strip() for row in rows[:top])
    notes = [f"The header of {name} is on line {lines[top]}; what is above it was passed over."]
    return RawTable(name, frame, notes if titled else [], broken)
