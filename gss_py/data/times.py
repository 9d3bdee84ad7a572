"""Dates and durations as float days, and back."""

import datetime as dt
import re

import numpy as np
import pandas as pd

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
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
    """The instant that a date object or ISO text stands for, or None for anything else."""
    if isinstance(value, str):
        text = value.strip()
        try:
            return dt.datetime.fromisoformat(text) if _ISO_DATE.fullmatch(text) else None
        except ValueError:
            return None
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, dt.datetime):
        return None if value is pd.NaT else value
    return dt.datetime(value.year, value.month, value.day) if isinstance(value, dt.date) else None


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
