"""Parquet and GeoParquet, measured before they are unpacked."""

from typing import Any

import pyarrow as pa
from pyarrow import compute

from bayes_stpp.errors import InputError
from bayes_stpp.io.formats import files
from bayes_stpp.io.formats.frames import from_arrow
from bayes_stpp.io.formats.raw_table import RawTable, check_rows

#: The bytes in one value of each physical type. Text has an offset, besides its letters.
_WIDTHS = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "BYTE_ARRAY": 4}
_BATCH_ROWS = 8192


def read_parquet(content: bytes, name: str) -> RawTable:
    """Read a Parquet file's bytes."""
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        check_rows(file.metadata.num_rows, name)
        _check_size(content, file.metadata, name)
        table = file.read()
        table.validate(full=True)
        return from_arrow(table, name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage to the metadata that pandas keeps can raise anything.
        raise InputError(f"{name} is a damaged Parquet file ({error}). Fetch it again.") from None


def _check_size(content: bytes, metadata: Any, name: str) -> None:
    """Add up the unpacked size. The stated one counts a value that repeats only once."""
    from pyarrow import parquet

    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    files.check_bytes(sum(group.total_byte_size for group in groups), name)
    size, texts, coded = 0, [], []
    for index in range(metadata.num_columns):
        column = metadata.schema.column(index)
        chunks = [group.column(index) for group in groups]
        width = max(column.length, _WIDTHS.get(column.physical_type, 8))
        size += width * sum(chunk.num_values for chunk in chunks)
        if column.physical_type == "BYTE_ARRAY":
            texts.append(column.path)
            if not any("DELTA" in encoding for chunk in chunks for encoding in chunk.encodings):
                coded.append(column.path)
    files.check_bytes(size, name)
    file = parquet.ParquetFile(pa.BufferReader(content), read_dictionary=coded)
    for batch in file.iter_batches(_BATCH_ROWS, columns=texts) if texts else ():
        size += sum(map(_text_bytes, batch.columns))
        files.check_bytes(size, name)


def _text_bytes(array: pa.Array) -> int:
    if isinstance(array, pa.DictionaryArray):
        return compute.sum(compute.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if isinstance(array, pa.StructArray):
        return sum(map(_text_bytes, array.flatten()))
    return _text_bytes(array.values) if hasattr(array, "values") else array.nbytes
