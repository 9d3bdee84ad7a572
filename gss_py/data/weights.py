"""Weights, given as a column's name or as values of their own."""

from typing import Any

import numpy as np

from gss_py.data.column import Column
from gss_py.data.encoding import as_numbers
from gss_py.data.labels import read_number
from gss_py.data.table import Table
from gss_py.errors import DataError, either


def weight_names(weights: Any) -> list[str]:
    """The columns that the weights need from the data."""
    return [weights] if isinstance(weights, str) else []


def weight_column(table: Table, weights: Any) -> Column | None:
    if weights is None:
        return None
    return table.columns[weights] if isinstance(weights, str) else table.beside("weights", weights)


def zero_weights(column: Column) -> np.ndarray:
    """The rows to delete. Other faults wait until it is known which rows are kept."""
    if column.storage == "labels":
        zero = np.array([*(read_number(label) == 0 for label in column.labels), False])[column.values]
    elif column.storage == "number":
        zero = column.values == 0
    else:
        zero = np.zeros(len(column.values), dtype=bool)
    return zero if column.gaps is None else zero & ~column.gaps


def positive_weights(column: Column) -> np.ndarray:
    values = as_numbers(column, "weights")
    for fault, faulty in (("negative", values < 0), ("zero", values == 0)):
        if faulty.any():
            raise DataError(
                f"{column.title} is {fault} in {column.cite(faulty)}. A weight is a precision, so it must "
                "be positive. Correct those values, or "
                f"{either('replace them with NaN', 'empty those cells')} to leave the rows out."
            )
    return values
