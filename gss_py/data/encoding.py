"""Columns without gaps as floats: training infers each one's scale, and prediction imposes it."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gss_py.data import lookalikes, times
from gss_py.data.column import Column
from gss_py.data.factors import MOST_LEVELS, make_factor, match_factor
from gss_py.data.labels import is_boolean, read_number
from gss_py.data.scale import NUMBER, Kind, Scale
from gss_py.errors import DataError, either

_READERS: dict[Kind, Callable[[object], Any]] = {
    "number": read_number,
    "date": times.read_date,
    "duration": times.read_elapsed,
}
# Such as "1,5", "$1,200", "12%" and "03/04/2021": quantities, but with more than one possible reading.
_FORMATTED = re.compile(r"\s*[-+]?[$€£]?\s*[-+]?\d[\d.,/: ]*[%$€£]?\s*")
# This many distinct values that read as quantities are not the names of groups.
_MANY_VALUES = 20
_CONVERT = either(
    "Convert it with pandas.to_numeric or pandas.to_datetime", "Write its values in one plain form"
)


def infer_scale(column: Column, most_levels: int = MOST_LEVELS) -> tuple[np.ndarray, Scale]:
    """A training column's floats and what they stand for."""
    kind = _infer_kind(column) if column.storage == "labels" else column.storage
    return as_factor(column, None, most_levels) if kind == "factor" else _quantities(column, kind)


def as_factor(
    column: Column, order: Sequence[object] | None = None, most: int = MOST_LEVELS
) -> tuple[np.ndarray, Scale]:
    """A training column of any kind as a factor."""
    _require_finite(column)
    return make_factor(column, order, most)


def apply_scale(column: Column, scale: Scale, allow_unseen: bool) -> np.ndarray:
    """A new column's floats on the scale of the fit, whatever type this batch happens to have."""
    if len(column.values) == 0:
        return np.empty(0)
    if scale.kind == "factor":
        _require_finite(column)
        if column.storage == "date" and not any(times.read_date(level) for level in scale.levels):
            raise DataError(f"{column.title} holds dates, but in the fit it was a factor. Give its levels.")
        return match_factor(column, scale, allow_unseen)
    _require_kind(column, scale.kind, f"must hold {scale.kind}s, as it did in the fit")
    values, found = _quantities(column, scale.kind)
    if found.timezone is None and scale.timezone is not None:
        raise DataError(
            f"{column.title} has no time zone, but in the fit it had one. "
            + either(f"Add it with .dt.tz_localize({scale.timezone!r}).", "Add it in the file.")
        )
    if found.timezone is not None and scale.timezone is None:
        raise DataError(
            f"{column.title} has a time zone, but in the fit it had none. "
            + either("Remove it with .dt.tz_localize(None).", "Remove it in the file.")
        )
    return values


def as_numbers(column: Column, role: str) -> np.ndarray:
    """The floats of a column that can only be numeric, such as the response. Booleans are 0 and 1."""
    demand = f"must hold numbers to serve as {role}"
    if len(column.values) == 0:
        return np.empty(0)
    if column.declared and not is_boolean(column.labels):
        raise DataError(f"{column.title} {demand}, but it is categorical. Convert it to numbers.")
    _require_kind(column, "number", demand)
    return _quantities(column, "number")[0]


def _require_finite(column: Column) -> None:
    if column.storage == "number":
        infinite = np.isinf(column.values)
    elif column.storage == "labels":
        numbers = [None if isinstance(label, str) else read_number(label) for label in column.labels]
        infinite = np.isinf(np.array(numbers, dtype=np.float64))[column.values]
    else:
        return
    _refuse_infinite(column, infinite)


def _refuse_infinite(column: Column, infinite: np.ndarray) -> None:
    if infinite.any():
        raise DataError(
            f"{column.title} is infinite in {column.cite(infinite)}. Correct those values, or "
            f"{either('replace them with NaN', 'empty those cells')} to leave the rows out."
        )


