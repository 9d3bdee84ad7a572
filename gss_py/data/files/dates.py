"""Dates as they are written, rewritten in ISO 8601."""

import datetime
import re

from gss_py.data.files.cells import Cell
from gss_py.data.times import MONTHS

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
    r"\s?(?P<half>[ap]m)? ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(date + _TIME, re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<first>\d\d?)(?P<mark>[-/])(?P<next>\d\d?)(?P=mark)" + _YEAR,
        # A short year needs a padded day and month, or version 1.2.10 would be a date.
        r"(?=\d\d\.\d\d\.|.*\d{4})(?P<first>\d\d?)\. ?(?P<next>\d\d?)\. ?" + _YEAR,
        _WEEKDAY + _DAY + r"[- /]?(?P<name>[a-z]{3,9})\.?,?[- /]?" + _YEAR,
        _WEEKDAY + r"(?P<name>[a-z]{3,9})\.?[- ]" + _DAY + r",?[- ]" + _YEAR,
    )
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)?)?", re.ASCII)
_ZONED = re.compile(r".*:\d\d(\.\d+)?(Z|[+-][\d:]+)")
_LAST_SHORT_YEAR = 2068  # the POSIX rule


def iso_date(cell: Cell, dayfirst: bool) -> str | None:
    """The date and time in ISO 8601, if the cell is a real one. `dayfirst` reads 03/04/2021."""
    if not isinstance(cell, str):
        return None
    try:
        text = cell if _ISO.fullmatch(cell) else _rewritten(cell, dayfirst)
        datetime.datetime.fromisoformat(text)
    except ValueError:
        return None
    return text


def is_date(cell: Cell) -> bool:
    return iso_date(cell, True) is not None or iso_date(cell, False) is not None


def has_zone(iso: str) -> bool:
    return _ZONED.fullmatch(iso) is not None


def _rewritten(cell: str, dayfirst: bool) -> str:
    match = next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)
    if match is None:
        return ""
    parts = match.groupdict()
    if "first" in parts:
        day, month = (parts["first"], parts["next"]) if dayfirst else (parts["next"], parts["first"])
    else:
        day, month = parts["day"], parts.get("month") or MONTHS.get(parts["name"].lower(), 0)
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if 2000 + year <= _LAST_SHORT_YEAR else 1900
    return f"{year:04}-{int(month):02}-{int(day):02}{_time(match)}"


def _time(match: re.Match[str]) -> str:
    if match["hour"] is None:
        return ""
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    fraction = f".{match['fraction']}" if match["fraction"] else ""
    zone = "Z" if (match["zone"] or "").isalpha() else match["zone"] or ""
    return f"T{hour:02}:{match['minute']}:{match['second'] or '00'}{fraction}{zone}"
