"""The rows that a model is fitted to, and the schema that they define."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gss_py.data.column import Column, cite_rows
from gss_py.data.computed import Encoded
from gss_py.data.encoding import apply_scale, as_factor, as_numbers, infer_scale
from gss_py.data.factors import MOST_GROUPS, MOST_LEVELS
from gss_py.data.files.wanted import Wanted
from gss_py.data.prediction import encode_variable
from gss_py.data.response import REAL, Range, read_response
from gss_py.data.rows import Rows
from gss_py.data.scale import GAPS, NUMBER, Scale, Schema
from gss_py.data.source import Source
from gss_py.data.structure import Structure
from gss_py.data.survival import risk_sets
from gss_py.data.table import Table, columns_read, open_table
from gss_py.data.weights import positive_weights, weight_column, weight_names, zero_weights
from gss_py.errors import DataError, either, keyword, listing, option, suggestion
from gss_py.formula import Expression, Formula
from gss_py.notes import Note

MISSINGS = ("drop", "keep", "raise")


@dataclass(frozen=True)
class Dropped:
    """The rows left out. One with a zero weight counts as deleted, whatever gaps it has."""

    total: int
    missing: int
    zero_weight: int
    by_column: Mapping[str, int]  # only the columns that have gaps; a row can count in several
    # The count, sum and sum of squares of the responses of rows that lack only predictors.
    responses: tuple[float, ...] = field(default=(0.0, 0.0, 0.0), compare=False)

    def __add__(self, other: "Dropped") -> "Dropped":
        return Dropped(
            self.total + other.total,
            self.missing + other.missing,
            self.zero_weight + other.zero_weight,
            dict(Counter(self.by_column) + Counter(other.by_column)),
            tuple(np.add(self.responses, other.responses).tolist()),
        )


class Training(NamedTuple):
    """With a `source`, `rows` are only a sample of it. `covariance_root` factorises a known covariance.

    `stream` gives results by row when the data are not held whole. `notes` are about how they were read.
    """

    rows: Rows
    schema: Schema
    dropped: Dropped
    source: Source | None = None
    covariance_root: np.ndarray | None = None
    stream: Source | None = None
    notes: tuple[Note, ...] = ()


class Cleaned(NamedTuple):
    """The `kept` rows of a table. Their columns include those that only the response reads."""

    rows: Rows
    schema: Schema
    dropped: Dropped
    kept: np.ndarray


@dataclass(frozen=True, eq=False)
class Recipe:
    """How a table, or each block of one, becomes rows. `fills` are the `Schema`'s, not yet encoded."""

    formula: Formula
    weights: Any = None
    missing: str = "drop"
    allowed: Range = REAL
    structure: Structure = field(default_factory=Structure)
    fills: Mapping[str, Any] = field(default_factory=dict)
    gapped: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.missing not in MISSINGS:
            hint = suggestion(self.missing, MISSINGS)
            raise DataError(
                keyword("missing") + f' must be "drop", "keep" or "raise", not {self.missing!r}.{hint}'
            )

    @property
    def names(self) -> list[str]:
        """The columns that are read."""
        formula = self.formula
        names = columns_read([formula.response, *formula.variables, *formula.offsets])
        return list(
            dict.fromkeys([*names, *formula.strata, *self.structure.names, *weight_names(self.weights)])
        )

    @property
    def wanted(self) -> Wanted:
        formula, structure = self.formula, self.structure
        inside_c = [name for x in (formula.response, *formula.variables) for name in x.factor_columns]
        factors = filter(
            None, [*inside_c, *formula.strata, structure.groups, structure.variance_by, structure.clusters]
        )
        return Wanted(self.names, dict.fromkeys(factors, ()))

    def open(self, data: Any) -> Table:
        table = open_table(data, self.wanted)
        refuse_shadowed_columns(self.formula, table.names, self.names)
        return table.filled_with(self.fills)

    def answered(self, table: Table) -> tuple["Recipe", np.ndarray]:
        """The recipe without its predictors, and the rows that it keeps."""
        bare = replace(self, formula=replace(self.formula, terms=()))
        return bare, bare.choose(replace(table, columns={name: table.columns[name] for name in bare.names}))[
            0
        ]

    def choose(self, table: Table) -> tuple[np.ndarray, Dropped]:
        """Rows are chosen before any column is interpreted, so a dropped row cannot raise or add a level."""
        return _choose_rows(table, weight_column(table, self.weights), self.missing)

    def clean(self, table: Table, known: Schema | None = None) -> Cleaned | Dropped:
        """The rows, on the `known` scales or else on their own. If none is left, only the account of why."""
        kept, dropped = self.choose(table)
        while kept.any():
            rows, schema = self._interpret(table, kept, known)
            if rows.weights is None or rows.weights.all():
                return Cleaned(rows, schema, self._with_responses(dropped, table, schema), kept)
            # Only now is it known which rows have no trials.
            kept[kept] = rows.weights > 0
            dropped = replace(dropped, zero_weight=dropped.zero_weight + int(np.sum(rows.weights == 0)))
        return dropped

    def narrowed(self, cleaned: Cleaned) -> tuple[Rows, Schema]:
        """Without the columns that only the response reads."""
        rows, schema = cleaned.rows, cleaned.schema
        names = columns_read([*self.formula.variables, *self.formula.offsets])
        fills = {name: schema.columns[name].encode(value) for name, value in self.fills.items()}
        return (
            replace(rows, columns={name: rows.columns[name] for name in names}),
            replace(
                schema,
                columns={name: schema.columns[name] for name in names},
                fills=fills,
                gapped=self.gapped,
            ),
        )

    def _with_responses(self, dropped: Dropped, table: Table, schema: Schema) -> Dropped:
        if not dropped.missing:
            return dropped
        bare, answered = self.answered(table)
        columns = {
            name: scale for name, scale in schema.columns.items() if name in bare.formula.response.columns
        }
        bare = replace(bare, formula=replace(bare.formula, offsets=()), structure=Structure(), weights=None)
        # What a dropped row holds is never an error.
        with suppress(DataError):
            if (lost := answered & ~table.complete()).any():
                y = bare._interpret(table, lost, Schema(columns, {}, schema.outcomes))[0].y
                with np.errstate(all="ignore"):
                    return replace(dropped, responses=(len(y), float(y.sum()), float(y @ y)))
        return dropped

    def _interpret(self, table: Table, kept: np.ndarray, known: Schema | None) -> tuple[Rows, Schema]:
        formula, (positions, index) = self.formula, table.locate(kept)
        names = columns_read([formula.response, *formula.variables, *formula.offsets])
        names += [*formula.strata, *self.structure.names]
        raw = {name: table.columns[name].select(positions, index) for name in names}
        if known is None:
            columns = _encode_columns(formula, raw, index)
            values, scales = {}, {}
            for variable in formula.variables:
                most = MOST_GROUPS if variable in formula.groupings else MOST_LEVELS
                values[variable.text], scales[variable.text] = _encode_variable(variable, raw, columns, most)
        else:
            floats = {name: apply_scale(raw[name], scale, False) for name, scale in known.columns.items()}
            columns, scales = Encoded(floats, known.columns, index), dict(known.variables)
            values = {
                v.text: encode_variable(v, scales[v.text], raw, columns, False) for v in formula.variables
            }
        offset = columns.total_offset(formula.offsets)
        if known is None and any(callable(entry) for entry in formula.context.values()):
            for expression in (*formula.variables, *formula.offsets):
                columns.require_row_wise(expression)

        response = read_response(
            formula.response, raw, columns, self.allowed, known.outcomes if known else ()
        )
        weighting = weight_column(table, self.weights)
        weights = None if weighting is None else positive_weights(weighting.select(positions, index))
        if response.trials is not None:
            weights = response.trials if weights is None else weights * response.trials
        arranged, arrangement = self.structure.read(table, raw, kept)
        if response.times:
            slots, strata = risk_sets(
                response.times, response.values, {name: raw[name] for name in formula.strata}
            )
            arranged, arrangement = arranged | slots, arrangement | strata
        rows = Rows(values, columns.columns, response.values, weights, offset, index, structure=arranged)
        return rows, Schema(columns.scales, scales, response.outcomes, arrangement)


