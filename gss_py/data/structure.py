"""What the errors' covariance needs to know of each row: its time, its series, its source, its cluster."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpotrf

from gss_py.data.column import Column, cite_rows
from gss_py.data.encoding import as_factor, infer_scale
from gss_py.data.scale import Scale
from gss_py.data.table import Table
from gss_py.errors import DataError, option

# The keys of `Rows.structure`.
TIME, SERIES, SOURCE, PLACE, CLUSTER = "time", "series", "source", "place", "cluster"
FOLD = "fold"
_LARGEST_COVARIANCE = 15_000


@dataclass(frozen=True, eq=False)
class Structure:
    """Errors are `serial` along the column `order` within `groups`, or have a known `covariance`.

    `variance_by` names a column whose levels have variances of their own, and `clusters` one within whose
    levels errors may be correlated in any way. `folds` names one whose levels cross-validation leaves out.
    """

    serial: bool = False
    order: str | None = None
    groups: str | None = None
    variance_by: str | None = None
    covariance: Any = None
    clusters: str | None = None
    folds: str | None = None

    @property
    def names(self) -> list[str]:
        return [
            name
            for name in (self.order, self.groups, self.variance_by, self.clusters, self.folds)
            if name is not None
        ]

    def read(
        self, table: Table, raw: Mapping[str, Column], kept: np.ndarray
    ) -> tuple[dict[str, np.ndarray], dict[str, Scale]]:
        """`Rows.structure` and its scales. `raw` has the `kept` rows of the table's columns."""
        values, scales = {}, {}
        if self.variance_by is not None:
            values[SOURCE], scales[SOURCE] = as_factor(raw[self.variance_by])
        if self.groups is not None:
            values[SERIES] = pd.factorize(raw[self.groups].values, sort=True)[0].astype(np.float64)
        if self.clusters is not None:
            values[CLUSTER] = pd.factorize(raw[self.clusters].values, sort=True)[0].astype(np.float64)
            if not values[CLUSTER].any():
                raise DataError(
                    f"{raw[self.clusters].title} has one value, and {option('clusters')} needs several to "
                    "compare. Name the column that tells independent groups of rows apart."
                )
        if self.folds is not None:
            values[FOLD] = _folds(raw[self.folds])
        if self.order is not None:
            values[TIME], scales[TIME] = _times(raw[self.order], values.get(SERIES), self.groups)
        elif self.serial:
            # Counted among all the rows, so that one that was dropped leaves a gap.
            series = np.zeros(len(kept)) if self.groups is None else table.columns[self.groups].values
            counts = pd.Series(series).groupby(series, dropna=False).cumcount()
            values[TIME] = counts.to_numpy(np.float64)[kept]
        if self.covariance is not None:
            values[PLACE] = np.arange(np.count_nonzero(kept), dtype=np.float64)
        return values, scales

    def covariance_root(self, table: Table, kept: np.ndarray) -> np.ndarray | None:
        """The lower Cholesky factor of the covariance of the kept rows."""
        if self.covariance is None:
            return None
        matrix = _square_matrix(self.covariance, table)[np.ix_(kept, kept)]
        index = table.index[kept]
        if (faulty := ~np.isfinite(matrix).all(axis=1) | ~(matrix.diagonal() > 0)).any():
            raise DataError(
                f"{option('covariance')} has missing or infinite entries, or a variance that is not "
                f"positive, in {cite_rows(index, faulty)}. Correct them."
            )
        spread = np.sqrt(matrix.diagonal())
        if (faulty := (np.abs(matrix - matrix.T) > 1e-8 * np.outer(spread, spread)).any(axis=1)).any():
            raise DataError(
                f"{option('covariance')} is not symmetric in {cite_rows(index, faulty)}. Give the whole "
                "matrix."
            )
        root, failed = dpotrf(matrix, lower=True)
        weakest = failed - 1 if failed else int((root.diagonal() / spread).argmin())
        if failed or root[weakest, weakest] < 1e-7 * spread[weakest]:
            raise DataError(
                f"{option('covariance')} is not positive definite: it leaves "
                f"{cite_rows(index, np.arange(len(index)) == weakest)} no variance beside the earlier rows. "
                "Add a little to its diagonal, or drop repeated rows."
            )
        return root


def _folds(column: Column) -> np.ndarray:
    """Numbered in the order of their labels, which the order of rows cannot change."""
    if column.storage == "labels":
        folds = pd.factorize(np.array(list(map(str, column.labels))), sort=True)[0][column.values]
    else:
        folds = pd.factorize(column.values, sort=True)[0]
    if not folds.any():
        raise DataError(
            f"{column.title} has one value, and {option('folds')} needs several, to leave each out in turn. "
            "Name the column of days or subjects, or give a number of folds."
        )
    return folds.astype(np.float64)


def _times(column: Column, series: np.ndarray | None, groups: str | None) -> tuple[np.ndarray, Scale]:
    times, scale = infer_scale(column)
    if scale.kind == "factor" and not scale.ordered:
        raise DataError(
            f"{column.title} holds labels, and {option('order')} needs numbers, dates or an ordered factor."
        )
    repeated = (
        pd.DataFrame({"time": times, "series": 0 if series is None else series}).duplicated().to_numpy()
    )
    if repeated.any():
        where = "" if groups is None else f" within a level of {groups!r}"
        remedy = (
            (f"Name the separate series with {option('groups')}, or average") if groups is None else "Average"
        )
        raise DataError(
            f"{column.title} orders the errors, but repeats a value{where} in "
            f"{cite_rows(column.index, repeated, [str(t) for t in scale.decode(times[repeated][:5])])}. "
            f"{remedy} the rows of one time."
        )
    return times, scale


def _square_matrix(given: Any, table: Table) -> np.ndarray:
    n = len(table.index)
    if n > _LARGEST_COVARIANCE:
        raise DataError(
            f"{option('covariance')} takes at most {_LARGEST_COVARIANCE:,} rows, not {n:,}. Describe the "
            f"errors with {option('ar1')}, {option('weights')} or a term s(group) instead."
        )
    if isinstance(given, pd.DataFrame) and table.labelled and table.index.is_unique:
        labelled = all(axis.is_unique and table.index.isin(axis).all() for axis in given.axes)
        if labelled:
            given = given.loc[table.index, table.index]
    try:
        values = given.toarray() if hasattr(given, "toarray") else given
        matrix = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise DataError(
            f"{option('covariance')} must be a matrix of real numbers, not this {type(given).__name__}."
        ) from None
    if matrix.shape != (n, n):
        hint = (
            (f" For independent errors, give 1/variance as {option('weights')}.") if matrix.ndim == 1 else ""
        )
        raise DataError(
            f"{option('covariance')} has shape {matrix.shape}, but the data have {n:,} rows, those with "
            f"gaps included. Give a row and a column for each.{hint}"
        )
    return matrix
