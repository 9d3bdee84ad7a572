"""Every type of storage as one `Column`, with its gaps found and its meaning still open."""

import datetime as dt
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from gss_py.data.labels import is_boolean, sorted_labels
from gss_py.data.times import zone_name
from gss_py.errors import DataError, listing

# Intervals are the levels that pandas.cut makes.
_SCALARS = (str, Real, Decimal, np.bool_, dt.date, dt.timedelta, np.datetime64, np.timedelta64, pd.Interval)
_MOST_ROWS_NAMED = 5


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers, dates and durations keep their NumPy type. All else is held as positions in `labels`."""

    title: str  # begins a message: "Column 'x'"
    index: pd.Index
    storage: Literal["number", "date", "duration", "labels"]
    values: np.ndarray
    gaps: np.ndarray | None = None
    labels: tuple[Any, ...] = ()
    declared: bool = False  # a categorical, whose labels are in the user's order
    ordered: bool = False
    timezone: str | None = None
    lasting: bool = False  # `values` cannot change, so they need no copy
    filled: np.ndarray | None = None  # where gaps were given a value

    def select(self, positions: np.ndarray | None, index: pd.Index) -> Self:
        """A copy of rows that have no gap (all rows for None), with only the labels that they use."""
        if positions is None:
            values = self.values if self.lasting else self.values.copy()
        else:
            values = self.values[positions]
        labels = self.labels
        if self.storage == "labels":
            used = np.bincount(values, minlength=len(labels)) > 0
            if not used.all():
                values = (np.cumsum(used) - 1)[values]
                labels = tuple(labels[position] for position in np.flatnonzero(used))
        filled = self.filled if self.filled is None or positions is None else self.filled[positions]
        return replace(self, index=index, values=values, gaps=None, labels=labels, filled=filled)

    def cells(self) -> np.ndarray:
        """The values as objects. Those of gaps mean nothing."""
        if self.storage == "labels":
            return np.array([*self.labels, None], dtype=object)[self.values]
        cells = pd.Index(self.values)
        cells = cells.tz_localize("UTC").tz_convert(self.timezone) if self.timezone else cells
        return cells.to_numpy(object, copy=True)

    def filled_with(self, value: Any) -> "Column":
        if self.gaps is None:
            return self
        if self.storage == "number" and isinstance(value, Real) and not isinstance(value, bool):
            column = replace(self, values=np.where(self.gaps, value, self.values), lasting=False)  # type: ignore[call-overload]
        elif self.storage == "labels":
            labels = self.labels if value in self.labels else (*self.labels, value)
            codes = np.where(self.gaps, labels.index(value), self.values.astype(np.intp))
            column = replace(self, values=codes, labels=labels)
        else:
            cells = self.cells()
            cells[self.gaps] = value
            column = read_column(self.title, cells, self.index)
        return replace(column, gaps=None, filled=self.gaps)

    def cite(self, faulty: np.ndarray) -> str:
        """The faulty rows with their values: "rows 3 ('a') and 8 ('b')"."""
        shown = self.values[faulty][:_MOST_ROWS_NAMED].tolist()
        if self.storage == "labels":
            shown = [self.labels[code] for code in shown]
        return cite_rows(self.index, faulty, [_shown(value) for value in shown])


def cite_rows(index: pd.Index, faulty: np.ndarray, details: list[str] | None = None) -> str:
    """The labels of the first few faulty rows, each with its detail, and the count of the rest."""
    positions = np.flatnonzero(faulty)
    words = [_shown(label) for label in index[positions[:_MOST_ROWS_NAMED]].tolist()]
    if details is not None:
        words = [f"{word} ({detail})" for word, detail in zip(words, details, strict=False)]
    if len(positions) > len(words):
        words.append(f"{len(positions) - len(words):,} more")
    return f"{'row' if len(positions) == 1 else 'rows'} {listing(words, most=len(words))}"


def _shown(value: object) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return repr(str(value)) if isinstance(value, str) else str(value)


def read_column(title: str, stored: Any, index: pd.Index) -> Column:
    """The column in a NumPy array, a masked array or a pandas array. It may share their memory."""
    if isinstance(stored, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(stored)
        plain = np.where(hidden, np.nan, stored.data) if stored.dtype == object else stored.data
        return _with_gaps(_from_numpy(title, plain, index), hidden)
    if isinstance(stored, np.ndarray):
        return _from_numpy(title, stored, index)
    dtype = stored.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        column = _from_codes(title, stored.codes, list(dtype.categories.array), index)
        return replace(column, declared=True, ordered=bool(dtype.ordered))
    if isinstance(dtype, pd.DatetimeTZDtype):
        column = _from_numpy(title, stored.tz_convert(None).to_numpy(), index)
        return replace(column, timezone=zone_name(dtype.tz))
    if isinstance(dtype, pd.PeriodDtype):
        return _from_numpy(title, stored.to_timestamp().to_numpy(), index)
    if isinstance(dtype, pd.ArrowDtype) and (dtype.kind in "Mm" or hasattr(dtype.pyarrow_dtype, "ordered")):
        return read_column(title, _from_arrow(stored), index)
    if isinstance(dtype, pd.StringDtype) or dtype.kind == "U":
        codes, labels = stored.factorize()
        return _from_codes(title, codes, labels.tolist(), index)
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        # Filling the gaps keeps integers exact, where NaN would round long identifiers together.
        filled = stored.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0).item())
        return _with_gaps(_from_numpy(title, filled, index), np.asarray(stored.isna()))
    return _from_numpy(title, np.asarray(stored), index)


def _from_arrow(stored: Any) -> Any:
    array = stored.__arrow_array__().to_pandas(date_as_object=False).array
    return in_sorted_order(array) if isinstance(array, pd.Categorical) else array


def in_sorted_order(dictionary: pd.Categorical) -> pd.Categorical:
    """An unordered Arrow dictionary lists labels as it met them, which depends on the order of rows."""
    if dictionary.ordered:
        return dictionary
    return dictionary.reorder_categories(sorted_labels(dictionary.categories))


def _from_numpy(title: str, array: np.ndarray, index: pd.Index) -> Column:
    kind = array.dtype.kind
    if kind in "iu":
        return Column(title, index, "number", array)
    if kind == "f":
        return _with_gaps(Column(title, index, "number", array), np.isnan(array))
    if kind in "Mm":
        return _with_gaps(Column(title, index, "date" if kind == "M" else "duration", array), np.isnat(array))
    if kind == "b":
        return Column(title, index, "labels", array.astype(np.int8), labels=(False, True))
    if kind == "c":
        raise DataError(f"{title} holds complex numbers. Use their real and imaginary parts as two columns.")
    if kind == "V":
        raise DataError(f"{title} holds records. Give each field a column of its own.")
    return _from_objects(title, array.astype(object, copy=False), index)


def _from_objects(title: str, array: np.ndarray, index: pd.Index) -> Column:
    content = pd.api.types.infer_dtype(array)
    if content in ("floating", "integer"):
        gaps = pd.isna(array)
        # Integers beyond 64 bits are read one by one below.
        with suppress(OverflowError):
            numbers = np.where(gaps, 0, array).astype(np.int64 if content == "integer" else np.float64)
            return _with_gaps(_from_numpy(title, numbers, index), gaps)
    try:
        codes, distinct = _factorize(array)
    except TypeError:
        raise DataError(
            f"{title} holds lists or other containers. A column needs one value in each row."
        ) from None
    labels = [
        label.decode(errors="backslashreplace") if isinstance(label, bytes) else label for label in distinct
    ]
    column = _from_codes(title, codes, labels, index)
    foreign = {kind for kind in set(map(type, labels)) if not issubclass(kind, _SCALARS)}
    if foreign:
        faulty = np.array([*(type(label) in foreign for label in labels), False])[codes]
        raise DataError(
            f"{title} holds values of type {listing(sorted(kind.__name__ for kind in foreign))} in "
            f"{column.cite(faulty)}. Convert them to real numbers, text, dates or durations."
        )
    return column


def _factorize(array: np.ndarray) -> tuple[np.ndarray, Any]:
    """Codes and distinct values, keeping apart two things that Python's equality merges."""
    codes, distinct = pd.factorize(array)
    if is_boolean(distinct) and not is_boolean(array[codes >= 0].tolist()):
        # 1 equals True, so which of the two was kept depends on the order of rows.
        return codes, [int(flag) for flag in distinct]
    if any(type(value) is dt.datetime and value.tzinfo is not None for value in distinct):
        # The hour that repeats when the clocks go back equals itself as a datetime, but not as a Timestamp.
        stamps = (pd.Timestamp(value) if isinstance(value, dt.datetime) else value for value in array)
        return pd.factorize(np.fromiter(stamps, dtype=object, count=len(array)))
    return codes, distinct


def _from_codes(title: str, codes: np.ndarray, labels: list[Any], index: pd.Index) -> Column:
    # The last entry serves the code −1. Blank text is a gap, as it would be in a file.
    missing = [not label.strip() if isinstance(label, str) else label != label for label in labels]
    column = Column(title, index, "labels", codes, labels=tuple(labels))
    return _with_gaps(column, np.array([*missing, True])[codes])


def _with_gaps(column: Column, gaps: np.ndarray) -> Column:
    if not gaps.any():
        return column
    return replace(column, gaps=gaps if column.gaps is None else gaps | column.gaps)
