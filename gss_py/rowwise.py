"""Results with a value for each row: at once for rows in memory, and block by block for the rest.

Each is a function of a model and of data, which are None for the model's own rows.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gss_py.arguments import choice
from gss_py.columns.queries import Query
from gss_py.data import NewRows, Rows
from gss_py.data.large import Blocks, Stream, open_blocks
from gss_py.data.prediction import has_column, is_frame, wanted_to_predict
from gss_py.data.structure import Structure
from gss_py.data.table import column_names, columns_read, open_table
from gss_py.data.trials import count_columns, trials_in
from gss_py.errors import FitError, option
from gss_py.fitting.refits import on_full_basis
from gss_py.inference import parameters
from gss_py.inference.hazards import with_strata
from gss_py.inference.intervals import Request, intervals
from gss_py.posterior import laws, prediction, residuals
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import rows_to_predict, with_sources
from gss_py.posterior.remote import OUTSIDES
from gss_py.posterior.streaming import over_blocks, over_stream, with_rows

Compute = Callable[[Model, Any], Any]

_UNSEEN = "raise", "population"
_LIMITS = ["fit", "se", "lower", "upper"]
# The bootstrap refits a family on the rows themselves only when they are few.
_MOST_ROWS_SENT = 50_000


def at_rows_fitted(compute: Compute, model: Model, stream: Stream | None, example: Any) -> Any:
    """`example` has the result's type."""
    if stream is not None:
        return over_stream(compute, model, stream, example)
    if model.is_sampled:
        assert model.rows is not None
        raise FitError(
            f"This fit was saved or copied with only a sample of {len(model.rows):,} of its {model.n:,} "
            "rows, so it has no value for each. Pass the data to predict or interval."
        )
    return compute(model, None)


def by_row(name: str, values: Callable[[Model], np.ndarray], model: Model, data: None) -> pd.Series:
    rows = model.training_rows("fitted values, residuals and leverages")
    return pd.Series(values(model), rows.index.copy(), name=name, copy=True)


def fitted_means(model: Model) -> np.ndarray:
    return residuals.fitted(model)


def residuals_of(kind: str, seed: int, model: Model) -> np.ndarray:
    if model.is_sampled and kind == "quantile":
        assert model.rows is not None
        seed = _seed_of_block(seed, model.rows)
    return residuals.residuals(model, kind, seed=seed)


def _seed_of_block(seed: int, rows: Rows) -> int:
    """Each block needs random numbers of its own."""
    content = np.array([x.sum() for x in (rows.response, *rows.values.values()) if x is not None])
    return seed << 32 | zlib.crc32(content.tobytes())


def predictions(
    model: Model, stream: Stream | None, data: Any, query: Query, unseen: str, versus: Any, outside: str
) -> Any:
    compute = partial(_predictions, query, unseen, versus, choice("outside", outside, OUTSIDES))
    _refuse_unmatched(versus, data, stream)
    if data is None:
        return at_rows_fitted(compute, model, stream, pd.Series([], dtype=float, name="fit"))
    if (blocks := open_blocks(data)) is None:
        return compute(model, data)
    return _in_blocks(compute, with_rows(model, None), blocks, _names(model, query))


def likeliest(model: Model, data: Any, query: Query, unseen: str, outside: str) -> Any:
    """The label of each row's likeliest class. The `query` is of any class's probability."""
    compute, blocks = partial(_likeliest, query, unseen, outside), open_blocks(data)
    if blocks is None:
        return compute(model, data)
    return _in_blocks(compute, with_rows(model, None), blocks, _names(model, query))


def _likeliest(query: Query, unseen: str, outside: str, model: Model, data: Any) -> pd.Series:
    new = rows_to_predict(model, query, data, unseen, outside=outside)
    codes = np.nan_to_num(_scattered(laws.probabilities(model, new.rows).argmax(axis=1), new), nan=-1)
    labels = pd.Categorical.from_codes(codes.astype(int), laws.class_labels(model))
    return pd.Series(labels, new.index, name="fit")


