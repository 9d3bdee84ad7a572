"""Values that are given beside a fitted model: settings of one of its columns, and columns that it lacks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gss_py.data.encoding import as_factor, infer_scale
from gss_py.data.prediction import is_frame
from gss_py.data.scale import Scale, Schema
from gss_py.data.table import open_table
from gss_py.errors import DataError, marked


def snapshot(data: Any) -> Any:
    """A table in memory, with the columns and the order that it has now. It shares their values."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    return dict(data) if isinstance(data, Mapping) else data.clone() if is_frame(data) else None


def checked_values(schema: Schema, column: str, role: str, given: Any) -> list[Any]:
    """One value of a column or several, as the fit spells them."""
    several = not isinstance(given, str) and np.iterable(given)
    levels = schema.factors().get(column)
    scale = Scale("factor", levels) if levels else schema.columns[column]
    try:
        codes = [scale.encode(value) for value in (given if several else [given])]
    except DataError as error:
        raise DataError(f"{role}= does not suit {column}: {marked(error)}") from None
    if not codes:
        raise DataError(f"{role}= is empty. Give one value of {column} or more.")
    return labels_of(scale, np.array(codes)).tolist()


def labels_of(scale: Scale, values: np.ndarray) -> pd.Index:
    """As the user would write them: a year is 2001, and not 2001.0."""
    is_whole = scale.kind == "number" and not (values % 1).any() and (np.abs(values) < 2**53).all()
    return pd.Index(values.astype(np.int64) if is_whole else list(scale.decode(values)))


def column_beside(
    role: str, given: Any, data: Any, index: pd.Index, kept: np.ndarray | None
) -> tuple[str, np.ndarray, Scale]:
    """The name, the floats and the scale of a column of `data`, or of values given apart, at some rows.

    Those have this `index`. They are the `kept` ones of the data, or if that is not known are found by label.
    """
    is_name = isinstance(given, str)
    name = given if is_name else str(getattr(given, "name", None) or role)
    table = open_table(data if is_name else {name: given}, [name])
    if table.index.equals(index) or (not table.labelled and len(table.index) == len(index)):
        positions = np.arange(len(index))
    elif kept is not None and len(kept) == len(table.index) and (is_name or not table.labelled):
        positions = np.flatnonzero(kept)
    else:
        # Values without labels can only stand for rows that are numbered.
        findable = table.index.is_unique and (table.labelled or is_name or data is not None)
        labels = table.index if table.labelled or is_name or data is None else open_table(data, []).index
        findable = findable and labels.is_unique and len(labels) == len(table.index)
        positions = labels.get_indexer(index) if findable else np.array([-1])
    if (positions < 0).any():
        raise DataError(
            f"{role}= has {len(table.index):,} values, which cannot be matched to the {len(index):,} rows "
            "used. Give one for each of those, or a Series with the data's index, whose labels are unique."
        )
    column = table.columns[name]
    if column.gaps is not None and (gaps := int(column.gaps[positions].sum())):
        raise DataError(f"{role}= is missing in {gaps:,} rows of {name!r}. Give them a level of their own.")
    column = column.select(positions, index)
    return name, *(as_factor(column) if column.storage == "labels" else infer_scale(column))
