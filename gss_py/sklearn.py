"""`ssanova` as a scikit-learn estimator."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from gss_py.errors import FormulaError
from gss_py.fit import ssanova
from gss_py.formula import Formula, parse
from gss_py.formula.tokens import tokenize
from gss_py.model.options import choice

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        'gss_py.sklearn needs scikit-learn 1.6 or later: run `pip install ".[sklearn]"` in the gss_py folder.'
    ) from error

__all__ = ["SSANOVARegressor"]


class SSANOVARegressor(RegressorMixin, BaseEstimator):
    """A smoothing-spline ANOVA model. After `fit`, the attribute `fit_` is its `gss_py.Fit`.

    Args:
        formula: Such as "y ~ s(a) + s(b)", or its right side alone. The name on the left stands for the
            `y` of `fit`. Columns without names are x0, x1 and so on.
        unseen: For a level that was not fitted, "raise" an error or predict for the "population".

    The other arguments are those of `gss_py.ssanova`.
    """

    def __init__(
        self,
        formula: str,
        *,
        method: str = "gml",
        alpha: float = 1.0,
        sigma: float | None = None,
        smoothing: float | Mapping[str, float] | pd.Series | None = None,
        df: float | None = None,
        folds: int | None = None,
        solver: str = "auto",
        missing: str = "drop",
        unseen: str = "raise",
        context: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.method = method
        self.alpha = alpha
        self.sigma = sigma
        self.smoothing = smoothing
        self.df = df
        self.folds = folds
        self.solver = solver
        self.missing = missing
        self.unseen = unseen
        self.context = context

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`y` and `sample_weight`, the rows' precisions, are matched to the rows of `X` by position."""
        options = self.get_params(deep=False)
        del options["formula"]
        choice("unseen", options.pop("unseen"), ("raise", "population"))
        data = self._columns(X, y, reset=True)
        y = column_or_1d(y, warn=True)
        check_consistent_length(X, y)
        formula = self._parsed(list(data))
        data[formula.response.columns[0]] = y
        weights = None if sample_weight is None else np.asarray(sample_weight)
        self.fit_ = ssanova(formula.text, data, weights=weights, **options)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """One value for each row; NaN where a value that the formula reads is missing."""
        check_is_fitted(self, "fit_")
        data = self._columns(X, "no_validation", reset=False)
        return self.fit_.predict(data, unseen=self.unseen).to_numpy(copy=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _columns(self, X: Any, y: Any, reset: bool) -> dict[str, Any]:
        """A frame's columns keep their types, which one array could not hold."""
        if hasattr(X, "columns"):
            # Older scikit-learn finds the names of a pandas frame only.
            validate_data(self, pd.DataFrame(columns=list(X.columns)), y, reset=reset, skip_check_array=True)
            columns = [X.iloc[:, j] if hasattr(X, "iloc") else X[name] for j, name in enumerate(X.columns)]
        else:
            validate_data(
                self, X := _checked_array(self, X, 2 if reset else 0), y, reset=reset, skip_check_array=True
            )
            columns = list(X.T)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(len(columns))])
        return dict(zip(names, columns, strict=True))

    def _parsed(self, names: list[str]) -> Formula:
        text = self.formula
        if isinstance(text, str):
            tokens = tokenize(text)
            if tokens[0].kind == "~" or all(token.kind != "~" for token in tokens):
                response = next(name for k in range(len(names) + 1) if (name := "y" + "_" * k) not in names)
                text = f"{response} ~ {text.lstrip().removeprefix('~').lstrip()}"
        formula = parse(text, self.context)
        if formula.response.column is None:
            raise FormulaError(
                f"The response {formula.response.text} is an expression, so predictions would not be on "
                "the scale of y. Write a plain name, and transform y with TransformedTargetRegressor."
            )
        return formula


def _checked_array(estimator: BaseEstimator, X: Any, least_rows: int) -> np.ndarray:
    # NumPy would make text of all the values in rows that mix numbers and labels, "nan" included.
    mixed = isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U"
    return check_array(
        X,
        dtype=object if mixed else None,
        ensure_all_finite=False,
        ensure_min_samples=least_rows,
        estimator=estimator,
        input_name="X",
    )