def training_rows(
    formula: Formula,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "drop",
    allowed: Range = REAL,
    structure: Structure | None = None,
) -> Training:
    """The complete rows of positive weight. What the other rows hold has no effect on the result."""
    if missing == "keep":
        raise DataError('missing="keep" is for the predictors of a regression. Give "drop" or "raise".')
    return in_memory(Recipe(formula, weights, missing, allowed, structure or Structure()), data)


def in_memory(recipe: Recipe, data: Any) -> Training:
    table = recipe.open(data)
    cleaned = recipe.clean(table)
    if isinstance(cleaned, Dropped):
        raise no_rows_left(cleaned)
    root = recipe.structure.covariance_root(table, cleaned.kept)
    return Training(*recipe.narrowed(cleaned), cleaned.dropped, None, root)


def refuse_shadowed_columns(formula: Formula, present: list[str], read: list[str]) -> None:
    for name, entry in formula.context.items():
        # A formula that also reads the column, in backticks, has told the two apart.
        if not callable(entry) and name in present and name not in read:
            raise DataError(
                f"{name!r} is both a constant in context and a column of the data. Rename the constant, "
                "or take it out of context if the column is meant."
            )


def _choose_rows(table: Table, weighting: Column | None, missing: str) -> tuple[np.ndarray, Dropped]:
    total = len(table.index)
    checked = list(table.columns.items())
    kept = np.ones(total, dtype=bool)
    if weighting is not None:
        kept = ~zero_weights(weighting)
        if weighting not in table.columns.values():
            checked.append((option("weights") if "weights" in table.columns else "weights", weighting))
    weighted = kept.copy()
    by_column = {}
    for name, column in checked:
        if column.gaps is None or not (gaps := column.gaps & weighted).any():
            continue
        if missing == "raise":
            raise DataError(
                f"{column.title} is missing in {cite_rows(table.index, gaps)}. "
                "Fill the gaps (NaN or blank), or pass "
                + either('missing="drop"', "--missing drop")
                + " to leave those rows out."
            )
        by_column[name] = int(np.count_nonzero(gaps))
        kept &= ~gaps
    weighted_count, kept_count = int(np.count_nonzero(weighted)), int(np.count_nonzero(kept))
    dropped = Dropped(total, weighted_count - kept_count, total - weighted_count, by_column)
    return kept, dropped


