"""The one path from any file, or a table in memory, to a :class:`RawTable`."""

import os
import re
from pathlib import Path
from typing import Any, TypeAlias

from bayes_stpp.errors import InputError
from bayes_stpp.io.formats import files, gis
from bayes_stpp.io.formats.delimited import read_delimited
from bayes_stpp.io.formats.frames import from_memory
from bayes_stpp.io.formats.json_rows import read_json
from bayes_stpp.io.formats.parquet import read_parquet
from bayes_stpp.io.formats.quakeml import XML_START, read_quakeml
from bayes_stpp.io.formats.raw_table import RawTable
from bayes_stpp.io.formats.workbook import read_workbook
from bayes_stpp.io.options import ReadOptions

#: A path, or anything that ``frames.from_memory`` takes. polars need not be installed.
Source: TypeAlias = Any
_JSON_START = re.compile(r'\s*(\{\s*["}]|\[\s*[\[\]{])')


def read_sheet(source: Source, options: ReadOptions | None = None) -> RawTable:
    """Read a table, telling its format from its content and not from its name."""
    if not isinstance(source, str | os.PathLike):
        return from_memory(source)
    options, name = options or ReadOptions(), Path(source).name
    if gis.holds_layers(files.require_file(source), options.sheet):
        return gis.read_points(Path(source), options.sheet, options.encoding)
    content = files.read_bytes(source, options.sheet, count_rows=True)
    if content.startswith(b"PAR1"):
        return read_parquet(content, name)
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, name, options.sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted workbook. Save it as plain xlsx or CSV.")
    if content.startswith(gis.SIGNATURES):
        raise InputError(f"{name} is a packed GeoPackage or shapefile. Unpack it first.")
    text, code_page = files.decode_text(content, name, options.encoding)
    del content
    if not text.strip():
        raise InputError(f"{name} is empty.")
    if XML_START.match(text):
        sheet = read_quakeml(text, name)
    elif _JSON_START.match(text):
        sheet = read_json(text, name)
    else:
        sheet = read_delimited(text, name)
    if code_page:
        sheet.code_page = code_page
        sheet.notes.append(
            f"{name} is not valid UTF-8, and was read as {code_page} (see --encoding)."
        )
    return sheet
