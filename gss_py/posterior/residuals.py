"""Fitted means, residuals and leverages at the rows fitted. `chosen` gives positions among those rows."""

from dataclasses import replace

import numpy as np

from gss_py.columns.sampling import canonical_order, chunks
from gss_py.data import Rows
from gss_py.likelihoods.outcomes import normal_scores
from gss_py.posterior import prediction
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import Query, functionals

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
    rows, family = _rows(model), model.family
    assert rows.response is not None
    if model.errors is not None and kind not in ("response", "working"):
        whitened = model.errors.whitening(rows)(
            lambda some: residuals(model, "response", some)[:, None], np.arange(len(rows))[chosen]
        )[:, 0]
        return whitened / model.sigma if kind == "quantile" else whitened
    y, eta = rows.response[chosen], predictor(model, chosen)
    mean, weights = family.mean(eta), np.ones(len(y)) if rows.weights is None else rows.weights[chosen]
    match kind:
        case "response":
            return y - mean
        case "working":
            return (y - mean) / family.slope(eta)
        case "pearson":
            return (y - mean) * np.sqrt(weights / family.variance(mean))
        case "deviance":
            return np.sign(y - mean) * np.sqrt(weights * family.unit_deviance(y, mean))
    uniform, rng = np.empty(len(y)), np.random.default_rng(seed)
    uniform[canonical_order(rows.take(chosen))] = rng.random(len(y))
    return normal_scores(family, uniform, y, mean, weights, model.sigma**2)


def whitened_columns(model: Model, chosen: np.ndarray) -> np.ndarray:
    """The rows [T Z] as the engine saw them, (k, M + p)."""
    rows, whole = _rows(model), Query.of(model.design)
    if model.errors is not None:
        return model.errors.whitening(rows)(
            lambda some: functionals(model, whole, rows.take(some)).matrix, chosen
        )
    weights = _weighted(model, chosen).weights
    matrix = functionals(model, whole, rows.take(chosen)).matrix
    return matrix if weights is None else matrix * np.sqrt(weights)[:, None]


def leverage(model: Model, chosen: Chosen = ALL) -> np.ndarray:
    """The diagonal of the influence matrix of the working or whitened problem."""
    if model.errors is None:
        return prediction.leverage(model, _weighted(model, chosen))
    rows, whole = _rows(model), Query.of(model.design)
    positions, whiten = np.arange(len(rows))[chosen], model.errors.whitening(rows)
    parts = chunks(len(positions), model.problem.root.shape[1]) if model.errors.root is None else [ALL]
    matrices = (
        whiten(lambda some: functionals(model, whole, rows.take(some)).matrix, positions[p]) for p in parts
    )
    return np.minimum(np.concatenate([model.solution.leverage(matrix) for matrix in matrices]), 1.0)


def _weighted(model: Model, chosen: Chosen) -> Rows:
    rows = _rows(model).take(chosen)
    if model.likelihood is None:
        return rows
    return replace(rows, weights=model.likelihood.working(rows, predictor(model, chosen)).weights)


def _rows(model: Model) -> Rows:
    return model.training_rows("fitted values, residuals and leverages")