def no_rows_left(dropped: Dropped) -> DataError:
    if dropped.total == 0:
        return DataError("The data have no rows.")
    causes = [f"{name!r} is missing in {count:,}" for name, count in dropped.by_column.items()]
    if dropped.zero_weight:
        causes.append(f"the weight is zero in {dropped.zero_weight:,}")
    return DataError(
        f"No rows are left to fit: of {dropped.total:,}, {listing(causes, most=10)}. "
        "Supply those values, or fit without the columns that lack them."
    )


def _encode_columns(formula: Formula, raw: Mapping[str, Column], index: pd.Index) -> Encoded:
    """Every raw column but one that is only the bare response."""
    factors = [variable for variable in formula.variables if variable.factor_columns]
    others = [variable for variable in formula.variables if variable not in factors and not variable.gaps_of]
    if formula.response.column is None:
        others.append(formula.response)
    for offset in formula.offsets:
        if offset.column is not None:
            as_numbers(raw[offset.column], "an offset")
    floats, scales = {}, {}
    most = dict.fromkeys(raw, MOST_LEVELS) | dict.fromkeys(columns_read(formula.groupings), MOST_GROUPS)
    for name in columns_read([*others, *formula.offsets]):
        floats[name], scales[name] = infer_scale(raw[name], most[name])
    for variable in factors:
        for name in (name for name in variable.columns if name not in floats):
            floats[name], scales[name] = as_factor(raw[name], variable.levels, most[name])
    for name in (name for name in columns_read(formula.variables) if name not in floats):
        floats[name], scales[name] = infer_scale(raw[name])
    return Encoded(floats, scales, index)


def _encode_variable(
    variable: Expression, raw: Mapping[str, Column], columns: Encoded, most: int
) -> tuple[np.ndarray, Scale]:
    if variable.gaps_of:
        return encode_variable(variable, GAPS, raw, columns, False), GAPS
    name = variable.inner.column
    if name is None:
        column = columns.compute(variable.inner)
        is_number = column.storage == "number" and not variable.is_factor
        return (column.values, NUMBER) if is_number else as_factor(column, variable.levels, most)
    if variable.is_factor and (variable.levels is not None or columns.scales[name].kind != "factor"):
        values, scale = as_factor(raw[name], variable.levels, most)
        if scale != columns.scales[name]:
            return values, scale
    return columns.columns[name], columns.scales[name]
