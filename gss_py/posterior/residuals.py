"""Fitted means, residuals and leverages at the rows fitted. `chosen` gives positions among those rows."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gss_py.columns.queries import Query
from gss_py.columns.sampling import canonical_order, chunks
from gss_py.data import Rows
from gss_py.likelihoods import Expansion
from gss_py.posterior import prediction
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals

KINDS = ("response", "pearson", "deviance", "quantile", "working")
Chosen = slice | np.ndarray
ALL = slice(None)


def predictor(model: Model, chosen: Chosen = ALL) -> np.ndarray:
    """η."""
    return prediction.predict(model, Query.of(model.design), _rows(model).take(chosen))


def residuals(model: Model, kind: str, chosen: Chosen = ALL, seed: int = 0) -> np.ndarray:
    """Pearson and deviance residuals have variance near σ², and are whitened if the errors are correlated.

    Quantile residuals are standard normal; for counts they take a random number for each row.
    """
    rows, likelihood = _rows(model), model.likelihood
    if not model.errors.is_independent and kind not in ("response", "working"):
        whitened = model.errors.whitening(rows)(
            lambda some: residuals(model, "response", some)[:, None], np.arange(len(rows))[chosen]
        )[:, 0]
        return whitened / model.sigma if kind == "quantile" else whitened
    likelihood, rows, eta = likelihood.given(rows.take(chosen), predictor(model, chosen)[:, None])
    misfit = rows.y - (mean := likelihood.mean(eta))
    match kind:
        case "response":
            return misfit
        case "working":
            return misfit / likelihood.slope(eta)
        case "pearson":
            return misfit / np.sqrt(likelihood.variance(mean, rows.all_weights))
        case "deviance":
            return np.sign(misfit) * np.sqrt(likelihood.deviances(rows.y, mean, rows.all_weights))
    uniform = np.empty(len(rows))
    uniform[canonical_order(rows)] = np.random.default_rng(seed).random(len(rows))
    return likelihood.normal_scores(rows, eta[:, None], model.sigma**2, uniform)


def expansion(model: Model, chosen: Chosen = ALL) -> Expansion:
    """The working residuals and weights at the fit."""
    return model.likelihood.expand(_rows(model).take(chosen), predictor(model, chosen)[:, None])


def whitened_columns(model: Model, chosen: np.ndarray) -> np.ndarray:
    """The rows [T Z] as the engine saw them, (k, M + p)."""
    return _whitener(model)(chosen)


def leverage(model: Model, chosen: Chosen = ALL) -> np.ndarray:
    """The diagonal of the influence matrix of the working or whitened problem."""
    rows, posterior = _rows(model), model.posterior
    if model.errors.is_independent:
        weights = _working_weights(model, chosen)
        values = posterior.leverage_at(rows.take(chosen)) * (1.0 if weights is None else weights)
    else:
        positions, whitened = np.arange(len(rows))[chosen], _whitener(model)
        parts = [ALL] if model.errors.is_given else chunks(len(positions), posterior.width)
        values = np.concatenate([posterior.leverage(whitened(positions[part])) for part in parts])
    # At interpolation, rounding in the features is magnified.
    return np.minimum(values, 1.0)


def _whitener(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    rows, whole = _rows(model), Query.of(model.design)

    def columns(some: np.ndarray) -> np.ndarray:
        return functionals(model, whole, rows.take(some)).matrix

    if model.likelihood.is_least_squares:
        return partial(model.errors.whitening(rows), columns)
    return lambda some: expansion(model, some).whitened(columns(some))


def _working_weights(model: Model, chosen: Chosen) -> np.ndarray | None:
    if model.likelihood.is_least_squares:
        return _rows(model).take(chosen).weights
    return expansion(model, chosen).sizes


def _rows(model: Model) -> Rows:
    return model.training_rows("fitted values, residuals and leverages")
