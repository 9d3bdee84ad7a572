"""The rows that a model is fitted to, and the schema that they define."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gss_py.data.column import Column, cite_rows
from gss_py.data.computed import Encoded
from gss_py.data.encoding import as_factor, as_numbers, infer_scale
from gss_py.data.response import Range, read_response
from gss_py.data.rows import Rows
from gss_py.data.scale import NUMBER, Scale, Schema
from gss_py.data.source import Source
from gss_py.data.structure import Structure
from gss_py.data.table import Table, columns_read, open_table
from gss_py.data.weights import positive_weights, weight_column, weight_names, zero_weights
from gss_py.errors import DataError, listing, suggestion
from gss_py.formula import Expression, Formula


@dataclass(frozen=True)
class Dropped:
    """The rows left out. One with a zero weight counts as deleted, whatever gaps it has."""

    total: int
    missing: int
    zero_weight: int
    by_column: Mapping[str, int]  # only the columns that have gaps; a row can count in several


class Training(NamedTuple):
    """With a `source`, `rows` are only a sample of it. `covariance_root` factorises a known covariance."""

    rows: Rows
    schema: Schema
    dropped: Dropped
    source: Source | None = None
    covariance_root: np.ndarray | None = None


def training_rows(
    formula: Formula,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "drop",
    allowed: Range = "real",
    structure: Structure | None = None,
) -> Training:
    """The complete rows of positive weight. What the other rows hold has no effect on the result."""
    if missing not in ("drop", "raise"):
        hint = suggestion(missing, ["drop", "raise"])
        raise DataError(f'missing must be "drop" or "raise", not {missing!r}.{hint}')
    structure = structure or Structure()
    names = columns_read([formula.response, *formula.variables, *formula.offsets])
    table = open_table(data, [*names, *structure.names, *weight_names(weights)])
    _refuse_shadowed_columns(formula, table)
    weighting = weight_column(table, weights)

    # Rows are chosen before any column is interpreted, so that a dropped row cannot raise or add a level.
    kept, dropped = _choose_rows(table, weighting, missing)
    rows, schema = _interpret(formula, table, weighting, kept, allowed, structure)
    if rows.weights is not None and (empty := int(np.count_nonzero(rows.weights == 0))):
        # Only now is it known which rows have no trials.
        kept[kept], dropped = rows.weights > 0, replace(dropped, zero_weight=dropped.zero_weight + empty)
        if not kept.any():
            raise _no_rows_left(dropped)
        rows, schema = _interpret(formula, table, weighting, kept, allowed, structure)
    return Training(rows, schema, dropped, None, structure.covariance_root(table, kept))


def _interpret(
    formula: Formula,
    table: Table,
    weighting: Column | None,
    kept: np.ndarray,
    allowed: Range,
    structure: Structure,
) -> tuple[Rows, Schema]:
    variables, (positions, index) = formula.variables, table.locate(kept)
    predictors = columns_read([*variables, *formula.offsets])
    names = dict.fromkeys([*formula.response.columns, *predictors, *structure.names])
    raw = {name: table.columns[name].select(positions, index) for name in names}

    columns = _encode_columns(formula, raw, index)
    values, scales = {}, {}
    for variable in variables:
        values[variable.text], scales[variable.text] = _encode_variable(variable, raw, columns)
    offset = columns.total_offset(formula.offsets)
    if any(callable(entry) for entry in formula.context.values()):
        for expression in (*variables, *formula.offsets):
            columns.require_row_wise(expression)

    response = read_response(formula.response, raw, columns, allowed)
    weights = None if weighting is None else positive_weights(weighting.select(positions, index))
    if response.trials is not None:
        weights = response.trials if weights is None else weights * response.trials
    arranged, arrangement = structure.read(table, raw, kept)
    rows = Rows(
        values=values,
        columns={name: columns.columns[name] for name in predictors},
        response=response.values,
        weights=weights,
        offset=offset,
        index=index,
        structure=arranged,
    )
    return rows, Schema(
        {name: columns.scales[name] for name in predictors}, scales, response.outcomes, arrangement
    )


def _refuse_shadowed_columns(formula: Formula, table: Table) -> None:
    for name, entry in formula.context.items():
        # A formula that also reads the column, in backticks, has told the two apart.
        if not callable(entry) and name in table.names and name not in table.columns:
            raise DataError(
                f"{name!r} is both a constant in context and a column of the data. Rename the constant, "
                "or take it out of context if the column is meant."
            )


def _choose_rows(table: Table, weighting: Column | None, missing: str) -> tuple[np.ndarray, Dropped]:
    total = len(table.index)
    if total == 0:
        raise DataError("The data have no rows.")
    checked = list(table.columns.items())
    kept = np.ones(total, dtype=bool)
    if weighting is not None:
        kept = ~zero_weights(weighting)
        if weighting not in table.columns.values():
            checked.append(("weights=" if "weights" in table.columns else "weights", weighting))
    weighted = kept.copy()
    by_column = {}
    for name, column in checked:
        if column.gaps is None or not (gaps := column.gaps & weighted).any():
            continue
        if missing == "raise":
            raise DataError(
                f"{column.title} is missing in {cite_rows(table.index, gaps)}. "
                'Fill the gaps, or pass missing="drop" to leave those rows out.'
            )
        by_column[name] = int(np.count_nonzero(gaps))
        kept &= ~gaps
    weighted_count, kept_count = int(np.count_nonzero(weighted)), int(np.count_nonzero(kept))
    dropped = Dropped(total, weighted_count - kept_count, total - weighted_count, by_column)
    if kept_count == 0:
        raise _no_rows_left(dropped)
    return kept, dropped


def _no_rows_left(dropped: Dropped) -> DataError:
    causes = [f"{name!r} is missing in {count:,}" for name, count in dropped.by_column.items()]
    if dropped.zero_weight:
        causes.append(f"the weight is zero in {dropped.zero_weight:,}")
    return DataError(
        f"No rows are left to fit: of {dropped.total:,}, {listing(causes, most=10)}. "
        "Supply those values, or fit without the columns that lack them."
    )


def _encode_columns(formula: Formula, raw: Mapping[str, Column], index: pd.Index) -> Encoded:
    """Every raw column but one that is only the bare response."""
    factors = [variable for variable in formula.variables if variable.is_factor and variable.inner.column]
    others = [variable for variable in formula.variables if variable not in factors]
    if formula.response.column is None:
        others.append(formula.response)
    for offset in formula.offsets:
        if offset.column is not None:
            as_numbers(raw[offset.column], "an offset")
    floats, scales = {}, {}
    for name in columns_read([*others, *formula.offsets]):
        floats[name], scales[name] = infer_scale(raw[name])
    for variable in factors:
        [name] = variable.columns
        if name not in floats:
            floats[name], scales[name] = as_factor(raw[name], variable.levels)
    return Encoded(floats, scales, index)


def _encode_variable(
    variable: Expression, raw: Mapping[str, Column], columns: Encoded
) -> tuple[np.ndarray, Scale]:
    name = variable.inner.column
    if name is None:
        column = columns.compute(variable.inner)
        is_number = column.storage == "number" and not variable.is_factor
        return (column.values, NUMBER) if is_number else as_factor(column, variable.levels)
    if variable.is_factor and (variable.levels is not None or columns.scales[name].kind != "factor"):
        values, scale = as_factor(raw[name], variable.levels)
        if scale != columns.scales[name]:
            return values, scale
    return columns.columns[name], columns.scales[name]
