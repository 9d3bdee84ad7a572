"""What a `Fit` says of a new response beyond its mean: quantiles, the chances of classes, and survival."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gss_py import rowwise
from gss_py.arguments import entry_point, floats, number
from gss_py.data import Scale
from gss_py.data.large import open_blocks
from gss_py.errors import FitError, option
from gss_py.estimates import Estimates
from gss_py.inference import hazards
from gss_py.posterior import laws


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
        return rowwise.table_of(laws.probabilities, columns, model, self._stream, data, unseen)

    @entry_point
    def quantiles(self, data: Any, levels: float | Sequence[float], *, unseen: str = "raise") -> pd.DataFrame:
        """Quantiles of a new response under the fitted law, a column for each of the `levels`.

        They take the fit as known; `interval(kind="observation")` also allows for its uncertainty. Rows are
        weighted as for that. For Cox's model they are of the time to the event. `data` may be None.
        """
        model = self._model
        shares = _numbers("levels", levels, 0, 1, "between 0 and 1, as in [0.1, 0.5, 0.9]")
        model.likelihood.refuse_quantiles(shares)
        values, columns = partial(laws.quantiles, shares), pd.Index(shares, name="level")
        table = rowwise.table_of(values, columns, model, self._stream, data, unseen, rowwise.observations)
        if self.outcomes and isinstance(table, pd.DataFrame) and not (table % 1).any(axis=None):
            return table.apply(Scale("factor", self.outcomes).decode)
        return table

    @entry_point
    def survival(
        self, data: Any, times: float | Sequence[float], *, level: float | None = None, unseen: str = "raise"
    ) -> pd.DataFrame:
        """Under Cox's model, the chance of no event by each of the `times`, a column for each.

        It is NaN beyond the last time that the row's stratum was followed. With a `level`, the columns come
        in four groups: `fit`, `se`, `lower` and `upper`. `data` may be None, for the rows fitted.
        """
        model = self._model
        if not model.likelihood.responses.timed:
            raise FitError(
                f"Family {self.family} has no survival curves. Fit Surv(time, event) with "
                f"{option('family', 'cox')}."
            )
        columns = pd.Index(_numbers("times", times, -np.inf, np.inf, "in the unit of the times"), name="time")
        values = partial(
            hazards.survival, columns.to_numpy(), None if level is None else number("level", level, 0, 1)
        )
        if level is not None:
            if open_blocks(data) is not None:
                raise FitError(
                    "The limits of survival curves need their rows in memory. Give a pandas frame."
                )
            columns = pd.MultiIndex.from_product([["fit", "se", "lower", "upper"], columns])
        return rowwise.table_of(values, columns, model, self._stream, data, unseen, rowwise.observations)


def _numbers(name: str, given: Any, low: float, high: float, rule: str) -> np.ndarray:
    values = floats(given) if np.asarray(given).dtype.kind in "iuf" else None
    if values is None or values.ndim > 1 or not values.size or not ((values > low) & (values < high)).all():
        raise FitError(f"{name}={given!r} will not do: give one or more numbers {rule}.")
    return pd.unique(np.atleast_1d(values))
