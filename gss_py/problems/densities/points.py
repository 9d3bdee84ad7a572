"""The places at which a density is asked for, and the form in which the answers go back."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gss_py.data import Scale, prediction_rows
from gss_py.data.column import Column
from gss_py.data.encoding import apply_scale
from gss_py.data.table import open_table
from gss_py.errors import DataError, listing
from gss_py.problems.densities.log_spline import LogSpline
from gss_py.problems.densities.record import DensityRecord


@dataclass(frozen=True, eq=False)
class Points:
    """`values`, (k, d), are NaN where something is missing. Answers take the `index`, or else the `shape`."""

    values: np.ndarray
    shape: tuple[int, ...]
    index: pd.Index | None

    def answer(self, values: np.ndarray, name: str) -> Any:
        if self.index is not None:
            return pd.Series(values, self.index, name=name)
        return values.reshape(self.shape) if self.shape else float(values[0])


def read_points(record: DensityRecord, given: Any) -> Points:
    """A table holds the columns that the variables are computed from. An array holds the variables."""
    if isinstance(given, Mapping | os.PathLike) or hasattr(given, "columns"):
        values, index = _from_table(record, given)
        return Points(values, (len(values),), index)
    count = len(record.names)
    try:
        array = np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else np.asarray(given)
    except ValueError:
        raise DataError("The points differ in length. Give one value of each variable for each.") from None
    if count > 1 and array.shape[-1:] != (count,):
        raise DataError(
            f"The points have shape {array.shape}, but the density is of {listing(record.names)}. Give a "
            f"table with those columns, or an array whose last axis has length {count}."
        )
    columns = array.reshape(-1, count).T
    if array.dtype.kind in "iuf" and all(scale.kind == "number" for scale in record.scales):
        values = columns.T.astype(float)
    else:
        values = _from_table(record, dict(zip(record.names, columns, strict=True)))[0]
    index = given.index if isinstance(given, pd.Series) and count == 1 else None
    return Points(values, array.shape if count == 1 else array.shape[:-1], index)


def _from_table(record: DensityRecord, table: Any) -> tuple[np.ndarray, pd.Index]:
    """The variables themselves if the table has them, as a drawn sample does. Otherwise they are computed."""
    shape, names = record.shape, record.names
    if isinstance(shape, LogSpline) and not set(names) <= set(open_table(table, []).names):
        design = shape.model.design
        new = prediction_rows(design.schema, design.formula.variables, [], table)
        values = np.full((len(new.complete), len(names)), np.nan)
        values[new.complete] = np.column_stack([new.rows.values[text] for text in shape.names])
        return values, new.index
    opened = open_table(table, names)
    columns = [
        _encoded(opened.columns[name], scale) for name, scale in zip(names, record.scales, strict=True)
    ]
    return np.column_stack(columns), opened.index


def _encoded(column: Column, scale: Scale) -> np.ndarray:
    """Plain numbers skip the usual checks, which would refuse the infinite ones that a cdf may be asked."""
    values = np.full(len(column.index), np.nan)
    known = np.arange(len(values)) if column.gaps is None else np.flatnonzero(~column.gaps)
    own = column.select(known, column.index[known])
    values[known] = own.values if own.storage == scale.kind == "number" else apply_scale(own, scale, False)
    return values
