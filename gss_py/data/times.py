"""Dates and durations as float days, and back."""

import datetime as dt
import re

import numpy as np
import pandas as pd

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    spelt: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelt in (name, name[:3])
} | {"sept": 9}
YEAR, _APART = r"(?P<year>(?:1[6-9]|2[0-2])\d\d)", r"[-/_.,: ]{0,2}"
_NAMED = (
    rf"(?P<name>{'|'.join(MONTHS)})|(?:Q|Qtr|Quarter)[. ]?(?P<quarter>[1-4])|(?P<nth>[1-4])Q|H(?P<half>[12])"
)
_PERIODS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        rf"{YEAR}(?:[-/_]|[- ]?M)(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{YEAR}",
        rf"{YEAR}{_APART}(?:{_NAMED}|W(?P<week>\d\d?))",
        rf"(?:{_NAMED}){_APART}{YEAR}",
    )
]
# pandas writes "1 days 02:00:00", Python "1 day, 2:00:00" and a spreadsheet "26:00:00".
_DURATION = re.compile(
    r"(?:(?P<days>-?\d{1,5}) days?(?:,? |$))?"
    r"(?:(?P<sign>[-+]?)(?P<hours>\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d+)?))?",
    re.ASCII,
)
_EPOCH = dt.datetime(1970, 1, 1)
_MICROSECOND = dt.timedelta(microseconds=1)
_TICKS_A_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


def to_days(times: np.ndarray) -> np.ndarray:
    """Days in a datetime64 or timedelta64 array that has no gaps."""
    unit, step = np.datetime_data(times.dtype)
    if unit not in _TICKS_A_DAY or step != 1:
        unit = "s" if unit in ("Y", "M", "W", "D", "h", "m", "s") else "ns"
        times = times.astype(f"{times.dtype.kind}8[{unit}]")
    # Splitting in integers first makes one instant the same float in every unit of storage.
    ticks, per_day = times.astype(np.int64), _TICKS_A_DAY[unit]
    rest = np.fmod(ticks, per_day)
    return (ticks - rest) // per_day + rest / per_day


def to_durations(days: np.ndarray) -> pd.TimedeltaIndex:
    """To the microsecond, which is all that float days hold of a present-day date."""
    known = np.isfinite(days)
    rest, whole = np.modf(np.where(known, days, 0.0))
    per_day = _TICKS_A_DAY["us"]
    spans = (whole.astype(np.int64) * per_day + np.rint(rest * per_day).astype(np.int64)).view("m8[us]")
    spans[~known] = np.timedelta64("NaT", "us")
    return pd.TimedeltaIndex(spans)


def to_dates(days: np.ndarray, timezone: str | None) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(to_durations(days).to_numpy().view("M8[us]"))
    return dates if timezone is None else dates.tz_localize("UTC").tz_convert(timezone)


def read_date(value: object) -> dt.datetime | None:
    """The instant that a date object, ISO text or a period's name stands for, or None for anything else."""
    if isinstance(value, str):
        text = value.strip()
        try:
            return dt.datetime.fromisoformat(text) if _ISO_DATE.fullmatch(text) else _start_of_period(text)
        except ValueError:
            return None
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, dt.datetime):
        return None if value is pd.NaT else value
    return dt.datetime(value.year, value.month, value.day) if isinstance(value, dt.date) else None


def _start_of_period(text: str) -> dt.datetime | None:
    """Of a month, a quarter, a half-year or an ISO week."""
    match = next(filter(None, (form.fullmatch(text) for form in _PERIODS)), None)
    if match is None:
        return None
    year, parts = int(match["year"]), match.groupdict()
    if parts.get("week"):
        return dt.datetime.fromisocalendar(year, int(match["week"]), 1)
    if quarter := parts.get("quarter") or parts.get("nth"):
        return dt.datetime(year, 3 * int(quarter) - 2, 1)
    if parts.get("half"):
        return dt.datetime(year, 6 * int(match["half"]) - 5, 1)
    return dt.datetime(year, int(parts.get("month") or MONTHS[match["name"].lower()]), 1)


def read_elapsed(value: object) -> dt.timedelta | None:
    """A duration, or text that spells one. A time of day is the time since midnight."""
    if not isinstance(value, str):
        return read_duration(value)
    match = _DURATION.fullmatch(value.strip())
    if match is None or not match[0]:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in match.group("days", "hours", 4, 5))
    clock = dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return dt.timedelta(days) + (-clock if match["sign"] == "-" else clock)


def read_duration(value: object) -> dt.timedelta | None:
    if isinstance(value, np.timedelta64) and not np.isnat(value):
        return pd.Timedelta(value)
    return value if isinstance(value, dt.timedelta) else None


def days_of_dates(dates: list[dt.datetime]) -> np.ndarray:
    zoned_epoch = _EPOCH.replace(tzinfo=dt.UTC)
    return days_of_durations([date - (_EPOCH if date.tzinfo is None else zoned_epoch) for date in dates])


def days_of_durations(spans: list[dt.timedelta]) -> np.ndarray:
    return to_days(np.array([span // _MICROSECOND for span in spans], dtype=np.int64).view("m8[us]"))


def zone_name(zone: dt.tzinfo | None) -> str | None:
    """A name that pandas reads back. Only the display depends on it, so UTC will do for a nameless zone."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    offset = zone.utcoffset(None)
    return name or (str(dt.timezone(offset)) if offset else "UTC")


def date_label(date: dt.datetime) -> str:
    """One spelling for an instant that serves as a factor's level."""
    if date.tzinfo is not None:
        return date.astimezone(dt.UTC).isoformat()
    return date.isoformat().removesuffix("T00:00:00")
