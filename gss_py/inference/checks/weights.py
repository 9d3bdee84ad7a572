"""Weights that a family of counts takes for trials or exposures, though they are neither."""

import numpy as np
from scipy.special import chdtr, chdtrc

from gss_py.columns.queries import Query
from gss_py.data import Rows
from gss_py.errors import option
from gss_py.inference.checks.sample import FALSE_ALARM
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import predict

_CHECKED_ROWS = 5000
# Weights that are off by less than this factor change standard errors by under a quarter.
_TOLERATED = 1.5
# Among fewer places than this, a table of counts can look like anything.
_FEWEST_CELLS = 20


def weights_note(model: Model) -> Note | None:
    """A row of weight w is the average of w observations, which is seldom a whole number in every row."""
    family, rows = model.likelihood, model.training_rows("diagnostics")
    if (
        rows.weights is None
        or not family.is_discrete
        or family.is_quasi
        or model.design.formula.response.counts
    ):
        return None
    # Over this, the weights add up to Kish's effective sample size.
    factor = float(rows.weights @ rows.weights / rows.weights.sum())
    if 1 / _TOLERATED <= factor <= _TOLERATED or (rows.y != np.round(rows.y)).any():
        return None
    if not _is_misweighted(model, rows, factor):
        return None
    effect = (
        "the curves follow noise, and tests and intervals are too bold"
        if factor > 1
        else "the curves are too smooth, and tests and intervals too timid"
    )
    return Note(
        "survey_weights",
        f"The weights look like survey weights, but family {family.name} takes a row of weight w for the "
        f"average of w observations, so {effect}. Divide the weights by {factor:.4g}, which makes them add "
        f"up to the effective sample size. {option('family', family.words.wider[-1])} ignores their scale "
        f"too, but its intervals do not allow for their spread.{family.words.other_weights}",
    )


def _is_misweighted(model: Model, rows: Rows, factor: float) -> bool:
    """Weights that count equal rows are sound. Rows at one place then add up to a count of the family."""
    family = model.likelihood
    has_two_outcomes = len(family.edges) == 2
    if has_two_outcomes and not np.allclose(rows.all_weights, np.round(rows.all_weights), rtol=1e-9, atol=0):
        return True
    rows, cell = _whole_cells(rows)
    mean = family.mean(predict(model, Query.of(model.design), rows))
    weights, count = np.bincount(cell, rows.all_weights), cell.max() + 1
    if count < _FEWEST_CELLS:
        return False
    average, mean = (np.bincount(cell, rows.all_weights * x) / weights for x in (rows.y, mean))
    spare = 1 - model.edf / (count * model.n / len(rows))
    if factor > 1:
        # A fit that follows the noise leaves no residuals to show it, but the rows themselves do.
        if has_two_outcomes:
            rarer = rows.y == (family.average < 0.5)
            alone = (average[cell] == rows.y)[rarer]
            if rows.all_weights[rarer] @ (alone - 0.5) > 0:
                return True
        elif spare < 0.5:
            return True
    df = max(count * spare, 1.0)
    pearson = np.sum((average - mean) ** 2 / family.variance(mean, weights).clip(1e-300))
    if factor > 1:
        return bool(pearson > df * _TOLERATED**0.5 and chdtrc(df, pearson) < FALSE_ALARM)
    return bool(pearson < df / _TOLERATED**0.5 and chdtr(df, pearson) < FALSE_ALARM)


def _whole_cells(rows: Rows) -> tuple[Rows, np.ndarray]:
    """A bounded number of rows, with all that share their predictors, and the number of each one's place."""
    place = np.zeros(len(rows), dtype=np.uint64)
    for values in (*rows.values.values(), *([] if rows.offset is None else [rows.offset])):
        place ^= (values + 0.0).view(np.uint64)
        place ^= place >> np.uint64(32)
        place *= np.uint64(0x9E3779B97F4A7C15)
    if len(rows) > _CHECKED_ROWS:
        lowest = np.unique(place[: 20 * _CHECKED_ROWS])[: 5 * _FEWEST_CELLS][-1]
        kept = place <= max(np.partition(place, _CHECKED_ROWS)[_CHECKED_ROWS], lowest)
        rows, place = rows.take(kept), place[kept]
    return rows, np.unique(place, return_inverse=True)[1]
