"""Fitted means, residuals and leverages at the rows fitted. `chosen` gives positions among those rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from gss_py.columns.points import PointValues
from gss_py.columns.queries import Query, over_rows
from gss_py.columns.sampling import canonical_order, chunks
from gss_py.data import Rows
from gss_py.engine.grouped import Sparse
from gss_py.likelihoods import Expansion
from gss_py.posterior import prediction
from gss_py.posterior.grouped import GroupedPosterior
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals

KINDS = ("response", "pearson", "deviance", "quantile", "working")
Chosen = slice | np.ndarray
ALL = slice(None)


def predictor(model: Model, chosen: Chosen = ALL) -> np.ndarray:
    """η."""
    return prediction.predict(model, Query.of(model.design), _rows(model).take(chosen))


def pearson(model: Model, chosen: Chosen) -> np.ndarray:
    """Not whitened."""
    return _marginal(model, "pearson", chosen) / np.sqrt(
        model.errors.variance(replace(_rows(model).take(chosen), weights=None))
    )


def fitted(model: Model, chosen: Chosen = ALL) -> np.ndarray:
    """μ. For a class, the chance of the one that was seen."""
    family, _, eta = prediction.at_rows(model, _rows(model).take(chosen))
    return family.mean(eta)


def residuals(model: Model, kind: str, chosen: Chosen = ALL, seed: int = 0) -> np.ndarray:
    """Pearson and deviance residuals have variance near σ², and are whitened if the errors are correlated.

    Quantile residuals are standard normal; for counts they take a random number for each row.
    """
    rows = _rows(model)
    # A family's deviance is that of its rows one by one.
    is_marginal = kind in ("response", "working") or (
        kind == "deviance" and not model.likelihood.is_least_squares
    )
    if model.errors.is_independent or is_marginal:
        return _marginal(model, kind, chosen, seed)
    # A random number belongs to its row, whether that is whitened or is another's predecessor.
    own = (
        _marginal(model, kind, ALL, seed).__getitem__
        if kind == "quantile"
        else partial(_marginal, model, kind)
    )
    whiten = model.errors.whitening(replace(rows, weights=None))
    return whiten(lambda some: own(some)[:, None], np.arange(len(rows))[chosen])[:, 0]


def _marginal(model: Model, kind: str, chosen: Chosen, seed: int = 0) -> np.ndarray:
    own = _rows(model).take(chosen)
    likelihood, rows, eta = model.likelihood.as_observed(own, every := prediction.predictors(model, own))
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
    uniform[canonical_order(own)] = np.random.default_rng(seed).random(len(rows))
    return model.likelihood.normal_scores(own, every, model.sigma**2, uniform)


def expansion(model: Model, chosen: Chosen = ALL) -> Expansion:
    """The working residuals and weights at the fit."""
    rows = _rows(model).take(chosen)
    return model.likelihood.expand(rows, prediction.predictors(model, rows))


def whitened_columns(model: Model, chosen: np.ndarray) -> np.ndarray:
    """The rows [T Z] of the first predictor as the engine saw them, (k, M + p)."""
    return _whitener(model)(chosen)


def whitened_loadings(model: Model, chosen: np.ndarray) -> Sparse | None:
    """The same of the `loadings` on any eliminated effects, (k, Q)."""
    rows, posterior = _rows(model), model.posterior
    if not isinstance(posterior, GroupedPosterior):
        return None
    if model.likelihood.is_least_squares:
        effects = model.errors.whitening(rows)(lambda some: posterior.grouped.at(rows.take(some)), chosen)
    else:
        effects = posterior.grouped.at(rows.take(chosen)) * np.asarray(expansion(model, chosen).roots)[:, 0]
    return csr_array(effects) @ posterior.elimination.scale


def leverage(model: Model, chosen: Chosen = ALL) -> np.ndarray:
    """The diagonal of the influence matrix of the working or whitened problem, summed over predictors."""
    if (count := model.design.predictors) == 1:
        return first_leverage(model, chosen)
    columns, rows = PointValues(model.design, model.basis), _rows(model).take(chosen)
    return over_rows(partial(_joint_leverage, model, columns), rows, count * model.posterior.width)


def first_leverage(model: Model, chosen: Chosen = ALL) -> np.ndarray:
    """The same in the first predictor alone."""
    rows, posterior = _rows(model), model.posterior
    if model.errors.is_independent:
        weights = _working_weights(model, chosen)
        values = posterior.leverage_at(rows.take(chosen)) * (1.0 if weights is None else weights)
    else:
        positions, whitened = np.arange(len(rows))[chosen], _whitener(model)
        parts = [ALL] if model.errors.is_given else chunks(len(positions), posterior.width)
        values = np.concatenate([posterior.leverage(whitened(positions[part])) for part in parts])
        values += posterior.level_variance(whitened_loadings(model, positions))
    # At interpolation, rounding in the features is magnified.
    return np.minimum(values, 1.0)


def _joint_leverage(model: Model, columns: PointValues, rows: Rows) -> np.ndarray:
    whitened = model.likelihood.expand(rows, prediction.predictors(model, rows)).whitened(columns.block(rows))
    return model.posterior.leverage(whitened).reshape(-1, len(rows)).sum(axis=0)


def _whitener(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    rows, whole = _rows(model), Query.of(model.design)

    def columns(some: np.ndarray) -> np.ndarray:
        return functionals(model, whole, rows.take(some)).matrix

    if model.likelihood.is_least_squares:
        return partial(model.errors.whitening(rows), columns)
    whiten = model.errors.whitening(replace(rows, weights=None))
    return partial(
        whiten, lambda some: np.sqrt(expansion(model, some).weights_of(0))[:, None] * columns(some)
    )


def _working_weights(model: Model, chosen: Chosen) -> np.ndarray | None:
    if model.likelihood.is_least_squares:
        return _rows(model).take(chosen).weights
    return expansion(model, chosen).weights_of(0)


def _rows(model: Model) -> Rows:
    return model.training_rows("fitted values, residuals and leverages")
