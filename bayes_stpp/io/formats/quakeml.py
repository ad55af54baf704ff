"""Earthquake catalogues in QuakeML: each event's preferred origin and magnitude."""

import io
import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import pandas as pd

from bayes_stpp.errors import InputError
from bayes_stpp.io.formats.frames import from_frame
from bayes_stpp.io.formats.raw_table import RawTable

#: Not every "<": some tables have headers such as <DATE>.
XML_START = re.compile(r"(?i)\s*<(\?xml|!doctype|!--|html|kml|gpx|(\w+:)?quakeml)")
_ORIGIN = ("time", "longitude", "latitude", "depth")


def read_quakeml(text: str, name: str) -> RawTable:
    """Give each event a row. Any other XML is refused."""
    if not re.search(r"<(\w+:)?quakeml", text[:10_000]) or "<!DOCTYPE" in text:
        raise InputError(
            f"{name} is a web page or XML, and the only XML that can be read is QuakeML. Download "
            "or export the events as CSV or GeoJSON."
        )
    rows = []
    try:
        for _, element in ElementTree.iterparse(io.StringIO(text)):
            if element.tag.rpartition("}")[2] == "event":
                rows.append(_row(element))
                element.clear()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{name} is damaged QuakeML ({error}). Fetch it again.") from None
    frame = pd.DataFrame(rows, columns=[*_ORIGIN, "magnitude", "type", "id"], dtype="string")
    if frame["magnitude"].isna().all():
        del frame["magnitude"]
    return from_frame(frame, name)


def _row(event: Element) -> list[str | None]:
    origin, magnitude = _preferred(event, "origin"), _preferred(event, "magnitude")
    return [
        *(origin.findtext(f"{{*}}{field}/{{*}}value") for field in _ORIGIN),
        magnitude.findtext("{*}mag/{*}value"),
        event.findtext("{*}type"),
        event.get("publicID"),
    ]


def _preferred(event: Element, kind: str) -> Element:
    """Pick the estimate that the event prefers, or else its first, or else an empty one."""
    wanted = event.findtext(f"{{*}}preferred{kind.title()}ID", "").strip()
    estimates = [*event.findall(f"{{*}}{kind}"), Element(kind)]
    return next((item for item in estimates if item.get("publicID") == wanted), estimates[0])
