"""The options that say how to read events. The command line's data options are built from them."""

from dataclasses import dataclass, field
from typing import Any


def _option(metavar: str, text: str, kind: Any = str | None) -> Any:
    return field(default=None, metadata={"metavar": metavar, "help": text, "kind": kind})


_FLAG, _MANY = bool | None, list[str] | None


@dataclass(frozen=True)
class ReadOptions:
    """Every option is worked out from the file if it is left as ``None``."""

    time: Any = _option(
        "COL[,COL]", "The time column; a date and a time; or year, month, day and any hour."
    )
    timezone: str | None = _option("ZONE", "The local time zone, such as America/Chicago.")
    dayfirst: bool | None = _option("monthfirst", "How to read 01/02/2020.", _FLAG)
    time_format: str | None = _option(
        "FORMAT", "number, unix, unix-ms, excel, or a pattern such as %y%m%d."
    )
    exclude: Any = _option("START/END", "A stretch that was not recorded.", _MANY)
    exclude_gaps: bool | None = _option("", "Take long gaps as not recorded.", _FLAG)
    drop_last: Any = _option("3d", "Leave out the record's last days, if they are incomplete.")
    keep_strays: bool | None = _option("", "Keep times that lie far from all the rest.", _FLAG)

    x: str | None = _option("COL", "The longitude or easting, or a column of points.")
    y: str | None = _option("COL", "The latitude or northing.")
    crs: Any = _option("CRS", "The coordinate system: a code such as EPSG:3435, km or m.")
    region: Any = _option("FILE|W,S,E,N", "Where events are observed.")
    space: bool | None = _option("no-space", "Use the coordinates, or time alone.", _FLAG)

    where: Any = _option("COL=VALUE", "Keep these rows. Repeat it for more values.", _MANY)
    mark: str | None = _option("COL", "The type of each event.")
    site: str | None = _option("COL", "The site of each event, in place of coordinates.")
    magnitude: str | None = _option("COL", "The size of each event.")
    sequence: str | None = _option("COL", "The independent sequence of each event.")
    own_windows: bool | None = _option(
        "", "Watch each sequence only from its first event to its last.", _FLAG
    )
    drop_repeats: bool | None = _option("", "Drop rows that repeat an earlier one.", _FLAG)
    encoding: str | None = _option("NAME", "The text encoding, such as cp1250.")
    decimal: str | None = _option(".|,", "The decimal mark.")
    sheet: str | None = _option("NAME", "The sheet of a workbook, or the file in a zip.")

    covariates: Any = _option(
        "FILE[:COL,COL]", "Numbers that may explain the rate, by time or by zone.", _MANY
    )
    holidays: Any = _option(
        "CODE|FILE", "A country or subdivision, such as US or US-NY, or a file of dates."
    )
    map: Any = _option("FILE", "A map: GeoTIFF, or PNG or JPEG with a world file.")
    notices: Any = _option("FILE", "Announcements: start, end, latitude, longitude, text.")
    network: Any = _option("FILE", "Roads between sites: from, to, length and any volume.")
    incidents: Any = _option("FILE", "Incidents: start, site or place, and duration or end.")
    incident_duration: Any = _option("30min", "The duration of incidents that give none.")

    origin: str | None = _option("COL", "The node at which each trip starts.")
    destination: str | None = _option("COL", "The node at which each trip ends.")
    count: str | None = _option("COL", "The trips that each row stands for.")
    bin: Any = _option("1h", "The length of the bins that trips are counted in.")
    nodes: Any = _option("FILE", "The coordinates of the nodes or sites.")
    busiest: int | None = _option("N", "Keep only the N busiest nodes.", int | None)
