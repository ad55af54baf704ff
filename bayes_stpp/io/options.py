"""The options that say how to read events. The command line's data options are built from them."""

from dataclasses import dataclass, field
from typing import Any


def _option(metavar: str, text: str, group: str, kind: Any = str | None) -> Any:
    return field(
        default=None, metadata={"metavar": metavar, "help": text, "group": group, "kind": kind}
    )


_TIME, _PLACE, _ROWS, _CONTEXT = "Data: time", "Data: place", "Data: rows", "Data: context"
_FLAG, _MANY = bool | None, list[str] | None


@dataclass(frozen=True)
class ReadOptions:
    """Every option is worked out from the file if it is left as ``None``."""

    time: Any = _option("COL[,COL]", "The time column, or a date column and a time column.", _TIME)
    timezone: str | None = _option("ZONE", "The local time zone, such as America/Chicago.", _TIME)
    dayfirst: bool | None = _option("monthfirst", "How to read 01/02/2020.", _TIME, _FLAG)
    time_format: str | None = _option(
        "FORMAT", "number, unix, unix-ms, excel, or a pattern such as %y%m%d.", _TIME
    )
    exclude: Any = _option("START/END", "A stretch that was not recorded.", _TIME, _MANY)
    exclude_gaps: bool | None = _option("", "Take long gaps as not recorded.", _TIME, _FLAG)

    x: str | None = _option("COL", "The longitude or easting, or a column of points.", _PLACE)
    y: str | None = _option("COL", "The latitude or northing.", _PLACE)
    crs: Any = _option("CRS", "The coordinate system: a code such as EPSG:3435, km or m.", _PLACE)
    region: Any = _option("FILE|W,S,E,N", "Where events are observed.", _PLACE)
    space: bool | None = _option("no-space", "Use the coordinates, or time alone.", _PLACE, _FLAG)

    where: Any = _option("COL=VALUE", "Keep these rows. Repeat it for more values.", _ROWS, _MANY)
    mark: str | None = _option("COL", "The type of each event.", _ROWS)
    site: str | None = _option("COL", "The site of each event, in place of coordinates.", _ROWS)
    magnitude: str | None = _option("COL", "The size of each event.", _ROWS)
    sequence: str | None = _option("COL", "The independent sequence of each event.", _ROWS)
    own_windows: bool | None = _option(
        "", "Watch each sequence only from its first event to its last.", _ROWS, _FLAG
    )
    drop_repeats: bool | None = _option("", "Drop rows that repeat an earlier one.", _ROWS, _FLAG)
    encoding: str | None = _option("NAME", "The text encoding, such as cp1250.", _ROWS)
    decimal: str | None = _option(".|,", "The decimal mark.", _ROWS)
    sheet: str | None = _option("NAME", "The sheet of a workbook, or the file in a zip.", _ROWS)

    covariates: Any = _option(
        "FILE[:COL,COL]", "Numbers that may explain the rate, by time or by zone.", _CONTEXT, _MANY
    )
