"""What an analyst asks of a `Fit`: average effects, explanations, parameters, draws and held-out scores."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gss_py import rowwise
from gss_py.arguments import choice, entry_point, flag, whole_number
from gss_py.data import Rows, Scale
from gss_py.data.beside import checked_values, column_beside, labels_of
from gss_py.data.prediction import has_column
from gss_py.engine.threads import single_threaded_blas
from gss_py.errors import DataError, FitError, collected_warnings, listing, option, suggestion
from gss_py.estimates import Estimates
from gss_py.inference import held_out, parameters
from gss_py.inference.effects import marginal
from gss_py.inference.effects.axes import Axes
from gss_py.inference.effects.cohorts import Cohort
from gss_py.inference.random_effects import level_table, variance_table
from gss_py.report.plotted import EffectTable, Explanation

_MOST_DRAWS = 1_000_000


class Analysis(Estimates):
    @entry_point
    def effect(
        self,
        x: str,
        at: Any = None,
        *,
        by: Any = None,
        data: Any = None,
        scale: str = "response",
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """The prediction averaged over the rows, with the column `x` set to each value in all of them.

        The table has columns for `x` and `by`, then `estimate`, `se`, and 95% `lower` and `upper`. Its
        `plot()` draws it. Where the response has several classes, each `class` has rows for its probability.

        The limits allow for bends that the smoothing removed, so they need not be centred on the estimate.

        Args:
            at: One value or several. By default a factor's levels, or up to 30 values that the data have.
            by: A column, or a list of them, within whose levels to average. A number with more than 12
                values is cut at its quartiles.
            data: The rows to average over, in place of those fitted. It need not have `x`.
            scale, unseen: As for `predict`.
        """
        model, on_response = self._model, self._on_response(x, scale)
        values = self._grid(x, data) if at is None else checked_values(model.design.schema, x, "at", at)
        cohort = self._cohort(x, by, data, unseen, values)
        table = marginal.effect_table(model, cohort, x, values, on_response)
        return EffectTable.of(table, model, x, on_response)

    @entry_point
    def contrast(
        self,
        x: str,
        start: Any,
        end: Any,
        *,
        by: Any = None,
        data: Any = None,
        scale: str = "response",
        ratio: bool = False,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """The change in the average prediction as `x` goes from `start` to `end`, two values or two levels.

        The table has a row for each level of `by`: `estimate`, `se`, 95% `lower` and `upper`, and `p_value`.
        The options are those of `effect`.

        Args:
            ratio: Give the average at `end` over that at `start`, and test that it is 1.
        """
        model, on_response = self._model, self._on_response(x, scale)
        if flag("ratio", ratio) and not on_response and not model.likelihood.link.is_identity:
            raise FitError(
                f"ratio=True compares means, not their {model.likelihood.link} link. Leave out scale=, or "
                "for an odds ratio leave out ratio= and take numpy.exp of the difference and its limits."
            )
        schema, ends = model.design.schema, {"start": start, "end": end}
        [start], [end] = (checked_values(schema, x, name, [value]) for name, value in ends.items())
        cohort = self._cohort(x, by, data, unseen, [start, end])
        return marginal.contrast_table(model, cohort, x, start, end, on_response, ratio)

    @entry_point
    def slope(
        self, x: str, *, by: Any = None, data: Any = None, scale: str = "response", unseen: str = "raise"
    ) -> pd.DataFrame:
        """The average marginal effect: the derivative by `x` at each row's own values, averaged.

        The table and the options are those of `contrast`. A date's unit is the day.
        """
        model, on_response = self._model, self._on_response(x, scale)
        if levels := model.design.schema.factors().get(x):
            raise FitError(
                f"{x} is a factor, so it has no slope. Compare two of its levels, as in "
                f"contrast({x!r}, {levels[0]!r}, {levels[-1]!r})."
            )
        return marginal.slope_table(model, self._cohort(x, by, data, unseen), x, on_response)

    @entry_point
    def explain(self, data: Any = None, *, unseen: str = "raise") -> pd.DataFrame:
        """Columns for the intercept, each term and any offset, which add up to the prediction's link.

        Each term is measured from its mean over the rows fitted, so `Intercept` is the average row's
        prediction without its offset. The table's `plot(row=label)` draws one row. For a multinomial
        response this table, `design_matrix` and `draws` have their columns under each class.
        """
        model = self._model
        parts = partial(parameters.parts, parameters.term_means(model))
        table = rowwise.table_of(
            parts,
            parameters.by_class(model, parameters.summand_names(model)),
            model,
            self._stream,
            data,
            unseen,
        )
        return Explanation.of(table, model) if isinstance(table, pd.DataFrame) else table

    @property
    def params(self) -> pd.Series:
        """Every coefficient: those of `coefficients`, and those of the smooth terms' basis functions."""
        with single_threaded_blas():
            return parameters.parameters(parameters.on_a_basis(self._model, "params"))

    @entry_point
    def vcov(self) -> pd.DataFrame:
        """The covariance of `params`, of the kind that the fit's `vcov` asked for."""
        return parameters.covariance(parameters.on_a_basis(self._model, "vcov()"))

    @entry_point
    def design_matrix(self, data: Any = None, *, unseen: str = "raise") -> pd.DataFrame:
        """The matrix whose product with `params` is the prediction on the link scale, less any offset."""
        model = parameters.on_a_basis(self._model, "design_matrix()")
        names = parameters.by_class(model, parameters.parameter_names(model))
        return rowwise.table_of(parameters.design_rows, names, model, self._stream, data, unseen)

    @entry_point
    def draws(
        self, data: Any = None, count: int = 1000, *, seed: int = 0, unseen: str = "raise"
    ) -> pd.DataFrame:
        """Posterior draws of the mean response, a column for each.

        With one `seed` and `count`, a column is the same function whatever the `data`.
        """
        count, seed = _checked_draws(count, seed)
        model = parameters.on_a_basis(self._model, "draws()")
        names = parameters.by_class(model, pd.RangeIndex(count, name="draw"), with_first=True)
        drawn = partial(parameters.mean_draws, count, seed)
        return rowwise.table_of(drawn, names, model, self._stream, data, unseen)

    @entry_point
    def simulate(
        self, data: Any = None, count: int = 1, *, seed: int = 0, unseen: str = "raise"
    ) -> pd.DataFrame:
        """New responses from the fitted distribution, a column for each set. The fit is taken as the truth.

        New rows have the weights and the trials that `data` gives them, as in `interval`. A binomial response
        is a proportion, and other classes come by their labels.
        """
        return rowwise.simulations(self._model, self._stream, data, unseen, *_checked_draws(count, seed))

    @entry_point
    def cross_validate(self, folds: Any = 5, *, seed: int = 0) -> pd.DataFrame:
        """Held-out scores, a row for each fold. The model is fitted afresh without each, smoothing and all.

        After the fold's `rows` come the scores that suit the family, such as `rmse`, `mae`, `log_loss`,
        `auc`, and the `coverage` of 95% intervals for new responses.

        Args:
            folds: A number of folds, or a column, by name or as a Series, each of whose levels is a fold.
            seed: For dealing the rows to a number of folds.
        """
        rows, seed = self._model.training_rows("cross-validation"), whole_number("seed", seed, 0)
        if isinstance(folds, str) or np.ndim(folds):
            _, values, scale = self._column("folds", folds, rows, None)
            distinct, which = np.unique(values, return_inverse=True)
            labels = labels_of(scale, distinct).rename("fold")
            if not 2 <= len(labels) <= held_out.MOST_FOLDS:
                raise FitError(
                    f"The number of levels of folds= is {len(labels):,}. Give from 2 to "
                    f"{held_out.MOST_FOLDS}, as with folds=pandas.factorize(data['group'])[0] % 10."
                )
        else:
            labels = pd.RangeIndex(whole_number("folds", folds, 2, held_out.MOST_FOLDS), name="fold")
            which = held_out.dealt(rows, len(labels), seed)
        return held_out.cross_validation(self._model, rows, which, labels)

    @entry_point
    def variance_components(self) -> pd.DataFrame:
        """The random effects' standard deviations and correlations, and last those of the errors.

        The columns are `group`, `name`, `estimate`, and 95% `lower` and `upper`. A curve's standard deviation
        is its root mean square over the data. A family whose mean sets its variance has no `Residual` row.
        """
        return variance_table(self._model).drop(columns="term")

    @entry_point
    def random_effects(self, g: str) -> pd.DataFrame:
        """The predicted intercepts and slopes of the levels of `g`, as departures from the population's.

        A row for each `level` and `name` has the `estimate`, its `se`, and 95% `lower` and `upper`. For a
        level's whole curve, give its term to `predict`.
        """
        return level_table(self._model, g)

    def _on_response(self, x: Any, scale: str) -> bool:
        known = list(self._model.design.schema.columns)
        if not isinstance(x, str) or x not in known:
            raise FitError(
                f"The model does not use a column {x!r}.{suggestion(x, known)} Its columns are "
                f"{listing(known, 10) or 'none'}."
            )
        return choice("scale", scale, ("response", "link")) == "response"

    def _grid(self, x: str, data: Any) -> list[Any]:
        """From the rows fitted, or else from `data`, or else over the range that the model remembers."""
        model, schema = self._model, self._model.design.schema
        if levels := schema.factors().get(x):
            return list(levels)
        if model.rows is not None:
            values = model.rows.columns[x][~model.rows.marked(x)]
        elif data is not None and has_column(data, x):
            with collected_warnings():
                rows = rowwise.weighted("population", model, data).rows
            values = rows.columns[x][~rows.marked(x)]
        else:
            axis = Axes(model).variables.get(x)
            values = axis.grid(30) if axis and axis.is_known else np.empty(0)
        if not len(values):
            raise FitError(f"This model was saved without its rows. Give the values of {x} as at=.")
        return labels_of(schema.columns[x], marginal.grid(values)).tolist()

    def _cohort(self, x: str, by: Any, data: Any, unseen: str, values: Sequence[Any] = ()) -> Cohort:
        """The rows to average over, in which `x` is to have these `values`, or else its own."""
        model, filled = self._model, data
        if values and isinstance(data, pd.DataFrame | pd.Series | Mapping) and x not in data.keys():  # noqa: SIM118
            filled = (
                data.assign(**{x: values[0]}) if isinstance(data, pd.DataFrame) else {**data, x: values[0]}
            )
        new = rowwise.weighted(unseen, model, filled)
        if not len(new.rows):
            raise DataError(
                "data has no row with all of the model's columns, so there is nothing to average."
            )
        if values:
            marginal.warn_of_extrapolation(model, new.rows, x, values)
        several = isinstance(by, list | tuple) and all(isinstance(name, str) for name in by)
        found = [
            self._column("by", given, new.rows, data, None if data is None else new.complete)
            for given in (by if several else [] if by is None else [by])
        ]
        columns = {name: (column, scale) for name, column, scale in found}
        if values and x in columns:
            raise FitError(f"{x} is set in every row, so it cannot also be by=. Name another column.")
        whole = model.n if data is None else len(new.rows)
        return Cohort.of(new.rows, columns, whole, [] if values else [x])

    def _column(
        self, role: str, given: Any, rows: Rows, data: Any, kept: np.ndarray | None = None
    ) -> tuple[str, np.ndarray, Scale]:
        """The name, the values at `rows` and the scale of a column that need not be in the model."""
        if isinstance(given, str) and given in rows.columns:
            return given, rows.columns[given], self._model.design.schema.columns[given]
        table = self._table if data is None else data
        if isinstance(given, str) and table is None:
            raise FitError(
                f"{option(role, given)} is not among the model's columns, and this fit no longer has the "
                f"table. Give the column itself, as in {role}=data[{given!r}]."
            )
        if kept is None and len(rows) == self._model.observed.dropped.total:
            kept = np.ones(len(rows), dtype=bool)
        return column_beside(role, given, table, rows.index, kept)


def _checked_draws(count: Any, seed: Any) -> tuple[int, int]:
    return whole_number("count", count, 1, _MOST_DRAWS), whole_number("seed", seed, 0)
