"""`ssanova` as scikit-learn estimators."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import log_expit, logit, softmax

from gss_py.arguments import choice
from gss_py.data import Scale
from gss_py.data.polars_frames import is_polars
from gss_py.data.table import is_dask
from gss_py.errors import DataError, FitError, FormulaError, listing
from gss_py.fit import Fit, ssanova
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.formula import parse
from gss_py.formula.dot import Dotted, has_dot
from gss_py.formula.foreign import as_text
from gss_py.formula.tokens import tokenize
from gss_py.likelihoods import likelihood_of

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.metrics import accuracy_score, r2_score
    from sklearn.utils.multiclass import check_classification_targets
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

__all__ = ["SSANOVAClassifier", "SSANOVARegressor"]


class _Estimator(BaseEstimator):
    """Turns X into columns, and a formula's left side into the name of y."""

    formula: str
    unseen: str
    context: Mapping[str, Any] | None

    def _training(self, X: Any, y: Any) -> tuple[dict[str, Any], np.ndarray]:
        choice("unseen", self.unseen, ("raise", "population"))
        data = self._columns(X, y, reset=True)
        y = _flat(y, warn=True)
        check_consistent_length(X, y)
        return data, y

    def _fitted(self, data: dict[str, Any], y: Any, sample_weight: Any, **settled: Any) -> Fit:
        options = self.get_params(deep=False)
        del options["formula"], options["unseen"]
        text, response = self._written(list(data))
        weights = None if sample_weight is None else np.asarray(sample_weight)
        return ssanova(text, data | {response: y}, weights=weights, **options, **settled)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _columns(self, X: Any, y: Any, reset: bool) -> dict[str, Any]:
        """A frame's columns keep their types, which one array could not hold."""
        if (frame := _frame(X)) is not None:
            labels, columns = frame
            # Older scikit-learn finds the names of a pandas frame only.
            validate_data(self, pd.DataFrame(columns=labels), y, reset=reset, skip_check_array=True)
        else:
            validate_data(
                self, X := _checked_array(self, X, 2 if reset else 0), y, reset=reset, skip_check_array=True
            )
            columns = list(X.T)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(len(columns))])
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise DataError(
                f"X has several columns named {listing(map(repr, repeated))}. Rename or drop some."
            )
        return dict(zip(names, columns, strict=True))

    def _written(self, names: list[str]) -> tuple[str, str]:
        """The whole formula, and the name of its response."""
        text = as_text(self.formula)
        tokens = tokenize(text)
        if tokens[0].kind == "~" or all(token.kind != "~" for token in tokens):
            name = next(name for k in range(len(names) + 1) if (name := "y" + "_" * k) not in names)
            text = f"{name} ~ {text.lstrip().removeprefix('~').lstrip()}"
        response = (Dotted if has_dot(text) else parse)(text, self.context).response
        if response.column is None:
            raise FormulaError(
                f"The response {response.text} is an expression, so predictions would not be on the "
                "scale of y. Write a plain name, and transform y first, or with TransformedTargetRegressor."
            )
        return text, response.column


