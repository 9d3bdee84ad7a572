"""Reads a series and finds its sampling rate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gss_py.arguments import number
from gss_py.data.column import cite_rows
from gss_py.data.encoding import as_numbers
from gss_py.data.table import open_table
from gss_py.errors import DataError, listing

_FEWEST = 16
_SECONDS = {"day": 86_400.0, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_DAYS_IN_A_YEAR = 365.2425
# Steps between rounded times, or those of a clock that wanders, differ by no more than this share.
_JITTER = 0.02


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """`rate` is the number of values per `unit`. The unit is empty if it is the user's own, and unnamed."""

    name: str
    values: np.ndarray
    rate: float
    unit: str


def read_series(given: Any, rate: Any) -> TimeSeries:
    if isinstance(given, pd.DataFrame):
        if given.shape[1] != 1:
            raise DataError(
                f"A spectrum is of one series. Choose one of the columns {listing(given.columns)}."
            )
        given = given.iloc[:, 0]
    label = getattr(given, "name", None)
    name = label if isinstance(label, str) and label.strip() else "x"
    table = open_table({name: given}, [name])
    column = table.columns[name]
    if len(table.index) < _FEWEST:
        raise DataError(
            f"A spectrum needs at least {_FEWEST} values in order of time, not {len(table.index)}."
        )
    if column.gaps is not None and column.gaps.any():
        raise DataError(
            f"{name} is missing in {cite_rows(column.index, column.gaps)}, and a spectrum needs a value "
            "at every step. Fill the gaps, as with .interpolate(), or use a stretch without any."
        )
    values = as_numbers(column, "a series")
    own_rate, unit = _rate_of(table.index, name)
    if rate is None:
        return TimeSeries(name, values, own_rate, unit)
    return TimeSeries(name, values, number("rate", number("rate", rate, 0), 1e-30, 1e30), "")


def _rate_of(index: pd.Index, name: str) -> tuple[float, str]:
    if isinstance(index, pd.PeriodIndex):
        _step(index.asi8, index, name)
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return _rate_of_times(index, name)
    if not pd.api.types.is_numeric_dtype(index.dtype):
        return 1.0, "step"
    step = _step(index.to_numpy(float), index, name)
    return 1 / step, "step" if step == 1 else ""


def _rate_of_times(index: pd.DatetimeIndex | pd.TimedeltaIndex, name: str) -> tuple[float, str]:
    if index.hasnans:
        raise DataError(f"The index of {name} has a missing time. Fill it in, or pass {name}'s .to_numpy().")
    seconds = (index - index[0]).total_seconds().to_numpy()
    days = np.abs(np.diff(seconds)) / _SECONDS["day"]
    if isinstance(index, pd.DatetimeIndex) and days.min() > 25:
        months = np.median(days) * 12 / _DAYS_IN_A_YEAR
        # The calendar's months differ in length, and count as equal.
        if np.ptp(days) > 0 and np.abs(days - round(months) * _DAYS_IN_A_YEAR / 12).max() < 5:
            _step(np.sign(np.diff(seconds, prepend=0)).cumsum(), index, name)
            return 12 / round(months), "year"
    if isinstance(index, pd.DatetimeIndex) and days.min() > 0.9:
        # A change of the clocks makes no day longer.
        local = index.tz_localize(None)
        seconds = (local - local[0]).total_seconds().to_numpy() if np.ptp(days) else seconds
        dates = local.to_numpy().astype("datetime64[D]")
        if np.is_busday(dates).all() and (np.abs(np.busday_count(dates[:-1], dates[1:])) == 1).all():
            return 1.0, "business day"
    step = _step(seconds, index, name)
    unit = next((unit for unit, length in _SECONDS.items() if step >= length * (1 - _JITTER)), "second")
    return _SECONDS[unit] / step, unit


def _step(times: np.ndarray, index: pd.Index, name: str) -> float:
    """Time may run either way, since a spectrum does not depend on its direction."""
    steps = np.diff(times)
    usual = np.median(steps)
    for k in np.flatnonzero(~(np.abs(steps - usual) < _JITTER * abs(usual)))[:1]:
        raise DataError(
            f"The index of {name} is not evenly spaced: it goes from {index[k]} to {index[k + 1]}. Sort or "
            "resample the series, or pass its .to_numpy() to take the values as evenly spaced."
        )
    return float(abs(times[-1] - times[0]) / len(steps))
