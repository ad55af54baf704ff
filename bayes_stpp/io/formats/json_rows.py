"""Rows from JSON, JSON Lines and GeoJSON points."""

from typing import Any

import pandas as pd

from bayes_stpp.errors import InputError, listing
from bayes_stpp.io.formats.frames import from_frame
from bayes_stpp.io.formats.json_text import documents, geojson_crs
from bayes_stpp.io.formats.raw_table import RawTable, check_rows
from bayes_stpp.io.formats.sequences import unpack_sequences


def read_json(text: str, name: str) -> RawTable:
    """Read a list of objects, however it is wrapped."""
    parsed = documents(text, name, "valid JSON")
    whole = parsed[0] if len(parsed) == 1 else parsed
    records, hints = _records(whole, name), {}
    if not isinstance(records, list) or not all(isinstance(row, dict) for row in records):
        raise InputError(f"{name} must hold a list of objects, one for each row.")
    check_rows(len(records), name)
    if sequences := unpack_sequences(records, name):
        return sequences
    if records and all(map(_is_feature, records)):
        hints = {"x": "geometry", "crs": geojson_crs(whole)}
        records = [_row(feature, name) for feature in records]
    try:
        sheet = from_frame(pd.json_normalize(records), name)
    except OverflowError:
        raise InputError(f"{name} holds a number of hundreds of digits. Remove it.") from None
    sheet.hints = hints
    return sheet


def _records(document: Any, name: str) -> Any:
    if isinstance(document, list):
        return document
    if "sequence_id" in document and isinstance(document.get("events"), list):
        return [document]
    columns, data = document.get("columns"), document.get("data")
    if isinstance(columns, list) and isinstance(data, list):
        names = [str(column) for column in columns]
        return [dict(zip(names, r, strict=False)) if isinstance(r, list) else r for r in data]
    lists = [k for k, v in document.items() if isinstance(v, list) and v and isinstance(v[0], dict)]
    if "features" in document or len(lists) == 1:
        return document.get("features") or document[lists[0]] if lists else []
    if lists:
        raise InputError(f"{name} holds several lists of rows: {listing(lists)}. Keep one.")
    by_column = all(isinstance(value, list | dict) for value in document.values())
    if by_column and not unpack_sequences([document], name):
        try:
            return pd.DataFrame(document).to_dict("records")
        except (ValueError, OverflowError):
            raise InputError(f"The columns of {name} differ in length.") from None
    return [document]


def _is_feature(record: dict[str, Any]) -> bool:
    return record.get("type") == "Feature" or record.keys() == {"type", "geometry", "properties"}


def _row(feature: dict[str, Any], name: str) -> dict[str, Any]:
    properties = feature.get("properties")
    point = _point(feature.get("geometry"), name)
    return (properties if isinstance(properties, dict) else {}) | {"geometry": point}


def _point(geometry: Any, name: str) -> str:
    match geometry:
        case {"type": "Point", "coordinates": [_, *_] as place}:
            return f"POINT ({' '.join(map(str, place[:2]))})"
        case {"type": "MultiPoint", "coordinates": [place]}:
            return _point({"type": "Point", "coordinates": place}, name)
        case {"geometries": [only]}:
            return _point(only, name)
        case {"coordinates": [_, *_]} | {"geometries": [_, *_]}:
            raise InputError(f"{name} holds a {geometry.get('type')}, but events must be points.")
    return ""