def limits(
    model: Model,
    stream: Stream | None,
    data: Any,
    query: Query,
    unseen: str,
    versus: Any,
    outside: str,
    request: Request,
    weights: Any,
) -> Any:
    _refuse_unmatched(versus, data, stream)
    counts, outside = _counts_to_read(model, data, request, weights), choice("outside", outside, OUTSIDES)
    compute = partial(_limits, query, unseen, versus, outside, request, weights, bool(counts))
    blocks = open_blocks(data)
    if blocks is None and (data is not None or stream is None):
        return compute(model, data) if data is not None else at_rows_fitted(compute, model, None, None)
    if request.kind == "simultaneous":
        raise FitError(
            f"{option('kind', 'simultaneous')} needs all its rows at once, and these are read in blocks. "
            "Give a pandas frame, such as a grid over the predictors."
        )
    if weights is not None and not isinstance(weights, str):
        raise FitError("weights= cannot be matched to rows that are read in blocks. Give a column's name.")
    if versus is not None or request.unconditional or request.kind == "bootstrap":
        model = on_full_basis(model)
    if blocks is None:
        assert model.rows is not None
        return at_rows_fitted(
            compute, model, stream, compute(with_rows(model, model.rows.take(slice(0))), None)
        )
    observed = [weights, model.options.variance_by, *counts] if request.kind == "observation" else []
    sent = model.rows if request.kind == "bootstrap" and model.n <= _MOST_ROWS_SENT else None
    return _in_blocks(
        compute,
        with_rows(model, sent),
        blocks,
        [*_names(model, _to_read(query, request)), *filter(None, observed)],
    )


def table_of(
    values: Callable[[Model, Rows], np.ndarray],
    columns: Any,
    model: Model,
    stream: Stream | None,
    data: Any,
    unseen: str,
    read: Callable[[str, Model, Any], NewRows] | None = None,
) -> Any:
    """A frame of `values(model, rows)`, (n, columns). `read` is for rows that need their weights too."""
    compute = partial(_table, values, columns, partial(read or _places, choice("unseen", unseen, _UNSEEN)))
    if data is None:
        return at_rows_fitted(compute, model, stream, pd.DataFrame(columns=columns, dtype=float))
    if (blocks := open_blocks(data)) is None:
        return compute(model, data)
    names, options = list(model.design.schema.columns), model.options
    if read is not None:
        names += [options.weights] if options.weights in column_names(data) else []
        names += filter(None, [options.variance_by, *count_columns(model.design.formula.response, data)])
        names += model.design.formula.strata
    return _in_blocks(compute, with_rows(model, None), blocks, names)


def simulations(model: Model, stream: Stream | None, data: Any, unseen: str, count: int, seed: int) -> Any:
    options = model.options
    in_blocks = stream is not None if data is None else open_blocks(data) is not None
    if data is not None and (options.covariance or (in_blocks and options.ar1 is not None)):
        raise FitError(
            f"Under {options.structure_names[0]}, the errors' covariance between these rows is not known. "
            "Simulate the rows fitted, by leaving out data."
        )
    drawn = partial(_responses, count, seed, in_blocks)
    table = table_of(drawn, pd.RangeIndex(count, name="draw"), model, stream, data, unseen, _in_series)
    if not (labels := model.design.schema.outcomes) or not model.likelihood.is_read_by_class:
        return table
    # Families with classes need all their rows in memory, but new data may come from Dask.
    named = partial(_named, pd.CategoricalDtype(labels, model.likelihood.responses.ordered))
    return named(table) if isinstance(table, pd.DataFrame) else table.map_partitions(named)


def _named(classes: pd.CategoricalDtype, codes: pd.DataFrame) -> pd.DataFrame:
    columns = {
        k: pd.Categorical.from_codes(own.fillna(-1).astype(int), dtype=classes) for k, own in codes.items()
    }
    return pd.DataFrame(columns, codes.index, codes.columns)


def weighted(unseen: str, model: Model, data: Any) -> NewRows:
    """Rows that are weighted as those fitted were, as far as `data` has the columns for it."""
    name, response = model.options.weights, model.design.formula.response
    weights = name if data is not None and name and has_column(data, name) else None
    new = rows_to_predict(model, Query.of(model.design), data, choice("unseen", unseen, _UNSEEN), weights)
    return _with_trials(model, new, data) if data is not None and count_columns(response, data) else new


def observations(unseen: str, model: Model, data: Any) -> NewRows:
    """With all that sets the law of each row's response."""
    if data is not None and model.likelihood.responses.timed:
        return with_strata(model, _places(unseen, model, data), data)
    new = weighted(unseen, model, data)
    return with_sources(model, new, data) if data is not None and model.options.variance_by else new


