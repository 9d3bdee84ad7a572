"""New rows, encoded as the training rows were."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gss_py.data import polars_frames
from gss_py.data.column import Column
from gss_py.data.computed import Encoded
from gss_py.data.encoding import apply_scale
from gss_py.data.factors import row_labels
from gss_py.data.files.wanted import Wanted
from gss_py.data.rows import Rows
from gss_py.data.scale import Scale, Schema
from gss_py.data.table import Table, column_names, columns_read, open_table
from gss_py.data.weights import positive_weights, weight_column, weight_names
from gss_py.errors import DataError, listing, suggestion
from gss_py.formula import Expression


class NewRows(NamedTuple):
    rows: Rows  # the complete ones
    complete: np.ndarray  # which of the given rows those are
    index: pd.Index  # of all the given rows


@dataclass(frozen=True, eq=False, kw_only=True)
class PairedRows(Rows):
    """Rows whose prediction is wanted less that at the `baseline` rows."""

    baseline: Rows

    def take(self, indexer: slice | np.ndarray) -> "PairedRows":
        return PairedRows(**vars(super().take(indexer)), baseline=self.baseline.take(indexer))


def prediction_rows(
    schema: Schema,
    variables: Sequence[Expression],
    offsets: Sequence[Expression],
    data: Any,
    *,
    unseen: str = "raise",
    weights: Any = None,
    versus: Any = None,
) -> NewRows:
    """The rows that have all that these expressions read. With unseen="population", a new level is −1.

    `versus` maps columns to the values that they take in the baseline of `PairedRows`, or is a frame of them.
    """
    if unseen not in ("raise", "population"):
        hint = suggestion(unseen, ["raise", "population"])
        raise DataError(f'unseen must be "raise" or "population", not {unseen!r}.{hint}')
    allow_unseen = unseen == "population"
    names = columns_read([*variables, *offsets])
    table = open_table(data, wanted_to_predict(schema, [*names, *weight_names(weights)]))
    weighting = weight_column(table, weights)
    fills = {
        name: schema.columns[name].decode(np.array([schema.fills[name]]))[0]
        for name in schema.fills.keys() & names
        if table.columns[name].gaps is not None or versus is not None
    }
    table = table.filled_with(fills)

    baseline = (
        {}
        if versus is None
        else replace(table, columns=_baseline(table, names, versus)).filled_with(fills).columns
    )
    complete = table.complete()
    if baseline:
        complete &= replace(table, columns=baseline).complete()
    if weighting is not None and weighting.gaps is not None:
        complete &= ~weighting.gaps
    positions, index = table.locate(complete)
    precisions = None if weighting is None else positive_weights(weighting.select(positions, index))

    def encoded(given: Mapping[str, Column]) -> Rows:
        raw = {name: given[name].select(positions, index) for name in names}
        floats = {name: apply_scale(raw[name], schema.columns[name], allow_unseen) for name in names}
        new_labels = {
            name: _labels_with_unseen(raw[name], floats[name], schema.columns[name])
            for name in names
            if schema.columns[name].kind == "factor" and (floats[name] < 0).any()
        }
        columns = Encoded(floats, schema.columns, index, new_labels)
        values = {
            variable.text: encode_variable(
                variable, schema.variables[variable.text], raw, columns, allow_unseen
            )
            for variable in variables
        }
        marks = ((name, raw[name].filled) for name in fills if name not in schema.gapped)
        gaps = {name: filled for name, filled in marks if filled is not None}
        return Rows(
            values, floats, None, precisions, columns.total_offset(offsets), index, new_labels, {}, gaps
        )

    rows = encoded(table.columns)
    if versus is not None:
        rows = PairedRows(**vars(rows), baseline=encoded(table.columns | baseline))
    return NewRows(rows, complete, index if positions is None else table.locate(None)[1])


def with_value(rows: Rows, schema: Schema, variables: Sequence[Expression], name: str, value: Any) -> Rows:
    """The rows with a column set, and these variables computed again. `value` is one, or one for each row."""
    given = open_table({name: value}, [name]).columns[name]
    raw = {name: replace(given, index=rows.index, values=np.broadcast_to(given.values, len(rows)))}
    floats = {**rows.columns, name: np.full(len(rows), apply_scale(given, schema.columns[name], False))}
    columns = Encoded(floats, schema.columns, rows.index, rows.new_labels)
    changed = {
        variable.text: encode_variable(variable, schema.variables[variable.text], raw, columns, False)
        for variable in variables
        if name in variable.columns
    }
    gaps = {other: filled for other, filled in rows.gaps.items() if other != name}
    return replace(rows, values={**rows.values, **changed}, columns=floats, gaps=gaps)


def wanted_to_predict(schema: Schema, names: Sequence[str]) -> Wanted:
    return Wanted(names, schema.factors(), empty_records=True)


def has_column(data: Any, name: str) -> bool:
    """Whether `prediction_rows` would find this column. In a file, case and spaces do not matter."""
    names = column_names(data)
    if isinstance(data, str | os.PathLike):
        return name.strip().casefold() in [other.strip().casefold() for other in names]
    return name in names


def is_frame(data: Any) -> bool:
    return isinstance(data, pd.DataFrame) or polars_frames.is_polars(data, "DataFrame")


def _baseline(table: Table, names: list[str], versus: Any) -> dict[str, Column]:
    if is_frame(versus):
        given = {str(key): versus[key] for key in versus.columns if str(key) in names}
        if not given:
            raise DataError(f"versus has none of the columns of these terms: {listing(names, 10) or 'none'}.")
        return {name: table.beside(f"versus[{name!r}]", values) for name, values in given.items()}
    if not isinstance(versus, Mapping) or not versus:
        raise DataError(
            f"versus={versus!r} will not do: map columns to values, as in versus={{'g': 'control'}}, or give "
            "a frame with a row for each row."
        )
    for name, value in versus.items():
        if name not in names:
            raise DataError(
                f"versus names {name!r}, which these terms do not use.{suggestion(name, names)} Their "
                f"columns are {listing(names, 10) or 'none'}."
            )
        if np.ndim(value) or pd.isna(value):
            raise DataError(
                f"versus gives {value!r} for {name!r}. Give one value, which is not missing, or a frame with "
                "a row for each row."
            )
    return {name: table.beside(f"versus[{name!r}]", value) for name, value in versus.items()}


def _labels_with_unseen(column: Column, positions: np.ndarray, scale: Scale) -> np.ndarray:
    """Known levels as the fit spells them, and the others as they were given."""
    return np.where(positions < 0, row_labels(column), scale.decode(positions))


def encode_variable(
    variable: Expression, scale: Scale, raw: Mapping[str, Column], columns: Encoded, allow_unseen: bool
) -> np.ndarray:
    if variable.gaps_of:
        filled = raw[variable.gaps_of].filled
        return np.zeros(len(columns.index)) if filled is None else filled.astype(np.float64)
    name = variable.inner.column
    if name is not None and scale == columns.scales[name]:
        return columns.columns[name]
    return apply_scale(columns.compute(variable.inner) if name is None else raw[name], scale, allow_unseen)
