"""CSV and its kin, with the separator and the header found from the text."""

import csv
import io
import itertools
import re

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from bayes_stpp.errors import InputError
from bayes_stpp.io.formats.raw_table import (
    RawTable,
    check_rows,
    column_names,
    find_header,
    from_rows,
)

_SEPARATORS, _SAMPLE_ROWS = ("\t", ";", "|", ",", " "), 100


def read_delimited(text: str, name: str) -> RawTable:
    """Read separated values as text."""
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    text = text.rstrip("\n")
    lines = text.count("\n") + 1
    check_rows(lines - 1, name)
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own way of naming the separator.
        text = text[declared.end() - 1 :]
    head = text[:1_000_000].split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]
    separator = declared[1] if declared else max(_SEPARATORS, key=lambda s: _fitness(head, s))
    sheet = _regular(text, name, separator, _sample(head, separator), lines)
    sheet = sheet or _irregular(text, name, separator)
    sheet.decimal = "," if separator == ";" else None
    return sheet


def _sample(lines: list[str], separator: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _fitness(lines: list[str], separator: str) -> float:
    """Score a separator by the share of rows that it cuts as it cuts the header."""
    rows = _sample(lines, separator)
    if (top := find_header(rows)) is None:
        return -1
    width, body = len(rows[top]), [row for row in rows[top:] if row]
    exact = sum(len(row) == width for row in body) / len(body)
    if width == 1:
        return 0.1 * exact
    if separator == " ":  # Spaces are a last resort: they also part the words of one column.
        return 0.2 if exact == 1 and ":" not in "".join(lines[top + 1 :]) else -1
    near = sum(1 < len(row) <= width or not "".join(row[width:]) for row in body if len(row) > 1)
    return exact + near / len(body)


def _regular(
    text: str, name: str, separator: str, head: list[list[str]], lines: int
) -> RawTable | None:
    """Read quickly the usual file: the header first, then one full row on every line."""
    if separator == " " or find_header(head) != 0 or f'{separator} "' in text:
        return None
    names = column_names(head[0])
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=names, skip_rows=1),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != lines - 1 or text.count('"') % 2:
        return None
    frame = table.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
    frame.index += 2
    return RawTable(name, frame[(frame != "").any(axis=1)])


def _irregular(text: str, name: str, separator: str) -> RawTable:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    lines, line = [], 1
    try:
        for row in reader:
            if reader.line_num > line and _swallows_rows(row, separator, rows):
                raise csv.Error("a quote is never closed")
            rows.append(row)
            lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Cannot read line {line:,} of {name}: {error}. Look for a stray quotation mark there."
        ) from None
    return from_rows(name, rows, lines)


def _swallows_rows(row: list[str], separator: str, earlier: list[list[str]]) -> bool:
    """Tell a stray quote from a cell of several lines: its later lines look like whole rows."""
    cuts = max(map(len, earlier[-5:]), default=1) - 1
    inner = itertools.chain.from_iterable(cell.split("\n")[1:] for cell in row)
    return any(line.count(separator) >= cuts and re.search(r"\d[-/.:]\d", line) for line in inner)
