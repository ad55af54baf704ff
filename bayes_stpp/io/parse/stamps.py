"""One date or time of day from text, leaving open what only its whole column can decide."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from bayes_stpp.io.formats.raw_table import words

#: English, German, Dutch, and the Romance and Scandinavian languages. Three letters or more match.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari gener ianuarie",
    "february februar fevrier febrero febbraio fevereiro februarie febrer",
    "march marz maerz mrz mars marzo marco maart mrt marts martie",
    "april avril abril aprile aprilie",
    "may mai mayo maggio maio mei maj maig",
    "june juni juin junio giugno junho juny iunie",
    "july juli juillet julio luglio julho juliol iulie",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro setembre septembrie",
    "october oktober octobre octubre ottobre outubro octombrie",
    "november novembre noviembre novembro noiembrie",
    "december dezember decembre diciembre dicembre dezembro desember desembre decembrie",
)
#: The usual meaning of each abbreviation, in hours east of Greenwich.
ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2,
    "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7,
    "mdt": -6, "pst": -8, "pdt": -7, "jst": 9, "aest": 10, "aedt": 11,
}  # fmt: skip
_MERIDIEM = r"\s*(?P<half>[ap])\.?\s?m\b\.?"
_ZONE = (
    rf"\s*(?P<zone>(?:{'|'.join(ZONES)})\b)?"
    r"\s*(?:(?P<sign>[-+−])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?!\d))?"
)
_SECONDS = r"(?P<s>\d\d?(?:[.,]\d+)?)"
_TIMES = tuple(
    re.compile(pattern + _ZONE)
    for pattern in (
        rf"(?<![\d:])(?P<h>\d\d?)(?::|\s?h\s?)(?P<m>\d\d?)(?::{_SECONDS})?(?:{_MERIDIEM})?",
        rf"(?:^|(?<=\d{{4}}\s)|(?<=[./-]\d\d\s))(?P<h>\d\d?)\.(?P<m>\d\d)(?:\.(?P<s>\d\d))?"
        rf"(?![\d.])(?:{_MERIDIEM})?",
        rf"(?<![\d/.:-])(?P<h>\d\d?){_MERIDIEM}",
        rf"(?:(?<=\d{{8}}[t\s_])|(?<=\d{{4}}[-/]\d\d[-/]\d\d[t\s])|(?<=[/.-]\d{{4}}\s))"
        rf"(?P<h>\d\d)(?:(?P<m>\d\d){_SECONDS}?)?(?!\d)",
    )
)

#: How the three numbers of a date are ordered.
NO_DATE, YEAR_FIRST, UNDECIDED, UNREADABLE, MONTH_ONLY = range(5)
_HOUR_BAND = re.compile(r"(\d\d?):00 ?[-–] ?(\d\d?):(00|59)")
_CJK_TIME = re.compile(r"(\d\d?)\s*[時时点시](?:\s*(\d\d?)\s*[分분]?(?:\s*(\d\d?)\s*[秒초])?)?")
_CJK_HALVES = {"am": "午前|上午|오전", "pm": "午後|下午|오후"}


class Stamp(NamedTuple):
    """A date as three numbers, a time of day in microseconds, and an offset in minutes.

    ``YEAR_FIRST`` numbers are year, month, day; ``UNDECIDED`` ones are as written, the year last.
    ``MONTH_ONLY`` ones are year, month and 1. The time and the offset are NaN if absent.
    """

    order: int
    first: int = 0
    second: int = 0
    third: int = 0
    time: float = float("nan")
    offset: float = float("nan")


def parse_stamp(text: str, zones: Mapping[str, float] = ZONES) -> Stamp:
    """Read a date, a time of day, or both. ``zones`` gives the abbreviations' offsets in hours."""
    text = text.lower().lstrip("'")
    if not text.isascii():
        if re.search(r"(?<!\d)\d{1,3}\s*[年년]", text):  # The year of an era, or two digits.
            return Stamp(UNREADABLE)
        text = _in_western_form(text)
    band = _HOUR_BAND.fullmatch(text)  # Its end would pass for an offset.
    if band and (int(band[2]) - int(band[1])) % 24 == (band[3] == "00"):
        text = f"{band[1]}:00"
    found = next(filter(None, (pattern.search(text) for pattern in _TIMES)), None)
    if found is None:
        return Stamp(*_date(text))
    part = found.groupdict()
    hour, minute = int(part["h"]), int(part.get("m") or 0)
    second = float((part.get("s") or "0").replace(",", "."))
    if part.get("half") and hour <= 12:
        hour = hour % 12 + 12 * (part["half"] == "p")
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second >= 61 or seconds > 86_400 or (part.get("half") == "a" and hour > 12):
        return Stamp(UNREADABLE)
    offset = 60.0 * zones[part["zone"]] if part["zone"] else float("nan")
    if part["sign"]:
        offset = (60 * int(part["hours"]) + int(part["minutes"] or 0)) * (
            1 if part["sign"] == "+" else -1
        )
    if abs(offset) > 18 * 60:
        return Stamp(UNREADABLE)
    date = _date(f"{text[: found.start()]} {text[found.end() :]}")
    return Stamp(*date, round(seconds * 1e6), offset)


