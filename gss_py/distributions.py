"""What a `Fit` says of a new response beyond its mean: quantiles and the chances of classes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gss_py import rowwise
from gss_py.arguments import entry_point, floats
from gss_py.data import Scale
from gss_py.errors import FitError, option
from gss_py.estimates import Estimates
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
        weighted as for that. `data=None` stands for the rows fitted.
        """
        model, levels = (
            self._model,
            _numbers("levels", levels, 0, 1, "between 0 and 1, as in [0.1, 0.5, 0.9]"),
        )
        model.likelihood.refuse_quantiles(levels)
        values, columns = partial(laws.quantiles, levels), pd.Index(levels, name="level")
        table = rowwise.table_of(values, columns, model, self._stream, data, unseen, rowwise.observations)
        if (
            not self.outcomes
            or not isinstance(table, pd.DataFrame)
            or not table.stack().dropna().mod(1).eq(0).all()
        ):
            return table
        return table.apply(lambda codes: Scale("factor", self.outcomes).decode(codes))


def _numbers(name: str, given: Any, low: float, high: float, rule: str) -> np.ndarray:
    values = None if isinstance(given, str) else floats(given)
    if values is None or values.ndim > 1 or not values.size or not ((values > low) & (values < high)).all():
        raise FitError(f"{name}={given!r} will not do: give one or more numbers {rule}.")
    return pd.unique(np.atleast_1d(values))