class SSANOVARegressor(RegressorMixin, _Estimator):
    """A smoothing-spline ANOVA model. After `fit`, the attribute `fit_` is its `gss_py.Fit`.

    Args:
        formula: Such as "y ~ s(a) + s(b)", or its right side alone. The name on the left stands for the
            `y` of `fit`. Columns without names are x0, x1 and so on. By default each number has a curve,
            and each factor its effects.
        order, groups, variance_by, clusters: Columns of `X`.
        unseen: For a level that was not fitted, "raise" an error or predict for the "population".

    The other arguments are those of `gss_py.ssanova`.
    """

    def __init__(
        self,
        formula: str = "s(.)",
        *,
        family: Any = "gaussian",
        quantile: float | None = None,
        method: str = "gml",
        alpha: float = 1.0,
        sigma: float | None = None,
        ar1: float | str | None = None,
        order: str | None = None,
        groups: str | None = None,
        variance_by: str | None = None,
        vcov: str = "model",
        clusters: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        constraints: Constraint | Sequence[Constraint] | None = None,
        smoothing: float | Mapping[str, float] | pd.Series | None = None,
        df: float | None = None,
        folds: int | str | None = None,
        solver: str = "auto",
        effort: str = "normal",
        average: str = "data",
        spread: str | None = None,
        zeros: str | None = None,
        missing: str = "drop",
        unseen: str = "raise",
        context: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.quantile = quantile
        self.method = method
        self.alpha = alpha
        self.sigma = sigma
        self.ar1 = ar1
        self.order = order
        self.groups = groups
        self.variance_by = variance_by
        self.vcov = vcov
        self.clusters = clusters
        self.bounds = bounds
        self.constraints = constraints
        self.smoothing = smoothing
        self.df = df
        self.folds = folds
        self.solver = solver
        self.effort = effort
        self.average = average
        self.spread = spread
        self.zeros = zeros
        self.missing = missing
        self.unseen = unseen
        self.context = context

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`y` and `sample_weight`, the rows' precisions, are matched to the rows of `X` by position."""
        data, values = self._training(X, y)
        if not likelihood_of(self.family).has_mean:
            raise DataError(f"Family {self.family} predicts a class, not a number. Use SSANOVAClassifier.")
        # An array would lose the order of categories, which says which of two outcomes is the success.
        allowed = likelihood_of(self.family).responses
        if allowed.timed:
            raise FitError(f"Family {self.family} has no single response y. Fit it with gss_py.ssanova.")
        has_classes = allowed.outcomes or allowed.ordered
        self.fit_ = self._fitted(data, _own_column(y, values) if has_classes else values, sample_weight)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The mean for each row; NaN where a value that the formula reads is missing."""
        check_is_fitted(self, "fit_")
        data = self._columns(X, "no_validation", reset=False)
        return self.fit_.predict(data, unseen=self.unseen).to_numpy(copy=True)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² over the rows without a gap. Two labelled outcomes count as 0 and 1, as in the fit."""
        y, predicted, weights = _scored(y, self.predict(X), sample_weight)
        if outcomes := self.fit_.outcomes:
            codes = {label: Scale("factor", tuple(outcomes)).encode(label) for label in pd.unique(y)}
            y = np.array([codes[label] for label in y])
        return float(r2_score(y, predicted, sample_weight=weights))


class SSANOVAClassifier(ClassifierMixin, _Estimator):
    """Logistic smoothing-spline ANOVA. More than two classes are each fitted against the rest, or with
    `family="multinomial"` all in one model.

    After `fit`, `fits_` holds a `gss_py.Fit` for each of `classes_`. With two classes, or a multinomial, it
    holds only one, which is also `fit_`. The other arguments are as for `SSANOVARegressor`, except that gaps
    are refused by default, since `predict` has no class to give for them.
    """

    def __init__(
        self,
        formula: str = "s(.)",
        *,
        family: str = "binomial",
        method: str = "gml",
        alpha: float = 1.0,
        vcov: str = "model",
        clusters: str | None = None,
        smoothing: float | Mapping[str, float] | pd.Series | None = None,
        df: float | None = None,
        solver: str = "auto",
        effort: str = "normal",
        average: str = "data",
        missing: str = "raise",
        unseen: str = "raise",
        context: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.method = method
        self.alpha = alpha
        self.vcov = vcov
        self.clusters = clusters
        self.smoothing = smoothing
        self.df = df
        self.solver = solver
        self.effort = effort
        self.average = average
        self.missing = missing
        self.unseen = unseen
        self.context = context

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A row of `sample_weight` w counts as w rows with the same outcome."""
        data, y = self._training(X, y)
        classes, codes = _classes(y)
        together = not likelihood_of(choice("family", self.family, ("binomial", "multinomial"))).has_mean
        if len(classes) > 2 and re.search(r"\bshape\s*=[^=]", self._written(list(data))[0]):
            raise FormulaError(
                f"shape= would hold for each of the {len(classes)} classes against the rest, and their "
                "probabilities cannot all have one shape. Fit two classes, or drop it."
            )
        if np.ndim(weights := np.asarray(sample_weight)) == 1 and len(weights) == len(codes):
            for label in np.delete(classes, codes[weights != 0]):
                raise DataError(f"Every row of class {label} has a weight of zero. Leave those rows out.")
        names = [str(label) for label in classes]
        if any(not name or name != name.strip() for name in names):
            # In a column, a blank is a gap and spaces at the ends do not count.
            names = [repr(name) for name in names]
        if len(classes) == 2 or together:
            responses = [pd.Categorical.from_codes(codes, names)]
        else:
            responses = [
                pd.Categorical.from_codes((codes == k).astype(int), [f"not {name}", name])
                for k, name in enumerate(names)
            ]
        self.fits_ = [self._fitted(data, response, sample_weight) for response in responses]
        self.classes_ = classes
        return self

    @property
    def fit_(self) -> Fit:
        """The only fit, of two classes or of a multinomial."""
        check_is_fitted(self, "fits_")
        if len(self.fits_) > 1:
            raise AttributeError(f"There is a fit for each of the {len(self.fits_)} classes: use fits_.")
        return self.fits_[0]

    def decision_function(self, X: Any) -> np.ndarray:
        """The log odds of the second class, (n,), or of each of more than two against the rest, (n, k)."""
        check_is_fitted(self, "fits_")
        data = self._columns(X, "no_validation", reset=False)
        if not self.fits_[0]._model.likelihood.has_mean:
            scores = logit(
                self.fit_.probabilities(data, unseen=self.unseen).to_numpy().clip(1e-300, 1 - 1e-16)
            )
            return scores[:, 1] if len(self.classes_) == 2 else scores
        scores = np.column_stack([fit.predict(data, scale="link", unseen=self.unseen) for fit in self.fits_])
        return scores[:, 0] if len(self.fits_) == 1 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each class, scaled to add up to 1. A row with a gap is NaN."""
        return softmax(log_expit(self._log_odds(X)), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class. A row with a gap has none, which is an error."""
        scores = self._log_odds(X)
        if len(gaps := np.flatnonzero(np.isnan(scores).any(axis=1))):
            raise DataError(
                f"X has NaN or another gap at {'position' if len(gaps) == 1 else 'positions'} "
                f"{listing(gaps)}, so no class can be predicted there. Give missing='keep', impute the gaps, "
                "or use predict_proba, which gives NaN."
            )
        return self.classes_[scores.argmax(axis=1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy over the rows without a gap."""
        y, scores, weights = _scored(y, self._log_odds(X), sample_weight)
        # Gaps turn numbers and truth values into objects, which scikit-learn refuses as labels.
        y, predicted = (
            pd.Series(labels).infer_objects() for labels in (y, self.classes_[scores.argmax(axis=1)])
        )
        return float(accuracy_score(y, predicted, sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "keep"
        return tags

    def _log_odds(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return np.column_stack([-scores, scores]) if scores.ndim == 1 else scores


def _frame(table: Any) -> tuple[list[Any], list[Any]] | None:
    """The names and the columns of a pandas, polars or Arrow table. None for anything else."""
    if is_dask(table) or is_polars(table, "LazyFrame"):
        raise DataError("scikit-learn needs the rows in memory. Call .compute() or .collect() on the frame.")
    if hasattr(table, "column_names") and hasattr(table, "columns"):
        return list(table.column_names), list(table.columns)
    if not hasattr(table, "columns"):
        return None
    names = list(table.columns)
    return names, [
        table.iloc[:, j] if hasattr(table, "iloc") else table[name] for j, name in enumerate(names)
    ]


def _flat(y: Any, warn: bool = False) -> np.ndarray:
    """y as an array in which a gap is still a gap."""
    values = column_or_1d(y, warn=warn)
    # NumPy drops a mask, and makes a word of the NaN among the labels in a list.
    if np.ma.is_masked(y):
        return np.where(np.ma.getmaskarray(y).ravel(), np.nan, values.astype(object))
    if isinstance(y, list | tuple) and values.dtype.kind == "U" and "nan" in values:
        return np.array(y, dtype=object).ravel()
    return values


def _own_column(y: Any, values: np.ndarray) -> Any:
    """y in the type that it came in, without row labels, or else its `values`."""
    column = frame[1][0] if (frame := _frame(y)) else y
    if isinstance(column, pd.Series | pd.Index):
        return column.values
    return column if isinstance(column, Sized) and not isinstance(column, Sequence | np.ndarray) else values


def _scored(y: Any, predicted: np.ndarray, sample_weight: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three on the rows where none has a gap, since a search cannot rank scores that failed."""
    y, weights = _flat(y), np.ones(len(predicted)) if sample_weight is None else _flat(sample_weight)
    check_consistent_length(y, predicted, weights)
    kept = ~(pd.isna(y) | pd.isna(weights) | np.isnan(predicted.reshape(len(y), -1)).any(axis=1))
    if not kept.any():
        raise DataError(
            "Every row has a gap in X, y or sample_weight, so none can be scored. Impute the gaps."
        )
    return y[kept], predicted[kept], weights[kept].astype(float)


def _classes(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels, sorted if they can be, and each row's position among them."""
    if len(gaps := np.flatnonzero(pd.isna(y))):
        raise DataError(f"y has NaN or no label at position {listing(gaps)}. Leave those rows out.")
    if y.dtype.kind == "f":
        if len(infinite := np.flatnonzero(np.isinf(y))):
            raise DataError(
                f"Input y contains infinity at position {listing(infinite)}. Leave those rows out."
            )
        check_classification_targets(y)
    try:
        classes, codes = np.unique(y, return_inverse=True)
    except TypeError:
        codes, classes = pd.factorize(y)
    if len(classes) < 2:
        raise DataError(f"y has one class, {listing(classes)}, and a classifier needs two or more.")
    return classes, codes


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
