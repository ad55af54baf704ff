"""JSON documents from text, within a limit on nesting."""

import json
import re
from typing import Any

from bayes_stpp.data.projection import parse_crs
from bayes_stpp.errors import InputError

#: The most lists and objects that may lie one inside another. GeoJSON polygons need eight.
MAX_NESTING = 100
#: An escaped backslash or a whole pair of surrogates, which are kept; or else half of a pair.
_SURROGATE = re.compile(r"(?i)(\\\\|\\ud[89ab]\w\w\\ud[c-f]\w\w)|\\ud[89a-f][0-9a-f]{2}")
_NEXT = re.compile(r"\S")


def documents(text: str, name: str, expected: str) -> list[Any]:
    """Parse one document, or the many of JSON Lines. A refusal says what was ``expected``."""
    if "\\ud" in text or "\\uD" in text:  # Cutting a text to length can halve an emoji.
        text = _SURROGATE.sub(lambda found: found[1] or "\ufffd", text)
    parsed, position = [], 0
    decoder = json.JSONDecoder()
    try:
        while found := _NEXT.search(text, position):
            document, position = decoder.raw_decode(text, found.start())
            parsed.append(document)
    except RecursionError:
        raise _too_deep(name) from None
    except ValueError as error:
        raise InputError(f"{name} is not {expected}: {error}.") from None
    check_nesting(parsed, name)
    return parsed


def check_nesting(parsed: list[Any], name: str) -> None:
    """Refuse documents so deep that walking them would overflow the stack."""
    level: list[Any] = [parsed]
    for _ in range(MAX_NESTING + 1):
        level = [
            inner
            for outer in level
            for inner in (outer.values() if isinstance(outer, dict) else outer)
            if isinstance(inner, dict | list)
        ]
    if level:
        raise _too_deep(name)


def geojson_crs(document: Any) -> str | None:
    """Return the coordinate system that a GeoJSON document names, if it does."""
    match document:
        case {"crs": {"properties": {"name": str(name)}}}:
            return parse_crs(name)
    return None


def _too_deep(name: str) -> InputError:
    return InputError(
        f"{name} is nested past the limit of {MAX_NESTING} levels. Export it again as a flat list "
        "of rows or features."
    )
