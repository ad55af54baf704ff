"""Workbooks, of which only the filled cells take memory."""

import datetime
import io
import re
import warnings
from typing import Any

from bayes_stpp.errors import InputError, listing, unknown
from bayes_stpp.io.formats import files
from bayes_stpp.io.formats.raw_table import RawTable, check_rows, from_rows

#: The text of the filled cells, by line and then by column.
_Cells = dict[int, dict[int, str]]
#: Blank columns are kept up to this one, so that the names of unnamed columns give their place.
_NEAR_COLUMNS = 64
_CELL_BYTES = 8


def read_workbook(content: bytes, name: str, wanted: str | None) -> RawTable:
    """Read the ``wanted`` sheet, or the only one with much in it."""
    import openpyxl

    pages: dict[str, _Cells] = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for page in book.worksheets:
                if page.title == wanted or (wanted is None and page.sheet_state == "visible"):
                    pages[page.title] = _filled(page, name)
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl has no error of its own for damage, and raises a dozen others.
        raise InputError(f"{name} is a damaged workbook or zip file. Fetch it again.") from None
    if wanted is not None and wanted not in pages:
        raise unknown(f"sheet in {name}:", wanted, book.sheetnames)
    title = _main_page(pages, name)
    cells = pages[title]
    used = {column for row in cells.values() for column in row}
    columns = sorted(used.union(range(min(max(used), _NEAR_COLUMNS))))
    files.check_bytes(len(cells) * len(columns) * _CELL_BYTES, name)
    rows = [[row.get(column, "") for column in columns] for row in cells.values()]
    sheet = from_rows(name, rows, list(cells))
    sheet.from_1904 = book.epoch.year == 1904
    if len(book.sheetnames) > 1:
        sheet.notes.append(f"Of the sheets in {name}, only {title!r} was read (see --sheet).")
    return sheet


def _filled(page: Any, name: str) -> _Cells:
    page.reset_dimensions()  # Some programs declare too small a range.
    cells: _Cells = {}
    for line, row in enumerate(page.values, start=1):
        if not row:
            check_rows(line, name)
        elif filled := {i: _text(v) for i, v in enumerate(row) if v is not None and v != ""}:
            cells[line] = filled
    return cells


def _main_page(pages: dict[str, _Cells], name: str) -> str:
    counts = {title: sum(map(len, cells.values())) for title, cells in pages.items()}
    if not any(counts.values()):
        raise InputError(f"{name} is empty.")
    rivals = [title for title, count in counts.items() if count > max(counts.values()) / 5]
    if len(rivals) > 1:
        raise InputError(f"{name} has several sheets: {listing(rivals)}. Choose one with --sheet.")
    return rivals[0]


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = (datetime.datetime.min + value % datetime.timedelta(days=1)).time()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from being mistaken for grouped thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).removesuffix(".0")
    return str(value)
