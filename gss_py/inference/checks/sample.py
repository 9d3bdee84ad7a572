"""The residuals that the checks read: those of a bounded number of rows, whatever n is."""

from dataclasses import dataclass

import numpy as np

from gss_py.columns.queries import Query
from gss_py.columns.sampling import extremes, with_extremes
from gss_py.data import Rows
from gss_py.engine.grouped import Sparse
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals
from gss_py.posterior.residuals import expansion, predictor, residuals, whitened_columns, whitened_loadings

# The level of a check's test. A fit meets several, and should pass them all.
FALSE_ALARM = 5e-4
_RUNS, _RUN_LENGTH = 10, 100


@dataclass(frozen=True, eq=False)
class Residuals:
    """Whitened residuals of the GML fit at some rows, and its `fitted` η.

    `follows` marks a row next to the one before. A row is `typical` unless it was chosen for its response.
    """

    rows: Rows
    positions: np.ndarray
    matrix: np.ndarray
    fitted: np.ndarray
    values: np.ndarray
    leverage: np.ndarray
    follows: np.ndarray
    typical: np.ndarray
    loadings: Sparse | None = None


def sample_residuals(model: Model) -> Residuals:
    """All rows, or runs of consecutive rows with the most extreme ones added."""
    rows, solution = model.training_rows("diagnostics"), model.gml_solution
    positions = np.arange(min(len(rows), _RUNS * _RUN_LENGTH))
    typical = np.ones(len(positions), dtype=bool)
    if len(rows) > len(positions):
        starts = np.linspace(0, len(rows) - _RUN_LENGTH, _RUNS).astype(int)
        usual = np.union1d(starts[:, None] + np.arange(_RUN_LENGTH), with_extremes(rows, 1)[0])
        positions = np.union1d(usual, extremes(rows.y))
        typical = np.zeros(len(positions), dtype=bool)
        typical[positions.searchsorted(usual)] = True
        rows = rows.take(positions)
    follows = (np.diff(positions, prepend=-2) == 1) & typical
    follows[1:] &= typical[:-1]
    if model.is_sampled or model.options.order or model.options.groups or model.options.covariance:
        follows[:] = False
    if model.options.is_plain:
        part = functionals(model, Query.of(model.design), rows)
        fitted, root_weights = part.at(solution.coefficients), np.sqrt(rows.all_weights)
        matrix = part.matrix if rows.weights is None else part.matrix * root_weights[:, None]
        values = root_weights * (rows.y - fitted)
    else:
        matrix, values = whitened_columns(model, positions), residuals(model, "pearson", positions)
        fitted = predictor(model, positions)
        if not model.likelihood.predicts_response:
            # The scores have a mean of zero, where the response less the fit has not.
            working = expansion(model, positions)
            values = working.whitened(working.residuals)[:, 0]
    loadings = whitened_loadings(model, positions)
    leverages = solution.variance(matrix) + model.posterior.level_variance(loadings)
    return Residuals(rows, positions, matrix, fitted, values, leverages, follows, typical, loadings)
