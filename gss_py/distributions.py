"""What a `Fit` says of a new response beyond its mean: quantiles and the chances of classes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gss_py import rowwise
from gss_py.arguments import entry_point, floats
from gss_py.columns.queries import Query
from gss_py.data import NewRows, Rows, Scale
from gss_py.data.large import open_blocks
from gss_py.data.prediction import has_column
from gss_py.data.trials import count_columns, trials_in
from gss_py.errors import FitError, option
from gss_py.estimates import Estimates
from gss_py.posterior import laws
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import rows_to_predict, with_sources
from gss_py.posterior.streaming import with_rows


class Distributions(Estimates):
    @entry_point
    def probabilities(self, data: Any = None, *, unseen: str = "raise") -> pd.DataFrame:
        """The chance of each class, a column for each, for a binomial or an ordinal response.

        `data` and `unseen` are as for `predict`.
        """
        model = self._model
        if not model.likelihood.classes:
            raise FitError(
                f"Family {self.family} has no classes to give probabilities for. For ordered ones fit "
                f"{option('family', 'ordinal')}; for the spread of a quantity ask for its quantiles."
            )
        columns = pd.Index(laws.class_labels(model), name="class")
        return self._by_column(laws.probabilities, columns, partial(_places, unseen), data, [])

    @entry_point
    def quantiles(self, data: Any, levels: float | Sequence[float], *, unseen: str = "raise") -> pd.DataFrame:
        """Quantiles of a new response under the fitted law, a column for each of the `levels`.

        They take the fit as known; `interval(kind="observation")` also allows for its uncertainty. Rows are
        weighted as for that. `data=None` stands for the rows fitted.
        """
        model, levels = (
            self._model,
            _numbers("levels", levels, 0, 1, "between 0 and 1, as in [0.1, 0.5, 0.9]"),
        )
        model.likelihood.refuse_quantiles(levels)
        options, response = model.options, model.design.formula.response
        read = [] if data is None else [options.variance_by, *count_columns(response, data)]
        read += (
            [options.weights]
            if data is not None and options.weights and has_column(data, options.weights)
            else []
        )
        values = partial(laws.quantiles, levels)
        table = self._by_column(
            values, pd.Index(levels, name="level"), partial(_observations, unseen), data, read
        )
        if (
            not self.outcomes
            or not isinstance(table, pd.DataFrame)
            or not table.stack().dropna().mod(1).eq(0).all()
        ):
            return table
        return table.apply(lambda codes: Scale("factor", self.outcomes).decode(codes))

    def _by_column(
        self,
        values: Callable[[Model, Rows], np.ndarray],
        columns: pd.Index,
        read: Callable[[Model, Any], NewRows],
        data: Any,
        others: Sequence[str | None],
    ) -> Any:
        """`others` are the columns that `read` needs beside the formula's."""
        model, compute = self._model, partial(_table, values, columns, read)
        if data is None:
            return rowwise.at_rows_fitted(
                compute, model, self._stream, pd.DataFrame(columns=columns, dtype=float)
            )
        if (blocks := open_blocks(data)) is None:
            return compute(model, data)
        names = [*model.design.schema.columns, *filter(None, others)]
        return rowwise._in_blocks(compute, with_rows(model, None), blocks, names)


def _numbers(name: str, given: Any, low: float, high: float, rule: str) -> np.ndarray:
    values = None if isinstance(given, str) else floats(given)
    if values is None or values.ndim > 1 or not values.size or not ((values > low) & (values < high)).all():
        raise FitError(f"{name}={given!r} will not do: give one or more numbers {rule}.")
    return pd.unique(np.atleast_1d(values))


def _table(
    values: Callable[[Model, Rows], np.ndarray],
    columns: pd.Index,
    read: Callable[[Model, Any], NewRows],
    model: Model,
    data: Any,
) -> pd.DataFrame:
    new = read(model, data)
    return pd.DataFrame(rowwise._scattered(values(model, new.rows), new), new.index.copy(), columns)


def _places(unseen: str, model: Model, data: Any) -> NewRows:
    return rows_to_predict(model, Query.of(model.design), data, unseen)


def _observations(unseen: str, model: Model, data: Any) -> NewRows:
    name, response = model.options.weights, model.design.formula.response
    weights = name if data is not None and name and has_column(data, name) else None
    new = rows_to_predict(model, Query.of(model.design), data, unseen, weights)
    if data is not None and model.options.variance_by:
        new = with_sources(model, new, data)
    if data is None or not count_columns(response, data):
        return new
    trials = trials_in(response, data)[new.complete]
    return new._replace(rows=replace(new.rows, weights=new.rows.all_weights * trials))
