"""The observed numbers, with their weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gss_py.arguments import choice
from gss_py.data import Dropped, Rows
from gss_py.data.rows import refuse_extreme_size
from gss_py.data.table import open_table
from gss_py.errors import DataError
from gss_py.functionals.space import real_array


@dataclass(frozen=True, eq=False)
class Observations:
    """`rows` hold only a response and weights. They are the positions `kept` of y, which had this `shape`."""

    rows: Rows
    kept: np.ndarray
    shape: tuple[int, ...]
    dropped: Dropped

    @classmethod
    def read(cls, y: Any, weights: Any, missing: str) -> "Observations":
        """An array of several dimensions is read row by row."""
        choice("missing", missing, ("drop", "raise"))
        values = np.atleast_1d(real_array("y", y, gaps=True))
        index = y.index.copy() if isinstance(y, pd.Series) else pd.RangeIndex(values.size)
        precisions = _precisions(weights, y, values.shape)
        gaps = {"y": np.isnan(values.ravel()) & (precisions != 0), "weights": np.isnan(precisions)}
        counts = {name: int(own.sum()) for name, own in gaps.items() if own.any()}
        for name in counts if missing == "raise" else ():
            raise DataError(
                f"{name} is missing at position {gaps[name].argmax()}. Fill the gaps, or pass "
                'missing="drop" to leave those observations out.'
            )
        absent = gaps["y"] | gaps["weights"]
        kept = np.flatnonzero(~absent & (precisions != 0))
        if not len(kept):
            raise DataError(
                f"None of the {values.size:,} values of y can be used: each is missing or has no weight."
            )
        response, precisions = values.ravel()[kept], precisions[kept]
        refuse_extreme_size("y", response)
        refuse_extreme_size("weights", precisions)
        rows = Rows({}, {}, response, None if weights is None else precisions, None, index[kept])
        dropped = Dropped(values.size, int(absent.sum()), values.size - len(kept) - int(absent.sum()), counts)
        return cls(rows, kept, values.shape, dropped)

    @property
    def root_weights(self) -> np.ndarray:
        return np.sqrt(self.rows.all_weights)


def _precisions(weights: Any, y: Any, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(weights, pd.Series) and isinstance(y, pd.Series):
        weights = open_table({"y": y}, ["y"]).beside("weights", weights).values
    given, size = real_array("weights", 1.0 if weights is None else weights, gaps=True), int(np.prod(shape))
    try:
        precisions = given.ravel() if given.size == size else np.broadcast_to(given, shape).ravel()
    except ValueError:
        raise DataError(
            f"weights has shape {given.shape} and y has {shape}. Give one for each value."
        ) from None
    if (precisions < 0).any():
        raise DataError(
            f"weights is negative at position {(precisions < 0).argmax()}. A weight is a precision, "
            "1/variance, so it must be positive."
        )
    return precisions