def _refuse_unmatched(versus: Any, data: Any, stream: Stream | None) -> None:
    if is_frame(versus) and (stream if data is None else open_blocks(data)) is not None:
        raise FitError(
            "versus= as a frame cannot be matched to rows that are read in blocks. Give data in memory."
        )


def _table(
    values: Callable[[Model, Rows], np.ndarray], columns: Any, read: Compute, model: Model, data: Any
) -> pd.DataFrame:
    new = read(model, data)
    return pd.DataFrame(_scattered(values(model, new.rows), new), new.index.copy(), columns)


def _places(unseen: str, model: Model, data: Any) -> NewRows:
    return rows_to_predict(model, Query.of(model.design), data, unseen)


def _responses(count: int, seed: int, in_blocks: bool, model: Model, rows: Rows) -> np.ndarray:
    return parameters.responses(count, _seed_of_block(seed, rows) if in_blocks else seed, model, rows)


def _in_series(unseen: str, model: Model, data: Any) -> NewRows:
    """`observations` with their places in time, if errors are correlated."""
    new, options = observations(unseen, model, data), model.options
    if data is None or options.ar1 is None:
        return new
    structure = Structure(True, options.order, options.groups)
    table = open_table(data, structure.names)
    rows, kept = new.rows.take(table.complete()[new.complete]), new.complete & table.complete()
    raw = {name: column.select(*table.locate(kept)) for name, column in table.columns.items()}
    places = structure.read(table, raw, kept)[0]
    return NewRows(replace(rows, structure={**rows.structure, **places}), kept, new.index)


def _with_trials(model: Model, new: NewRows, data: Any) -> NewRows:
    trials = trials_in(model.design.formula.response, data)[new.complete]
    return new._replace(rows=replace(new.rows, weights=new.rows.all_weights * trials))


def _counts_to_read(model: Model, data: Any, request: Request, weights: Any) -> list[str]:
    """New rows are weighted as those fitted were, by their trials too, unless other weights are given."""
    as_fitted = weights is None or (isinstance(weights, str) and weights == model.options.weights)
    wanted = request.kind == "observation" and data is not None and as_fitted
    return count_columns(model.design.formula.response, data) if wanted else []


def _to_read(query: Query, request: Request) -> Query:
    """A new response depends on every predictor, as a whole η is taken to."""
    return replace(query, on_response=False) if request.kind == "observation" else query


def _names(model: Model, query: Query) -> list[str]:
    return columns_read([*model.design.variables(prediction.terms_read(model, query)), *query.offsets])


def _in_blocks(compute: Compute, model: Model, blocks: Blocks, names: list[str]) -> Any:
    """A trial on no rows brings out a mistake in the options now, and not when the result is computed."""
    # Even a model that reads no column needs one to count the rows.
    names = list(dict.fromkeys(names)) or blocks.names[:1]
    blocks = blocks.select(wanted_to_predict(model.design.schema, names))
    return over_blocks(compute, model, blocks, compute(model, pd.DataFrame(columns=names, dtype=float)))


def _predictions(query: Query, unseen: str, versus: Any, outside: str, model: Model, data: Any) -> pd.Series:
    new = rows_to_predict(model, query, data, unseen, versus=versus, outside=outside)
    return pd.Series(_scattered(prediction.predict(model, query, new.rows), new), new.index, name="fit")


def _limits(
    query: Query,
    unseen: str,
    versus: Any,
    outside: str,
    request: Request,
    weights: Any,
    by_trials: bool,
    model: Model,
    data: Any,
) -> pd.DataFrame:
    new = rows_to_predict(model, _to_read(query, request), data, unseen, weights, versus, outside)
    if request.kind == "observation" and data is not None and model.options.variance_by:
        new = with_sources(model, new, data)
    new = _with_trials(model, new, data) if by_trials else new
    return pd.DataFrame(_scattered(intervals(model, query, new.rows, request), new), new.index, _LIMITS)


def _scattered(values: np.ndarray, new: NewRows) -> np.ndarray:
    """The values of the complete rows in their places among all rows, with NaN between."""
    result = np.full((len(new.complete), *values.shape[1:]), np.nan)
    result[new.complete] = values
    return result
