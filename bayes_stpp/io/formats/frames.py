"""Tables that are already in memory: pandas, polars, Arrow, dicts and NumPy arrays."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from bayes_stpp.errors import InputError
from bayes_stpp.io.formats.gis import point_texts
from bayes_stpp.io.formats.raw_table import RawTable, check_rows, column_names

#: What the columns of a plain array are, by their number.
_ARRAY_COLUMNS = {1: ["time"], 3: ["time", "x", "y"]}


def from_memory(source: Any) -> RawTable:
    """Take any kind of table."""
    if isinstance(source, pd.DataFrame):
        return from_frame(source, "the DataFrame")
    if isinstance(source, Mapping):
        return from_frame(_of_columns(source), "the dict")
    if isinstance(source, np.ndarray):
        return from_frame(_of_array(source), "the array")
    if isinstance(source, pd.Series | pd.Index):
        return from_frame(pd.DataFrame({"time": source.array}), "the series")
    if hasattr(source, "collect_schema") and not hasattr(source, "to_arrow"):
        raise InputError("A lazy table has no rows yet. Call its collect() first.")
    if hasattr(source, "__arrow_c_stream__") or hasattr(source, "to_arrow"):
        try:
            data = source.to_arrow() if hasattr(source, "to_arrow") else source
            is_column = isinstance(data, pa.Array | pa.ChunkedArray)
            return from_arrow(pa.table({"time": data} if is_column else data), "the table")
        except pa.ArrowException as error:
            raise InputError(f"Cannot read the table ({error}). Convert it to pandas.") from None
    raise InputError(
        "Expected a file, a pandas, polars or Arrow table, a dict of columns or a NumPy array, "
        f"not a {type(source).__name__}."
    )


def from_frame(frame: pd.DataFrame, name: str) -> RawTable:
    """Take a pandas table, with any index that has a name or holds times as a column."""
    check_rows(len(frame), name)
    crs = getattr(frame, "crs", None) if "crs" not in frame else None  # A GeoDataFrame has one.
    indexed = isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names)
    frame = pd.DataFrame(frame)
    if indexed and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    frame = frame.set_axis(column_names(frame.columns), axis=1).set_axis(range(1, len(frame) + 1))
    return RawTable(name, frame, hints={"crs": str(crs)} if crs else {})


def from_arrow(table: pa.Table, name: str) -> RawTable:
    """Take an Arrow table, with the points that GeoParquet's metadata describes."""
    check_rows(table.num_rows, name)
    hints = {}
    match _geo_metadata(table):
        case {"primary_column": str(column), "columns": dict(described)} if (
            column in table.column_names
        ):
            points = pa.array(point_texts(_shapes(table[column])), pa.string())
            table = table.drop_columns(column).append_column("geometry", points)
            # A system that is left out is longitude and latitude; a null one is unknown.
            crs = (described.get(column) or {}).get("crs", "EPSG:4326")
            hints = {"x": "geometry", "crs": _crs_text(crs)}
    sheet = from_frame(table.to_pandas(ignore_metadata=bool(hints)), name)
    sheet.hints |= hints
    return sheet


def _geo_metadata(table: pa.Table) -> Any:
    try:
        return json.loads((table.schema.metadata or {}).get(b"geo", "null"))
    except ValueError:
        return None


def _shapes(column: pa.ChunkedArray) -> np.ndarray:
    """Decode well-known binary, or GeoArrow's points."""
    array = column.combine_chunks()
    array = getattr(array, "storage", array)
    if pa.types.is_struct(array.type):
        x, y = (axis.to_numpy(zero_copy_only=False) for axis in array.flatten()[:2])
        return np.where(np.isnan(x), np.array(None), shapely.points(x, y))
    return shapely.from_wkb(array.to_numpy(zero_copy_only=False), on_invalid="ignore")


def _crs_text(crs: Any) -> str | None:
    match crs:
        case {"id": {"authority": authority, "code": code}}:
            return f"{authority}:{code}"
        case dict():
            return json.dumps(crs)
    return crs and str(crs)


def _of_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        plain = {k: v.to_pandas() if hasattr(v, "to_arrow") else v for k, v in columns.items()}
        return pd.DataFrame(plain)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"A dict must give each column's name a list of values, all of one length ({error})."
        ) from None


def _of_array(array: np.ndarray) -> pd.DataFrame:
    if array.dtype.names:
        return _of_columns({name: array[name] for name in array.dtype.names})
    columns = array[:, None] if array.ndim == 1 else array
    if columns.ndim != 2 or columns.shape[1] not in _ARRAY_COLUMNS:
        raise InputError(
            f"An array of shape {array.shape} does not say what its columns are. Give times alone, "
            "or the three columns time, x and y, or a dict of named columns."
        )
    return pd.DataFrame(columns, columns=_ARRAY_COLUMNS[columns.shape[1]]).infer_objects()
