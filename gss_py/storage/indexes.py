"""A pandas index or table as tuples, dicts, scalars and numeric arrays that any pandas reads back."""

import datetime as dt
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from gss_py.data.times import zone_name
from gss_py.errors import warn
from gss_py.storage.damage import Damaged


def describe_index(index: pd.Index) -> dict[str, Any]:
    return {**_content(index), "names": tuple(_describe_label(name) for name in index.names)}


def read_index(description: Mapping[str, Any]) -> pd.Index:
    return _index(description).set_names([_read_label(name) for name in description["names"]])


def describe_table(table: pd.DataFrame | pd.Series) -> dict[str, Any]:
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    columns = tuple(_content(pd.Index(column, tupleize_cols=False)) for _, column in frame.items())
    labels = {"name": _describe_label(table.name)} if frame is not table else {"labels": frame.columns}
    return {"index": frame.index, "columns": columns, **labels}


def read_table(description: Mapping[str, Any]) -> pd.DataFrame | pd.Series:
    index = description["index"]
    columns = [pd.Series(_index(column)).set_axis(index) for column in description["columns"]]
    if "name" in description:
        return columns[0].rename(_read_label(description["name"]))
    return pd.DataFrame(dict(enumerate(columns)), index).set_axis(description["labels"], axis=1)


def _content(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "range": (index.start, index.stop, index.step)}
    if isinstance(index, pd.MultiIndex):
        return {"kind": "multi", "levels": tuple(map(_content, index.levels)), "codes": tuple(index.codes)}
    if isinstance(index, pd.CategoricalIndex):
        levels = describe_index(index.categories)
        return {"kind": "categorical", "levels": levels, "codes": index.codes, "ordered": bool(index.ordered)}
    if isinstance(index, pd.IntervalIndex):
        ends = _content(index.left), _content(index.right)
        return {"kind": "interval", "ends": ends, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "ticks": index.asi8, "step": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        kind = "date" if isinstance(index, pd.DatetimeIndex) else "duration"
        zone = zone_name(getattr(index, "tz", None))
        return {"kind": kind, "ticks": index.asi8, "unit": index.unit, "zone": zone, "step": index.freqstr}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufc":
        return {"kind": "numbers", "values": index.to_numpy()}
    unknown: set[str] = set()
    labels = tuple(_describe_label(label, unknown) for label in index.tolist())
    if unknown:
        warn(f"The index's labels of type {', '.join(sorted(unknown))} were saved as their text.")
    return {"kind": "labels", "labels": labels, "dtype": _dtype_name(index.dtype)}


def _dtype_name(dtype: Any) -> str:
    # pandas reads "string[pyarrow]" as its own string type, and the other Arrow types by their names.
    return (
        "utf8[pyarrow]"
        if isinstance(dtype, pd.ArrowDtype) and str(dtype) == "string[pyarrow]"
        else str(dtype)
    )


def _index(plain: Mapping[str, Any]) -> pd.Index:
    match plain["kind"]:
        case "range":
            return pd.RangeIndex(*plain["range"])
        case "multi":
            return pd.MultiIndex([_index(level) for level in plain["levels"]], plain["codes"])
        case "categorical":
            levels = read_index(plain["levels"])
            return pd.CategoricalIndex(pd.Categorical.from_codes(plain["codes"], levels, plain["ordered"]))
        case "interval":
            left, right = map(_index, plain["ends"])
            return pd.IntervalIndex.from_arrays(left, right, plain["closed"])
        case "period":
            return pd.PeriodIndex.from_ordinals(plain["ticks"], freq=plain["step"])
        case "date" | "duration":
            return _times(plain)
        case "numbers":
            return pd.Index(plain["values"])
        case "labels":
            return _labels([_read_label(label) for label in plain["labels"]], plain["dtype"])
    raise Damaged(f"its index is of an unknown kind, {plain['kind']!r}")


def _times(plain: Mapping[str, Any]) -> pd.Index:
    index = pd.Index(plain["ticks"].view(f"{'M' if plain['kind'] == 'date' else 'm'}8[{plain['unit']}]"))
    if plain["zone"] is not None:
        index = index.tz_localize("UTC").tz_convert(plain["zone"])
    # A custom calendar's name does not bring back its holidays; the labels are right without it.
    with suppress(ValueError):
        return type(index)(index, freq=plain["step"])
    return index


def _labels(labels: list[Any], dtype: str) -> pd.Index:
    index = pd.Index(np.fromiter(labels, dtype=object, count=len(labels)), dtype=object)
    if dtype == "str":
        # The default type of text: pandas 2 has none, and would spell a gap as "nan".
        return pd.Index(labels)
    # Arrow's types need pyarrow, and a few of them have no name that pandas reads.
    with suppress(ImportError, NotImplementedError, TypeError):
        return index.astype(dtype)
    return index


_GAPS = {"NA": pd.NA, "NaT": pd.NaT}
_SPELT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "datetime": (dt.datetime, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.fromisoformat),
    "time": (dt.time, dt.time.fromisoformat),
    "decimal": (Decimal, Decimal),
    "uuid": (UUID, UUID),
}


def _describe_label(label: Any, unknown: set[str] | None = None) -> Any:
    """A scalar as itself, and anything else as a tuple that starts with its kind."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Timestamp(label) if isinstance(label, np.datetime64) else pd.Timedelta(label)
    if label is None or isinstance(label, str | int | float | np.integer | np.floating | np.bool_):
        return label
    if label is pd.NA or label is pd.NaT:
        return "gap", "NA" if label is pd.NA else "NaT"
    if isinstance(label, tuple):
        return "tuple", *(_describe_label(item, unknown) for item in label)
    if isinstance(label, pd.Timestamp | dt.timedelta | pd.Period | pd.Interval):
        return "single", _content(pd.Index([label]))
    if isinstance(label, bytes):
        return "bytes", label.hex()
    if isinstance(label, Fraction):
        return "fraction", label.numerator, label.denominator
    for kind, (cls, _) in _SPELT.items():
        if isinstance(label, cls):
            return kind, str(label)
    if unknown is not None:
        unknown.add(type(label).__name__)
    return str(label)


def _read_label(plain: Any) -> Any:
    match plain:
        case ("gap", name):
            return _GAPS[name]
        case ("tuple", *items):
            return tuple(map(_read_label, items))
        case ("single", content):
            return _index(content)[0]
        case ("bytes", text):
            return bytes.fromhex(text)
        case ("fraction", int(numerator), int(denominator)):
            return Fraction(numerator, denominator)
        case (kind, text):
            return _SPELT[kind][1](text)
    return plain