def _in_western_form(text: str) -> str:
    """Rewrite a Japanese, Chinese or Korean time of day, such as 午後2時37分, as 2:37 pm."""
    text = _CJK_TIME.sub(lambda found: " {}:{}:{} ".format(*found.groups("0")), text)
    for half, pattern in _CJK_HALVES.items():
        text = re.sub(rf"(?:{pattern})\s*([\d:]+)", rf" \1 {half}", text)
    return text


@lru_cache(maxsize=100_000)
def _date(text: str) -> tuple[int, int, int, int]:
    tokens = re.findall(r"\d+|[^\W\d]+", " ".join(words(text)))
    digits = [token for token in tokens if token.isdecimal()]
    # A weekday may look like a month (mar for martes), but it comes first.
    month = next(filter(None, (_month(token) for token in reversed(tokens))), None)
    if not tokens:
        return NO_DATE, 0, 0, 0
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    lengths, numbers = [len(token) for token in digits], [int(token[:8]) for token in digits]
    if lengths[:1] == [4] and len(digits) == 3 and max(lengths[1:]) <= 2:
        return YEAR_FIRST, numbers[0], numbers[1], numbers[2]
    if len(digits) == 3 and max(lengths[:2]) <= 2 and lengths[2] in (2, 4):
        return UNDECIDED, numbers[0], numbers[1], numbers[2]
    if len(digits) == 2 and month:
        if lengths[0] == 4 and lengths[1] <= 2:
            return YEAR_FIRST, numbers[0], month, numbers[1]
        if lengths[0] <= 2 and lengths[1] in (2, 4):
            return YEAR_FIRST, numbers[1], month, numbers[0]
    if lengths == [4] and month:
        return MONTH_ONLY, numbers[0], month, 1
    # A letter would make it something else, such as the week 2024-W05 or the quarter Q1 2024.
    bare = sorted(lengths) in ([1, 4], [2, 4]) and not re.search("[a-ln-z]", text)
    if bare and 1 <= min(numbers) <= 12:
        return MONTH_ONLY, max(numbers), min(numbers), 1
    return UNREADABLE, 0, 0, 0


def month_number(text: str) -> int | None:
    """Read a month's name or number."""
    if found := re.fullmatch(r"([0-9]{1,2})[月월]?", text):
        return int(found[1])
    return next(filter(None, map(_month, words(text))), None)


def _month(word: str) -> int | None:
    months = [
        n for n, names in enumerate(_MONTHS, 1) if len(word) > 2 and f" {word}" in f" {names}"
    ]
    return months[0] if len(months) == 1 else None
