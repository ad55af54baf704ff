"""Files out: written whole or not at all, with users' text kept as text."""

import csv
import gzip
import io
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from bayes_stpp.data.clock import Clock
from bayes_stpp.errors import InputError, listing
from bayes_stpp.ops.arrays import Floats

PathLike = str | os.PathLike[str]
TABLE_ENDINGS = (".csv", ".csv.gz", ".tsv", ".parquet", ".xlsx", ".json")
_SPREADSHEET_ROWS = 1_048_575
#: A spreadsheet would run such a cell as a formula, unless it is just a signed number.
_FORMULA = re.compile(r"(?![-+]?[\d.,]*$)\s*[-=+@]")


def _scratch(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")


@contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file whose content replaces ``path`` only once all of it is safely on disk."""
    target = Path(os.path.realpath(path))
    scratch = _scratch(target)
    try:
        if Path(path).exists() and not Path(path).is_file():  # A device cannot be replaced.
            with open(path, "wb") as file:
                yield file
            return
        try:
            with open(scratch, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
        finally:
            if scratch.exists():
                scratch.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def check_writable(path: PathLike, endings: tuple[str, ...] = ()) -> None:
    """Find out before the work starts that its result could not be written."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {Path(path).parent} does not exist.")
    if Path(path).exists() and not Path(path).is_file():
        return
    if endings and not str(path).lower().endswith(endings):
        raise InputError(f"Cannot tell the format of {path}. End it with {listing(endings)}.")
    try:
        (scratch := _scratch(target)).touch(exist_ok=False)
        scratch.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table in the format that the file's ending names."""
    check_writable(path, TABLE_ENDINGS)
    name = str(path).lower()
    with atomic(path) as file:
        if name.endswith(".parquet"):
            frame.to_parquet(file, index=False)
        elif name.endswith(".xlsx"):
            file.write(_workbook(frame))
        elif name.endswith(".json"):
            file.write(json_text(frame).encode())
        else:
            content = csv_text(frame, "\t" if name.endswith(".tsv") else ",").encode()
            file.write(gzip.compress(content) if name.endswith(".gz") else content)


def json_text(frame: pd.DataFrame) -> str:
    """Write rows as JSON objects, with times on their own clock."""
    dates = [name for name in frame if frame[name].dtype.kind == "M"]
    written = frame.assign(**{name: frame[name].map(pd.Timestamp.isoformat) for name in dates})
    return written.to_json(orient="records", double_precision=15)


def csv_text(frame: pd.DataFrame, separator: str = ",") -> str:
    """Write CSV, putting an apostrophe before text that a spreadsheet would run."""

    def guard(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    texts = {name: frame[name].map(guard) for name in frame if frame[name].dtype.kind in "OUT"}
    guarded = frame.assign(**texts).rename(columns=guard)
    layout: dict[str, Any] = {"index": False, "sep": separator, "lineterminator": "\n"}
    text = guarded.to_csv(**layout)
    # The writer quotes only its own line ending, but readers also end a row at a carriage return.
    return guarded.to_csv(**layout, quoting=csv.QUOTE_NONNUMERIC) if "\r" in text else text


def aligned(frame: pd.DataFrame, number: Callable[[float], str] = "{:.3g}".format) -> str:
    """Lay out a table for reading, with numbers to the right and text to the left."""
    columns = []
    for name, values in [("", frame.index.astype(str)), *frame.items()]:
        numeric = values.dtype.kind in "iuf"
        cells = [str(name), *(number(value) if numeric else str(value) for value in values)]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in cells])
    return "\n".join("   ".join(row).rstrip() for row in zip(*columns, strict=True))


def _workbook(frame: pd.DataFrame) -> bytes:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(frame) > _SPREADSHEET_ROWS:
        raise InputError(f"{len(frame):,} rows do not fit in a workbook. Write CSV or Parquet.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if isinstance(value, pd.Timestamp):
            return value.tz_localize(None)
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"
        return text

    for row in (frame.columns, *frame.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    book.save(content := io.BytesIO())
    return content.getvalue()


def netcdf_times(clock: Clock, times: Floats) -> np.ndarray:
    """Express times as netCDF can hold them: on the local clock, with no offset."""
    stamps = clock.stamps(times)
    return (stamps.tz_localize(None) if isinstance(stamps, pd.DatetimeIndex) else stamps).to_numpy()