def _infer_kind(column: Column) -> Kind:
    labels = column.labels
    if column.declared or is_boolean(labels) or lookalikes.are_seasons(labels):
        return "factor"
    if lookalikes.are_parts_of_years(labels):
        raise _unsure_times(column, np.ones(len(labels), dtype=bool), "these are months, quarters or terms")
    for kind, reader in _READERS.items():
        readable = _readable(column, reader)
        if readable.all():
            return kind
        if kind == "number" and 0 < readable.sum() < _MANY_VALUES and lookalikes.are_classes(labels):
            return "factor"
        if _is_mostly(column, readable):
            raise DataError(
                f"{column.title} holds mostly {kind}s, but not in {column.cite(~readable[column.values])}. "
                "Correct those values or make them missing. If it really is a factor, write it inside C()."
            )
        # Weeks written as 2019-01 to 2019-52, or months of which a few are spelt as in English.
        if kind == "date" and readable.any() and lookalikes.have_years(labels):
            raise _unsure_times(column, ~readable, "these are months")
    if _is_mostly(column, unsure := _readable(column, lookalikes.unsure_time)):
        raise _unsure_times(column, unsure, "a short number is a day or a year")
    formatted = _readable(column, lambda label: _FORMATTED.fullmatch(str(label)))
    if formatted.sum() >= _MANY_VALUES and _is_mostly(column, formatted):
        raise DataError(
            f"{column.title} is text that looks like formatted numbers or dates, as in "
            f"{column.cite(formatted[column.values])}. {_CONVERT}. If it really is a factor, write it "
            "inside C()."
        )
    return "factor"


def _unsure_times(column: Column, unsure: np.ndarray, question: str) -> DataError:
    return DataError(
        f"{column.title} looks like dates, but it is not certain whether {question} in "
        f"{column.cite(unsure[column.values])}. Write them like 2019-01-31, 2019-01, 2019Q1 or 2019-W05. "
        "If it really is a factor, write it inside C()."
    )


def _readable(column: Column, reader: Callable[[object], Any]) -> np.ndarray:
    """Which labels the reader accepts."""
    labels = column.labels
    # So many words can only be a factor, so a million identifiers need not all be tried.
    if len(labels) > MOST_LEVELS and all(reader(label) is None for label in labels[: MOST_LEVELS + 1]):
        return np.zeros(len(labels), dtype=bool)
    return np.array([reader(label) is not None for label in labels], dtype=bool)


def _is_mostly(column: Column, readable: np.ndarray) -> bool:
    """By rows; or by distinct values, for measurements of which most read "below limit"."""
    if readable.sum() >= _MANY_VALUES and readable.mean() > 0.5:
        return True
    return bool(readable.any() and readable[column.values].mean() > 0.5)


def _require_kind(column: Column, kind: Kind, demand: str) -> None:
    if column.storage == "labels":
        readable = _readable(column, _READERS[kind])
        if not readable.all():
            raise DataError(
                f"{column.title} {demand}, but does not in {column.cite(~readable[column.values])}. "
                f"Convert those values to {kind}s or make them missing."
            )
    elif column.storage != kind:
        raise DataError(f"{column.title} {demand}, but it holds {column.storage}s. Convert it to {kind}s.")


def _quantities(column: Column, kind: Kind) -> tuple[np.ndarray, Scale]:
    """The floats of a column that is known to hold this kind."""
    if kind == "number":
        if column.storage == "labels":
            values = np.array([read_number(label) for label in column.labels], np.float64)[column.values]
        else:
            values = column.values.astype(np.float64, copy=False)
        _refuse_infinite(column, np.isinf(values))
        return values, NUMBER
    if column.storage != "labels":
        return times.to_days(column.values), Scale(kind, timezone=column.timezone)
    read = [_READERS[kind](label) for label in column.labels]
    if kind == "duration":
        return times.days_of_durations(read)[column.values], Scale(kind)
    zones = {times.zone_name(date.tzinfo) for date in read}
    if None in zones and len(zones) > 1:
        naive = np.array([date.tzinfo is None for date in read])[column.values]
        raise DataError(
            f"{column.title} has dates with a time zone, but none in {column.cite(naive)}. "
            "Give a time zone to all of them or to none."
        )
    timezone = zones.pop() if len(zones) == 1 else "UTC"
    return times.days_of_dates(read)[column.values], Scale(kind, timezone=timezone)
