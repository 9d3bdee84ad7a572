"""Polars frames and series as NumPy and pandas arrays, without importing polars or needing pyarrow."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gss_py.data.labels import sorted_labels


def is_polars(value: object, *classes: str) -> bool:
    # Whoever holds a polars object has imported polars already.
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(value, tuple(getattr(polars, name) for name in classes))


def column_names(frame: Any) -> list[str]:
    return frame.collect_schema().names()


def collect(frame: Any, positions: Sequence[int]) -> tuple[list[Any], int]:
    """The series at these positions, and the number of rows. A lazy frame computes only those."""
    if is_polars(frame, "DataFrame"):
        return [frame.to_series(position) for position in positions], frame.height
    polars = sys.modules["polars"]
    if not positions:
        return [], frame.select(polars.len()).collect().item()
    # By position, because polars reads some names as patterns.
    distinct = sorted(set(positions))
    collected = frame.select(polars.nth(distinct)).collect()
    return [collected.to_series(distinct.index(position)) for position in positions], collected.height


def to_array(series: Any) -> Any:
    dtype = series.dtype
    name = dtype.base_type().__name__
    if name in ("Categorical", "Enum"):
        text = series.cast(str)
        order = dtype.categories.to_list() if name == "Enum" else sorted_labels(text.drop_nulls().unique())
        return pd.Categorical(text.to_numpy(), categories=order)
    if name == "Datetime" and dtype.time_zone is not None:
        return pd.DatetimeIndex(series.to_numpy()).tz_localize("UTC").tz_convert(dtype.time_zone).array
    if name in ("String", "Date", "Datetime", "Duration") or dtype.is_float():
        return series.to_numpy()
    if name == "Boolean" or (dtype.is_integer() and not name.endswith("128")):
        filled = series.fill_null(strategy="zero").to_numpy()
        return np.ma.MaskedArray(filled, series.is_null().to_numpy())
    return np.fromiter(series.to_list(), dtype=object, count=len(series))
