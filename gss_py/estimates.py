"""What a `Fit` has without being asked a question: its estimates, and its values at the rows fitted."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gss_py import rowwise
from gss_py.arguments import choice, entry_point, whole_number
from gss_py.data.large import Stream
from gss_py.engine.threads import single_threaded_blas
from gss_py.inference import components
from gss_py.posterior import residuals
from gss_py.posterior.model import Model
from gss_py.result import Result
from gss_py.terminal import one_line, printable


def _copy(series: pd.Series) -> pd.Series:
    return series.copy().set_axis(series.index.copy())


class Estimates(Result[Model]):
    _stream: Stream | None  # the rows fitted, if they are read in blocks
    _table: Any  # the data, if they are in memory, for their other columns; neither saved nor pickled

    def __init__(self, model: Model, stream: Stream | None = None, table: Any = None) -> None:
        vars(self).update(_record=model, _stream=stream, _table=table)

    @property
    def _model(self) -> Model:
        return self._record

    def __repr__(self) -> str:
        errors = f"sigma {self.sigma:.4g}" if self._model.likelihood.is_least_squares else self.family
        return printable(f"<Fit {one_line(self.formula)}: {self.nobs:,} rows, edf {self.edf:.2f}, {errors}>")

    @property
    def formula(self) -> str:
        """The formula as it was written."""
        return self._model.design.formula.text

    @property
    def terms(self) -> list[str]:
        """The terms' labels, without the intercept and offsets."""
        return [component.label for component in self._model.design.components]

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._model.n

    @property
    def ndropped(self) -> int:
        """The number of rows left out for a gap or a zero weight."""
        return self._model.observed.dropped.total - self._model.n

    @property
    def edf(self) -> float:
        """tr A, the effective degrees of freedom."""
        return self._model.edf

    @property
    def sigma(self) -> float:
        """The error standard deviation at weight 1. For a family, the root of its dispersion, or 1.

        Where `spread=` models σ, this is its geometric mean over the rows, and likewise for `dispersion`.
        """
        return self._model.typical_sigma

    @property
    def family(self) -> str:
        """The family's name, such as "binomial"."""
        return self._model.likelihood.name

    @property
    def link(self) -> str:
        """The link's name, such as "logit"."""
        return self._model.likelihood.link.name

    @property
    def outcomes(self) -> tuple[Any, ...]:
        """The labels of the classes in order, if the response had labels: of two, failure and success."""
        return self._model.design.schema.outcomes

    @property
    def dispersion(self) -> float:
        """α in the negative binomial's variance μ + αμ², the beta's precision, or else `sigma` squared."""
        return self._model.dispersion

    @property
    def deviance(self) -> float:
        """The family's deviance; for Gaussian errors, the weighted or whitened residual sum of squares."""
        return self._model.deviance

    @property
    def ar1(self) -> float | None:
        """The correlation between errors one step apart, given or estimated; None without `ar1=`."""
        return self._model.errors.ar1

    @property
    def sigmas(self) -> pd.Series | None:
        """The error standard deviation at each level of `variance_by=`; None without it."""
        return components.sigma_series(self._model)

    @property
    def score(self) -> float:
        """The value of the criterion that `method` names."""
        return self._model.score

    @property
    def converged(self) -> bool:
        """Whether the search for the smoothing parameters reached a minimum."""
        return self._model.search.converged

    @property
    def iterations(self) -> int:
        """The number of Newton steps that the search took."""
        return self._model.search.steps

    @property
    def chosen(self) -> dict[str, dict[str, float]]:
        """Options that the data chose, by margin: `m` for m="auto", and a Matérn `range`."""
        return self._model.design.chosen()

    @property
    def fitted(self) -> pd.Series:
        """The fit at each row used, on the response's scale. Like all values by row, it is lazy for Dask.

        For a multinomial response it is the probability of the row's own class, and the residual is the rest.
        """
        return self._by_row("fitted", rowwise.fitted_means) if self._stream else _copy(self._fitted)

    @property
    def residuals(self) -> pd.Series:
        """The response less the fit, at each row used. For Cox's model, the martingale residuals."""
        family = self._model.likelihood
        if self._stream is not None or not (family.has_mean and family.predicts_response):
            return self.residuals_of("response")
        fitted = self.fitted
        return (self._model.training_rows("residuals").response - fitted).rename("residuals")

    @entry_point
    def residuals_of(self, kind: str, *, seed: int = 0) -> pd.Series:
        """Residuals of a `kind`: "response", "pearson", "deviance", "quantile" or "working".

        The middle three are whitened if the errors are correlated. Quantile residuals are standard normal if
        the model is right; for counts they are randomised, by `seed`.
        """
        kind, seed = choice("kind", kind, residuals.KINDS), whole_number("seed", seed, 0)
        return self._by_row("residuals", partial(rowwise.residuals_of, kind, seed))

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the influence matrix A, of the working or whitened problem if there is one."""
        return self._by_row("leverage", residuals.leverage) if self._stream else _copy(self._leverage)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The intercept and the parametric terms: `estimate`, `se`, 95% `lower` and `upper`, `p_value`."""
        return components.coefficient_table(self._model)

    @property
    def smoothing(self) -> pd.Series:
        """λ/θ for each penalised subspace; inf where it was shrunk to nothing. `ssanova` takes it back."""
        return components.smoothing_series(self._model)

    @cached_property
    def _fitted(self) -> pd.Series:
        return self._by_row("fitted", rowwise.fitted_means)

    @cached_property
    def _leverage(self) -> pd.Series:
        return self._by_row("leverage", residuals.leverage)

    @single_threaded_blas()
    def _by_row(self, name: str, values: Callable[[Model], np.ndarray]) -> pd.Series:
        compute, example = partial(rowwise.by_row, name, values), pd.Series([], dtype=float, name=name)
        return rowwise.at_rows_fitted(compute, self._model, self._stream, example)
